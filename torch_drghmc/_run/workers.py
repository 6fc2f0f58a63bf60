"""Run jobs in other processes: local ones of our own, or those of the user's executor."""

from __future__ import annotations

import io
import pickle
import signal
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

from torch import Tensor

from .._base import threads
from .._base.alerts import warn

# Jobs that are handed over at once. A local worker has its next one ready. An executor does not say
# how many workers it has, so it gets as many as memory easily holds.
_FOR_A_WORKER, _FOR_AN_EXECUTOR, _MOST_BYTES = 2, 1024, 2**28
_TRIES = 2  # of a job whose worker dies, since the job need not be the cause
_DEATHS_AT_THE_START = 6  # before any job has ended, after which none is expected to
_IDLE_SECONDS = 30  # after which a worker exits, as it must if its parent was killed
_THREAD_VARIABLES = ("OMP", "MKL", "OPENBLAS", "NUMEXPR")
_EXTRA = 'workers needs joblib and cloudpickle: pip install "torch_drghmc[workers]"'

Job = tuple[int, tuple[bytes, ...]]  # its number, and its arguments


def dumps(value: Any) -> bytes:
    """Closures and a notebook's functions go by value. A tensor goes without the rest of its
    storage, and never through shared memory."""
    try:
        import cloudpickle
    except ImportError as error:
        raise ImportError(_EXTRA) from error

    class Compact(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if type(item) is Tensor and not item.is_sparse and not item.is_sparse_csr:
                is_a_part = item.untyped_storage().nbytes() > 2 * item.numel() * item.element_size()
                if is_a_part or item.grad_fn is not None:
                    return item.detach().clone().__reduce_ex__(pickle.HIGHEST_PROTOCOL)
            return super().reducer_override(item)

    Compact(buffer := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return buffer.getvalue()


class _Queue:
    """An executor, and the jobs that it has been handed, the oldest first."""

    def __init__(self, executor: Executor | None, num_threads: int) -> None:
        self.is_ours, self._num_threads = executor is None, num_threads
        self._executor: Any = executor
        self.jobs: dict[Future[bytes], Job] = {}
        self._bytes = 0

    @property
    def has_room(self) -> bool:
        if self.is_ours:
            return len(self.jobs) < _FOR_A_WORKER
        return len(self.jobs) < _FOR_AN_EXECUTOR and self._bytes < _MOST_BYTES

    def submit(self, function: Callable[..., bytes], job: Job) -> None:
        self._executor = self._executor or _local_worker(self._num_threads)
        try:
            future = self._executor.submit(function, self._num_threads, *job[1])
        except BrokenExecutor as error:
            (future := Future()).set_exception(error)
        self.jobs[future] = job
        self._bytes += sum(map(len, job[1]))

    def take(self, future: Future[bytes]) -> Job:
        job = self.jobs.pop(future)
        self._bytes -= sum(map(len, job[1]))
        return job

    def close(self) -> list[Job]:
        """Return the jobs that it still had. A later one starts a local worker."""
        if self.is_ours and self._executor is not None:
            self._executor.shutdown(wait=True, kill_workers=True)
        for future in () if self.is_ours else self.jobs:
            future.cancel()
        self._executor, self.is_ours = None, True
        return [*map(self.take, [*self.jobs])]


def _local_worker(num_threads: int) -> Executor:
    """A pool of one, so that its death breaks no other worker, and tells which job it had."""
    try:
        from joblib.externals.loky import ProcessPoolExecutor
    except ImportError as error:
        raise ImportError(_EXTRA) from error
    return ProcessPoolExecutor(
        1,
        timeout=_IDLE_SECONDS,
        # A terminal sends Ctrl-C to the workers too, and it is the parent that ends them.
        initializer=signal.signal,
        initargs=(signal.SIGINT, signal.SIG_IGN),
        env={f"{name}_NUM_THREADS": str(num_threads) for name in _THREAD_VARIABLES},
    )


class Workers:
    """Use it in a ``with`` block, after which no worker of ours is left."""

    def __init__(self, workers: int | Executor) -> None:
        if isinstance(workers, int):
            each = max(1, threads.available() // workers)
            self._queues = [_Queue(None, each) for _ in range(workers)]
        else:
            self._queues = [_Queue(workers, 1)]
        self._again: deque[Job] = deque()
        self._deaths, self._has_ended_a_job = Counter[int](), False

    def __enter__(self) -> Workers:
        return self

    def __exit__(self, *error: object) -> None:
        for queue in self._queues:
            queue.close()

    def map(
        self, function: Callable[..., bytes], jobs: Iterable[Job]
    ) -> Iterator[tuple[int, bytes | Exception]]:
        """``function(threads, *arguments)`` of each job as it ends, or why its worker was lost.
        The function itself must not raise."""
        left = iter(jobs)
        while True:
            while queues := [queue for queue in self._queues if queue.has_room]:
                if (job := self._again.popleft() if self._again else next(left, None)) is None:
                    break
                min(queues, key=lambda queue: len(queue.jobs)).submit(function, job)
            if not (futures := [future for queue in self._queues for future in queue.jobs]):
                return
            wait(futures, 0.2, FIRST_COMPLETED)  # With a timeout, Ctrl-C is seen on Windows too.
            for queue in self._queues:
                yield from self._ended(queue)

    def _ended(self, queue: _Queue) -> Iterator[tuple[int, bytes | Exception]]:
        done = [future for future in queue.jobs if future.done()]
        lost = [future for future in done if future.cancelled() or future.exception()]
        for future in done:
            if future not in lost:
                self._has_ended_a_job = True
                yield queue.take(future)[0], future.result()
        for future in lost[:1] if queue.is_ours else lost:
            error = None if future.cancelled() else future.exception()
            if not queue.is_ours and isinstance(error, BrokenExecutor):
                warn(f"The executor has broken, so a local worker fits the rest: {error}")
                self._again += queue.close()
                return
            job = queue.take(future)
            self._deaths[job[0]] += 1
            if queue.is_ours:
                self._again += queue.close()
                if not self._has_ended_a_job and self._deaths.total() >= _DEATHS_AT_THE_START:
                    raise RuntimeError(f"Every worker has died before its first fit: {error}")
            if self._deaths[job[0]] < _TRIES:
                self._again.append(job)
            else:
                yield job[0], RuntimeError(f"Its worker died, or was lost: {error!r}")

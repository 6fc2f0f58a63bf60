"""Many runs in one call, in this process or on workers, with each one's failure its own."""

from __future__ import annotations

import functools
import hashlib
import os
import pickle
import time
import traceback
from collections.abc import Hashable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import torch

from .._base import threads
from .._base.alerts import LOG, held_back
from .._base.interrupts import restoring, unmasked
from .._base.ranks import Ranks
from .._result.result import Result, moved
from .._settings import RunOptions
from .driver import Run
from .finished import FinishedFits, record_of, resumed
from .progress import Progress
from .storage import available_bytes
from .workers import Job, Workers, dumps

Outcome = Result | Exception
Held = list[tuple[str, type[Warning]]]

_BYTES_A_RESULT = 2**14  # besides its arrays
_FEW = 16  # fits, for which each one's own check of the memory is soon enough
_FITS_A_CHECK = 64  # of the model in a worker against that of this process
_LONG_SECONDS, _FITS_TO_TELL = 60, 3


class Fitter(Protocol):
    """What a driver does for one data set."""

    def set_up(self, call: Any, seed: int) -> AbstractContextManager[Run | Result]:
        """The run is executed within the block. A result needs no run."""

    def check(self, call: Any, seed: int, result: Result) -> None:
        """Raise if a worker's result is not from the model as it is in this process."""


class _Task(NamedTuple):
    name: str
    call: Any
    seed: int
    folder: Path | None  # of a checkpoint, which only the calling process reads and writes
    saved: dict[str, Any] | None


class _Done(NamedTuple):
    outcome: Outcome
    record: dict[str, Any] | None  # for the checkpoint
    held: Held


def names_of(labels: Sequence[Hashable]) -> list[str]:
    """What stands for each label from one process to the next: its text, or else its place."""

    def plain(label: object) -> object:
        if isinstance(label, tuple):
            return tuple(map(plain, label))
        return label.item() if type(label).__module__ == "numpy" else label  # type: ignore[attr-defined]

    names: dict[str, None] = {}
    for place, label in enumerate(labels):
        text = repr(plain(label))
        names[f"#{place}" if " at 0x" in text or text in names else text] = None
    return list(names)


class Campaign:
    def __init__(
        self,
        names: list[str],
        calls: Sequence[Any],
        fitter: Fitter,
        options: RunOptions,
        seed: int,
        progress: Progress,
    ) -> None:
        self._names, self._calls, self._fitter, self._options = names, calls, fitter, options
        self._seed, self._progress, self._ranks = seed, progress, Ranks(options.process_group)
        self._finished = options.checkpoint and FinishedFits(options.checkpoint, self._ranks)
        self._places = range(self._ranks.rank, len(names), self._ranks.size)
        self.outcomes: dict[int, Outcome] = {}  # by place
        self.held: Held = []  # the fits' warnings
        self.is_interrupted = False

    def seed_of(self, place: int) -> int:
        digest = hashlib.sha256(f"{self._seed} {self._names[place]}".encode()).digest()
        return int.from_bytes(digest[:8], "big") >> 2

    def execute(self, workers: int | Executor | None) -> None:
        refusal: Exception | None = None
        try:
            if self._finished:
                self._seed = self._finished.open(self._seed, self._options.seed is not None)
            self._seed = self._ranks.first(lambda: self._seed)
            self._progress.phase("Fitting", 0, max(1, len(self._places)))
            try:
                self._check_room()
                restoring(self._fit_here)() if workers is None else self._fit_on(workers)
            except Exception as error:  # The other ranks must hear of it.
                refusal = error
        except KeyboardInterrupt:
            if not any(isinstance(outcome, Result) for outcome in self.outcomes.values()):
                raise
            self.is_interrupted = True
            return  # The other ranks may be gone.
        finally:
            if self._finished:
                self._finished.release()
        self._exchange(refusal)

    def _task(self, place: int) -> _Task:
        name, finished = self._names[place], self._finished
        checkpoint = (finished.folder, finished.read(name)) if finished else (None, None)
        return _Task(name, self._calls[place], self.seed_of(place), *checkpoint)

    def _fit_here(self) -> None:
        seconds: list[float] = []
        may_tell = self._ranks.size == 1 and _cores() > 1
        began, worked = time.monotonic(), time.process_time()
        for place in self._places:
            before = time.monotonic()
            self._note(place, _fitted(self._fitter, self._task(place)))
            if may_tell:
                seconds = [*seconds[-_FITS_TO_TELL + 1 :], time.monotonic() - before]
                left = min(seconds) * (len(self._places) - len(self.outcomes))
                busy = (time.process_time() - worked) / (time.monotonic() - began + 1e-9)
                if len(seconds) == _FITS_TO_TELL and left > _LONG_SECONDS and busy < 0.7 * _cores():
                    may_tell = False
                    LOG.warning(
                        "The other fits will take at least %.0f s, with idle cores. "
                        "MCMC(..., workers=%d) fits them side by side.", left, _cores(),
                    )  # fmt: skip

    def _fit_on(self, workers: int | Executor) -> None:
        try:
            fitter = dumps(self._fitter)
        except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
            raise TypeError(f"The model or a keyword cannot be sent to workers: {error}") from error

        def jobs() -> Iterator[Job]:
            for place in self._places:
                task = self._task(place)
                try:
                    yield place, (fitter, dumps(task))
                except (pickle.PicklingError, TypeError, AttributeError, RuntimeError) as error:
                    refusal = TypeError(f"The data set cannot be sent to workers: {error}")
                    self._note(place, _Done(refusal, None, []))

        results = 0
        with Workers(workers) as pool:
            for place, answer in pool.map(_fitted_in_a_worker, jobs()):
                done = (
                    _Done(answer, None, []) if isinstance(answer, Exception) else _received(answer)
                )
                if isinstance(done.outcome, Result):
                    if not results % _FITS_A_CHECK:
                        self._fitter.check(self._calls[place], self.seed_of(place), done.outcome)
                    results += 1
                self._note(place, done)

    def _note(self, place: int, done: _Done) -> None:
        self.outcomes[place] = done.outcome
        self.held += done.held
        if self._finished and done.record is not None and isinstance(done.outcome, Result):
            self._finished.save(self._names[place], done.record, done.outcome)
        count = len(self.outcomes)
        self._progress.update(count, note=f"{count:,} of {len(self._places):,}")

    def _check_room(self) -> None:
        """The first fit that can be set up stands for all."""
        for place in self._places[:_FEW] if len(self._names) >= _FEW else ():
            needed = None
            with suppress(Exception), unmasked(), held_back():
                with self._fitter.set_up(self._calls[place], self.seed_of(place)) as run:
                    needed = _kept_bytes(run) if isinstance(run, Run) else None
            if needed is not None:
                return _check_room(len(self._names), *needed)

    def _exchange(self, refusal: Exception | None) -> None:
        """Every rank gets the other ranks' fits, on the host."""
        if self._ranks.size == 1:
            if refusal is not None:
                raise refusal
            return
        own = {place: _portable(each) for place, each in self.outcomes.items()}
        for failure, outcomes in self._ranks.each((refusal and _portable(refusal), own)):
            if failure is not None:
                raise failure
            self.outcomes = outcomes | self.outcomes


def _fitted(fitter: Fitter, task: _Task) -> _Done:
    """A saved fit that is not of this task raises, and so ends the whole call."""
    is_resuming = False
    with held_back() as held:
        try:
            with unmasked(), fitter.set_up(task.call, task.seed) as run:
                if isinstance(run, Result):
                    return _Done(run, None, held)
                if task.folder is not None and task.saved is not None:
                    is_resuming = True
                    if (saved := resumed(task.folder, task.saved, run)) is not None:
                        return _Done(saved, None, held)
                    is_resuming = False
                result = run.execute(outlives_ctrl_c=False)
                return _Done(result, record_of(run, result) if task.folder else None, held)
        except Exception as error:
            if is_resuming:
                raise
            cause: BaseException | None = error
            while cause is not None:  # Its frames would keep the whole run alive.
                traceback.clear_frames(cause.__traceback__)
                cause = cause.__cause__ or cause.__context__
            return _Done(error, None, held)


_unpickled = functools.lru_cache(1)(pickle.loads)  # So a worker keeps its store of recordings.


def _fitted_in_a_worker(num_threads: int, fitter: bytes, task: bytes) -> bytes:
    try:
        with threads.alone(), threads.limited(num_threads):
            done = _fitted(_unpickled(fitter), pickle.loads(task))
        outcome = done.outcome
        if isinstance(outcome, Exception):
            return dumps((done._replace(outcome=_portable(outcome)), ()))
        places = outcome.final_position.device, getattr(outcome.draws, "device", None)
        return dumps((done._replace(outcome=_portable(outcome)), places))
    except Exception as error:
        return dumps((_portable(error), ()))


def _received(answer: bytes) -> _Done:
    done, devices = pickle.loads(answer)
    if isinstance(done, Exception):
        raise done
    return done._replace(outcome=moved(done.outcome, *devices)) if devices else done


def _portable(outcome: Outcome) -> Any:
    if isinstance(outcome, Result):
        return moved(outcome, torch.device("cpu"))
    try:
        return pickle.loads(pickle.dumps(outcome))
    except Exception:
        return RuntimeError(f"{type(outcome).__name__}: {outcome}")


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _kept_bytes(run: Run) -> tuple[int, torch.device]:
    """At the least, and where."""
    target = run.target
    of_a_chain = 16 * target.outputs.size + target.like.element_size() * target.coordinates.size
    if run.store is not None:
        of_a_chain += run.goal.first * ((target.outputs.size + 3) * target.like.element_size() + 5)
    device = torch.device("cpu") if run.store is None else run.store.values.device
    return _BYTES_A_RESULT + run.all_chains * of_a_chain, device


def _check_room(count: int, each: int, device: torch.device) -> None:
    needed, free = count * each, available_bytes(device)
    if free is not None and needed > 0.9 * free:
        raise MemoryError(
            f"{count:,} fits like the first need {needed / 1e9:,.1f} GB at the least, and "
            f"{free / 1e9:,.1f} GB of memory is free on {device}. Name fewer sites in save_params, "
            "keep only running moments with keep='moments', or fit fewer data sets in a call."
        )

"""Take rows through a routine, on several threads."""

from __future__ import annotations

import copy
import ctypes
import threading
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base import threads
from .._base.alerts import warn
from .._base.heartbeat import check_time
from .._density.mapping import Unsupported
from .._density.program import Program
from . import library
from .routine import Routine, buffer_of, in_machine_form
from .values import Value

# In slots of work, of which a core does about 3e8 a second.
_BETWEEN_LOOKS = 2 * 10**7  # for Ctrl-C and the progress bar
_WORTH_A_THREAD = 2 * 10**5
_ALIGNMENT, _HOST = 64, torch.device("cpu")


class DrawSink(NamedTuple):
    """After a pass whose output ``due`` is true, outputs go to the arrays' row ``row``."""

    due: int
    row: int
    arrays: dict[int, Tensor]  # by output, contiguous


class _Workspace(NamedTuple):
    memory: np.ndarray
    start: int  # an aligned address in it
    size: int


class _Slots(NamedTuple):
    """Where a routine has an input or an output, and how an array holds it."""

    address: int
    count: int  # type: ignore[assignment]
    shape: tuple[int, ...]
    dtype: torch.dtype
    is_mask: bool

    @staticmethod
    def of(value: Value) -> _Slots:
        is_mask = value.dtype == torch.bool
        dtype = torch.int32 if is_mask else value.dtype
        return _Slots(buffer_of(value).address, value.size, value.shape, dtype, is_mask)


class Machine:
    def __init__(self, routine: Routine) -> None:
        self.routine = routine
        self._workspaces: list[_Workspace] = []
        self._plans: dict[tuple[int | None, ...], list[_Slots]] = {}  # by the outputs asked for

    def run(
        self,
        inputs: Sequence[Tensor],
        wanted: Sequence[int],
        done: int | None = None,
        passes: float = 1,
        sink: DrawSink | None = None,
        report: Callable[[float], None] | None = None,
    ) -> list[Tensor]:
        """The ``wanted`` outputs of each row, after the first pass whose output ``done`` is true.

        ``passes`` is about how many a row will take. ``report`` hears what share of them is done.
        """
        routine, rows = self.routine, inputs[0].shape[0]
        records = sink.arrays if sink else {}
        if (plan := self._plans.get(key := (*wanted, None, *records))) is None:
            values = [*routine.inputs, *(routine.outputs[index] for index in (*wanted, *records))]
            plan = self._plans[key] = [*map(_Slots.of, values)]
        arrays = [*map(in_machine_form, inputs)]
        for slots, tensor in zip(plan, arrays, strict=False):
            if tensor.numel() != rows * slots.count or len(inputs) != len(routine.inputs):
                raise ValueError(f"Expected rows of {slots.dtype} with shape {slots.shape}.")
        outputs = plan[len(inputs) : len(inputs) + len(wanted)]
        results = [torch.empty((rows, *s.shape), dtype=s.dtype, device=_HOST) for s in outputs]
        arrays += [*results, *records.values()]
        fields: list[int] = []
        for (address, count, _, dtype, _), array in zip(plan, arrays, strict=True):
            if not (array.dtype is dtype and array.is_cpu and array.is_contiguous()):
                raise ValueError(f"Expected a contiguous {dtype} tensor on the host.")
            fields += array.data_ptr(), array.nbytes, address, count, dtype.itemsize
        ports = library.ports(fields)
        flags = [done, *(sink[:2] if sink else (None, None))]
        job = library.Job(
            ctypes.addressof(routine.struct),
            ports.buffer_info()[0],
            len(inputs),
            len(outputs),
            len(records),
            *[-1 if flag is None else buffer_of(routine.outputs[flag]).address for flag in flags],
            rows,
            min(map(len, records.values()), default=0),
        )
        self._work(job, -(-rows // library.LANES), passes, report, (arrays, ports))
        return [r != 0 if s.is_mask else r for s, r in zip(outputs, results, strict=True)]

    def _work(
        self,
        job: library.Job,
        blocks: int,
        passes: float,
        report: Callable[[float], None] | None,
        memory: object,
    ) -> None:
        """Helper threads hold ``memory``, so it outlives them even if Ctrl-C strikes twice."""
        built, cost = self.routine.library, max(1, self.routine.cost)
        count = min(blocks, int(blocks * passes * cost / _WORTH_A_THREAD))
        # A call-out holds Python's lock, and torch has threads of its own.
        count = min(count, threads.available()) if count > 1 and not self.routine.pauses else 1
        workspaces, self._workspaces = self._workspaces, []
        while len(workspaces) < count:
            workspaces.append(_workspace(self.routine.workspace_size))
        workers = [library.Worker(*workspace[1:]) for workspace in workspaces[:count]]
        if fault := built.check_job(ctypes.byref(job), ctypes.byref(workers[0])):
            raise RuntimeError(f"The native engine refused a job: {fault.decode()}.")
        burst, stopped = max(1, _BETWEEN_LOOKS // cost), False

        if self.routine.pauses:
            slots = workspaces[0].memory[workspaces[0].start - workspaces[0].memory.ctypes.data :]
            served, each = 0, len((self.routine.callee or self.routine).call_outs)
            while built.work(ctypes.byref(job), ctypes.byref(workers[0]), 1, built.width):
                if workers[0].resume[0]:
                    check_time()
                    self.routine.serve(workers[0], slots)
                    served += 1
                if report:
                    report(min(served / (each * blocks * passes), 0.95))
            self._workspaces = workspaces
            return
        if count == 1 and blocks * passes <= burst:  # as most calls of a density are
            if not built.work(ctypes.byref(job), ctypes.byref(workers[0]), burst, built.width):
                self._workspaces = workspaces
                return

        def work(worker: library.Worker) -> bool:
            return built.work(ctypes.byref(job), ctypes.byref(worker), burst, built.width)

        def assist(worker: library.Worker, *held: object) -> None:
            while not stopped and work(worker):
                pass

        helpers = [
            threading.Thread(target=assist, args=(worker, self, memory, workspaces), daemon=True)
            for worker in workers[1:]
        ]
        try:
            for helper in helpers:
                helper.start()
            own = 0
            while work(workers[0]):
                own += burst
                if report:
                    guess = min(
                        own * len(workers) / (blocks * passes), job.next_row / job.rows, 0.95
                    )
                    report(max(guess, job.finished_rows / job.rows))
            for helper in helpers:
                helper.join()
        finally:
            stopped = True
        self._workspaces = workspaces


def _workspace(size: int) -> _Workspace:
    memory = np.zeros(size + _ALIGNMENT, np.uint8)
    return _Workspace(memory, memory.ctypes.data + -memory.ctypes.data % _ALIGNMENT, size)


class NativeRunner:
    """A one-chain program over rows on the host."""

    def __init__(self, program: Program) -> None:
        self.program = program
        try:
            self.routine = Routine(program, varying=1)
        except (Unsupported, MemoryError):
            raise
        except Exception as error:
            # A form of an operation that its rule did not foresee. Torch can still run it.
            warn(
                f"The native engine failed to lower the model ({error!r}), so this run takes the "
                "torch route, which is slower. Please report this."
            )
            raise Unsupported(f"it could not be lowered ({error!r})") from error
        self._machine = Machine(self.routine)
        program.work  # noqa: B018  Counted once, for all the data that will be given.

    def given(self, values: Sequence[Tensor]) -> NativeRunner:
        other = copy.copy(self)
        other.program, other.routine = self.program.given(values), self.routine.given(values)
        other._machine = Machine(other.routine)
        return other

    def __call__(self, rows: Tensor, *shared: Tensor) -> Sequence[Tensor]:
        if shared:
            self.routine.share(shared)
        return self._machine.run([rows], range(len(self.routine.outputs)))

"""Turn a function of one chain into a checked function of any number of chains."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import alerts
from .agreement import Outputs, agree_but_for_rounding, nudged
from .collapsing import collapsed
from .factoring import factored
from .lines import user_line
from .mapping import FAILURES, Runner, TorchRunner, Unsupported, blockwise, joined
from .paths import OtherPaths
from .program import Program
from .reads import SCALAR_WARNING
from .recording import Untraceable, collector_paused, record
from .widening import widened

RowFunction = Callable[..., Outputs]  # of a row (dim,), then tensors that all rows share
BackEnds = Sequence[Callable[[Program], Runner]]  # in order of preference

_CHECKED_ELEMENTS = 2**20  # in float64 at once, so that a check takes no more memory than the run


class Recording(NamedTuple):
    program: Program
    truth: Outputs  # of the run that was recorded


class Batched:
    """``function`` over rows, by the leanest recording that agrees with it, or else row by row.

    A function of float32 also takes float64 rows, and its recording then computes in float64.
    """

    def __init__(
        self,
        function: RowFunction,
        points: Tensor,
        back_ends: BackEnds,
        shared: Outputs = (),
        on_failure: RowFunction | None = None,
        log_prob: RowFunction | None = None,
        aside: Callable[[], Outputs] | None = None,
        recording: Recording | None = None,
    ) -> None:
        """Records at the first of ``points`` (n, dim), and checks at all. ``on_failure`` gives the
        results for a row at which the function's numbers or assertions fail.

        A log density with its gradient comes with ``log_prob``, which gives the first alone. Its
        recording is simplified, and its gradient is checked at the first point and wherever it
        overflows: the sampler's exactness does not depend on it.

        ``aside`` gives further results of the run of the function that has just ended. They become
        ``by_product``, which can be the ``recording`` of another function at the same first point.
        """
        self._function, self._back_ends, self._on_failure = function, back_ends, on_failure
        self._points, self._shared, self.dtype = points, shared, points.dtype
        self._log_prob = log_prob
        self.by_product: Recording | None = None
        self.record(aside, recording)

    def record(
        self, aside: Callable[[], Outputs] | None = None, recording: Recording | None = None
    ) -> None:
        """Anew, as after a change to the function."""
        self._runners: dict[torch.dtype, Runner] = {}
        self._other_paths: dict[torch.dtype, OtherPaths] = {}
        self.obstacle: str | None = None  # why there is no runner
        self.refusal: str | None = None  # why the runner is not of the preferred back end
        try:
            inputs = [part.detach().clone() for part in (self._points[0], *self._shared)]
            with collector_paused():
                (program, truth), *other = (
                    [recording] if recording else self._recorded(inputs, aside)
                )
                stages = _simplest_first(program, inputs) if self._log_prob else [program]
                self._candidates = self._built(stages)
                self._choose(self._points, self._shared, -math.inf, {0: truth})
            self.by_product = other[0] if other and not program.guards else None
        except Untraceable as obstacle:
            self.obstacle = str(obstacle)

    def runner(self, dtype: torch.dtype | None = None) -> Runner | None:
        dtype = dtype or self.dtype
        if dtype not in self._runners and self._runners:
            with collector_paused():
                program = widened(self._runners[self.dtype].program)
                self._runners[dtype] = next(self._built([program]))
        return self._runners.get(dtype)

    def __call__(self, rows: Tensor, *shared: Tensor, is_search: bool = False) -> Outputs:
        shared = tuple([s if s.dtype is rows.dtype else s.to(rows.dtype) for s in shared])
        if (runner := self.runner(rows.dtype)) is None:
            return joined([[part[None] for part in self._directly(row, shared)] for row in rows])
        return self._paths(rows.dtype)(rows, shared, runner, is_search)

    def off_path(self, rows: Tensor, *shared: Tensor) -> Outputs:
        """For rows at which a guard of the runner has failed."""
        return self._paths(rows.dtype)(rows, shared)

    def in_float64(self, rows: Tensor, *shared: Tensor) -> Outputs | None:
        """For a few rows, with nothing lowered. None without a recording, or without float64."""
        runner = self.runner()
        return None if runner is None else _in_float64(runner, rows, shared)

    def recheck(self, points: Tensor, *shared: Tensor, floor: float = -math.inf) -> bool:
        """Whether the runner agrees with the function at those ``points`` where the first output
        is above ``floor``. If not, it is replaced."""
        points, *rest = (part.to(self.dtype) for part in (points, *shared))
        runner = self.runner()
        if runner is None or self._agrees(runner, points, rest, floor, {}):
            return True
        self.refusal = "its results differed from the model's"
        try:
            self._choose(points, rest, floor, {})
        except Untraceable as obstacle:
            self.obstacle = str(obstacle)
        return False

    def confirms(self, points: Tensor, *shared: Tensor) -> bool:
        """A ``recheck`` that also fails if the function is finite at none of the points."""
        points, *rest = (part.to(self.dtype) for part in (points, *shared))
        truths: dict[int, Outputs] = {}
        runner = self.runner()
        return runner is None or (
            self._agrees(runner, points, rest, -math.inf, truths)
            and any(truth[0].isfinite().all() for truth in truths.values())
        )

    def _recorded(
        self, inputs: Outputs, aside: Callable[[], Outputs] | None = None
    ) -> list[Recording]:
        """That of the function, and that of any ``aside``."""
        found: list[Outputs] = []

        def noting(*arguments: Tensor) -> Outputs:
            found.append(self._function(*arguments))
            with torch.no_grad():
                found.append(aside() if aside else ())
            return [*found[0], *found[1]]

        with _as_untraceable(), torch.enable_grad():
            whole = record(noting, [inputs[0].clone().requires_grad_(), *inputs[1:]])
        own, other = ([part.detach() for part in outputs] for outputs in found)
        if not other:
            return [Recording(whole, own)]
        places = range(len(own), len(own) + len(other))
        rest = [k for k in range(len(whole.outputs)) if k not in places]
        return [Recording(whole.part(rest), own), Recording(whole.part(places), other)]

    def _built(self, programs: Iterable[Program]) -> Iterator[Runner]:
        for program in programs:
            for back_end in self._back_ends:
                try:
                    yield back_end(program)
                except Unsupported as refusal:
                    self.refusal = str(refusal)

    def _choose(
        self, points: Tensor, shared: Outputs, floor: float, truths: dict[int, Outputs]
    ) -> None:
        failure = Untraceable("its recording gives other values than it does itself")
        self._runners = {}
        for runner in self._candidates:
            try:
                with _as_untraceable():
                    if self._agrees(runner, points, shared, floor, truths):
                        self._runners = {self.dtype: runner}
                        return
                self.refusal = self.refusal or "its results differed from the model's"
            except Untraceable as obstacle:
                failure = obstacle
        raise failure

    def _agrees(
        self,
        runner: Runner,
        points: Tensor,
        shared: Outputs,
        floor: float,
        truths: dict[int, Outputs],
    ) -> bool:
        """A recording can freeze a value without saying so, and a simplification can overflow."""
        outputs = runner(points, *shared)
        function = self._log_prob if self._log_prob and outputs[1].isfinite().all() else None

        def nearby(point: Tensor) -> list[Outputs]:
            return [self._evaluate(nudged(point, step), shared) for step in (-1, 1, 2)]

        def recomputed(point: Tensor) -> tuple[Outputs, Outputs] | None:
            if (wide := _in_float64(runner, point[None], shared)) is None:
                return None
            plain = TorchRunner(runner.program)(point[None], *shared)
            return [part[0] for part in plain], [part[0] for part in wide]

        for index, (point, *got) in enumerate(zip(points, *outputs, strict=True)):
            with suppress(*FAILURES):
                expected = truths.get(index) or self._evaluate(point, shared, function)
                truths[index] = expected
                if runner.program.guards and got.pop():
                    continue
                if not expected[0].dim() and not expected[0] > floor:
                    continue
                around = (functools.partial(other, point) for other in (nearby, recomputed))
                if not agree_but_for_rounding(got[: len(expected)], expected, *around):  # type: ignore[arg-type]
                    return False
        return True

    def _evaluate(
        self, row: Tensor, shared: Outputs, function: RowFunction | None = None
    ) -> list[Tensor]:
        function = function or self._function
        with torch.enable_grad(), alerts.silenced(SCALAR_WARNING):
            return [part.detach() for part in function(row.clone().requires_grad_(), *shared)]

    def _directly(self, row: Tensor, shared: Outputs) -> Outputs:
        if self._on_failure and not row.isfinite().all():
            return self._on_failure(row)
        try:
            found = self._evaluate(row.to(self.dtype), [part.to(self.dtype) for part in shared])
        except (*FAILURES, RuntimeError) as error:
            # Libraries have errors of their own, such as gpytorch's NanError and NotPSDError.
            is_a_bug = type(error) in (RuntimeError, NotImplementedError, RecursionError)
            if (
                self._on_failure is None
                or is_a_bug
                or isinstance(error, torch.cuda.OutOfMemoryError)
            ):
                raise
            return self._on_failure(row)
        return [part.to(row.dtype) if part.dtype == self.dtype else part for part in found]

    def _paths(self, dtype: torch.dtype) -> OtherPaths:
        if dtype not in self._other_paths:
            self._other_paths[dtype] = OtherPaths(self._directly, self._new_path)
        return self._other_paths[dtype]

    def _new_path(self, row: Tensor, shared: Outputs, truth: Outputs) -> Runner | None:
        inputs = [part.detach().to(self.dtype, copy=True) for part in (row, *shared)]
        truths: dict[int, Outputs] = {0: truth} if row.dtype == self.dtype else {}
        with suppress(Untraceable), _as_untraceable():
            for path in self._built([self._recorded(inputs)[0].program]):
                if self._agrees(path, inputs[0][None], inputs[1:], -math.inf, truths):
                    is_wide = row.dtype != self.dtype
                    return next(self._built([widened(path.program)])) if is_wide else path
        return None


def _in_float64(runner: Runner, rows: Tensor, shared: Outputs) -> Outputs | None:
    try:
        wide, shared = TorchRunner(widened(runner.program)), [part.double() for part in shared]
        size = max(1, _CHECKED_ELEMENTS // runner.program.work.widest)
        outputs = blockwise(lambda block: wide(block.double(), *shared), rows, size)
    except (TypeError, RuntimeError):
        return None
    return outputs[:-1] if runner.program.guards else outputs


def _simplest_first(program: Program, inputs: Outputs) -> Iterator[Program]:
    stages = [program]
    for simplify in (factored, collapsed):
        with suppress(Untraceable), _as_untraceable():
            if simpler := simplify(stages[-1], inputs):
                stages.append(simpler)
    return reversed(stages)


@contextmanager
def _as_untraceable() -> Iterator[None]:
    try:
        with torch.no_grad():
            yield
    except (Untraceable, MemoryError):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise Untraceable(
            f"{user_line(error.__traceback__)} could not be recorded ({reason})"
        ) from error

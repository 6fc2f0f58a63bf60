"""Turn a function of one chain into a checked function of any number of chains."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import alerts
from .._base.heartbeat import check_time
from .agreement import Outputs, agree, agree_but_for_rounding, nudged
from .gradients import WithGradient
from .lines import NO_LINE, line_of, line_without_a_derivative
from .mapping import FAILURES, Runner, TorchRunner, blockwise, is_a_failed_point, joined
from .paths import OtherPaths
from .program import Program
from .reads import SCALAR_WARNING
from .recording import Untraceable, collector_paused
from .reuse import BackEnds, Recording, Stage, Store
from .staging import Watch, as_untraceable, run_recorded
from .widening import perturbed, widened

RowFunction = Callable[..., Outputs]  # of a row (dim,), then tensors that all rows share
_CHECKED_ELEMENTS = 2**20  # in float64 at once, so that a check takes no more memory than the run


class _Narrowed(NamedTuple):
    """A widened runner, in the place of the one that it was made from."""

    wide: Runner
    program: Program

    def __call__(self, rows: Tensor, *shared: Tensor) -> Outputs:
        outputs = self.wide(rows.double(), *(part.double() for part in shared))
        return [part.to(own.dtype) for part, own in zip(outputs, self.program.outputs, strict=True)]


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
        store: Store | None = None,
        aside: Callable[[], Outputs] | None = None,
        recording: Recording | None = None,
        watch: Watch = nullcontext,
    ) -> None:
        """Records at the first of ``points`` (n, dim), and checks at all. ``on_failure`` gives the
        results for a row at which the function's numbers or assertions fail. With a ``store``, the
        work of an earlier run is reused where it holds, and left there for a later one.

        The recording of a ``WithGradient`` is simplified. Its gradient is checked at the first
        point and wherever it overflows: the sampler's exactness does not depend on it.

        ``aside`` gives further results of the run of the function that has just ended. They become
        ``by_product``, which can be the ``recording`` of another function at the same first point.
        That run is made within ``watch(recorder)``.
        """
        self._function, self._back_ends, self._on_failure = function, back_ends, on_failure
        self._points, self._shared, self.dtype = points, shared, points.dtype
        self._log_prob = function.value if isinstance(function, WithGradient) else None
        self.store = store
        self.by_product: Recording | None = None
        self.record(aside, recording, watch)

    def record(
        self,
        aside: Callable[[], Outputs] | None = None,
        recording: Recording | None = None,
        watch: Watch = nullcontext,
    ) -> None:
        """Anew, as after a change to the function."""
        self._runners: dict[torch.dtype, Runner] = {}
        self._other_paths: dict[torch.dtype, OtherPaths] = {}
        self.obstacle: str | None = None  # why there is no runner
        self.refusal: str | None = None  # why the runner is not of the preferred back end
        self._truths: dict[int, Outputs] = {}  # the function's own results at some of the points
        self._is_reused = False
        try:
            inputs = [part.detach().clone() for part in (self._points[0], *self._shared)]
            with collector_paused():
                if recording is None:
                    recording, self.by_product = run_recorded(
                        self._function, inputs, self.store, aside, watch
                    )
                self._candidates, self._truths = self._built(recording), {0: recording.truth}
                self._is_reused = recording.is_reused
                self._choose(self._points, self._shared, -math.inf, self._truths, self._is_reused)
        except Untraceable as obstacle:
            self.by_product = None
            if not self._records_afresh():
                self.obstacle = self._located(obstacle)

    def _records_afresh(self) -> bool:
        """Where what failed had come from the store."""
        if not self._is_reused or self.store is None:
            return False
        self.store.clear()
        self.record()
        return True

    def _located(self, obstacle: Untraceable) -> str:
        """A failure of the gradient or of the batch comes after the function has returned, so its
        line is found by running the function again."""
        cause, function, point = obstacle.__cause__, self._function, self._points[0]
        if isinstance(function, WithGradient) and isinstance(cause, NotImplementedError):
            if "derivative" in str(cause):
                line = line_without_a_derivative(
                    lambda row: function.forward(row, *self._shared)[0], point
                )
                raise NotImplementedError(
                    f"Torch cannot differentiate {line}: {cause} Write that part with other "
                    "functions."
                ) from None
        if (operation := getattr(cause, "operation", None)) is not None:
            run = functools.partial(self._evaluate, point, self._shared, self._log_prob)
            with suppress(*FAILURES):
                found = line_of(run, lambda op: op is operation)
                return str(obstacle).replace(NO_LINE, found or NO_LINE, 1)
        return str(obstacle)

    def runner(self, dtype: torch.dtype | None = None) -> Runner | None:
        dtype = dtype or self.dtype
        if dtype not in self._runners and self._runners:
            with collector_paused():
                self._runners[dtype] = self._widened(*self._chosen)
        return self._runners.get(dtype)

    def __call__(self, rows: Tensor, *shared: Tensor, is_search: bool = False) -> Outputs:
        shared = tuple([s if s.dtype is rows.dtype else s.to(rows.dtype) for s in shared])
        if (runner := self.runner(rows.dtype)) is None:
            return joined([[part[None] for part in self._directly(row, shared)] for row in rows])
        return self._paths(rows.dtype)(rows, shared, runner, is_search)

    def off_path(self, rows: Tensor, failed: Tensor, *shared: Tensor) -> Outputs:
        """For rows at which these guards of the runner have failed."""
        return self._paths(rows.dtype).after(rows, failed, shared, (), False)

    @property
    def has_warned_of_branches(self) -> bool:
        return any(paths.has_warned for paths in self._other_paths.values())

    def in_float64(self, rows: Tensor, *shared: Tensor) -> Outputs | None:
        """For a few rows. None without a recording, or without float64."""
        if (runner := self.runner()) is None:
            return None
        if isinstance(runner, TorchRunner) or not runner.program.has_tapes:
            found = _in_float64(runner.program, rows, shared)  # That is quicker than lowering it.
            return found[:-1] if found and runner.program.guards else found
        # A tape that was ordered for the native engine takes torch seconds for each row.
        return self(rows.double(), *shared)

    def with_error(self, rows: Tensor, *shared: Tensor) -> tuple[Tensor, Tensor] | None:
        """The first output ``in_float64``, and a generous bound on its rounding error there. At a
        row that takes another branch than the recording, they are infinity and zero."""
        if (runner := self.runner()) is None:
            return None
        if runner.program.has_tapes:
            found = self.in_float64(rows, *shared)
            return (found[0], torch.zeros_like(found[0])) if found else None
        first = runner.program.part([0, -1] if runner.program.guards else [0])
        plain, other = (_in_float64(first, rows, shared, make) for make in (widened, perturbed))
        if not (plain and other):
            return None
        # The perturbation may take an exact zero out of a root's domain, which says nothing.
        error = (other[0] - plain[0]).abs().nan_to_num(0, 0)
        if not first.guards:
            return plain[0], error
        is_off = plain[1] != 0
        return plain[0].masked_fill(is_off, torch.inf), error.masked_fill(is_off, 0)

    def recheck(self, points: Tensor, *shared: Tensor, floor: float = -math.inf) -> bool:
        """Whether the runner agrees with the function at those ``points`` where the first output
        is above ``floor``. If not, it is replaced."""
        runner = self._as_run(points.dtype)
        points, *rest = (part.to(self.dtype) for part in (points, *shared))
        if runner is None or self._agrees(runner, points, rest, floor, {}):
            return True
        self.refusal = "its results differed from the model's"
        try:
            self._choose(points, rest, floor, {})
        except Untraceable as obstacle:
            if self._records_afresh():
                self.recheck(points, *rest, floor=floor)
            else:
                self.obstacle = str(obstacle)
        return False

    def confirms(self, point: Tensor, *shared: Tensor) -> bool:
        """A ``recheck`` at one point (1, dim). A function that is not finite there may only
        overflow where the runner does not, so a new recording at that point stands in for it."""
        if (runner := self._as_run(point.dtype)) is None:
            return True
        narrow, *rest = (part.to(self.dtype) for part in (point, *shared))
        truths: dict[int, Outputs] = {}
        if not self._agrees(runner, narrow, rest, -math.inf, truths):
            return False
        if truths and truths[0][0].isfinite().all():
            return True
        fresh = self._new_path(point[0], shared, truths[0]) if truths else None
        return fresh is not None and agree(fresh(point, *shared)[0][0], self(point, *shared)[0][0])

    def _as_run(self, dtype: torch.dtype) -> Any:
        """The runner that chains of this dtype use, for points of the function's own."""
        if dtype == self.dtype or (wide := self.runner(dtype)) is None:
            return self.runner()
        return _Narrowed(wide, self._runners[self.dtype].program)

    def repeats(self) -> bool:
        """Whether the function was finite at one of the points, and gives that value again."""
        for index, (first, *_) in self._truths.items():
            if first.isfinite():
                again = self._evaluate(self._points[index], self._shared, self._log_prob)[0]
                return bool(abs(again - first) <= 16 * torch.finfo(first.dtype).eps * abs(first))
        return False

    def _built(self, recording: Recording) -> Iterator[tuple[Runner, Stage, Outputs]]:
        for stage in recording.stages:
            try:
                with as_untraceable():
                    prepared = stage.prepare(recording.data)
            except Untraceable:  # Sufficient statistics may not exist for these data.
                continue
            for runner in self._accepted(stage.runners(self._back_ends, prepared)):
                yield runner, stage, prepared

    def _accepted(self, offers: Iterable[Runner | str]) -> Iterator[Runner]:
        for offer in offers:
            if isinstance(offer, str):
                self.refusal = offer
            else:
                yield offer

    def _widened(self, stage: Stage, prepared: Outputs) -> Runner:
        return next(self._accepted(stage.runners(self._back_ends, prepared, is_wide=True)))

    def _choose(
        self,
        points: Tensor,
        shared: Outputs,
        floor: float,
        truths: dict[int, Outputs],
        is_reused: bool = False,
    ) -> None:
        failure = Untraceable("its recording gives other values than it does itself")
        self._runners = {}
        for runner, stage, prepared in self._candidates:
            try:
                with as_untraceable():
                    if self._agrees(runner, points, shared, floor, truths, is_reused):
                        self._runners, self._chosen = {self.dtype: runner}, (stage, prepared)
                        return
                self.refusal = self.refusal or "its results differed from the model's"
            except Untraceable as obstacle:
                failure = obstacle
            is_reused = False
        raise failure

    def _agrees(
        self,
        runner: Runner,
        points: Tensor,
        shared: Outputs,
        floor: float,
        truths: dict[int, Outputs],
        is_reused: bool = False,
    ) -> bool:
        """A recording can freeze a value without saying so, and a simplification can overflow. One
        that ``is_reused`` has passed before, so one point will do, besides any that overflow."""
        outputs = runner(points, *shared)
        is_finite = torch.stack([p.reshape(len(p), -1).isfinite().all(1) for p in outputs]).tolist()
        is_passed = False

        def nearby(point: Tensor) -> list[Outputs]:
            return [self._evaluate(nudged(point, step), shared) for step in (-1, 1, 2)]

        def recomputed(point: Tensor) -> tuple[Outputs, Outputs] | None:
            if (wide := _in_float64(runner.program, point[None], shared)) is None:
                return None
            plain = TorchRunner(runner.program)(point[None], *shared)
            return [part[0] for part in plain], [part[0] for part in wide]

        for index, (point, *got) in enumerate(zip(points, *outputs, strict=True)):
            if is_passed and all(column[index] for column in is_finite):
                continue
            overflows = self._log_prob and is_finite[0][index] and not is_finite[1][index]
            function = None if overflows else self._log_prob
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
                is_passed = is_reused
        return True

    def _evaluate(
        self, row: Tensor, shared: Outputs, function: RowFunction | None = None
    ) -> list[Tensor]:
        function = function or self._function
        with torch.enable_grad(), alerts.silenced(SCALAR_WARNING):
            return [part.detach() for part in function(row.clone().requires_grad_(), *shared)]

    def _directly(self, row: Tensor, shared: Outputs) -> Outputs:
        check_time()
        if self._on_failure and not row.isfinite().all():
            return self._on_failure(row)
        try:
            found = self._evaluate(row.to(self.dtype), [part.to(self.dtype) for part in shared])
        except Exception as error:
            if self._on_failure is None or not is_a_failed_point(error):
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
        with suppress(Untraceable), as_untraceable():
            recording, _ = run_recorded(self._function, inputs, None, simplifies=False)
            for path, stage, prepared in self._built(recording):
                if self._agrees(path, inputs[0][None], inputs[1:], -math.inf, truths):
                    return path if row.dtype == self.dtype else self._widened(stage, prepared)
        return None


def _in_float64(
    program: Program, rows: Tensor, shared: Outputs, make: Callable[[Program], Program] = widened
) -> Outputs | None:
    try:
        runner, shared = TorchRunner(make(program)), [part.double() for part in shared]
        size = max(1, _CHECKED_ELEMENTS // program.work.widest)
        outputs = blockwise(lambda block: runner(block.double(), *shared), rows, size)
    except (TypeError, RuntimeError):
        return None
    return outputs

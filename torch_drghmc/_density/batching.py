"""Turn a function of one chain into a checked function of any number of chains."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress

import torch
from torch import Tensor

from .collapsing import collapsed
from .factoring import factored
from .lines import user_line
from .mapping import FAILURES, Runner, Unsupported, joined
from .program import Program
from .recording import Untraceable, collector_paused, record
from .widening import widened

RowFunction = Callable[..., Sequence[Tensor]]  # of a row (dim,), then tensors that all rows share
BackEnds = Sequence[Callable[[Program], Runner]]  # in order of preference

# Other paths through the function's branches are recorded as they are met, up to this many.
_MOST_PATHS = 16


class Batched:
    """``function`` over rows, by the leanest recording that agrees with it, or else row by row."""

    def __init__(
        self,
        function: RowFunction,
        points: Tensor,
        back_ends: BackEnds,
        shared: Sequence[Tensor] = (),
        on_failure: RowFunction | None = None,
    ) -> None:
        """Records at the first of ``points`` (n, dim), and checks at all. ``on_failure`` gives the
        results for a row at which the function's numbers or assertions fail."""
        self._function, self._back_ends, self._on_failure = function, back_ends, on_failure
        self._other_paths: list[Runner] = []
        self._recordings_left, self._is_wide = _MOST_PATHS, False
        self.runner: Runner | None = None
        self.obstacle: str | None = None  # why there is no runner
        try:
            inputs = [part.detach().clone() for part in (points[0], *shared)]
            with collector_paused():
                self._candidates = self._runners(_simplest_first(self._record(inputs), inputs))
                self._choose(points, shared)
        except Untraceable as obstacle:
            self.obstacle = str(obstacle)

    def __call__(self, rows: Tensor, *shared: Tensor) -> Sequence[Tensor]:
        if self.runner is None:
            return joined([self._directly(row, shared) for row in rows])
        return self._through([self.runner, *self._other_paths], rows, shared)

    def off_path(self, rows: Tensor, *shared: Tensor) -> Sequence[Tensor]:
        """For rows at which a guard of ``runner`` has failed."""
        return self._through(self._other_paths, rows, shared)

    def recheck(self, points: Tensor, *shared: Tensor) -> bool:
        """Whether the runner agrees with the function at ``points``. If not, it is replaced."""
        if self.runner is None or self._is_wide or self._agrees(self.runner, points, shared, {}):
            return True
        try:
            self._choose(points, shared)
        except Untraceable as obstacle:
            self.runner, self.obstacle = None, str(obstacle)
        return False

    def widen(self, points: Tensor, *shared: Tensor) -> bool:
        """Compute in float64 from now on, if the device can."""
        if self.runner is not None:
            with suppress(TypeError, RuntimeError):
                wide = next(self._runners(iter([widened(self.runner.program)])))
                wide(points, *shared)
                self.runner, self._is_wide = wide, True
        return self._is_wide

    def _record(self, inputs: Sequence[Tensor]) -> Program:
        with _as_untraceable(), torch.enable_grad():
            return record(self._function, [inputs[0].clone().requires_grad_(), *inputs[1:]])

    def _runners(self, programs: Iterator[Program]) -> Iterator[Runner]:
        for program in programs:
            for back_end in self._back_ends:
                with suppress(Unsupported):
                    yield back_end(program)

    def _choose(self, points: Tensor, shared: Sequence[Tensor]) -> None:
        failure = Untraceable("its recording gives other values than it does itself")
        truths: dict[int, list[Tensor]] = {}
        for runner in self._candidates:
            try:
                with _as_untraceable():
                    if self._agrees(runner, points, shared, truths):
                        self.runner = runner
                        return
            except Untraceable as obstacle:
                failure = obstacle
        raise failure

    def _agrees(
        self,
        runner: Runner,
        points: Tensor,
        shared: Sequence[Tensor],
        truths: dict[int, list[Tensor]],
    ) -> bool:
        """A recording can freeze a value without saying so, and a simplification can overflow."""
        for index, (point, *got) in enumerate(zip(points, *runner(points, *shared), strict=True)):
            if runner.program.guards and got.pop():
                continue
            with suppress(*FAILURES):
                expected = truths[index] = truths.get(index) or self._evaluate(point, shared)
                if all(map(agree, got, expected)):
                    continue
                # Where a function is ill-conditioned, it disagrees with itself just as much.
                nearby = [self._evaluate(nudged(point, step), shared) for step in (-1, 1, 2)]
                for ours, theirs, *others in zip(got, expected, *nearby, strict=True):
                    if agree(ours, theirs):
                        continue
                    noise = (torch.stack(others).cpu().double() - theirs.cpu().double()).abs().max()
                    error = (ours.cpu().double() - theirs.cpu().double()).abs().max()
                    if noise.isfinite() and not error <= 10 * noise:
                        return False
        return True

    def _evaluate(self, row: Tensor, shared: Sequence[Tensor]) -> list[Tensor]:
        with torch.enable_grad():
            return [part.detach() for part in self._function(row.clone().requires_grad_(), *shared)]

    def _directly(self, row: Tensor, shared: Sequence[Tensor]) -> list[Tensor]:
        try:
            return [part[None] for part in self._evaluate(row, shared)]
        except (*FAILURES, RuntimeError) as error:
            # Libraries have errors of their own, such as gpytorch's NanError and NotPSDError.
            is_a_bug = type(error) in (RuntimeError, NotImplementedError, RecursionError)
            if (
                self._on_failure is None
                or is_a_bug
                or isinstance(error, torch.cuda.OutOfMemoryError)
            ):
                raise
            return [part[None] for part in self._on_failure(row)]

    def _through(
        self, paths: Sequence[Runner], rows: Tensor, shared: Sequence[Tensor]
    ) -> Sequence[Tensor]:
        """Each row by the first path whose guards hold for it."""
        if not paths:
            return self._by_new_paths(rows, shared)
        outputs = paths[0](rows, *shared)
        if not paths[0].program.guards:
            return outputs
        left = outputs[-1].nonzero()[:, 0]
        if not len(left):
            return outputs[:-1]
        mended = self._through(paths[1:], rows[left], shared)
        return [part.index_copy(0, left, new) for part, new in zip(outputs, mended, strict=False)]

    def _by_new_paths(self, rows: Tensor, shared: Sequence[Tensor]) -> Sequence[Tensor]:
        results = []
        for index, row in enumerate(rows):
            if self._on_failure and not row.isfinite().all():
                results.append([part[None] for part in self._on_failure(row)])
                continue
            results.append(self._directly(row, shared))
            if self._recordings_left and results[-1][0].isfinite().all():
                if (path := self._new_path(row, shared, [p[0] for p in results[-1]])) is not None:
                    return joined([*results[:-1], self._through([path], rows[index:], shared)])
        return joined(results)

    def _new_path(
        self, row: Tensor, shared: Sequence[Tensor], truth: list[Tensor]
    ) -> Runner | None:
        self._recordings_left -= 1
        with suppress(Untraceable), _as_untraceable():
            program = self._record([part.detach().clone() for part in (row, *shared)])
            for path in self._runners(iter([program])):
                if self._agrees(path, row[None], shared, {0: truth}):
                    self._other_paths.append(path)
                    return path
        return None


def _simplest_first(program: Program, inputs: Sequence[Tensor]) -> Iterator[Program]:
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


def nudged(point: Tensor, steps: int) -> Tensor:
    """Moved by about the rounding error, to see how far rounding can move a function."""
    return point + steps * 4 * torch.finfo(point.dtype).eps * (1 + point.abs())


def agree(got: Tensor, expected: Tensor) -> bool:
    """Equality up to rounding, on the scale of the largest entry, wherever that is finite."""
    expected = expected.detach()
    if not expected.is_floating_point() or not expected.numel():
        return torch.equal(got, expected)
    if not expected.isfinite().all():
        return True
    tolerance = 3 * torch.finfo(expected.dtype).eps ** 0.5 * (1 + expected.abs().max())
    return bool(((got - expected).abs() <= tolerance).all())

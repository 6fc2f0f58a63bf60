"""Freeze the steps of a model's adaptive solvers, so that it can be recorded.

On frozen steps the model is only near to the one that was written. So its log density is compared
with the adaptive one where the chains are, and the steps are chosen again until the two agree
(Timonen, Siccha, Bales, Lähdesmäki and Vehtari 2023 check approximate solvers in this way).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.alerts import silenced
from . import runge_kutta
from .agreement import nudged
from .flow import following
from .loop_reads import LoopReads, Read
from .mapping import FAILURES
from .runge_kutta import MOST_STEPS, Taken

NATS, _NATS_BEYOND = 0.02, 0.5  # allowed where chains have been, and somewhat further out
_MARGIN = 0.25  # of those, for steps that are newly chosen
# Of a tight solver's steps, in the order tried.
_STRETCHES = (4.0, 2.8, 2.0, 1.4, 1.0, 0.7, 0.5, 0.3)
_TOO_COARSE = 3.0  # times the steps that a call would get, which a deterministic site may depend on
_NOISE_MARGIN, _MOST_NOISE = 5, 0.1
_MANY_BRANCHES = 24  # Fewer are served by guards, which are exact.
_NEARBY = 0.02  # how far a point is moved to see that a frozen loop still follows it


class Steps(NamedTuple):
    grids: Sequence[Sequence[float]]  # for each call of torchdiffeq's
    reads: Sequence[Read] | None  # of the user's own loops, if those are frozen

    @property
    def count(self) -> int:  # type: ignore[override]
        return sum(len(grid) - 1 for grid in self.grids)


class _Solved(NamedTuple):
    """An adaptive run of the model."""

    log_prob: float
    calls: list[Taken]
    loops: LoopReads


class Solvers:
    """How one model's solvers run: on ``steps`` if it has any, or else as they are written."""

    def __init__(self, is_guarded: bool = False) -> None:
        """If it ``is_guarded``, each recording takes its own steps, and guards their error."""
        self.steps: Steps | None = None
        self._is_guarded, self._is_rough = is_guarded, False
        self._noted: _Solved | None = None
        self._may_be_called = True

    @contextmanager
    def running(self) -> Iterator[None]:
        """Around each run of the model."""
        steps, noted = self.steps, self._noted
        with ExitStack() as stack:
            if runge_kutta.is_imported() and (steps or noted or self._is_rough or self._is_guarded):
                grids = iter(steps.grids if steps else ())
                self._may_be_called &= not self._is_rough
                stack.enter_context(
                    runge_kutta.integrating_by(functools.partial(self._solve, grids))
                )
            if noted is not None:
                stack.enter_context(noted.loops)
            elif steps is not None and steps.reads is not None:
                stack.enter_context(LoopReads(steps.reads, bool))
            yield

    def _solve(self, grids: Iterator[Sequence[float]], solver: Any, times: Tensor) -> Tensor:
        self._may_be_called = True
        if self._noted is not None:
            solution, taken = runge_kutta.noting(solver, times)
            self._noted.calls.append(taken)
            return solution
        if self._is_guarded:
            return runge_kutta.guarded(solver, times)
        grid = next(grids, None) if self.steps else runge_kutta.rough_grid(times)
        if grid is None or grid[-1] != len(times) - 1:
            return runge_kutta.adaptively(solver, times)
        return runge_kutta.on_a_grid(solver, times, grid)

    @contextmanager
    def roughly(self) -> Iterator[None]:
        """For runs that only find the model's shapes."""
        try:
            self._is_rough = True
            yield
        finally:
            self._is_rough = False

    @contextmanager
    def on(self, steps: Steps | None) -> Iterator[None]:
        before = self.steps
        try:
            self.steps = steps
            yield
        finally:
            self.steps = before

    @property
    def may_call_torchdiffeq(self) -> bool:
        return self._may_be_called and runge_kutta.is_imported()

    def solved(self, log_prob: Callable[[Tensor], Tensor], point: Tensor, varies: Any) -> _Solved:
        noted = _Solved(math.nan, [], LoopReads(None, varies))
        try:
            self._noted = noted
            return noted._replace(log_prob=_level(log_prob, point))
        finally:
            self._noted = None


def _level(log_prob: Callable[[Tensor], Tensor], point: Tensor) -> float:
    with suppress(*FAILURES), torch.no_grad(), silenced():
        return float(log_prob(point))
    return math.nan


class Comparison(NamedTuple):
    """Adaptive runs at some points, and how far a frozen one may be from each."""

    points: Sequence[Tensor]
    solved: Sequence[_Solved]
    slack: Sequence[float]


class Freezer:
    """Points are in the model's own unconstrained coordinates."""

    def __init__(
        self, solvers: Solvers, log_prob: Callable[[Tensor], Tensor], changed: Callable[[], None]
    ) -> None:
        """``changed`` is called when other steps have been adopted."""
        self._solvers, self._log_prob, self._changed = solvers, log_prob, changed
        self._freezes_loops = False
        self.error = math.nan  # in nats, at the points that were last compared

    @property
    def steps(self) -> Steps | None:
        return self._solvers.steps

    def begin(self, anchors: Sequence[Tensor], has_loops: bool) -> None:
        """Take the steps of the first anchor that can be solved, if the model has any to freeze."""
        for anchor in anchors:
            with ExitStack() as stack:
                varies = stack.enter_context(following(anchor)).varies if has_loops else _never
                solved = self._solvers.solved(self._log_prob, anchor, varies)
            if math.isfinite(solved.log_prob):
                break
        else:
            return
        self._freezes_loops = bool(solved.loops.numbers) or solved.loops.branches >= _MANY_BRANCHES
        if solved.calls or self._freezes_loops:
            shift = _NEARBY * torch.ones_like(anchor).cumsum(0).cos()
            nearby = [anchor + shift] if self._freezes_loops else []
            runs = [solved, *(self._solvers.solved(self._log_prob, p, _never) for p in nearby)]
            slack = [_NATS_BEYOND + 1e-3 * abs(solved.log_prob)] * len(runs)
            self._solvers.steps = self.better(Comparison([anchor, *nearby], runs, slack))

    def adopt(self, steps: Steps | None) -> None:
        if steps != self._solvers.steps:
            self._solvers.steps = steps
            self._freezes_loops = bool(steps and steps.reads is not None)
            self._changed()

    def compared(self, visited: Tensor, beyond: Tensor, floor: float) -> Comparison:
        """A point beyond counts only where its true density is above ``floor``."""
        points = [*visited, *beyond]
        solved = [self._solvers.solved(self._log_prob, point, _never) for point in points]
        kept = [k for k, run in enumerate(solved) if k < len(visited) or run.log_prob > floor]
        slack = [NATS if k < len(visited) else _NATS_BEYOND for k in kept]
        return Comparison([points[k] for k in kept], [solved[k] for k in kept], slack)

    def holds(self, comparison: Comparison, times: float = 1) -> bool:
        """Whether the present steps are within ``times`` the slack. It notes the ``error``."""
        steps = self.steps
        assert steps is not None
        gaps = [*self._gaps(steps, comparison)]
        pairs = [*zip(gaps, comparison.slack, strict=True)]
        self.error = max(gap for gap, slack in pairs if slack == comparison.slack[0])
        needed = self._candidate(comparison.solved, _STRETCHES[0])
        is_coarse = needed is not None and any(
            len(own) * _TOO_COARSE < len(other)
            for own, other in zip(steps.grids, needed.grids, strict=False)
        )
        return not is_coarse and all(gap <= times * slack for gap, slack in pairs)

    def better(self, comparison: Comparison) -> Steps | None:
        """The fewest steps that agree at all of its points, with a margin. None if none do."""
        by_effort = sorted(comparison.solved, key=lambda run: -len(run.loops.noted))
        has_calls = any(run.calls for run in by_effort)
        for stretch, reader in zip(
            _STRETCHES, by_effort[:1] * len(_STRETCHES) if has_calls else by_effort, strict=False
        ):
            steps = self._candidate([reader, *by_effort], stretch)
            if steps is None or steps.count > MOST_STEPS:
                return None
            margin = _MARGIN if has_calls else 1  # A loop of the user's cannot be refined.
            gaps = zip(self._gaps(steps, comparison), comparison.slack, strict=True)
            if all(gap <= margin * slack for gap, slack in gaps):
                return steps
        return None

    def _candidate(self, runs: Sequence[_Solved], stretch: float) -> Steps | None:
        """With the loops of the first run. None if the runs differ in their calls."""
        runs = [run for run in runs if math.isfinite(run.log_prob)]
        if len({tuple(call.fixed[-1] for call in run.calls) for run in runs}) != 1:
            return None
        calls = zip(*(run.calls for run in runs), strict=True)
        grids = [runge_kutta.grid_for(solves, stretch) for solves in calls]
        return Steps(grids, runs[0].loops.noted if self._freezes_loops else None)

    def _gaps(self, steps: Steps, comparison: Comparison) -> Iterator[float]:
        for point, run, slack in zip(*comparison, strict=True):
            with self._solvers.on(steps):
                level = _level(self._log_prob, point)
                gap = abs(level - run.log_prob)
                if _MARGIN * slack < gap < slack + _MOST_NOISE:  # Rounding may explain it.
                    noise = abs(_level(self._log_prob, nudged(point, 2)) - level)
                    gap = max(gap - min(_NOISE_MARGIN * noise, _MOST_NOISE), 0)
            yield gap if gap == gap else math.inf


def _never(value: Any) -> bool:
    return False

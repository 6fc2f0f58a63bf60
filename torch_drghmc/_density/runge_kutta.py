"""torchdiffeq's adaptive Runge-Kutta methods, on a grid that is given or noted.

A place on a grid is the index of an output time plus a share of the way to the next, so the grid
serves times that depend on latents too. It has a node at each output time and each given jump.
"""

from __future__ import annotations

import copy
import itertools
import math
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.heartbeat import check_time
from .._base.interrupts import patched
from .recording import active_recorder

Integrate = Callable[[Any, Tensor], Tensor]  # of one of torchdiffeq's solvers, and the output times
MOST_STEPS = 2000  # of a grid. The adaptive solver may try twice as many.
_TIGHT = 1e-6  # the loosest relative tolerance of a solve that a grid is taken from
_ROUGH_STEPS = 8
_INSIDE = 1e-6  # of a step. Its ends are evaluated inside it, since the slope may jump at a node.
_ERROR_ALLOWED = 1e-5  # relative, of a guarded step whose solver asks for less


def is_imported() -> bool:
    return "torchdiffeq._impl.rk_common" in sys.modules


@contextmanager
def integrating_by(integrate: Integrate) -> Iterator[None]:
    """The adjoint method solves directly too, since a recording has its own gradient."""
    adjoint = sys.modules["torchdiffeq._impl.adjoint"]

    def directly(_: Any, func: Any, y0: Any, t: Any, *rest: Any) -> Any:
        keywords = dict(zip(("rtol", "atol", "method", "options", "event_fn"), rest, strict=False))
        return adjoint.odeint(func, y0, t, **keywords)

    solver = sys.modules["torchdiffeq._impl.rk_common"].RKAdaptiveStepsizeODESolver
    with ExitStack() as stack:
        stack.enter_context(patched(solver, "integrate", lambda own, times: integrate(own, times)))
        stack.enter_context(patched(adjoint.OdeintAdjointMethod, "apply", staticmethod(directly)))
        yield


def adaptively(solver: Any, times: Tensor) -> Tensor:
    """As torchdiffeq does it."""
    owner = sys.modules["torchdiffeq._impl.solvers"].AdaptiveStepsizeODESolver
    return owner.integrate(solver, times)


class Taken(NamedTuple):
    """The places that one adaptive solve went through, and those that any grid must have."""

    nodes: np.ndarray
    fixed: np.ndarray


def noting(solver: Any, times: Tensor) -> tuple[Tensor, Taken]:
    """An adaptive solve, to at least a tight tolerance."""
    tighter = (_TIGHT / solver.rtol).clamp(max=1)
    solver.rtol, solver.atol = solver.rtol * tighter, solver.atol * tighter
    step, reached = solver._adaptive_step, list[float]()

    def noted(state: Any) -> Any:
        check_time()
        if len(reached) > 2 * MOST_STEPS:
            raise OverflowError("the solver takes too many steps")
        reached.append(float((state := step(state)).t1))
        return state

    solver._adaptive_step = noted
    solution, at = adaptively(solver, times), times.tolist()
    given = [*solver.step_t.tolist(), *solver.jump_t.tolist()]
    nodes, jumps = (np.interp(own, at, range(len(at))) for own in (reached, given))
    return solution, Taken(np.union1d(nodes, [0]), np.union1d(jumps, range(len(at))))


def grid_for(solves: Sequence[Taken], stretch: float) -> list[float]:
    """Each step is up to ``stretch`` times the shortest that any of the solves took there."""
    fixed = solves[0].fixed
    knots = np.unique(np.concatenate([fixed, *(solve.nodes for solve in solves)]))
    counts = [np.diff(np.interp(knots, own.nodes, range(len(own.nodes)))) for own in solves]
    needed = np.concatenate([[0], np.max(counts, 0).cumsum()]) / stretch
    grid = [0.0]
    for end, (before, after) in zip(
        fixed[1:], itertools.pairwise(np.interp(fixed, knots, needed)), strict=True
    ):
        levels = np.linspace(before, after, max(1, math.ceil(after - before)) + 1)
        grid += [*np.interp(levels[1:-1], needed, knots).tolist(), float(end)]
    return grid


def rough_grid(times: Tensor) -> list[float]:
    """For runs that only find a model's shapes, at points where a solver might never end."""
    each = -(-_ROUGH_STEPS // max(1, len(times) - 1))
    return [node / each for node in range(each * (len(times) - 1) + 1)]


def on_a_grid(
    solver: Any, times: Tensor, grid: Sequence[float], errors: list[Tensor] | None = None
) -> Tensor:
    """Adds each step's estimated error, over its tolerance, to any ``errors``."""
    recorder, tableau, y = active_recorder(), type(solver).tableau, solver.y0
    varies = times.requires_grad or (recorder is not None and recorder.varies(times))
    at: Any = times.unbind() if varies else times.tolist()
    with torch.utils._python_dispatch._disable_current_modes():
        shares = [0.0, *tableau.alpha.tolist()]
        rows = [list[float](), *(row.tolist() for row in tableau.beta)]
        weights, estimate = tableau.c_sol.tolist(), tableau.c_error.tolist()
    stages = len(weights) if errors is not None else int(np.flatnonzero(weights)[-1]) + 1
    dtype, path = y.real.dtype if y.is_complex() else y.dtype, [y]

    def combined(start: Tensor, length: Any, row: list[float], slopes: list[Tensor]) -> Tensor:
        for weight, slope in zip(row, slopes, strict=False):
            if weight and varies:
                start = start + (weight * length).to(dtype) * slope
            elif weight:
                start = torch.add(start, slope, alpha=weight * length)
        return start

    for left, right in itertools.pairwise(grid):
        index = int(left)
        span = at[index + 1] - at[index]
        start, length = at[index] + (left - index) * span, (right - left) * span
        slopes: list[Tensor] = []
        for share, row in zip(shares[:stages], rows, strict=False):
            time = _time(start, length, share, dtype, y.device)
            slopes.append(solver.func.base_func(time, combined(y, length, row, slopes)))
        before, y = y, combined(y, length, weights, slopes).to(y.dtype)
        if errors is not None:
            size = solver.rtol.clamp(min=_ERROR_ALLOWED) * torch.maximum(before.abs(), y.abs())
            error = combined(torch.zeros_like(y), length, estimate, slopes)
            errors.append((error.abs() / (solver.atol + size)).amax())
        path += [y] * (right == index + 1)
    return torch.stack(path)


def _time(
    start: Any, length: Any, share: float, dtype: torch.dtype, device: torch.device
) -> Tensor:
    if isinstance(start, Tensor):
        return (start + length * min(max(share, _INSIDE), 1 - _INSIDE)).to(dtype)
    margin = min(torch.finfo(dtype).eps * (abs(start) + length), length / 4)
    time = start + min(max(share * length, margin), length - margin)
    return torch.full((), time, dtype=dtype, device=device)


def guarded(solver: Any, times: Tensor) -> Tensor:
    """Under a recorder: the steps that this very point needs, with a guard that they are short
    enough for any other."""
    if active_recorder() is None:
        return adaptively(solver, times)
    with torch.utils._python_dispatch._disable_current_modes(), torch._C.DisableTorchFunction():
        with torch.no_grad():
            taken = noting(copy.copy(solver), times)[1]
    errors: list[Tensor] = []
    solution = on_a_grid(solver, times, grid_for([taken], 0.7), errors)
    return solution if not errors or torch.stack(errors).amax() <= 1 else adaptively(solver, times)

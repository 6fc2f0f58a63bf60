"""Bring scattered chains to the typical set, by L-BFGS with a step length for each chain.

Run to its end, an optimizer dives down a funnel's neck. In the typical set (θ - E θ) · ∇ log π
averages -dim, so a chain moves only while that product is beyond 2 dim, and the descent ends once
that holds for less than a quarter of the chains.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import trees
from .._density.density import Density
from .._engine.chains import is_finite
from .._fitting.inverse_mass import diagonal_scale

MAX_PASSES = 600
_MEMORY = 8
_MOST_CLIMBS, _CLIMBS_A_LOOK, _STALLED = 100, 10, 0.5  # nats gained between looks


class Descent(NamedTuple):
    position: Tensor
    log_prob: Tensor
    gradient: Tensor
    length: Tensor  # (chains,): the fraction of the quasi-Newton step to try
    scaling: Tensor  # (chains,): of the first guess at the inverse Hessian
    history: tuple[tuple[Tensor, Tensor, Tensor], ...]  # step, gradient drop, 1 / their product


def descend(density: Density, position: Tensor, max_passes: int) -> tuple[Tensor, int]:
    """The new positions, and how many gradients each chain took."""
    state = _at(density, position)
    scale = diagonal_scale(position, state.gradient, torch.ones_like(position[0]))
    passes, passes_a_look = 0, 1 if position.is_cpu else 4  # On a device a look is a sync.
    while passes < min(max_passes, MAX_PASSES):
        far = far_from_typical(state)
        if passes % passes_a_look == 0 and float(far.float().mean()) < 0.25:
            break
        state = descent_pass(density, state, scale, far)
        passes += 1
    return state.position, passes + 1


def climb(density: Density, position: Tensor, scale: Tensor, goal: float) -> tuple[Tensor, Tensor]:
    """Uphill until the log density reaches ``goal`` or stalls. Also the gradients that it took."""
    state, rows = _at(density, position), torch.arange(len(position), device=position.device)
    gradients = torch.ones_like(rows)
    for _ in range(_MOST_CLIMBS // _CLIMBS_A_LOOK):
        before = state.log_prob
        for _ in range(_CLIMBS_A_LOOK):
            state = descent_pass(density, state, scale, state.log_prob < goal)
        position = position.index_copy(0, rows, state.position)
        gradients[rows] += _CLIMBS_A_LOOK
        rising = ((state.log_prob < goal) & (state.log_prob > before + _STALLED)).nonzero()[:, 0]
        if not len(rising):
            break
        rows, state = trees.mapped(lambda part, kept=rising: part[kept], (rows, state))
    return position, gradients


def _at(density: Density, position: Tensor) -> Descent:
    log_prob, gradient = density(position)
    ones = torch.ones_like(log_prob)
    return Descent(position, log_prob, gradient, ones, ones, ())


def far_from_typical(state: Descent) -> Tensor:
    offset = state.position - state.position.median(0).values
    # A chain whose step length has collapsed is at a wall or at the limit of its precision.
    return (_dot(offset, state.gradient).abs() > 2 * offset.shape[1]) & (state.length > 1e-6)


def descent_pass(density: Density, state: Descent, scale: Tensor, moving: Tensor) -> Descent:
    direction = _direction(state, scale)
    # A long leap can land on a plateau, such as an enormous noise scale, that is slow to leave.
    reach = (direction.abs() / (1 + state.position.abs())).amax(-1)
    step = direction * (state.length / (reach * 2).clamp(min=1))[:, None]
    log_prob, gradient = density(state.position + step)

    finite = is_finite(log_prob, gradient)
    better = moving & finite & (log_prob >= state.log_prob + 1e-4 * _dot(step, state.gradient))
    drop = state.gradient - gradient
    curvature = _dot(step, drop)
    scaling = curvature / _dot(drop * scale, drop * scale)
    learned = better & (curvature > 0) & (scaling > 0) & (scaling + 1 / curvature).isfinite()
    pair = (
        torch.where(learned[:, None], step, 0.0),
        torch.where(learned[:, None], drop, 0.0),
        torch.where(learned, 1 / curvature, 0.0)[:, None],
    )
    length = torch.where(better, (state.length * 4).clamp(max=1), state.length / 4)
    return Descent(
        torch.where(better[:, None], state.position + step, state.position),
        torch.where(better, log_prob, state.log_prob),
        torch.where(better[:, None], gradient, state.gradient),
        torch.where(moving, length, state.length),
        torch.where(learned, scaling, torch.where(better, state.scaling * 2, state.scaling)),
        (*state.history, pair)[-_MEMORY:],
    )


def _direction(state: Descent, scale: Tensor) -> Tensor:
    """The two-loop recursion (Nocedal 1980)."""
    direction, weights = state.gradient, []
    for step, drop, inverse in reversed(state.history):
        weights.append(inverse * (step * direction).sum(-1, keepdim=True))
        direction = direction.addcmul(weights[-1], drop, value=-1)
    direction = direction * scale * scale * state.scaling[:, None]
    for (step, drop, inverse), weight in zip(state.history, reversed(weights), strict=True):
        along = (drop * direction).sum(-1, keepdim=True)
        direction = direction.addcmul(weight.addcmul(inverse, along, value=-1), step)
    return direction


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1)

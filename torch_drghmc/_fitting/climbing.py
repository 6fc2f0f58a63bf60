"""L-BFGS for a batch of points, each with its own step length and diagonal preconditioner.

The preconditioner comes from the curvature, so no coordinate's units matter. The
arithmetic is in the words that torch and NumPy share, since on the host NumPy takes a quarter of
the time for a small array.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Objective = Callable[[Tensor], tuple[Tensor, Tensor]]  # to the log density and its gradient

PASSES_A_LEG = 4  # between looks at the curvature
GRADIENTS_A_LEG = PASSES_A_LEG + 2
_HELD_LEGS = 3
_PAIRS = 8  # that L-BFGS remembers
_PROBE_LENGTH = 0.1  # in widths
_FIRST_PROBES = 3  # Each halves the error in the log of a width.
_FASTEST_CHANGE = 16.0  # of a width, where a probe finds no curvature or no density


class Climb(NamedTuple):
    position: Tensor
    log_prob: Tensor
    gradient: Tensor
    scale: Tensor  # (n, dim): one over the root of the curvature
    signs: Tensor  # (2, n, dim): the directions of the probes
    length: Tensor  # (n,): the fraction of the quasi-Newton step to try
    scaling: Tensor  # (n,): of the preconditioner
    pairs: Tensor  # (n, 2, pairs, dim): steps and drops in the gradient, whose products are 1
    inverse: Tensor  # (n, _PAIRS, _PAIRS): see ``_direction``

    @property
    def width(self) -> Tensor:
        """How far each coordinate can move before the density changes, by slope or curvature."""
        return 1 / (1 / self.scale).hypot(self.gradient)

    @property
    def log_mass(self) -> Tensor:
        """Local, and up to a constant. Unlike the density, it does not grow down a funnel."""
        return (self.log_prob + self.width.log().sum(-1)).nan_to_num(-torch.inf, -torch.inf)

    @property
    def basin_mass(self) -> Tensor:
        """Likewise, but the same all over the bulk of a normal basin, from its peak outwards."""
        to_the_peak = (self.gradient * self.scale).square().sum(-1) / 2
        found = (
            self.log_prob
            + to_the_peak.clamp(max=self.scale.shape[1] + 3)
            + self.scale.log().sum(-1)
        )
        # Where the density has no curvature, it is the slope that confines it.
        return found.minimum(self.log_mass + self.scale.shape[1] + 3).nan_to_num(
            -torch.inf, -torch.inf
        )

    def take(self, rows: Tensor) -> Climb:
        parts = (part[:, rows] if part is self.signs else part[rows] for part in self)
        return Climb(*parts)


def begin(density: Objective, position: Tensor, scale: Tensor) -> Climb:
    """``scale`` is a first guess, which may be off by many orders of magnitude."""
    log_prob, gradient = density(position)
    count, dim = position.shape
    # Any two coordinates should differ in sign in some probe, or a correlation passes for flatness.
    place = torch.arange(dim, device=position.device)
    signs = torch.stack([(place * place * 0.381966).frac() < 0.5, place % 2 > 0]) * 2 - 1
    signs = signs.cumprod(0)[:, None].expand(2, count, dim).to(position.dtype)
    ones, pairs = torch.ones_like(log_prob), position.new_zeros(count, 2, 0, dim)
    state = (ones, ones, pairs, position.new_zeros(count, _PAIRS, _PAIRS))
    climb = Climb(position, log_prob, gradient, scale.expand(count, dim), signs, *state)
    return _through([_probed] * _FIRST_PROBES, density, climb)


def leg(density: Objective, climb: Climb) -> Climb:
    return _through([*[_pass] * PASSES_A_LEG, _probed], density, climb)


def with_one_held(
    density: Objective, position: Tensor, scale: Tensor, held: Sequence[int]
) -> Tensor:
    """The rows after a short climb, in which each keeps its value in one coordinate."""
    place = torch.arange(position.shape[1], device=position.device)
    is_free = place != torch.tensor(held, device=position.device)[:, None]

    def of_the_others(rows: Tensor) -> tuple[Tensor, Tensor]:
        log_prob, gradient = density(rows)
        return log_prob, (gradient.unflatten(0, (-1, len(held))) * is_free).flatten(0, 1)

    climb = begin(of_the_others, position, scale)
    for _ in range(_HELD_LEGS):
        climb = leg(of_the_others, climb)
    return climb.position


def _through(moves: Sequence[Callable[..., Any]], density: Objective, climb: Climb) -> Climb:
    if not climb.position.is_cpu:
        for move in moves:
            climb = move(torch, density, climb)
        return climb

    def evaluate(rows: np.ndarray) -> list[np.ndarray]:
        return [part.numpy() for part in density(torch.from_numpy(rows))]

    arrays = Climb._make(part.numpy() for part in climb)
    with np.errstate(all="ignore"):
        for move in moves:
            arrays = move(np, evaluate, arrays)
    return Climb._make(map(torch.from_numpy, arrays))


def _probed(xp: Any, evaluate: Callable[..., Any], climb: Any) -> Any:
    position, scale, eps = climb.position, climb.scale, float(xp.finfo(climb.scale.dtype).eps)
    step = xp.maximum(_PROBE_LENGTH * scale, 16 * eps * abs(position))
    shift = step * climb.signs
    log_prob, gradient = evaluate((position + shift).reshape(-1, position.shape[1]))
    gradient, rise = gradient.reshape(shift.shape), log_prob.reshape(2, -1) - climb.log_prob
    change = xp.maximum(*abs(gradient - climb.gradient))
    found = xp.sqrt(step / xp.maximum(change, eps * abs(climb.gradient)))
    found = xp.minimum(found, _FASTEST_CHANGE * scale)
    # A probe that has left the support, or stepped over a whole spike, was far too long.
    expected = ((gradient + climb.gradient) * shift).sum(-1) / 2
    slack = 1 + abs(rise) / 2 + 64 * eps * abs(climb.log_prob)
    is_sound = (abs(rise - expected) < slack).any(0)[:, None] & (found > 0)
    return climb._replace(scale=xp.where(is_sound, found, scale / _FASTEST_CHANGE))


def _pass(xp: Any, evaluate: Callable[..., Any], climb: Any) -> Any:
    direction = _direction(climb)
    direction = xp.where(xp.isfinite(direction), direction, 0)
    # A long leap can land on a plateau, such as an enormous noise scale, that is slow to leave.
    width = 1 / xp.maximum(1 / climb.scale, abs(climb.gradient))
    reach = xp.amax(abs(direction) / ((1 + abs(climb.position)) / 2 + 2 * width), -1)
    moved = climb.position + direction * (climb.length / xp.where(reach > 1, reach, 1))[:, None]
    log_prob, gradient = evaluate(moved)

    step, drop = moved - climb.position, climb.gradient - gradient
    curvature, better = (step * drop).sum(-1), xp.isfinite(log_prob) & (log_prob >= climb.log_prob)
    scaling = curvature / xp.square(drop * climb.scale).sum(-1)
    learned = better & (scaling > 0) & xp.isfinite(scaling + 1 / curvature)
    pair = xp.concatenate([step[:, None], drop[:, None]], 1) / xp.sqrt(curvature)[:, None, None]
    pair = xp.where(learned[:, None, None], pair, 0)[:, :, None]

    older, inverse = climb.pairs[:, :, 1 - _PAIRS :], xp.zeros_like(climb.inverse)
    if count := older.shape[2]:
        row = pair[:, 1] @ older[:, 0].swapaxes(1, 2)
        inverse[:, :-1, :-1] = climb.inverse[:, 1:, 1:]
        inverse[:, -1:, -1 - count : -1] = -row - row @ climb.inverse[:, -count:, -count:]
    longer = xp.where(climb.length < 1 / 4, climb.length * 4, 1)
    return climb._replace(
        position=xp.where(better[:, None], moved, climb.position),
        log_prob=xp.where(better, log_prob, climb.log_prob),
        gradient=xp.where(better[:, None], gradient, climb.gradient),
        length=xp.where(better, longer, climb.length / 4),
        scaling=xp.where(learned, scaling, climb.scaling + climb.scaling * better),
        pairs=xp.concatenate([older, pair], 2),
        inverse=inverse,
    )


def _direction(climb: Any) -> Any:
    """The two loops of L-BFGS, as two triangular solves (Byrd, Nocedal and Schnabel 1994).

    The matrix has each drop's products with the earlier steps below a unit diagonal. Its inverse,
    less that diagonal, is kept from pass to pass.
    """
    first_guess = (climb.scale * climb.scale * climb.scaling[:, None])[:, None]
    gradient, steps, drops = climb.gradient[:, None], climb.pairs[:, 0], climb.pairs[:, 1]
    if not (count := steps.shape[1]):
        return (first_guess * gradient)[:, 0]
    inverse = climb.inverse[:, -count:, -count:]
    weights = gradient @ steps.swapaxes(1, 2)
    weights = weights + weights @ inverse
    direction = first_guess * (gradient - weights @ drops)
    weights = weights - direction @ drops.swapaxes(1, 2)
    return (direction + (weights + weights @ inverse.swapaxes(1, 2)) @ steps)[:, 0]

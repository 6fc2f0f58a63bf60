"""L-BFGS for a batch of points, each with its own step length and diagonal preconditioner.

The preconditioner comes from the curvature, so no coordinate's units matter.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density

PASSES_A_LEG = 4  # between looks at the curvature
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


def begin(density: Density, position: Tensor, scale: Tensor) -> Climb:
    """``scale`` is a first guess, which may be off by many orders of magnitude."""
    log_prob, gradient = density(position)
    count, dim = position.shape
    # Any two coordinates should differ in sign in some probe, or a correlation passes for flatness.
    place = torch.arange(dim, device=position.device)
    signs = torch.stack([(place * place * 0.381966).frac() < 0.5, place % 2 > 0]) * 2 - 1
    signs = signs.cumprod(0)[:, None].expand(2, count, dim).to(position.dtype)
    ones, pairs = torch.ones_like(log_prob), position.new_zeros(count, 2, 0, dim)
    climb = Climb(position, log_prob, gradient, scale.expand(count, dim), signs, ones, ones, pairs)
    for _ in range(_FIRST_PROBES):
        climb = _probed(density, climb)
    return climb


def leg(density: Density, climb: Climb) -> Climb:
    for _ in range(PASSES_A_LEG):
        climb = _pass(density, climb)
    return _probed(density, climb)


GRADIENTS_TO_BEGIN, GRADIENTS_A_LEG = 1 + 2 * _FIRST_PROBES, PASSES_A_LEG + 2


def _probed(density: Density, climb: Climb) -> Climb:
    position, scale, eps = climb.position, climb.scale, torch.finfo(climb.scale.dtype).eps
    step = torch.maximum(_PROBE_LENGTH * scale, 16 * eps * position.abs())
    log_prob, gradient = density((position + step * climb.signs).flatten(0, 1))
    gradient, rise = gradient.view_as(climb.signs), log_prob.view(2, -1) - climb.log_prob
    change = (gradient - climb.gradient).abs().amax(0)
    found = (step / change.maximum(eps * climb.gradient.abs())).sqrt()
    found = found.minimum(_FASTEST_CHANGE * scale)
    # A probe that has left the support, or stepped over a whole spike, was far too long.
    expected = ((gradient + climb.gradient) * step * climb.signs).sum(-1) / 2
    slack = 1 + rise.abs() / 2 + 64 * eps * climb.log_prob.abs()
    is_sound = ((rise - expected).abs() < slack).any(0)[:, None] & (found > 0)
    return climb._replace(scale=torch.where(is_sound, found, scale / _FASTEST_CHANGE))


def _pass(density: Density, climb: Climb) -> Climb:
    direction = _direction(climb).nan_to_num(0, 0, 0)
    # A long leap can land on a plateau, such as an enormous noise scale, that is slow to leave.
    reach = (direction.abs() / ((1 + climb.position.abs()) / 2 + 2 * climb.width)).amax(-1)
    moved = climb.position + direction * (climb.length / reach.clamp(min=1))[:, None]
    log_prob, gradient = density(moved)

    step, drop = moved - climb.position, climb.gradient - gradient
    is_finite, curvature = log_prob.isfinite(), (step * drop).sum(-1)
    better = is_finite & (log_prob >= climb.log_prob)
    scaling = curvature / (drop * climb.scale).square().sum(-1)
    learned = better & (scaling > 0) & (scaling + 1 / curvature).isfinite()
    pair = torch.stack([step, drop], 1) * curvature.rsqrt()[:, None, None]
    pair = torch.where(learned[:, None, None], pair, 0.0)
    return climb._replace(
        position=torch.where(better[:, None], moved, climb.position),
        log_prob=torch.where(better, log_prob, climb.log_prob),
        gradient=torch.where(better[:, None], gradient, climb.gradient),
        length=torch.where(better, (climb.length * 4).clamp(max=1), climb.length / 4),
        scaling=torch.where(learned, scaling, climb.scaling * (1 + better)),
        pairs=torch.cat([climb.pairs[:, :, 1 - _PAIRS :], pair[:, :, None]], 2),
    )


def _direction(climb: Climb) -> Tensor:
    """The two loops of L-BFGS, as two triangular solves (Byrd, Nocedal and Schnabel 1994)."""
    first_guess = (climb.scale.square() * climb.scaling[:, None])[:, None]
    gradient, (steps, drops) = climb.gradient[:, None], climb.pairs.unbind(1)
    if not steps.shape[1]:
        return (first_guess * gradient)[:, 0]
    products = drops @ steps.mT

    def solved(matrix: Tensor, row: Tensor, upper: bool) -> Tensor:
        return torch.linalg.solve_triangular(
            matrix, row, upper=upper, left=False, unitriangular=True
        )

    weights = solved(products, gradient @ steps.mT, False)
    direction = first_guess * (gradient - weights @ drops)
    return (direction + solved(products.mT, weights - direction @ drops.mT, True) @ steps)[:, 0]

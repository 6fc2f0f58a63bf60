"""The mass of a basin, with its error, from a normal approximation to it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._kernel.metric import HOST, moved_to
from ..diagnostics import ess
from .gaussians import Gaussian

DRAWS = 128  # from the approximation
_ITERATIONS = 12
_MOST_ERROR = 3.0  # nats, in a few dimensions


class Mass(NamedTuple):
    """Its log is in the units of ``Gaussian.log_mass``."""

    log: float
    error: float


def weigh(
    density: Density, fit: Gaussian, like: Tensor, visited: tuple[Tensor, Tensor] | None = None
) -> Mass:
    """``visited`` has draws from the basin and their log densities, if there are any. All is on the
    host, but ``like``, which has the density's dtype and device."""
    unit = fit._replace(log_mass=0.0)
    draws = moved_to(unit.draws(DRAWS, index=7), like)  # Other draws than those it was fitted to.
    log_prob = moved_to(density(draws)[0], HOST).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    proposed = log_prob - unit.log_density(moved_to(draws, HOST))
    if not proposed.isfinite().any():
        return Mass(-math.inf, 0.0)
    if visited is not None:
        return by_bridge(proposed, visited[1] - unit.log_density(visited[0]))
    # A fit to gradients is off by little in each coordinate, however wide the ratios then are.
    log_mass, error = by_importance(proposed)
    return Mass(log_mass, min(error, _MOST_ERROR + len(fit.center) / 200))


def by_importance(proposed: Tensor) -> Mass:
    """From the log ratios of the density to the approximation, at the approximation's draws."""
    weights, count = proposed.softmax(0), len(proposed)
    error = math.sqrt(max(float(weights.square().sum()) - 1 / count, 0))
    # Where the ratios vary widely, their mean comes from draws too rare to have been seen. The
    # error allows for the shortfall that log-normal ratios would have.
    ordered = proposed[proposed.isfinite()].sort().values
    sd = float(ordered[int(0.84 * len(ordered))] - ordered[len(ordered) // 2])
    unseen = max(sd - math.sqrt(2 * math.log(count)), 0)
    shortfall = unseen * unseen / 2  # A power would raise where this is infinite.
    return Mass(float(proposed.logsumexp(0)) - math.log(count), error + shortfall)


def by_bridge(proposed: Tensor, visited: Tensor) -> Mass:
    """From those log ratios, and the same at draws from the basin, which are independent or else
    (chains, draws). This is Meng and Wong's (1996) optimal bridge, with the error of
    Frühwirth-Schnatter (2004)."""
    shape, visited = visited.shape, visited.flatten()
    log_mass = (proposed.max() + visited.median()) / 2
    for _ in range(_ITERATIONS):
        inward = torch.nn.functional.logsigmoid(proposed - log_mass)
        outward = torch.nn.functional.logsigmoid(log_mass - visited)
        step = inward.logsumexp(0) - outward.logsumexp(0) + math.log(len(visited) / len(proposed))
        log_mass = log_mass + step / (1 + (step.abs() > 1))  # Without overlap, whole steps swing.
        if step.abs() < 1e-3:
            break
    of_proposed, of_visited = (t.softmax(0).square().sum() - 1 / len(t) for t in (inward, outward))
    if len(shape) == 2:
        effective = ess(outward.softmax(0).view(shape))
        of_visited = of_visited * (len(visited) / effective).nan_to_num(shape[1]).clamp(min=1)
    variance = of_proposed + of_visited
    # If the two sets of ratios do not overlap, the answer may be anywhere between them.
    gap = (visited.min() - proposed.max()).clamp(min=0) / 2
    return Mass(float(log_mass), math.sqrt(max(float(variance), 0)) + float(gap))

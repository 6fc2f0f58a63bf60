"""Starts that owe nothing to the data's units.

A start within ±2 is astronomically bad if a predictor is in the thousands, and a draw from a vague
prior is no better. Either is shrunk towards its centre until the density is tolerable.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._density.density import Density
from .._engine.chains import Tuning, scatter
from .._kernel import noise
from .._target import Target

_SHRINKAGES = (1, 4**-1, 4**-2, 4**-4, 4**-6, 4**-9, 4**-12, 4**-15)
TOLERABLE = 10  # nats for each coordinate, below the best


def scouts(
    target: Target, density: Density, tuning: Tuning, ids: Tensor, seed: int
) -> tuple[Tensor, Tensor]:
    """For each id, a point about the origin and, if there is a prior, one from it. Also
    a guess at their scales. Both are (n, dim), in the sampler's coordinates."""
    like = tuning.metric.scale
    offset = 2 * scatter(noise.streams(seed, noise.Purpose.SCOUT, ids), like[None])
    family = [(0 * offset, offset, torch.ones_like(offset))]
    if target.prior is not None:
        median, spread, draws = (part.to(like) for part in target.prior[:3])
        own = draws[(ids + seed % len(draws)) % len(draws)] - median
        family.append((median.expand_as(own), own, spread.expand_as(own)))
    centre, offset, spread = map(torch.cat, zip(*family, strict=True))
    shrinkage = like.new_tensor(_SHRINKAGES)[:, None, None]
    points, scales = centre + shrinkage * offset, shrinkage * spread
    points = target.in_sampler_coordinates(points.flatten(0, 1), tuning).view_as(points)
    level = density(points.flatten(0, 1))[0].view(points.shape[:2])
    level = level.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    widest = (level >= level.amax(0) - TOLERABLE * len(like)).int().argmax(0)
    each = torch.arange(len(widest), device=like.device)
    return points[widest, each], scales[widest, each]

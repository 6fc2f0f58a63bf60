"""Whether float32 holds in the tails, which the draws will reach and a window has not.

A formula such as (1 - exp(-k t)) / k turns into a staircase as k shrinks, and then into a constant.
Neither is rough over a few ulps.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.statistics import median
from .._density.density import Density
from .smoothness import ROUGH, TELLING_RESIDUAL, in_float64, is_dear, simpson_residual

_MOST_COORDINATES, _MOST_IF_DEAR = 8, 2
_STRIDES, _STRIDES_IF_DEAR = 64, 8
_TIED = 0.5  # the correlation from which a coordinate is taken along, as on a ridge
_DEPTH = 6  # nats below a window's outermost points, down to which a run may get


def fails_further_out(density: Density, position: Tensor, whitened: Tensor | None) -> bool:
    """Up to twice as far out as the rows ``position``.

    Under a whitening, only the coordinates outside its block are tried. Down a neck, float32 loses
    the data's precision beside the prior's, and no residual of the gradient shows that.
    """
    most = _MOST_IF_DEAR if is_dear(density, position.device) else _MOST_COORDINATES
    rays = _rays(position, whitened, most)
    if not len(rays):
        return False
    level, gradient = (part.unflatten(0, rays.shape[:2]) for part in density(rays.flatten(0, 1)))
    residual = simpson_residual(rays, level, gradient)
    is_sound = (residual.abs() < TELLING_RESIDUAL) | (level[:, :-2:2] < level[:, :1] - _DEPTH)
    if (whitened is None and is_sound.all()) or not (
        found := in_float64(density, rays.flatten(0, 1))
    ):
        return False
    wide = found[0].view(level.shape)
    wide = wide + (level - wide)[:, 0].nanmedian()
    return bool(((wide > wide[:, :1] - _DEPTH) & ~((wide - level).abs() < ROUGH)).any())


def _rays(position: Tensor, whitened: Tensor | None, most: int) -> Tensor:
    """(rays, 5, dim): outwards from both ends of the most far-flung coordinates."""
    offset, spread = position - median(position), position.std(0)
    is_free = spread > 0 if whitened is None else ~whitened.to(position.device) & (spread > 0)
    reach = (offset.abs().amax(0) / spread).where(is_free, 0)
    columns = reach.topk(min(most, int(is_free.sum()))).indices
    if not len(columns):
        return position[:0]
    scores = ((position - position.mean(0)) / spread).where(is_free, 0)
    correlation = scores[:, columns].T @ scores / (len(position) - 1)
    slopes = correlation.where(correlation.abs() > _TIED, 0) * spread / spread[columns, None]
    (low, lowest), (high, highest) = offset[:, columns].min(0), offset[:, columns].max(0)
    ways = torch.cat([low[:, None] * slopes, high[:, None] * slopes])
    along = torch.linspace(0, 1, 5, dtype=position.dtype, device=position.device)[:, None]
    return position[torch.cat([lowest, highest])][:, None] + along * ways[:, None]


def strides(position: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Some of these draws, and each moved by the difference of two others. Unlike a metric, such a
    stride has the posterior's own scale even where redraws do the kernel's work."""
    start = position[:: max(1, len(position) // count)][:count]
    return start, start + start.roll(1, 0) - start.roll(len(start) // 2, 0)


def overflows_nearby(density: Density, position: Tensor, log_prob: Tensor) -> bool:
    """Whether float32 ends, a stride from these draws, where float64 is as high as they are."""
    count = _STRIDES_IF_DEAR if is_dear(density, position.device) else _STRIDES
    ends = strides(position, count)[1]
    ends = ends[~density(ends)[0].isfinite()]
    found = in_float64(density, ends) if len(ends) else None
    return found is not None and bool((found[0] > log_prob.min()).any())

"""How much of a log density is rounding error."""

from __future__ import annotations

import torch
from torch import Tensor

from .density import Density

SWAMPED = 0.3  # nats of roughness, from which a density has peaks that are nothing but rounding
_DEEP = 50  # nats below a point, beyond which a density's errors no longer matter
_REACH, _RUNGS = 24, 256  # of a ladder of distances, in asinh: up to 10¹⁰ units, by steps of 10%


def roughness(density: Density, points: Tensor) -> Tensor:
    """In nats at each point: the part of the change over a few ulps that the gradient misses."""
    size = points.abs()
    step = 4 * torch.finfo(points.dtype).eps * (size + size.nan_to_num(0).amax(0).clamp(max=1))
    around = torch.stack([points, points - step, points + step])
    log_prob, gradient = (part.unflatten(0, (3, -1)) for part in density(around.flatten(0, 1)))
    predicted = ((gradient[1:] + gradient[0]) / 2 * (around[1:] - points)).sum(-1)
    return (log_prob[1:] - log_prob[0] - predicted).abs().nan_to_num(0, 0).amax(0)


def last_digit(log_prob: Tensor) -> Tensor:
    """The error that a large sum has from its own size. While that is small it is harmless: unlike
    a cancellation it favours no place, and only rejects a few more proposals."""
    error = 2 * torch.finfo(log_prob.dtype).eps * log_prob.abs()
    return torch.where(error < SWAMPED / 2, error, 0.0)


def widened(density: Density, points: Tensor) -> Tensor:
    """In float64, if the density can be computed in it."""
    if points.dtype != torch.float64 and density.in_float64(points[:1]):
        return points.double()
    return points


def smooth_range(density: Density, point: Tensor, coordinate: int, unit: float) -> list[float]:
    """How far the coordinate can go either way from ``point``, before vast terms cancel and leave
    only rounding. Further on they cancel exactly, so the density is smooth again, but false."""
    rungs = torch.linspace(0, _REACH, _RUNGS, dtype=torch.float64, device="cpu").sinh()
    values = float(point[coordinate]) + unit * torch.stack([-rungs, rungs])
    points = point.repeat(values.numel(), 1)
    points[:, coordinate] = values.flatten().to(point.dtype).to(point.device)
    rough, level = (p.cpu().view(2, -1) for p in (roughness(density, points), density(points)[0]))
    # The floor of a deep valley is rough for its size alone.
    is_swamped = (rough > SWAMPED) & (rough > 1e-3 * (level - level[:, :1]).abs())
    is_high = level > level[:, :1] - _DEEP
    is_swamped[is_high] |= (
        false_rise(density, points[is_high.flatten().to(points.device)], point) > 0
    )
    return [
        float(own[max(int(swamped.int().argmax()) - 1, 0)]) if swamped.any() else end
        for own, swamped, end in zip(values, is_swamped, (-torch.inf, torch.inf), strict=True)
    ]


def rounding_excess(density: Density, points: Tensor, sound: Tensor) -> Tensor:
    """By how much the log density at ``points`` may be too high, on the host: its ``false_rise``,
    and a penalty for roughness."""
    penalty = 10 * (roughness(density, points).cpu().double() - 0.1).clamp(min=0)
    return penalty + false_rise(density, points, sound)


def false_rise(density: Density, points: Tensor, sound: Tensor) -> Tensor:
    """On the host: how far the log density at ``points`` is above that in float64, beyond the same
    at the point ``sound``. It is infinite where even float64 is swamped.

    That finds what ``roughness`` cannot. Where a term is lost whole, as in log(1 + a x) / a for a
    tiny a, the false density is smooth, and may be far too high.
    """
    both = torch.cat([sound[None], points])
    if (found := density.with_error(both)) is None:
        return torch.zeros(len(points), dtype=points.dtype, device="cpu")
    wide, error = (part.cpu() for part in found)
    gaps = density(both)[0].cpu() - wide
    rise = (gaps[1:] - gaps[0].nan_to_num(0, 0, 0)).nan_to_num(torch.inf, torch.inf)
    is_swamped = error[1:] > SWAMPED + 10 * error[0]
    return rise.where(rise > SWAMPED, 0).masked_fill(is_swamped, torch.inf).to(points.dtype)

"""How much of a log density is rounding error."""

from __future__ import annotations

import torch
from torch import Tensor

from .density import Density

SWAMPED = 0.3  # nats of roughness, from which a density has peaks that are nothing but rounding
_BACK = (0, 0.02, 0.05, 0.1, 0.2)  # shares of the way from a far point to a sound one


def roughness(density: Density, points: Tensor) -> Tensor:
    """In nats at each point: the part of the change over a few ulps that the gradient misses."""
    size = points.abs()
    step = 4 * torch.finfo(points.dtype).eps * (size + size.nan_to_num(0).amax(0).clamp(max=1))
    around = torch.stack([points, points - step, points + step])
    log_prob, gradient = (part.unflatten(0, (3, -1)) for part in density(around.flatten(0, 1)))
    predicted = ((gradient[1:] + gradient[0]) / 2 * (around[1:] - points)).sum(-1)
    return (log_prob[1:] - log_prob[0] - predicted).abs().nan_to_num(0, 0).amax(0)


def widened(density: Density, points: Tensor) -> Tensor:
    """In float64, if the density can be computed in it."""
    if points.dtype != torch.float64 and density.batched.in_float64(points[:1], *density.shared):
        return points.double()
    return points


def roughness_around(density: Density, points: Tensor, sound: Tensor) -> Tensor:
    """The most at each point and on its way to the point ``sound``. Where vast terms cancel, the
    density is smooth at some points by chance, and may be far too high there."""
    way = points.lerp(sound.to(points), points.new_tensor(_BACK)[:, None, None]).flatten(0, 1)
    rough, level = (
        part.view(len(_BACK), -1) for part in (roughness(density, way), density(way)[0])
    )
    # The floor of a deep valley is rough for its size alone.
    return rough.where(rough > 1e-3 * (level - level[0]).abs(), 0).amax(0)


def trusted_log_prob(density: Density, points: Tensor, sound: Tensor) -> Tensor:
    """On the host, in the best precision at hand. It is -inf where even that is rough."""
    points = widened(density, points)
    log_prob = density(points)[0].nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    is_smooth = roughness_around(density, points, sound) < SWAMPED
    return log_prob.where(is_smooth, -torch.inf).cpu().double()


def rounding_excess(density: Density, points: Tensor, sound: Tensor) -> Tensor:
    """By how much the log density at ``points`` may be too high, on the host: its excess over that
    in float64, beyond the excess at the point ``sound``; and a penalty for roughness."""
    excess = 10 * (roughness_around(density, points, sound).cpu().double() - 0.1).clamp(min=0)
    both = torch.cat([sound[None], points])
    if both.dtype != torch.float64 and (wide := density.batched.in_float64(both, *density.shared)):
        gaps = density(both)[0].cpu() - wide[0].cpu()
        excess += (gaps[1:] - gaps[0]).nan_to_num(torch.inf).clamp(min=0)
    return excess

"""How much of a log density is rounding error."""

from __future__ import annotations

import torch
from torch import Tensor

from .density import Density

SWAMPED = 0.3  # nats of roughness, from which a density has peaks that are nothing but rounding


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


def trusted_log_prob(density: Density, points: Tensor) -> Tensor:
    """On the host, in the best precision at hand. It is -inf where even that is rough."""
    points = widened(density, points)
    log_prob = density(points)[0].nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    return log_prob.where(roughness(density, points) < SWAMPED, -torch.inf).cpu().double()


def rounding_excess(density: Density, points: Tensor, sound: Tensor) -> Tensor:
    """By how much the log density at ``points`` may be too high, on the host: its excess over that
    in float64, beyond the excess at the point ``sound``; and a penalty for roughness."""
    excess = 10 * (roughness(density, points).cpu().double() - 0.1).clamp(min=0)
    both = torch.cat([sound[None], points])
    if both.dtype != torch.float64 and (wide := density.batched.in_float64(both, *density.shared)):
        gaps = density(both)[0].cpu() - wide[0].cpu()
        excess += (gaps[1:] - gaps[0]).nan_to_num(torch.inf).clamp(min=0)
    return excess

"""How much of a log density is rounding error."""

from __future__ import annotations

import torch
from torch import Tensor

from .density import Density


def roughness(density: Density, points: Tensor) -> Tensor:
    """In nats at each point: the part of the change over a few ulps that the gradient misses."""
    size = points.abs()
    step = 4 * torch.finfo(points.dtype).eps * (size + size.nan_to_num(0).amax(0).clamp(max=1))
    around = torch.stack([points, points - step, points + step])
    log_prob, gradient = (part.unflatten(0, (3, -1)) for part in density(around.flatten(0, 1)))
    predicted = ((gradient[1:] + gradient[0]) / 2 * (around[1:] - points)).sum(-1)
    return (log_prob[1:] - log_prob[0] - predicted).abs().nan_to_num(0, 0).amax(0)

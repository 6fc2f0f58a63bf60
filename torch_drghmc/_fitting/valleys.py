"""Whether the density dips between two points."""

from __future__ import annotations

import torch
from torch import Tensor

from .._density.density import Density
from .._kernel.metric import moved_to
from . import climbing

VALLEY = 3.0  # nats below the lower end of a line between two groups
_LEGS, _SHALLOWER = 3, 6  # Halving a chord of a circle makes its valley 16 times shallower.
_ALONG = (0.2, 0.4, 0.5, 0.6, 0.8)


def has_valleys(density: Density, start: Tensor, end: Tensor, like: Tensor) -> Tensor:
    """Between each pair of rows, on the host. A curved ridge is no valley: by way of a climb from
    the middle, the path along it is far shallower."""
    start, end = (moved_to(part, like) for part in torch.broadcast_tensors(start, end))
    floor = density(torch.cat([start, end]))[0].view(2, -1).amin(0)

    def depth(start: Tensor, end: Tensor) -> Tensor:
        points = start.lerp(end, start.new_tensor(_ALONG)[:, None, None])
        level = density(points.flatten(0, 1))[0].view(len(_ALONG), -1)
        return (floor - level.amin(0)).nan_to_num(torch.inf, torch.inf)

    straight = depth(start, end)
    if not (straight > VALLEY).any():
        return (straight > VALLEY).cpu()
    climb = climbing.begin(density, (start + end) / 2, like)
    for _ in range(_LEGS):
        climb = climbing.leg(density, climb)
    bent = depth(start, climb.position).maximum(depth(end, climb.position))
    return ((straight > VALLEY) & ~(bent < straight / _SHALLOWER)).cpu()

"""Whether the density dips between two points."""

from __future__ import annotations

import torch
from torch import Tensor

from .._density.density import Density
from .._kernel.metric import moved_to
from . import climbing

VALLEY = 3.0  # nats below the lower end of a line between two groups
_LEGS, _MOST_LEGS = 3, 12
_SHALLOWER = 6  # Halving a chord of a circle makes its valley 16 times shallower.
_ALONG = (0.2, 0.4, 0.5, 0.6, 0.8)


def has_valleys(density: Density, start: Tensor, end: Tensor, like: Tensor) -> Tensor:
    """Between each pair of rows, on the host. A curved ridge is no valley: a climb from the middle
    reaches its crest, and the path by way of that point is far shallower."""
    start, end = (moved_to(part, like) for part in torch.broadcast_tensors(start, end))
    floor = density(torch.cat([start, end]))[0].view(2, -1).amin(0)

    def depth(start: Tensor, end: Tensor) -> Tensor:
        points = start.lerp(end, start.new_tensor(_ALONG)[:, None, None])
        level = density(points.flatten(0, 1))[0].view(len(_ALONG), -1)
        return (floor - level.amin(0)).nan_to_num(torch.inf, torch.inf)

    straight = depth(start, end)
    if not (straight > VALLEY).any():
        return (straight > VALLEY).cpu()
    climb, is_valley = climbing.begin(density, (start + end) / 2, like), straight > VALLEY
    is_open = is_valley
    for leg in range(1, _MOST_LEGS + 1):
        climb = climbing.leg(density, climb)
        if leg % _LEGS:
            continue
        bent = depth(start, climb.position).maximum(depth(end, climb.position))
        is_open = is_open & (bent < straight / _SHALLOWER)
        # The way over a low pass is also far shallower than a straight line, but it stays low.
        is_valley = is_valley & ~(is_open & (climb.log_prob > floor - VALLEY))
        if not (is_open := is_open & is_valley).any():
            break
    return is_valley.cpu()

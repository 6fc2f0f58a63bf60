"""Coordinates in which the density repeats every 2π, as under a von Mises prior."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.statistics import median
from .._density.density import Density

_PROBES = 8
_CONCENTRATED = 0.5  # the length of the mean direction
_FAR_TURN = 4096  # A vague prior changes too little in one turn to be seen.


def repeats(density: Density, position: Tensor, coordinate: int) -> bool:
    """Whether whole turns leave the log density as it is, to rounding, and a part of one does not.
    The second fails for a flat density, and for a value so large that rounding hides a turn."""
    here = position[:_PROBES]
    axis = torch.arange(here.shape[1], device=here.device) == coordinate

    def is_level(turns: float, rows: Tensor) -> bool:
        points = torch.stack([rows, rows + 2 * math.pi * turns * axis])
        log_prob, gradient = (part.unflatten(0, (2, -1)) for part in density(points.flatten(0, 1)))
        size = points[1, :, coordinate].abs() * gradient[..., coordinate].abs().amax(0)
        rounding = 4 * torch.finfo(here.dtype).eps * (size + log_prob[0].abs())
        return bool(((log_prob[1] - log_prob[0]).abs() <= 1e-3 + rounding).all())

    # One row comes first, since a turn can lead to a branch of the model that is dear to evaluate.
    tests = ((-1, here[:1]), (1, here), (-1, here), (_FAR_TURN, here))
    return all(is_level(*test) for test in tests) and not is_level(0.3, here)


def scattered_turns(panel: Tensor) -> list[tuple[int, float]]:
    """The coordinates of (chains, dim) that agree in direction but not in turn, and the mean."""
    cos, sin = panel.cos().mean(0), panel.sin().mean(0)
    mean = sin.atan2(cos)
    turns = ((panel - mean) / (2 * math.pi)).round()
    # A mere tail also reaches into the next turn, but not to the same direction in it.
    aligned = (panel - mean).cos() > _CONCENTRATED
    apart = (cos.hypot(sin) > _CONCENTRATED) & ((turns != median(turns)) & aligned).any(0)
    return [(int(index), float(mean[index])) for index in apart.nonzero()[:, 0]]


def in_one_turn(position: Tensor, angles: list[tuple[int, float]]) -> Tensor:
    """Each of these coordinates, within π of the value that comes with it."""
    position = position.clone()
    for index, mean in angles:
        start = mean - math.pi
        position[..., index] = (position[..., index] - start) % (2 * math.pi) + start
    return position

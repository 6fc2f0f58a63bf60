"""Coordinates in which the density repeats every 2π, as under a von Mises prior."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._density.density import Density

_PROBES = 8
_CONCENTRATED = 0.5  # the length of the mean direction
# A vague prior changes too little in one turn to be seen, so a far turn is tried as well.
_TURNS = (0, 1, -1, 4096, 0.3)


def repeats(density: Density, position: Tensor, coordinate: int) -> bool:
    """Whether whole turns leave the log density as it is, to rounding, and a part of one does not.
    The second fails for a flat density, and for a value so large that rounding hides a turn."""
    here = position[:_PROBES]
    axis = torch.arange(here.shape[1], device=here.device) == coordinate
    points = here + 2 * math.pi * here.new_tensor(_TURNS)[:, None, None] * axis
    log_prob, gradient = (
        part.unflatten(0, (len(_TURNS), -1)) for part in density(points.flatten(0, 1))
    )
    slope = gradient[..., coordinate].abs().amax(0)
    rounding = (
        4 * torch.finfo(here.dtype).eps * (points[..., coordinate].abs() * slope + log_prob.abs())
    )
    is_level = (log_prob - log_prob[0]).abs() <= 1e-3 + rounding
    return bool(is_level[:-1].all() and not is_level[-1].all())


def scattered_turns(panel: Tensor) -> list[tuple[int, float]]:
    """The coordinates of (chains, dim) that agree in direction but not in turn, and the mean."""
    cos, sin = panel.cos().mean(0), panel.sin().mean(0)
    mean = sin.atan2(cos)
    turns = ((panel - mean) / (2 * math.pi)).round()
    # A mere tail also reaches into the next turn, but not to the same direction in it.
    aligned = (panel - mean).cos() > _CONCENTRATED
    apart = (cos.hypot(sin) > _CONCENTRATED) & ((turns != turns.median(0).values) & aligned).any(0)
    return [(int(index), float(mean[index])) for index in apart.nonzero()[:, 0]]


def in_one_turn(position: Tensor, angles: list[tuple[int, float]]) -> Tensor:
    """Each of these coordinates, within π of the value that comes with it."""
    position = position.clone()
    for index, mean in angles:
        start = mean - math.pi
        position[..., index] = (position[..., index] - start) % (2 * math.pi) + start
    return position

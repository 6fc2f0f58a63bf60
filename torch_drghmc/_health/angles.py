"""Coordinates in which the density repeats every 2π, as under a von Mises prior."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._density.density import Density
from .evidence import Evidence, final_check
from .problems import ALL_BUT_CAUSES, Finding

_PROBES = 8
_CONCENTRATED = 0.5  # the length of the mean direction


def repeats(density: Density, position: Tensor, coordinate: int) -> bool:
    """Whether a turn either way changes neither the log density nor its gradient."""
    here = position[:_PROBES]
    turn = 2 * math.pi * (torch.arange(here.shape[1], device=here.device) == coordinate)
    found = [
        part.cpu().unflatten(0, (3, -1))
        for part in density(torch.cat([here, here + turn, here - turn]))
    ]
    alike = all(torch.allclose(part[1:], part[:1], rtol=1e-3, atol=1e-2) for part in found)
    # A density that is flat, or very wide beside 2π, is no angle.
    return alike and bool(found[1][0, :, coordinate].abs().max() > 0.02)


def scattered_turns(panel: Tensor) -> list[tuple[int, float]]:
    """The coordinates of (chains, dim) that agree in direction but not in turn, and the mean."""
    cos, sin = panel.cos().mean(0), panel.sin().mean(0)
    mean = sin.atan2(cos)
    turns = ((panel - mean) / (2 * math.pi)).round()
    # A mere tail also reaches into the next turn, but not to the same direction in it.
    aligned = (panel - mean).cos() > _CONCENTRATED
    apart = (cos.hypot(sin) > _CONCENTRATED) & ((turns != turns.median(0).values) & aligned).any(0)
    return [(int(index), float(mean[index])) for index in apart.nonzero()[:, 0]]


def folded(position: Tensor, angles: list[tuple[int, float]]) -> Tensor:
    position = position.clone()
    for index, mean in angles:
        position[..., index] = (position[..., index] - mean + math.pi) % (2 * math.pi) + (
            mean - math.pi
        )
    return position


@final_check("angle", ALL_BUT_CAUSES)
def wandering_angle(run: Evidence) -> Finding | None:
    spread = run.recent.amax(0) - run.recent.amin(0)
    widest = spread.topk(min(4, len(spread)))
    for width, index in zip(widest.values.tolist(), widest.indices.tolist(), strict=True):
        if width > 2 * math.pi and repeats(run.density, run.recent, index):
            name = run.target.coordinates.label(index)
            return name, (
                f"{name} is an angle: the density repeats with a period of 2π, so the chains "
                f"wander "
                "from one turn to another. Take its draws modulo 2π, or give it a prior on (-π, π)."
            )
    return None

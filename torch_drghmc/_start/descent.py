"""Bring the chains from their starts to the typical set.

Run to its end, an optimizer dives down a funnel's neck. So a chain moves only while its local mass
grows, and keeps a move only if that gained more than lies between the typical set and the mode.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._density.density import Density
from .._density.rounding import roughness
from .._engine.chains import Tuning
from .._fitting import climbing
from .._kernel import noise
from .._target import Target
from .scouts import GRADIENTS_A_SCOUT, TOLERABLE, scouts

_MOST_LEGS, _PATIENCE = 100, 3  # in all, and without progress
_HORIZON = 16  # legs, within which a chain should have arrived
_CHAINS_A_SCOUT, _MOST_SCOUTS = 8, 8  # of each kind
_MOST_DONORS = 256  # from each rank
_MEDIAN_SQUARE = 0.455  # of a unit normal


class Arrived(NamedTuple):
    position: Tensor
    width: Tensor  # (dim,): that of a typical chain
    restarted: Tensor  # (chains,): those that had come to rest in a negligible basin
    gradients: int  # for each chain


class _Kept(NamedTuple):
    position: Tensor
    width: Tensor
    log_mass: Tensor


def descend(
    target: Target,
    density: Density,
    tuning: Tuning,
    position: Tensor,
    ids: Tensor,
    seed: int,
    most_passes: int,
    ranks: Ranks,
) -> Arrived:
    """Scouts descend beside the chains. A chain that ends hopelessly far behind the best of either
    takes the place of one that does not."""
    count, dim = position.shape
    counters = noise.streams(seed, noise.Purpose.JITTER, ids)
    if not (legs := min(_MOST_LEGS, most_passes // climbing.GRADIENTS_A_LEG)):
        width = torch.ones_like(position[0])
        moved = _jittered(density, position, width / 16, -torch.inf, counters)
        return Arrived(moved, width, torch.zeros_like(ids, dtype=torch.bool), 1)
    scouted = ids[: min(_MOST_SCOUTS, math.ceil(count / _CHAINS_A_SCOUT))]
    extra, scale = scouts(target, density, tuning, scouted, seed)
    scale = torch.cat([torch.ones_like(position), scale])
    climb = climbing.begin(density, torch.cat([position, extra]), scale)
    kept, gradients = _to_the_typical_set(density, climb, legs)
    gradients += len(scale) * climbing.GRADIENTS_TO_BEGIN + len(extra) * GRADIENTS_A_SCOUT

    # Climbing finds the spikes that rounding makes.
    score = kept.log_mass - TOLERABLE * roughness(density, kept.position)
    floor = max(ranks.each(float(score.max()))) - _hopeless(dim)
    leads = score >= floor
    donors = ranks.rows(torch.stack(kept[:2], 1)[leads][-_MOST_DONORS:]).to(position.device)
    lags = ~leads[:count]
    chosen = donors[lags.cumsum(0) % len(donors)]
    position, width = (
        torch.where(lags[:, None], new, old[:count])
        for new, old in zip(chosen.unbind(1), kept, strict=False)
    )
    # The slope over a width nears 1 only several sds from a basin's peak.
    at_rest = (density(kept.position[:count])[1] * kept.width[:count]).square().mean(-1) < 0.9
    log_prob, gradient = density(position)
    # A climb leaves a chain cold, and in many dimensions every step that warms it is rejected.
    heat = (gradient * width).square().median(-1, keepdim=True).values / _MEDIAN_SQUARE
    shift = width * (1 - heat).nan_to_num(0).clamp(min=1 / 4).sqrt()
    position = _jittered(density, position, shift, log_prob - TOLERABLE - dim, counters)
    gradients = math.ceil(gradients / count) + 6
    return Arrived(position, donors[:, 1].median(0).values, lags & at_rest, gradients)


def _hopeless(dim: int) -> float:
    """Nats of local mass, well beyond what the chains of one basin differ by when they stop."""
    return 50 + 1.5 * dim


def _to_the_typical_set(density: Density, climb: climbing.Climb, legs: int) -> tuple[_Kept, int]:
    """Also the gradients that it took in all."""
    kept = _Kept(climb.position, climb.width, climb.log_mass)
    count, dim = climb.position.shape
    rows, best = torch.arange(count, device=kept.position.device), kept.log_mass
    idle, pace, gradients = torch.zeros_like(rows), torch.zeros_like(best), 0
    for done in range(legs):
        before, climb = climb.log_prob, climbing.leg(density, climb)
        gradients += len(rows) * climbing.GRADIENTS_A_LEG
        now = _Kept(climb.position, climb.width, climb.log_mass)
        gained = (now.log_mass > kept.log_mass[rows] + dim + 2).nonzero()[:, 0]
        kept = _Kept(
            *(
                old.index_copy(0, rows[gained], new[gained])
                for old, new in zip(kept, now, strict=True)
            )
        )
        # Below this rate, the chains' own dynamics would do as well.
        progressed = now.log_mass > best + 1 + dim / 8
        best, idle = torch.where(progressed, now.log_mass, best), (idle + 1) * ~progressed
        # One that would not catch up at its present pace is given up.
        behind = kept.log_mass.max() - _hopeless(dim) - now.log_mass
        pace = torch.maximum(climb.log_prob - before, pace / 2)
        going = ((idle < _PATIENCE) & ~(behind > pace * max(_HORIZON - done, _PATIENCE))).nonzero()[
            :, 0
        ]
        # The last few are far behind, and would be restarted in any case.
        if len(going) <= count // 8 and not (best[going] >= kept.log_mass.max()).any():
            break
        if len(going) < len(rows):
            climb, rows, best, idle, pace = (
                climb.take(going),
                *(p[going] for p in (rows, best, idle, pace)),
            )
    return kept, gradients


def _jittered(
    density: Density, position: Tensor, width: Tensor, floor: Tensor | float, counters: Tensor
) -> Tensor:
    """Tuning needs the spread of the chains, which may have had one start or met at one mode."""
    dim = position.shape[1]
    shift = width * noise.normals(counters, noise.salts(dim, position.device), dim)
    for _ in range(8):
        fails = ~(density(position + shift)[0] > floor)[:, None]
        if not fails.any():
            break
        shift = torch.where(fails, shift / 8, shift)
    return torch.where(fails, position, position + shift)

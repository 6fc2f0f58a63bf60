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
from .._kernel import noise
from .._target import Target
from . import climbing
from .scouts import GRADIENTS_A_SCOUT, TOLERABLE, scouts

_MOST_LEGS, _PATIENCE = 100, 3  # in all, and without progress
_CHAINS_A_SCOUT, _MOST_SCOUTS = 8, 8  # of each kind
_MOST_DONORS = 256  # from each rank


class Arrived(NamedTuple):
    position: Tensor
    width: Tensor  # (dim,): that of a typical chain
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
    scouted = ids[: min(_MOST_SCOUTS, math.ceil(count / _CHAINS_A_SCOUT))]
    extra, scale = scouts(target, density, tuning, scouted, seed)
    scale = torch.cat([torch.ones_like(position), scale])
    climb = climbing.begin(density, torch.cat([position, extra]), scale)
    legs = min(_MOST_LEGS, most_passes // climbing.GRADIENTS_A_LEG)
    kept, gradients = _to_the_typical_set(density, climb, legs)
    gradients += len(scale) * climbing.GRADIENTS_TO_BEGIN + len(extra) * GRADIENTS_A_SCOUT

    # Climbing finds the spikes that rounding makes.
    score = kept.log_mass - TOLERABLE * roughness(density, kept.position)
    floor = max(ranks.each(float(score.max()))) - TOLERABLE * (dim + 3)
    leads = score >= floor
    donors = ranks.rows(torch.stack(kept[:2], 1)[leads][-_MOST_DONORS:]).to(position.device)
    lags = ~leads[:count]
    chosen = donors[lags.cumsum(0) % len(donors)]
    position, width = (
        torch.where(lags[:, None], new, old[:count])
        for new, old in zip(chosen.unbind(1), kept, strict=False)
    )
    position = jittered(density, position, width, noise.streams(seed, noise.Purpose.JITTER, ids))
    return Arrived(position, donors[:, 1].median(0).values, math.ceil(gradients / count) + 5)


def _to_the_typical_set(density: Density, climb: climbing.Climb, legs: int) -> tuple[_Kept, int]:
    """Also the gradients that it took in all."""
    kept = _Kept(climb.position, climb.width, climb.log_mass)
    count, dim = climb.position.shape
    rows, best = torch.arange(count, device=kept.position.device), kept.log_mass
    idle, gradients = torch.zeros_like(rows), 0
    for _ in range(legs):
        climb = climbing.leg(density, climb)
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
        going = (idle < _PATIENCE).nonzero()[:, 0]
        # The last few are far behind, and would be restarted in any case.
        if len(going) <= count // 8 and not (best[going] >= kept.log_mass.max()).any():
            break
        if len(going) < len(rows):
            climb, rows, best, idle = climb.take(going), rows[going], best[going], idle[going]
    return kept, gradients


def jittered(density: Density, position: Tensor, width: Tensor, counters: Tensor) -> Tensor:
    """Tuning needs the spread of the chains, which may have had one start or met at one mode."""
    dim = position.shape[1]
    shift = width * noise.normals(counters, noise.salts(dim, position.device), dim) / 2
    floor = density(position)[0] - TOLERABLE - dim
    for _ in range(8):
        fails = ~(density(position + shift)[0] >= floor)[:, None]
        if not fails.any():
            break
        shift = torch.where(fails, shift / 8, shift)
    return torch.where(fails, position, position + shift)

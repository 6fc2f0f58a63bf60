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
from .._base.statistics import median
from .._density.density import Density
from .._density.rounding import false_rise, roughness
from .._engine.chains import Tuning
from .._fitting import climbing
from .._kernel import noise
from .._target import Target
from .scouts import TOLERABLE, scouts

_MOST_LEGS, _PATIENCE = 100, 3  # in all, and without progress
_HORIZON = 16  # legs, within which a chain should have arrived
_CHAINS_A_SCOUT, _MOST_SCOUTS = 8, 8  # of each kind
_MOST_DONORS = 256  # from each rank
_MEDIAN_SQUARE = 0.455  # of a unit normal


class Start(NamedTuple):
    target: Target
    density: Density
    tuning: Tuning
    position: Tensor  # (chains, dim), in the sampler's coordinates
    ids: Tensor
    seed: int
    most_passes: int | None  # None if there is no warm-up, so that nothing may move


class Arrived(NamedTuple):
    position: Tensor
    width: Tensor  # (dim,): that of a typical chain
    restarted: Tensor  # (chains,): those that had come to rest in a negligible basin


class _Kept(NamedTuple):
    position: Tensor
    width: Tensor
    log_mass: Tensor


def descend(start: Start, ranks: Ranks) -> Arrived:
    """Scouts descend beside the chains, in the rows after theirs."""
    if not (legs := min(_MOST_LEGS, (start.most_passes or 0) // climbing.GRADIENTS_A_LEG)):
        return _unmoved(start)
    scouted = start.ids[: min(_MOST_SCOUTS, math.ceil(len(start.ids) / _CHAINS_A_SCOUT))]
    extra, scale = scouts(start.target, start.density, start.tuning, scouted, start.seed)
    scale = torch.cat([torch.ones_like(start.position), scale])
    climb = climbing.begin(start.density, torch.cat([start.position, extra]), scale)
    return _regrouped(start, _to_the_typical_set(start.density, climb, legs), ranks)


def _unmoved(start: Start) -> Arrived:
    """For a warm-up that is too short for a descent, or absent."""
    width, none = torch.ones_like(start.position[0]), torch.zeros_like(start.ids, dtype=torch.bool)
    if start.most_passes is None:
        return Arrived(start.position, width, none)
    return Arrived(_jittered(start, start.position, width / 16, -torch.inf), width, none)


def _regrouped(start: Start, kept: _Kept, ranks: Ranks) -> Arrived:
    """A chain that ends hopelessly far behind the best chain or scout takes the place of one that
    does not."""
    density, (count, dim) = start.density, start.position.shape
    # Climbing finds the spikes that rounding makes.
    score = kept.log_mass - TOLERABLE * roughness(density, kept.position)
    best, leader = score[:count].max(0)
    if score.max() > best + _hopeless(dim):  # All the chains are about to follow the scouts.
        score[count:] -= false_rise(density, kept.position[count:], kept.position[leader]).to(
            score.device
        )
    leads = score >= max(ranks.each(float(score.max()))) - _hopeless(dim)
    donors = ranks.rows(torch.stack(kept[:2], 1)[leads][-_MOST_DONORS:]).to(score.device)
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
    heat = median((gradient * width).square(), -1)[..., None] / _MEDIAN_SQUARE
    shift = width * (1 - heat).nan_to_num(0).clamp(min=1 / 4).sqrt()
    position = _jittered(start, position, shift, log_prob - TOLERABLE - dim)
    return Arrived(position, median(donors[:, 1]), lags & at_rest)


def _hopeless(dim: int) -> float:
    """Nats of local mass, well beyond what the chains of one basin differ by when they stop."""
    return 50 + 1.5 * dim


def _to_the_typical_set(density: Density, climb: climbing.Climb, legs: int) -> _Kept:
    """Where the rows got to. They leave the climb as they stop."""
    count, dim = climb.position.shape
    rows = torch.arange(count, device=climb.position.device)
    kept = _Kept(climb.position, climb.width, climb.log_mass)
    best, idle, pace = kept.log_mass, torch.zeros_like(rows), torch.zeros_like(kept.log_mass)
    for done in range(legs):
        before, climb = climb.log_prob, climbing.leg(density, climb)
        now = _Kept(climb.position, climb.width, climb.log_mass)
        gained = (now.log_mass > kept.log_mass[rows] + dim + 2).nonzero()[:, 0]
        pairs = zip(kept, now, strict=True)
        kept = _Kept(*(old.index_copy(0, rows[gained], new[gained]) for old, new in pairs))
        # Below this rate, the chains' own dynamics would do as well.
        progressed = now.log_mass > best + 1 + dim / 8
        best, idle = torch.where(progressed, now.log_mass, best), (idle + 1) * ~progressed
        # A row that would not catch up with the leader at its present pace is given up.
        leader = kept.log_mass.amax()
        pace = torch.maximum(climb.log_prob - before, pace / 2)
        reach = pace * max(_HORIZON - done, _PATIENCE)
        goes = (idle < _PATIENCE) & ~(leader - _hopeless(dim) - now.log_mass > reach)
        # The last few rows are far behind, and would be restarted in any case.
        goes &= (goes.sum() > count // 8) | (goes & (best >= leader)).any()
        if not len(going := goes.nonzero()[:, 0]):
            break
        if len(going) < len(rows):
            climb = climb.take(going)
            rows, best, idle, pace = (part[going] for part in (rows, best, idle, pace))
    return kept


def _jittered(start: Start, position: Tensor, width: Tensor, floor: Tensor | float) -> Tensor:
    """Add normal noise to each chain, since tuning needs chains that are spread out. The noise is
    shrunk where it would take the log density below ``floor``."""
    density, dim = start.density, position.shape[1]
    counters = noise.streams(start.seed, noise.Purpose.JITTER, start.ids)
    shift = width * noise.normals(counters, noise.salts(dim, position.device), dim)
    for _ in range(8):
        fails = ~(density(position + shift)[0] > floor)[:, None]
        if not fails.any():
            break
        shift = torch.where(fails, shift / 8, shift)
    return torch.where(fails, position, position + shift)

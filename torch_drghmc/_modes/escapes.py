"""Test with the kernel itself whether it reaches a place, which then needs no hop.

The kernel is reversible, so if chains soon leave a place for the bulk, they also enter it from the
bulk as often as its mass calls for. A straight path cannot tell that: in a hierarchy, one to a
summit in the neck can cross a valley that the chains go round.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.statistics import median
from .._density.density import Density
from .._engine import cost
from .._engine.chains import Tuning, start_chains
from .._engine.engine import Engine
from .._fitting.gaussians import Gaussian
from .._fitting.panel import Panel
from .._kernel import noise
from .._kernel.metric import HOST, moved_to
from .jumps import mode_of
from .redraws import Redraw, tries
from .table import NEGLIGIBLE

_PROBES = 16  # chains for each summit. If half were trapped, all would escape by a chance of 2⁻¹⁶.
_LOOKS = 24
_MOST_TRAPPED = 3 / 4  # Unless some chains escape, an estimate of a small mass is not relied on.
_CANDIDATES, _CANDIDATE_ELEMENTS = 32, 2**20  # times those of one hop, and the size of all of them
_HOPS_TO_RETURN = 3  # A probe has as long as this many hops would take,
_MEMORIES_TO_RETURN = 24  # but no more than this, where the chains' memory is known.


def are_tails(
    engine: Engine,
    tuning: Tuning,
    home: Gaussian,
    summits: Sequence[Gaussian],
    spacing: int,
    seed: int,
) -> Tensor:
    """For each summit, whether it is a tail of ``home``: the chains that start there reach the
    middle of ``home``, but for some that stand for a negligible mass. They are looked at every
    ``spacing`` iterations."""
    like = tuning.metric.scale
    # Half start on the summit itself, since draws from a poor fit could lie outside its basin.
    starts = [
        torch.cat([fit.center.expand(_PROBES // 2, -1), fit.draws(_PROBES // 2)]) for fit in summits
    ]
    position = moved_to(torch.cat(starts), like)
    ids = torch.arange(len(position), device=like.device)
    counters = noise.streams(seed, noise.Purpose.ESCAPE, ids)
    chains = start_chains(engine.density_under(tuning), position, tuning.metric, counters, ids)
    outward = home.metric.whiten(torch.stack([fit.center for fit in summits]) - home.center)
    has_escaped = torch.zeros(len(summits), _PROBES, dtype=torch.bool, device="cpu")
    for look in range(_LOOKS):
        counters = noise.mix(counters + 1)
        chains, counts = engine.advance(chains, tuning, counters, spacing, 0, _LOOKS * spacing)[:2]
        engine.density.meter.evaluations += int(counts.gradients.sum())
        rows = moved_to(chains.position, HOST)
        offset = home.metric.whiten(rows - home.center).view(len(summits), _PROBES, -1)
        is_home = (mode_of([home, *summits], rows) == 0).view_as(has_escaped)
        has_escaped |= is_home & ((offset * outward[:, None]).sum(-1) <= 0)
        if has_escaped.all() or (look >= _LOOKS // 3 and not has_escaped.any()):
            break
    trapped = 1 - has_escaped.double().mean(1)
    odds = HOST.new_tensor([fit.log_mass - home.log_mass for fit in summits]).exp()
    return (trapped <= _MOST_TRAPPED) & (trapped * odds < NEGLIGIBLE)


def reaches_all_of(
    engine: Engine, tuning: Tuning, panel: Panel, redraw: Redraw, memory: float, seed: int
) -> bool:
    """Whether the kernel gets to all that this redraw would, and about as cheaply: every probe
    must cross the chains' median, in each of the redrawn coordinates."""
    like, columns = tuning.metric.scale, list(redraw.coordinates)
    density = engine.density_under(tuning)
    iterations = _HOPS_TO_RETURN * cost.hop_iterations(
        density, tuning.metric, tries(density, like.device)
    )
    iterations = min(iterations, _MEMORIES_TO_RETURN * (memory or math.inf))
    if 2 * memory > iterations:
        return False
    starts = moved_to(_probes(density, like, panel, redraw, seed), like)
    ids = torch.arange(len(starts), device=like.device)
    counters = noise.streams(seed, noise.Purpose.ESCAPE, ids, 2)
    chains = start_chains(density, starts, tuning.metric, counters, ids)
    spacing = math.ceil(iterations / _LOOKS)
    stretch = engine.advance(chains, tuning, noise.mix(counters), spacing, _LOOKS, _LOOKS * spacing)
    density.meter.evaluations += int(stretch.counts.gradients.sum())
    path = torch.cat([starts[:, None, columns], stretch.draws[..., columns]], 1).cpu()
    is_above = path > median(panel.position[..., columns].flatten(0, 1))
    return bool((is_above.any(1) & ~is_above.all(1)).all())


def _probes(density: Density, like: Tensor, panel: Panel, redraw: Redraw, seed: int) -> Tensor:
    """Some of the chains; points of the mass that the proposal finds outside the range of all
    chains; and the far ends of the mass, in each coordinate."""
    columns, here = list(redraw.coordinates), panel.position[:_PROBES, -1].double()
    count = tries(density, like.device)
    each = max(count, min(_CANDIDATES * count, _CANDIDATE_ELEMENTS // len(like)) // len(here))
    ids = torch.arange(len(here) * each, device="cpu")
    counters = noise.streams(seed, noise.Purpose.ESCAPE, ids, 1)
    uniforms = noise.uniforms(counters, noise.offsets(1 + len(columns), ids.device)).double()
    values, log_proposal = redraw.draws(uniforms[:, 0], uniforms[:, 1:])
    points = here.repeat_interleave(each, 0)
    points[:, columns] = values
    log_weight = moved_to(density.for_a_search()(moved_to(points, like))[0], HOST) - log_proposal
    weight = log_weight.nan_to_num(-math.inf, -math.inf, -math.inf).view(len(here), -1).softmax(1)
    weight = weight.nan_to_num(0).flatten() / len(here)

    low, high = panel.position[..., columns].flatten(0, 1).aminmax(dim=0)
    outside = weight * ((values < low) | (values > high)).any(1)
    shares = (torch.arange(_PROBES * bool(outside.any()), device="cpu").double() + 0.5) / _PROBES
    rows = [torch.searchsorted(outside.cumsum(0)[:-1], shares * outside.sum())]
    ends = HOST.new_tensor([NEGLIGIBLE / 2, 1 - NEGLIGIBLE / 2])
    rows += [
        own[torch.searchsorted(weight[own].cumsum(0)[:-1], ends)] for own in values.argsort(0).T
    ]
    return torch.cat([here, points[torch.cat(rows)]])

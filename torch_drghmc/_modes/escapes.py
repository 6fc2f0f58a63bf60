"""Test with the kernel itself whether a summit is in a basin of its own.

In a hierarchy a straight path to a summit in the neck can cross a valley that the chains go round.
The kernel is reversible, so if chains soon leave a place for the bulk, they also enter it from the
bulk as often as its mass calls for. Such a place needs no jump.
"""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._engine.chains import Tuning, start_chains
from .._engine.engine import Engine
from .._fitting.gaussians import Gaussian
from .._kernel import noise
from .._kernel.metric import HOST, moved_to
from .jumps import mode_of
from .table import NEGLIGIBLE

_PROBES = 16  # chains for each summit. If half were trapped, all would escape by a chance of 2⁻¹⁶.
_LOOKS = 24
_MOST_TRAPPED = 3 / 4  # Unless some chains escape, an estimate of a small mass is not relied on.


def are_tails(
    engine: Engine,
    tuning: Tuning,
    home: Gaussian,
    summits: Sequence[Gaussian],
    spacing: int,
    seed: int,
) -> tuple[Tensor, int]:
    """For each summit, whether it is a tail of ``home``: the chains that start there reach the
    middle of ``home``, but for some that stand for a negligible mass. They are looked at every
    ``spacing`` iterations. Also return the gradients that they took."""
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
    has_escaped, gradients = torch.zeros(len(summits), _PROBES, dtype=torch.bool, device="cpu"), 0
    for look in range(_LOOKS):
        counters = noise.mix(counters + 1)
        chains, counts = engine.advance(chains, tuning, counters, spacing, 0, _LOOKS * spacing)[:2]
        gradients += int(counts.gradients.sum())
        rows = moved_to(chains.position, HOST)
        offset = home.metric.whiten(rows - home.center).view(len(summits), _PROBES, -1)
        is_home = (mode_of([home, *summits], rows) == 0).view_as(has_escaped)
        has_escaped |= is_home & ((offset * outward[:, None]).sum(-1) <= 0)
        if has_escaped.all() or (look >= _LOOKS // 3 and not has_escaped.any()):
            break
    trapped = 1 - has_escaped.double().mean(1)
    odds = HOST.new_tensor([fit.log_mass - home.log_mass for fit in summits]).exp()
    return (trapped <= _MOST_TRAPPED) & (trapped * odds < NEGLIGIBLE), gradients

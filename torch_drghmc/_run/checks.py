"""Every reason not to trust a run, and of those the ones that are not mere symptoms of another."""

from __future__ import annotations

import math

import torch

from .._base.alerts import is_about_a_runaway, is_about_modes, runaway
from .._base.ranks import Ranks
from .._engine.engine import Engine
from .._health import angles, consistency, necks
from .._health.problems import find_problems
from .._warmup.windows import WarmupState
from .target import DRAW_WORTH, Sampling, Target

# Beyond this a constrained value is about to overflow, which passes for a wall in the density.
_OVERFLOW_SHARE = 1e-6
_SUSPECTED_ANGLES = 4

_UNFAITHFUL = (
    "The recording of the model gives other values than the model itself where the chains ended "
    "up, so the draws are not from the model. Please report this, and try float64."
)


def problems(
    target: Target, engine: Engine, warmup: WarmupState, state: Sampling, ranks: Ranks
) -> tuple[str, ...]:
    def everywhere(own: list[str]) -> list[str]:
        return list(dict.fromkeys(problem for each in ranks.each(own) for problem in each))

    found = everywhere(list(warmup.problems))
    found += find_problems(state.monitor, state.counts, ranks, target.coordinates.label)
    causes = everywhere(_causes(target, engine, warmup, state, bool(found)))
    causes += [p for p in found if p == consistency.ROUNDING or is_about_a_runaway(p)]
    modes = [problem for problem in found if is_about_modes(problem)]
    others = found or _neck(engine, warmup, state, ranks)
    return tuple(dict.fromkeys(causes or modes[:1] or others))


def _causes(
    target: Target, engine: Engine, warmup: WarmupState, state: Sampling, is_ill: bool
) -> list[str]:
    """Those that only a look at the density, where this rank's chains have been, can find."""
    tuning, position, recent = warmup.tuning, state.chains.position, state.recent
    density = engine.density_under(tuning)
    found: list[str] = []
    own = target.in_own_coordinates(recent, tuning)
    sizes = target.output(torch.cat([own, target.in_own_coordinates(position[:1024], tuning)]))
    sizes = sizes.abs().nan_to_num(0, torch.inf).amax(0)
    if sizes.numel() and sizes.max() > _OVERFLOW_SHARE * torch.finfo(sizes.dtype).max:
        return [runaway(target.outputs.label(int(sizes.argmax())))]
    if not warmup.rounds:
        length = min(tuning.step_size, 0.5)
        found += filter(
            None, [consistency.inconsistency(density, state.chains, tuning.metric, length)]
        )
    points = torch.cat([recent[:1], consistency.extremes(recent)[:1]])
    if not (density.batched.recheck(points, *density.shared) and target.recheck(own[:1])):
        found.append(_UNFAITHFUL)
    if density.runner is not None and position.dtype != torch.float64:
        outer = consistency.extremes(torch.cat([recent, position[:1024]]))
        if (consistency.roughness(density, outer) > 2 * consistency.ROUGH).any():
            found.append(consistency.ROUNDING)
    if is_ill and not found:
        spread = recent.amax(0) - recent.amin(0)
        widest = spread.topk(min(_SUSPECTED_ANGLES, len(spread))).indices.tolist()
        for index in widest:
            if spread[index] > math.pi and angles.repeats(density, recent, index):
                found.append(angles.unwrapped(target.coordinates.label(index)))
    return found or target.inspect(own)


def _neck(engine: Engine, warmup: WarmupState, state: Sampling, ranks: Ranks) -> list[str]:
    counts = state.counts
    totals = [
        torch.ones_like(counts.iterations)[:, None],
        counts.iterations[:, None],
        counts.accepted,
    ]
    chains, iterations, *accepted = ranks.sum(torch.cat(totals, 1).sum(0))
    if not warmup.memory:
        return []
    neck = necks.Neck.of(torch.stack(accepted), float(iterations), engine.settings.reduction_factor)
    each = float(iterations / chains)
    missing = neck.missing((warmup.iterations + each / 2) / warmup.memory)
    ess = float(chains) * min(state.drawn, max(1, DRAW_WORTH * each / warmup.memory))
    return [necks.unfilled(missing, ess)] if missing * math.sqrt(ess) > necks.ALARMING else []

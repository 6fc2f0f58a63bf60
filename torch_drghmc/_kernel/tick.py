"""One tick: one step and one gradient for every chain.

Masks say what the step is for: a first proposal, a retry or a ghost. Shapes are static and
nothing is read on the host. Choices use ``where``, since a mask multiplied in turns inf to NaN.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .metric import Metric
from .rules import Arrival, Verdict, paper_rule, slice_rule
from .state import Counts, Parameters, Point, State, select

ValueAndGradient = Callable[[Tensor], Sequence[Tensor]]

# An iteration diverges if its last, smallest step raises the energy by more than this.
DIVERGENT_RISE = 50.0


def tick(
    density: ValueAndGradient,
    rule: str,
    parameters: Parameters,
    state: State,
    normal: Tensor,
    uniform: Tensor | None,
) -> State:
    """Advance by one gradient. ``normal`` is (chains, dim); ``uniform`` serves the paper rule."""
    active = state.counts.iterations < parameters.iterations
    state = _refresh(state, active, normal, parameters.damping, rule)

    top, stage = state.frames[0], state.stack.stages[0]
    for level in range(1, len(state.frames)):
        here = state.stack.depth == level
        top = select(here, state.frames[level], top)
        stage = torch.where(here, state.stack.stages[level], stage)

    start = top
    if state.walker is not None and state.steps_taken is not None:
        start = select(state.steps_taken > 0, state.walker, top)
    kick, drift = (
        lengths.index_select(0, stage.long())[:, None]
        for lengths in (parameters.kicks, parameters.drifts)
    )
    point = _step(density, parameters.metric, start, kick, drift)
    finite = (point.log_prob - point.kinetic).abs() < math.inf
    arrived = active
    if state.steps_taken is not None:
        steps_taken = state.steps_taken + active
        arrived = active & (
            ~finite | (steps_taken >= parameters.num_steps.index_select(0, stage.long()))
        )
        state = state._replace(walker=point, steps_taken=torch.where(arrived, 0, steps_taken))

    rise = torch.where(finite, point.rise_from(top), math.inf)
    new = Arrival(point._replace(momentum=-point.momentum), arrived, finite, rise, stage)
    if uniform is not None and rule == "paper":
        verdict = paper_rule(state, new, uniform, parameters.max_proposals)
    else:
        verdict = slice_rule(state, new, parameters.max_proposals)
    counts = _count(state, new, verdict, active)
    return _apply(state, new.point, verdict, rule)._replace(counts=counts)


def _refresh(state: State, active: Tensor, normal: Tensor, damping: Tensor, rule: str) -> State:
    """Partly refresh the momentum of the chains that start an iteration."""
    starting = active & (state.stack.stages[0] == 0)
    if state.steps_taken is not None:
        starting = starting & (state.steps_taken == 0)
    current = state.frames[0]
    refreshed = current.momentum * (1 - damping).sqrt() + normal * damping.sqrt()
    momentum = torch.where(starting[:, None], refreshed, current.momentum)
    current = current._replace(momentum=momentum, kinetic=_kinetic(momentum))
    level = state.slice_level
    if rule == "slice":
        shifted = level + damping / 2
        level = torch.where(starting, torch.where(shifted > 1, shifted - 2, shifted), level)
    return state._replace(frames=(current, *state.frames[1:]), slice_level=level)


def _step(
    density: ValueAndGradient, metric: Metric, start: Point, kick: Tensor, drift: Tensor
) -> Point:
    momentum = start.momentum + kick * start.force
    position = start.position + drift * metric.velocity(momentum)
    log_prob, gradient = density(position)
    # Draws stay exact under any force that depends on position alone, so this is no wall.
    force = metric.force(gradient.nan_to_num(0, 0, 0))
    momentum = momentum + kick * force
    return Point(position, momentum, force, log_prob, _kinetic(momentum))


def _kinetic(momentum: Tensor) -> Tensor:
    return (momentum * momentum).sum(-1) / 2


def _apply(state: State, new: Point, verdict: Verdict, rule: str) -> State:
    """Move the accepted chains, flip the momentum of all that ended, and push new frames."""
    old, depth = state.frames[0], state.stack.depth
    # The new point always goes above the top frame, where it is ignored unless the stack grows.
    frames = [select(depth == level, new, above) for level, above in enumerate(state.frames[1:])]
    current = select(verdict.accept, frames[0], old)
    momentum = torch.where(verdict.ended[:, None], -current.momentum, current.momentum)
    level = state.slice_level
    if rule == "slice":
        level = torch.where(verdict.accept, level * current.rise_from(old).exp(), level)
    return state._replace(
        frames=(current._replace(momentum=momentum), *frames),
        stack=verdict.stack,
        slice_level=level,
    )


def _count(state: State, new: Arrival, verdict: Verdict, active: Tensor) -> Counts:
    counts, stage = state.counts, state.stack.stages[0]
    proposal_rise = torch.where(
        state.stack.depth == 0, new.rise, state.frames[1].rise_from(state.frames[0])
    )
    diverged = verdict.ended & ~verdict.accept & (proposal_rise > DIVERGENT_RISE)
    stages = torch.arange(counts.accepted.shape[1], dtype=stage.dtype, device=stage.device)
    return Counts(
        iterations=counts.iterations + verdict.ended,
        gradients=counts.gradients + active,
        nonfinite=counts.nonfinite + (active & ~new.finite),
        divergences=counts.divergences + diverged,
        accepted=counts.accepted + (torch.where(verdict.accept, stage, -1)[:, None] == stages),
    )

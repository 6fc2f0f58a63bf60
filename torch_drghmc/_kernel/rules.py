"""The two acceptance rules: what a chain does with the point it has just reached.

Both are delayed rejection (Turok, Modi and Carpenter 2025). With w the target's weight, g_i
the probability of a retry after proposal i fails, and y = F_k(x),

    α_k(x) = min(1, w(y)/w(x) · Π_{i<k} [(1 - α_i(y)) g_i(y)] / [(1 - α_i(x)) g_i(x)]).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .state import Point, Stack, State

# The slice rule retries only after an energy rise above this: milder failures are rarely rescued.
RETRY_RISE = 1.0


class Arrival(NamedTuple):
    """The end of a trajectory from the top frame."""

    point: Point
    arrived: Tensor  # (chains,): false in mid-trajectory and at rest
    finite: Tensor
    rise: Tensor  # in energy, from the top frame; inf where not finite
    stage: Tensor  # of this trajectory, among the top frame's children


class Verdict(NamedTuple):
    stack: Stack  # all zero for a chain whose iteration has ended
    accept: Tensor  # (chains,)
    ended: Tensor


def paper_rule(state: State, new: Arrival, uniform: Tensor, max_proposals: Tensor) -> Verdict:
    """Algorithm 1: w is the Gibbs density and g = 1."""
    depth, frames = state.stack.depth, state.frames
    stages, log_rejects = list(state.stack.stages), list(state.stack.log_rejects)
    push = new.arrived & new.finite & (new.stage > 0)
    resolved = new.arrived & ~push
    # The log of α's numerator over the parent's weight; the parent supplies the rest.
    log_odds = -new.rise

    for level in range(len(frames) - 1, 0, -1):
        here = resolved & (depth == level)
        log_reject = log_rejects[level] + _log_complement(log_odds - log_rejects[level])
        stage = stages[level] + 1
        # A ghost that is sure to be accepted makes its parent's α zero, whatever follows.
        finished = here & ((stage == stages[level - 1]) | (log_reject == -math.inf))
        log_odds = torch.where(
            finished, log_reject - frames[level].rise_from(frames[level - 1]), log_odds
        )
        stages[level] = torch.where(finished, 0, torch.where(here, stage, stages[level]))
        log_rejects[level] = torch.where(
            finished, 0.0, torch.where(here, log_reject, log_rejects[level])
        )
        depth = torch.where(finished, level - 1, depth)

    here = resolved & (depth == 0)
    log_accept = log_odds - log_rejects[0]
    accept = here & (uniform.log() < log_accept)
    ended = accept | (here & (stages[0] + 1 >= max_proposals))
    stages[0] = torch.where(ended, 0, stages[0] + here)
    log_rejects[0] = torch.where(
        ended, 0.0, torch.where(here, log_rejects[0] + _log_complement(log_accept), log_rejects[0])
    )
    return Verdict(Stack(depth + push, tuple(stages), tuple(log_rejects)), accept, ended)


def slice_rule(state: State, new: Arrival, max_proposals: Tensor) -> Verdict:
    """w is 1 inside the slice and 0 outside it (Neal 2020), so every α is 0 or 1.

    g_i is 1 only if proposal i left the slice and raised the energy by more than RETRY_RISE.
    Such a proposal has α_i = 0 whatever its own ghosts do. So ghosts need no ghosts, two
    frames serve any K, and an iteration takes at most 2K - 1 trajectories.
    """
    stage, ghost = state.stack.stages
    level = state.slice_level.abs().clamp(min=torch.finfo(state.slice_level.dtype).eps)
    inside = new.finite & (new.point.rise_from(state.frames[0]) < -level.log())
    failed = ~inside & (new.rise > RETRY_RISE)
    proposing = new.arrived & (state.stack.depth == 0)
    checking = new.arrived & (state.stack.depth == 1)

    push = proposing & inside & (stage > 0)
    retry = proposing & failed & (stage + 1 < max_proposals)
    next_ghost = checking & failed & (ghost + 1 < stage)
    accept = (proposing & inside & (stage == 0)) | (checking & failed & ~next_ghost)
    ended = new.arrived & ~(push | retry | next_ghost)
    depth, stage, ghost = (
        torch.where(ended, 0, count + step)
        for count, step in ((state.stack.depth, push), (stage, retry), (ghost, next_ghost))
    )
    return Verdict(Stack(depth, (stage, ghost), ()), accept, ended)


def _log_complement(log_accept: Tensor) -> Tensor:
    """log(1 - min(1, exp(log_accept)))."""
    return torch.log(-torch.expm1(log_accept.clamp(max=0)))

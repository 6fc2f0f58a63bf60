"""The tick with its random numbers and its count of draws: what both back ends run."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import trees
from .._kernel import noise
from .._kernel.state import Parameters, State
from .._kernel.tick import tick

# The log density, its gradient and, if the recording has guards, the one that failed.
Evaluate = Callable[[Tensor], Sequence[Tensor]]
STATISTICS = 3  # of a draw: the log density, and the divergences and gradients so far
ANSWERED = -1


class Detour(NamedTuple):
    """A chain whose guard fails stands still until it is given the true density at ``position``."""

    guard: Tensor  # (chains,): the one that failed, 0 if none did, or ANSWERED
    position: Tensor
    log_prob: Tensor
    gradient: Tensor


class Carry(NamedTuple):
    """What changes from tick to tick. Every tensor leads with the chains."""

    state: State
    counter: Tensor  # of the chain's random stream
    row: Tensor  # where its next draw goes
    next_draw: Tensor  # the count of iterations at which that is due
    detour: Detour | None


class Constants(NamedTuple):
    """What a stretch holds fixed."""

    parameters: Parameters
    spacing: Tensor  # (): iterations between draws


class Stepper:
    def __init__(self, rule: str, dim: int, device: torch.device) -> None:
        self.rule, self._dim, self._salts = rule, dim, noise.salts(dim, device)

    def __call__(self, density: Evaluate, carry: Carry, constants: Constants) -> Carry:
        if carry.detour is None:
            return self._step(density, carry, constants)
        detour, seen = carry.detour, []
        answered = detour.guard == ANSWERED

        def mended(position: Tensor) -> tuple[Tensor, Tensor]:
            log_prob, gradient, failed = density(position)
            seen.extend([position, failed])
            log_prob = torch.where(failed > 0, torch.nan, log_prob)
            return (
                torch.where(answered, detour.log_prob, log_prob),
                torch.where(answered[:, None], detour.gradient, gradient),
            )

        after = self._step(mended, carry, constants)
        position, failed = seen
        waits = (failed > 0) & ~answered & position.isfinite().all(-1) & ~finished(carry, constants)
        after = trees.mapped(
            lambda old, new: torch.where(waits.view(-1, *[1] * (new.dim() - 1)), old, new),
            carry._replace(detour=None),
            after._replace(detour=None),
        )
        guard = torch.where(waits, failed, 0)
        return after._replace(detour=detour._replace(guard=guard, position=position))

    def _step(self, density: Evaluate, carry: Carry, constants: Constants) -> Carry:
        dtype = carry.state.slice_level.dtype
        normal = noise.normals(carry.counter, self._salts, self._dim).to(dtype)
        uniform = noise.uniform(carry.counter).to(dtype) if self.rule == "paper" else None
        state = tick(density, self.rule, constants.parameters, carry.state, normal, uniform)
        # A draw is kept by the chain's own count of iterations; a snapshot at a fixed tick would
        # favour costly regions.
        due = state.counts.iterations == carry.next_draw
        next_draw = torch.where(due, carry.next_draw + constants.spacing, carry.next_draw)
        return Carry(state, noise.advanced(carry.counter), carry.row + due, next_draw, carry.detour)


def finished(carry: Carry, constants: Constants) -> Tensor:
    return carry.state.counts.iterations >= constants.parameters.iterations


def draw(state: State) -> Tensor:
    """(chains, dim + STATISTICS)."""
    current, counts = state.frames[0], state.counts
    statistics = (current.log_prob, counts.divergences, counts.gradients)
    return torch.cat(
        [current.position, *(s.to(current.position.dtype)[:, None] for s in statistics)], -1
    )

"""What a batch of chains carries between ticks. Every tensor leads with the chains."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .metric import Metric


class Point(NamedTuple):
    """A point of phase space with its cached density."""

    position: Tensor  # (chains, dim)
    momentum: Tensor  # (chains, dim)
    force: Tensor  # (chains, dim): the gradient in the metric's coordinates
    log_prob: Tensor  # (chains,)
    kinetic: Tensor  # (chains,)

    def rise_from(self, start: Point) -> Tensor:
        """The change in energy. Like terms go first, so a large log density costs no digits."""
        return (start.log_prob - self.log_prob) + (self.kinetic - start.kinetic)


class Stack(NamedTuple):
    """Where each chain stands in the recursion of the paper's ``accept``.

    Frame 0 is the chain's state, frame 1 its proposal, and deeper frames are ghosts.
    """

    depth: Tensor  # (chains,): the top frame
    stages: tuple[Tensor, ...]  # per frame, the index of its next child
    log_rejects: tuple[Tensor, ...]  # per frame, log P(its children so far fail); paper rule


class Counts(NamedTuple):
    iterations: Tensor  # (chains,)
    gradients: Tensor  # (chains,)
    nonfinite: Tensor  # (chains,): points at which the energy was not finite
    divergences: Tensor  # (chains,)
    accepted: Tensor  # (chains, stages)


class State(NamedTuple):
    frames: tuple[Point, ...]
    stack: Stack
    slice_level: Tensor  # (chains,): Neal's v in [-1, 1]
    counts: Counts
    walker: Point | None  # the point in mid-trajectory, if a proposal takes several steps
    steps_taken: Tensor | None  # (chains,): by the walker


class Parameters(NamedTuple):
    """Tensors throughout, so that tuning needs no new recording."""

    kicks: Tensor  # (stages,): the length of each half of a step's kick
    drifts: Tensor  # (stages,)
    num_steps: Tensor  # (stages,)
    damping: Tensor  # ()
    max_proposals: Tensor  # ()
    iterations: Tensor  # (): a chain rests once it has finished this many
    metric: Metric


def select(mask: Tensor, chosen: Point, other: Point) -> Point:
    rows = mask[:, None]
    return Point(
        *(
            torch.where(rows if a.dim() == 2 else mask, a, b)
            for a, b in zip(chosen, other, strict=True)
        )
    )


def begin(point: Point, slice_level: Tensor, rule: str, stages: int, multistep: bool) -> State:
    """The state of chains that are about to start an iteration at ``point``."""
    zero = torch.zeros_like(slice_level, dtype=torch.int32)
    depth = max(stages, 2) if rule == "paper" else 2
    log_rejects = (torch.zeros_like(slice_level),) * depth if rule == "paper" else ()
    return State(
        frames=(point,) * depth,
        stack=Stack(zero, (zero,) * depth, log_rejects),
        slice_level=slice_level,
        counts=Counts(zero, zero, zero, zero, zero.new_zeros(zero.shape[0], stages)),
        walker=point if multistep else None,
        steps_taken=zero if multistep else None,
    )

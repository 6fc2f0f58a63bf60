"""What the warm-up remembers from round to round."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .._engine.chains import Chains, Tuning

OPENING_SPACINGS = (1, 1, 2, 2, 4, 4)
OPENING_ROUNDS, JUDGED_ROUNDS = 8, 24
CLOSING = -1  # the number of a window that only adds iterations, under the final tuning


class Window(NamedTuple):
    number: int
    spacing: int  # iterations in a round
    snapshots: tuple[
        tuple[Tensor, Tensor, Tensor], ...
    ] = ()  # of the panel: position, force, log_prob
    totals: Tensor | None = None  # over all ranks: iterations, failures, acceptances by stage
    log_prob: Tensor | None = None  # (chains,), summed over the rounds
    squared_force: Tensor | None = None  # (chains, dim), likewise

    @property
    def judged(self) -> bool:
        return self.number >= len(OPENING_SPACINGS)

    @property
    def rounds(self) -> int:
        return JUDGED_ROUNDS if self.judged else OPENING_ROUNDS

    @property
    def iterations_left(self) -> int:
        """At the least, in the whole warm-up."""
        left = (self.rounds - len(self.snapshots)) * self.spacing
        if self.judged or self.number == CLOSING:
            return left
        return left + OPENING_ROUNDS * sum(OPENING_SPACINGS[self.number + 1 :]) + JUDGED_ROUNDS


class WarmupState(NamedTuple):
    chains: Chains
    tuning: Tuning
    window: Window | None  # None once the warm-up is over
    rounds: int
    iterations: int  # passes of the descent included
    budget: int
    gradients: Tensor  # (chains,)
    restarts: Tensor  # (chains,)
    origin: Tensor  # (chains, dim): where the chains stood when the last tuned window began
    learning: bool  # whether the centring is
    problems: tuple[str, ...] = ()
    memory: float = 0  # iterations in which the chains forget; 0 if unknown
    replaced: bool = False  # whether the first recording proved unfaithful
    widened: bool = False  # whether the density is computed in float64


def observe(window: Window, chains: Chains, totals: Tensor, panel_size: int) -> Window:
    """The window after one more round."""

    def added(total: Tensor | None, value: Tensor) -> Tensor:
        return value if total is None else total + value

    position, force, log_prob = (
        part[:panel_size].clone() for part in (chains.position, chains.force, chains.log_prob)
    )
    return window._replace(
        snapshots=(*window.snapshots, (position, force, log_prob)),
        totals=added(window.totals, totals),
        log_prob=added(window.log_prob, chains.log_prob),
        squared_force=added(window.squared_force, chains.force.square()),
    )

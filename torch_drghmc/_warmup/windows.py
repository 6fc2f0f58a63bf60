"""What the warm-up remembers from round to round."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._engine.chains import Chains, Tuning
from .._engine.engine import Engine
from .._fitting.gaussians import Gaussian
from .._fitting.panel import Panel
from .._health.problems import Problem
from .._kernel.centring import Centring
from .._kernel.metric import HOST, Metric
from .._modes.copies import Copies
from .._modes.hops import Hopper
from .._modes.redraws import Redraw
from .._target import Target

OPENING_SPACINGS = (1, 1, 2, 2, 4, 4)
FIRST_REPAIRED = 2  # Before this window, the chains are still finding the scale of things.
FIRST_JUDGED = len(OPENING_SPACINGS)
OPENING_ROUNDS, JUDGED_ROUNDS = 8, 24
_PANEL_CHAINS, _PANEL_ELEMENTS = (32, 256), 2**20
EXTRA = -1  # the number of a window that only adds iterations, under the final tuning


class Window(NamedTuple):
    number: int
    spacing: int  # iterations in a round
    # One for each round so far: the position, force and log_prob of the panel's chains.
    snapshots: tuple[tuple[Tensor, Tensor, Tensor], ...] = ()
    totals: Tensor | None = None  # over all ranks: iterations, failures, acceptances by stage
    log_prob: Tensor | None = None  # (chains,), summed over the rounds
    squared_force: Tensor | None = None  # (chains, dim), likewise

    @property
    def judged(self) -> bool:
        return self.number >= FIRST_JUDGED

    @property
    def rounds(self) -> int:
        return JUDGED_ROUNDS if self.judged else OPENING_ROUNDS

    @property
    def is_over(self) -> bool:
        return len(self.snapshots) == self.rounds

    @property
    def acceptance(self) -> float:
        """Of the first proposal."""
        assert self.totals is not None
        return float(self.totals[2] / self.totals[0])

    def panel(self, tuning: Tuning, ranks: Ranks) -> Panel:
        position, force, log_prob = (
            ranks.rows(torch.stack(part, 1)) for part in zip(*self.snapshots, strict=True)
        )
        return Panel(position, force, log_prob, tuning.metric.to(HOST))

    @property
    def iterations_left(self) -> int:
        """At the least, in the whole warm-up."""
        left = (self.rounds - len(self.snapshots)) * self.spacing
        if self.judged or self.number == EXTRA:
            return left
        return left + OPENING_ROUNDS * sum(OPENING_SPACINGS[self.number + 1 :]) + JUDGED_ROUNDS


class Rival(NamedTuple):
    """The coordinates that were last given up, for a whitening or in its place."""

    seconds: float  # at the most that a chain took to forget, by the model of run time
    centring: Centring | None
    learning: bool
    # While a whitening is on trial, the chains' points and the metric before it, on the host.
    position: Tensor | None = None
    metric: Metric | None = None
    upsets: int = 0  # see ``ruling``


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
    learning: bool  # whether the centring is still being learned
    problems: tuple[Problem, ...] = ()
    notes: tuple[str, ...] = ()  # from a checkpoint of format 3, whose copies were not proved
    memory: float = 0  # iterations in which the chains forget; 0 if unknown
    slowest: int | None = None  # the coordinate that takes longest to forget
    replaced: bool = False  # whether the first recording proved unfaithful
    guarded: bool = False  # whether the gradient is cleaned; checkpoints store it by this name
    discontinuous: bool = False  # whether the density has a discontinuity
    modes: tuple[Gaussian, ...] = ()  # that the chains jump between
    challenges: int = 0  # the searches so far
    redraws: tuple[Redraw, ...] = ()
    copies: Copies | None = None
    relabelled: bool = False  # whether some of the modes differ by a swap of labels
    may_whiten: bool = False  # unless the density is known to have no Gaussian block
    rival: Rival | None = None
    turned_off: tuple[str, ...] = ()  # the rewrites that differed from the model
    tails: tuple[int, ...] = ()  # coordinates whose far mass the kernel was seen to reach by itself
    refreezings: int = 0  # of a solver's steps

    @property
    def awaits_decision(self) -> bool:
        """Whether the window is over, or the budget has run out in the opening."""
        if self.window is None or self.window.number == EXTRA:
            return False
        return self.window.is_over or (not self.window.judged and self.iterations >= self.budget)

    @property
    def hops(self) -> bool:
        """Whether the chains make other moves than the kernel's."""
        return bool(self.modes or self.redraws)

    def hopper(self, target: Target, engine: Engine) -> Hopper | None:
        if not self.hops:
            return None
        density = engine.density_under(self.tuning)
        return Hopper(target, density, self.tuning, self.modes, self.redraws, self.copies)

    @property
    def neck_memory(self) -> float:
        """0 where retries come from a narrow mode or a discontinuity, and not from a neck."""
        return 0 if self.hops or self.discontinuous or self.by_predictions else self.memory

    @property
    def by_predictions(self) -> bool:
        return any(problem.kind == "not identified" for problem in self.problems)

    @property
    def has_failed(self) -> bool:
        return len(self.problems) > self.by_predictions


def panel_size(dim: int, ranks: Ranks) -> int:
    """How many of this rank's chains are in the panel."""
    fewest, most = _PANEL_CHAINS
    return -(-max(fewest, min(most, _PANEL_ELEMENTS // dim)) // ranks.size)


def observe(
    window: Window, position: Tensor, force: Tensor, log_prob: Tensor, totals: Tensor, ranks: Ranks
) -> Window:
    """The window after more rounds, whose snapshots are (chains, rounds, ...)."""

    def added(total: Tensor | None, value: Tensor) -> Tensor:
        return value if total is None else total + value

    size = panel_size(position.shape[-1], ranks)
    parts = (part[:size].clone().unbind(1) for part in (position, force, log_prob))
    return window._replace(
        snapshots=(*window.snapshots, *zip(*parts, strict=True)),
        totals=added(window.totals, totals),
        log_prob=added(window.log_prob, log_prob.sum(1)),
        squared_force=added(window.squared_force, force.square().sum(1)),
    )

"""What the checks at the end of a run may look at."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._density.density import Density
from .._engine.chains import Chains, Tuning
from .._kernel.state import Counts
from .._target import Target
from .monitor import Moments, Monitor
from .problems import SUBTLE, Finding, Problem, check, worth_telling

_MOST_RANGES, _MOST_POSITIONS = 8192, 1024


@dataclass
class Evidence:
    """Of this rank. Its properties that pool the ranks must be asked for by all, in one order."""

    target: Target
    density: Density  # in the sampler's coordinates, as are the chains
    tuning: Tuning
    ranks: Ranks
    chains: Chains
    recent: Tensor  # (n, dim): some of the latest draws
    counts: Counts
    monitor: Monitor
    name: Callable[[int], str]  # of a column of the monitor
    moments: Moments | None  # of the saved values, if those are what the run is judged by
    warmup_iterations: int
    memory: float  # iterations in which the chains forget; 0 if retries say nothing of a neck
    reduction_factor: float
    mode_weights: Sequence[float]  # as the warm-up estimated them, if the chains jump
    mode_changes: int  # from one draw to the next, in all ranks
    has_redraws: bool
    given: Collection[str]  # the keywords that the user has fixed

    def advice(self, otherwise: str, **changes: str) -> str:
        """Of the ``changes`` to keywords, only those that the user has fixed, and so can make."""
        own = [f"{change} {name}" for name, change in changes.items() if name in self.given]
        if not own:
            return f"{otherwise.capitalize()}."
        unset = "it" if len(own) == 1 else "them"
        return f"{' and '.join(own).capitalize()}, or leave {unset} unset. Otherwise {otherwise}."

    @functools.cached_property
    def totals(self) -> Counts:
        """Over the chains of all ranks."""
        return Counts(*(self.ranks.sum(count.sum(0)) for count in self.counts))

    @functools.cached_property
    def num_chains(self) -> int:
        return sum(self.ranks.each(len(self.counts.iterations)))

    @functools.cached_property
    def ranges(self) -> tuple[Tensor, Tensor]:
        """The least and greatest draws (chains, columns) of chains from all ranks."""
        own = -(-_MOST_RANGES // self.ranks.size)
        return self.ranks.rows(self.monitor.low[:own]), self.ranks.rows(self.monitor.high[:own])

    @functools.cached_property
    def sums(self) -> Tensor:
        """The monitor's, for the watched chains of all ranks."""
        return self.ranks.rows(self.monitor.sums.transpose(0, 1)).transpose(0, 1)

    @functools.cached_property
    def points(self) -> Tensor:
        """(n, dim): where this rank's chains are and have lately been."""
        return torch.cat([self.recent, self.chains.position[:_MOST_POSITIONS]])

    @functools.cached_property
    def own_points(self) -> Tensor:
        return self.target.in_own_coordinates(self.points, self.tuning)


Examination = Callable[[Evidence], Finding | None]
_FINAL: list[Callable[[Evidence], Problem | None]] = []


def final_check(
    kind: str, explains: tuple[str, ...] = SUBTLE
) -> Callable[[Examination], Callable[[Evidence], Problem | None]]:
    """A check that every run ends with."""

    def register(function: Examination) -> Callable[[Evidence], Problem | None]:
        _FINAL.append(check(kind, explains)(function))
        return _FINAL[-1]

    return register


def examine(evidence: Evidence, earlier: Sequence[Problem]) -> tuple[Problem, ...]:
    """With the ``earlier`` problems of the warm-up, and over all ranks."""
    own = [*earlier, *filter(None, (final(evidence) for final in _FINAL))]
    return worth_telling(problem for each in evidence.ranks.each(own) for problem in each)

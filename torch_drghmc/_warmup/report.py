"""All that a decision may know of a window: a few numbers."""

from __future__ import annotations

import math
from enum import IntEnum
from typing import NamedTuple

from .windows import FIRST_JUDGED, JUDGED_ROUNDS


class Effect(IntEnum):
    """What has been done to the chains since the window ended, in order of consequence."""

    NONE = 0
    REPAIRED = 1  # so the window cannot end the warm-up
    REARRANGED = 2  # over several basins, so the window says nothing of how fast they now mix
    RELOCATED = 3  # all to another place, so the tuning is void too


class Report(NamedTuple):
    number: int  # of the window
    spacing: int  # iterations in each of its rounds
    iterations_left: int  # of the budget
    acceptance_gap: float  # from its target
    is_cut_short: bool = False  # by the budget
    tunes_step: bool = True
    lag: float = math.inf  # rounds in which the slowest coordinate forgets where it was
    drift: float = 0.0  # the largest significant change across the window, in sds
    gain: float = 1.0  # expected of a new metric or centring
    damping: float = 1.0  # the lesser of the window's and the next
    effect: Effect = Effect.NONE
    has_groups: bool = False  # whether the chains are in several basins
    has_jumps: bool = False
    has_redraws: bool = False
    searches: int = 0  # in the whole warm-up so far
    is_audited: bool = False  # since the window ended
    is_searched: bool = False  # likewise
    runs_away: bool = False  # whether a coordinate goes off to infinity
    stays_apart: bool = False  # whether two groups of chains never overlapped
    predicts_alike: bool = False  # whether the predictions have settled long before the rest
    misses_mass: bool = False  # whether a search found mass that cannot be taken in

    @property
    def is_judged(self) -> bool:
        return self.number >= FIRST_JUDGED

    @property
    def is_last(self) -> bool:
        """Whether the budget has no room for another judged window as long as this."""
        return self.iterations_left < JUDGED_ROUNDS * self.spacing

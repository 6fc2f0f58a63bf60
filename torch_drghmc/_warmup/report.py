"""All that a decision may know of a window: a few numbers for each fit."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from .windows import FIRST_JUDGED, JUDGED_ROUNDS

Column = Any  # an array (fits,), or a number in the report of one fit


class Effect(IntEnum):
    """What has been done to the chains since the window ended, in order of consequence."""

    NONE = 0
    REPAIRED = 1  # so the window cannot end the warm-up
    REARRANGED = 2  # over several basins, so the window says nothing of how fast they now mix
    RELOCATED = 3  # all to another place, so the tuning is void too


class Report(NamedTuple):
    number: Column  # of the window
    spacing: Column  # iterations in each of its rounds
    iterations_left: Column  # of the budget
    acceptance: Column  # of the first proposal
    is_cut_short: Column = False  # by the budget
    tunes_step: Column = True
    lag: Column = math.inf  # rounds in which the slowest coordinate forgets where it was
    drift: Column = 0.0  # the largest significant change across the window, in sds
    gain: Column = 1.0  # expected of a new metric or centring
    damping: Column = 1.0  # the lesser of the window's and the next
    effect: Column = Effect.NONE
    has_groups: Column = False  # whether the chains are in several basins
    has_jumps: Column = False
    has_redraws: Column = False
    searches: Column = 0  # in the whole warm-up so far
    is_audited: Column = False  # since the window ended
    is_searched: Column = False  # likewise
    runs_away: Column = False  # whether a coordinate goes off to infinity
    stays_apart: Column = False  # whether two groups of chains never overlapped
    predicts_alike: Column = False  # whether the predictions have settled long before the rest
    misses_mass: Column = False  # whether a search found mass that cannot be taken in

    @staticmethod
    def stacked(reports: Sequence[Report]) -> Report:
        return Report._make(map(np.array, zip(*reports, strict=True)))

    @property
    def is_judged(self) -> np.ndarray:
        return self.number >= FIRST_JUDGED

    @property
    def is_last(self) -> np.ndarray:
        """Whether the budget has no room for another judged window as long as this."""
        return self.iterations_left < JUDGED_ROUNDS * self.spacing


def first_that_holds(*rules: tuple[np.ndarray, Any], otherwise: Any) -> np.ndarray:
    """For each fit, the value of the first (condition, value) whose condition holds."""
    for condition, value in reversed(rules):
        otherwise = np.where(condition, value, otherwise)
    return otherwise

"""The table of basins, and the one decision that is taken from it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from enum import Enum
from typing import NamedTuple

import numpy as np

from .._fitting.gaussians import Gaussian

MOST_MODES = 16  # that chains jump between
NEGLIGIBLE = 1e-3  # the share of the mass that may be left out, in all
ERRORS = 2  # by which every estimate is moved in favour of keeping a basin


class Basin(NamedTuple):
    fit: Gaussian  # with the estimate of its log mass
    error: float  # of that estimate
    is_sampled: bool  # whether chains are in it, or already jump to it
    is_a_mode: bool = True  # and not just a part of another basin that no chain has come to


class Action(Enum):
    STAY = "stay"
    RESTART = "restart the chains of negligible basins"
    MOVE = "move all chains to a basin that none is in"
    JUMP = "jump between several basins"
    WARN = "warn of mass that cannot be taken in"


class Ruling(NamedTuple):
    action: Action
    kept: tuple[int, ...]  # rows of the table, the heaviest first
    missed: int | None = None  # the row to warn of


def decide(table: Sequence[Basin], may_move: bool, may_jump: bool) -> Ruling:
    """``may_move`` is false when it is too late to tune anew."""
    log_mass = np.array([basin.fit.log_mass for basin in table])
    margin = ERRORS * np.array([basin.error for basin in table])
    at_most = log_mass + margin - np.logaddexp.reduce(log_mass - margin)
    lightest_first = at_most.argsort()
    is_dropped = np.logaddexp.accumulate(at_most[lightest_first]) < math.log(NEGLIGIBLE)
    kept = tuple(sorted(lightest_first[~is_dropped].tolist(), key=lambda row: -log_mass[row]))
    unsampled = [row for row in kept if not table[row].is_sampled]
    sampled = sum(basin.is_sampled for basin in table)

    if unsampled and not may_move:
        return Ruling(Action.WARN, kept, unsampled[0])
    if len(unsampled) == len(kept) and (len(kept) == 1 or not may_jump):
        return Ruling(Action.MOVE, kept[:1])
    if len(kept) == 1:
        return Ruling(Action.RESTART if sampled > 1 and may_move else Action.STAY, kept)
    if not (may_move and may_jump):
        return Ruling(Action.STAY, kept)
    if len(kept) > MOST_MODES:
        return Ruling(Action.WARN, kept, unsampled[0]) if unsampled else Ruling(Action.STAY, kept)
    return Ruling(Action.JUMP, kept)

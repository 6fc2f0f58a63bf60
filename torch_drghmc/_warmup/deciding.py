"""From the report of a window to what is done next. Nothing here touches a chain or a density."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

import numpy as np

from . import judging, pacing, stopping
from .judging import Shortfall
from .report import Effect, Report, first_that_holds
from .stopping import Ending
from .windows import FIRST_JUDGED

_SEARCHES_WITH_HOPS = 4  # before the one that ends the warm-up


class Move(IntEnum):
    AUDIT = 0  # look for a flaw in the density
    SEARCH = 1  # look for mass where the chains are not
    WEIGH = 2  # weigh the basins that the chains are in
    CONTINUE = 3  # to another window, with new tuning
    REOPEN = 4  # go back to the opening windows
    FINISH = 5


class Decision(NamedTuple):
    move: Move
    shortfall: Shortfall
    ending: Ending  # if the move is FINISH
    number: int  # of the next window
    spacing: int  # likewise
    is_last: bool  # whether it is too late to tune anew


def decide(report: Report) -> list[Decision]:
    """One for each fit. None depends on the other fits."""
    shortfall = judging.shortfall(report)
    ending, number = stopping.ending(report, shortfall), pacing.next_number(report)
    is_plain = report.effect == Effect.NONE
    move = first_that_holds(
        (report.is_cut_short | report.runs_away | report.misses_mass, Move.FINISH),
        (report.effect == Effect.RELOCATED, Move.REOPEN),
        (~report.is_judged, Move.CONTINUE),
        (is_plain & ~report.is_audited, Move.AUDIT),
        (~report.is_searched & search_is_due(report, ending), Move.SEARCH),
        (is_plain & ~report.is_searched & report.has_groups, Move.WEIGH),
        (ending != Ending.NONE, Move.FINISH),
        otherwise=Move.CONTINUE,
    )
    columns = move, shortfall, ending, number, pacing.next_spacing(report, number), report.is_last
    return [
        Decision(Move(chosen), Shortfall(short), Ending(end), *rest)
        for chosen, short, end, *rest in zip(*(part.tolist() for part in columns), strict=True)
    ]


def search_is_due(report: Report, ending: np.ndarray) -> np.ndarray:
    """No warm-up ends without a search. Earlier ones spare it from tuning in the wrong place, and
    with hops there are more, since one mode can lead to the next."""
    most = np.where(report.has_jumps | report.has_redraws, _SEARCHES_WITH_HOPS, 1)
    is_early = (report.number == FIRST_JUDGED) | (report.searches < most)
    return (ending != Ending.NONE) | (is_early & (report.effect == Effect.NONE))

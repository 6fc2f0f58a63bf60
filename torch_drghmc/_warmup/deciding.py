"""From the report of a window to what is done next. Nothing here touches a chain or a density."""

from __future__ import annotations

from enum import IntEnum
from typing import NamedTuple

from . import judging, pacing, stopping
from .judging import Shortfall
from .report import Effect, Report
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


def decide(report: Report) -> Decision:
    shortfall = judging.shortfall(report)
    ending, number = stopping.ending(report, shortfall), pacing.next_number(report)
    spacing = pacing.next_spacing(report, number)
    return Decision(_move(report, ending), shortfall, ending, number, spacing, report.is_last)


def _move(report: Report, ending: Ending) -> Move:
    if report.is_cut_short or report.runs_away or report.misses_mass:
        return Move.FINISH
    if report.effect is Effect.RELOCATED:
        return Move.REOPEN
    if not report.is_judged:
        return Move.CONTINUE
    is_plain = report.effect is Effect.NONE
    if is_plain and not report.is_audited:
        return Move.AUDIT
    if not report.is_searched and search_is_due(report, ending):
        return Move.SEARCH
    if is_plain and not report.is_searched and report.has_groups:
        return Move.WEIGH
    return Move.CONTINUE if ending is Ending.NONE else Move.FINISH


def search_is_due(report: Report, ending: Ending) -> bool:
    """No warm-up ends without a search. Earlier ones spare it from tuning in the wrong place, and
    with hops there are more, since one mode can lead to the next."""
    most = _SEARCHES_WITH_HOPS if report.has_jumps or report.has_redraws else 1
    is_early = report.number == FIRST_JUDGED or report.searches < most
    return ending is not Ending.NONE or (is_early and report.effect is Effect.NONE)

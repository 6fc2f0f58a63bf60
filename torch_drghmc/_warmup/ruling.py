"""Whether a change that is on trial stays. The burden of proof is on the change. All is pure."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

_CLEARLY = 2  # times as slow
_UPSET = 1 / 8  # of the chains restarted in one window, which then says nothing for the change
_MOST_UPSETS = 2


class TrialRuling(Enum):
    WAIT, KEEP, UNDO, BAN = range(4)  # What is undone may be tried again, and what is banned not.


class Showing(NamedTuple):
    """What a window under the change has shown."""

    seconds: float  # at the least that a chain takes to forget, by the model of run time
    is_judged: bool  # Before that, chains that are not yet spread out look faster than they are.
    restarted: float  # the share of the chains


def upsets_after(upsets: int, showing: Showing) -> int:
    """The windows in a row, up to this one, in which many chains had to be restarted."""
    return upsets + 1 if showing.restarted >= _UPSET else 0


def rule(price: float, upsets: int, showing: Showing) -> TrialRuling:
    """``price`` is the most seconds that a chain took to forget before the change."""
    if upsets_after(upsets, showing) >= _MOST_UPSETS:
        return TrialRuling.BAN
    if not showing.is_judged:
        return TrialRuling.WAIT
    return TrialRuling.UNDO if showing.seconds > _CLEARLY * price else TrialRuling.KEEP

"""Which window comes next, and how long its rounds are."""

from __future__ import annotations

from .judging import SETTLED_LAG, STEADY_DRIFT, is_tuned
from .report import Effect, Report
from .windows import FIRST_JUDGED, FIRST_REPAIRED, JUDGED_ROUNDS, OPENING_SPACINGS

# The least. A chain far out in its mode has its jumps refused, until the kernel has brought it in.
_SPACING_WITH_HOPS = 4


def next_number(report: Report) -> int:
    """Once the tuning is good, the rest of the opening is skipped."""
    if report.effect is Effect.RELOCATED:
        return FIRST_REPAIRED + 1
    return max(report.number + 1, FIRST_JUDGED) if is_tuned(report) else report.number + 1


def next_spacing(report: Report, number: int) -> int:
    """The iterations in a round of the window with this ``number``. They double while the chains
    have not settled, and otherwise grow by one, so that the windows are few whatever happens."""
    spacing, room = report.spacing, report.iterations_left // JUDGED_ROUNDS
    if number <= FIRST_JUDGED:
        return (*OPENING_SPACINGS, 1)[number]
    if report.effect is Effect.REARRANGED:
        return min(max(spacing // 4, _SPACING_WITH_HOPS), room)
    is_slow = report.lag > SETTLED_LAG or report.drift >= STEADY_DRIFT
    grown = 2 * spacing if is_slow or report.effect is Effect.REPAIRED else spacing + 1
    # A window that would leave too little for another takes all that is left.
    return room if room < 2 * grown else grown

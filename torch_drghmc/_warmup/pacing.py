"""Which window comes next, and how long its rounds are."""

from __future__ import annotations

import numpy as np

from .judging import SETTLED_LAG, STEADY_DRIFT, is_tuned
from .report import Effect, Report, first_that_holds
from .windows import FIRST_JUDGED, FIRST_REPAIRED, JUDGED_ROUNDS, OPENING_SPACINGS

# The least. A chain far out in its mode has its jumps refused, until the kernel has brought it in.
_SPACING_WITH_HOPS = 4


def next_number(report: Report) -> np.ndarray:
    """Once the tuning is good, the rest of the opening is skipped."""
    return first_that_holds(
        (report.effect == Effect.RELOCATED, FIRST_REPAIRED + 1),
        (is_tuned(report), np.maximum(report.number + 1, FIRST_JUDGED)),
        otherwise=report.number + 1,
    )


def next_spacing(report: Report, number: np.ndarray) -> np.ndarray:
    """The iterations in a round of the window with this ``number``. They double while the chains
    have not settled, and otherwise grow by one, so that the windows are few whatever happens."""
    spacing, room = report.spacing, report.iterations_left // JUDGED_ROUNDS
    is_slow = (report.lag > SETTLED_LAG) | (report.drift >= STEADY_DRIFT)
    grown = np.where(is_slow | (report.effect == Effect.REPAIRED), 2 * spacing, spacing + 1)
    with_hops = np.minimum(np.maximum(spacing // 4, _SPACING_WITH_HOPS), room)
    return first_that_holds(
        (number <= FIRST_JUDGED, np.take((*OPENING_SPACINGS, 1), number, mode="clip")),
        (report.effect == Effect.REARRANGED, with_hops),
        # A window that would leave too little for another takes all that is left.
        (room < 2 * grown, room),
        otherwise=grown,
    )

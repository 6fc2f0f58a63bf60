"""Which window comes next, and how long its rounds are."""

from __future__ import annotations

import numpy as np

from .judging import LAST_CHANCE_LAG, SETTLED_LAG, STEADY_DRIFT, WORTH_A_WINDOW, is_tuned
from .report import Effect, Report, first_that_holds
from .windows import FIRST_JUDGED, FIRST_REPAIRED, JUDGED_ROUNDS, OPENING_SPACINGS

_GROWTH, _FAST_GROWTH, _LEAP = 1.5, 2, 4  # of the spacing, from one judged window to the next
# The least. A chain far out in its mode has its jumps refused, until the kernel has brought it in.
_SPACING_WITH_REDRAWS, _SPACING_WITH_JUMPS = 3, 6


def next_number(report: Report) -> np.ndarray:
    """Once the tuning is good, the rest of the opening is skipped."""
    return first_that_holds(
        (report.effect == Effect.RELOCATED, FIRST_REPAIRED + 1),
        (is_tuned(report), np.maximum(report.number + 1, FIRST_JUDGED)),
        otherwise=report.number + 1,
    )


def next_spacing(report: Report, number: np.ndarray) -> np.ndarray:
    """The iterations in a round of the window with this ``number``."""
    room = report.iterations_left // JUDGED_ROUNDS
    least = np.where(report.has_redraws, _SPACING_WITH_REDRAWS, _SPACING_WITH_JUMPS)
    grown = _grown_spacing(report)
    return first_that_holds(
        (number <= FIRST_JUDGED, np.take((*OPENING_SPACINGS, 1), number, mode="clip")),
        (report.effect == Effect.REARRANGED, (report.spacing // 4).clip(least, None).clip(0, room)),
        # A window that would leave too little for another takes all that is left.
        (room < 2.2 * grown, room),
        otherwise=grown,
    )


def _grown_spacing(report: Report) -> np.ndarray:
    lag, spacing = report.lag, report.spacing
    growth = first_that_holds(
        # Twice as long would fail too, and would have to be measured.
        (np.isinf(lag) & (report.gain < WORTH_A_WINDOW) & (spacing < _LEAP), _LEAP),
        # The window was long enough, and failed for another reason.
        ((lag <= SETTLED_LAG) & (report.drift < STEADY_DRIFT), lag.clip(1) / (SETTLED_LAG / 2)),
        (lag > LAST_CHANCE_LAG, _FAST_GROWTH),
        otherwise=_GROWTH,
    )
    # The least spacing grows, so that the windows are few whatever happens.
    least = np.minimum(_GROWTH ** (report.number + 1 - FIRST_JUDGED), _GROWTH * spacing)
    return np.ceil(np.maximum(spacing * growth, least)).astype(int)

"""What a window must show for the warm-up to move on. Lags are in rounds."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from .adaptation import TARGET_ACCEPTANCE
from .report import Effect, Report, first_that_holds

SETTLED_LAG, LAST_CHANCE_LAG = 4, 8
STEADY_DRIFT = 0.05  # in sds
WORTH_A_WINDOW = 1.4  # the gain expected of a new metric or centring
LATE_SPACING = 16  # beyond this, imperfect tuning is not worth another window
_ACCEPTANCE_SLACK = 0.08
_BRISK_DAMPING = 0.25  # above which chains forget within a few iterations


class Shortfall(IntEnum):
    NONE, REPAIRED, MEMORY, DRIFT, STEP_SIZE, METRIC = range(6)


def shortfall(report: Report) -> np.ndarray:
    """Why a judged window has not settled."""
    is_off = abs(report.acceptance - TARGET_ACCEPTANCE) >= _ACCEPTANCE_SLACK
    return first_that_holds(
        (report.effect != Effect.NONE, Shortfall.REPAIRED),
        (report.lag > SETTLED_LAG, Shortfall.MEMORY),
        (report.drift >= STEADY_DRIFT, Shortfall.DRIFT),
        # Redraws take most of a run's time, so finer tuning would save little beside them.
        ((report.spacing > LATE_SPACING) | report.has_redraws, Shortfall.NONE),
        (report.tunes_step & is_off, Shortfall.STEP_SIZE),
        (report.gain >= WORTH_A_WINDOW, Shortfall.METRIC),
        otherwise=Shortfall.NONE,
    )


def is_tuned(report: Report) -> np.ndarray:
    """Whether an opening window has left the later ones nothing to do. The first never has."""
    is_plain = (report.number > 0) & (report.effect == Effect.NONE) & ~report.has_groups
    accepts = abs(report.acceptance - TARGET_ACCEPTANCE) < 2 * _ACCEPTANCE_SLACK
    return is_plain & accepts & (report.gain < WORTH_A_WINDOW) & (report.damping > _BRISK_DAMPING)

"""What a window must show for the warm-up to move on. Lags are in rounds."""

from __future__ import annotations

from enum import IntEnum

from .report import Effect, Report

SETTLED_LAG, LAST_CHANCE_LAG = 4, 8
STEADY_DRIFT = 0.05  # in sds
WORTH_A_WINDOW = 1.4  # the gain expected of a new metric or centring
LATE_SPACING = 16  # beyond this, imperfect tuning is not worth another window
_ACCEPTANCE_SLACK = 0.08
_BRISK_DAMPING = 0.25  # above which chains forget within a few iterations


class Shortfall(IntEnum):
    NONE, REPAIRED, MEMORY, DRIFT, STEP_SIZE, METRIC = range(6)


def shortfall(report: Report) -> Shortfall:
    """Why a judged window has not settled."""
    if report.effect is not Effect.NONE:
        return Shortfall.REPAIRED
    if report.lag > SETTLED_LAG:
        return Shortfall.MEMORY
    if report.drift >= STEADY_DRIFT:
        return Shortfall.DRIFT
    # Redraws take most of a run's time, so finer tuning would save little beside them.
    if report.spacing > LATE_SPACING or report.has_redraws:
        return Shortfall.NONE
    if report.tunes_step and report.acceptance_gap >= _ACCEPTANCE_SLACK:
        return Shortfall.STEP_SIZE
    return Shortfall.METRIC if report.gain >= WORTH_A_WINDOW else Shortfall.NONE


def is_tuned(report: Report) -> bool:
    """Whether an opening window has left the later ones nothing to do. The first never has."""
    is_plain = report.number > 0 and report.effect is Effect.NONE and not report.has_groups
    accepts = report.acceptance_gap < 2 * _ACCEPTANCE_SLACK
    return is_plain and accepts and report.gain < WORTH_A_WINDOW and report.damping > _BRISK_DAMPING

"""Every way in which a warm-up can end."""

from __future__ import annotations

from enum import IntEnum

from .judging import LAST_CHANCE_LAG, STEADY_DRIFT, Shortfall
from .report import Effect, Report

_SPLIT_SPACING = 40  # groups that stay apart through a window this slow will not meet


class Ending(IntEnum):
    NONE, SETTLED, NEARLY_SETTLED, PREDICTIONS_SETTLED = range(4)
    RUNAWAY, MISSED_MASS, APART, UNTUNED, DRIFTING, UNMIXED = range(4, 10)  # These warn.


def ending(report: Report, shortfall: Shortfall) -> Ending:
    """The first that holds."""
    last, is_near = report.is_last, report.lag <= LAST_CHANCE_LAG
    is_steady = report.drift < STEADY_DRIFT and report.effect is Effect.NONE
    is_split = report.stays_apart and (last or report.spacing >= _SPLIT_SPACING)
    rules = (
        (report.is_cut_short, Ending.UNTUNED),
        (report.runs_away, Ending.RUNAWAY),
        (report.misses_mass, Ending.MISSED_MASS),
        (not report.is_judged or report.effect >= Effect.REARRANGED, Ending.NONE),
        (shortfall is Shortfall.NONE, Ending.SETTLED),
        (last and is_near and is_steady, Ending.NEARLY_SETTLED),
        (report.predicts_alike, Ending.PREDICTIONS_SETTLED),
        (is_split and shortfall is Shortfall.MEMORY, Ending.APART),
        (last and is_near, Ending.DRIFTING),
        (last, Ending.UNMIXED),
    )
    return next((found for holds, found in rules if holds), Ending.NONE)

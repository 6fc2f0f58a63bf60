"""Every way in which a warm-up can end."""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from .judging import LAST_CHANCE_LAG, STEADY_DRIFT, Shortfall
from .report import Effect, Report, first_that_holds

_SPLIT_SPACING = 40  # groups that stay apart through a window this slow will not meet


class Ending(IntEnum):
    NONE, SETTLED, NEARLY_SETTLED, PREDICTIONS_SETTLED = range(4)
    RUNAWAY, MISSED_MASS, APART, UNTUNED, DRIFTING, UNMIXED = range(4, 10)  # These warn.


def ending(report: Report, shortfall: np.ndarray) -> np.ndarray:
    last, is_near = report.is_last, report.lag <= LAST_CHANCE_LAG
    is_steady = (report.drift < STEADY_DRIFT) & (report.effect == Effect.NONE)
    is_split = report.stays_apart & (last | (report.spacing >= _SPLIT_SPACING))
    return first_that_holds(
        (report.is_cut_short, Ending.UNTUNED),
        (report.runs_away, Ending.RUNAWAY),
        (report.misses_mass, Ending.MISSED_MASS),
        (~report.is_judged | (report.effect >= Effect.REARRANGED), Ending.NONE),
        (shortfall == Shortfall.NONE, Ending.SETTLED),
        (last & is_near & is_steady, Ending.NEARLY_SETTLED),
        (report.predicts_alike, Ending.PREDICTIONS_SETTLED),
        (is_split & (shortfall == Shortfall.MEMORY), Ending.APART),
        (last & is_near, Ending.DRIFTING),
        (last, Ending.UNMIXED),
        otherwise=Ending.NONE,
    )

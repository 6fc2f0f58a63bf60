"""Chains that wander from one turn of an angle to another."""

from __future__ import annotations

import math

from .._fitting.turns import repeats
from .evidence import Evidence, final_check
from .problems import ALL_BUT_CAUSES, Finding


@final_check("angle", ALL_BUT_CAUSES)
def wandering_angle(run: Evidence) -> Finding | None:
    spread = run.recent.amax(0) - run.recent.amin(0)
    widest = spread.topk(min(4, len(spread)))
    for width, index in zip(widest.values.tolist(), widest.indices.tolist(), strict=True):
        if width > 2 * math.pi and repeats(run.density, run.recent, index):
            name = run.target.coordinates.label(index)
            return name, (
                f"{name} is an angle: the density repeats with a period of 2π, so the chains "
                f"wander "
                "from one turn to another. Take its draws modulo 2π, or give it a prior on (-π, π)."
            )
    return None

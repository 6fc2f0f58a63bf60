"""The rules that give the step size, the damping and the number of stages. All are pure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist

from .._engine.engine import SLICE_STAGES

TARGET_ACCEPTANCE = 0.82
_FRICTION, _LEAST_DAMPING = 1.5, 0.02  # the first for each width travelled
_COSTLY_STAGES = 5  # the most where an iteration's cost can grow exponentially with the stages
_SPARE_STAGES = 3


def next_step_size(step_size: float, acceptance: float) -> float:
    """Leapfrog accepts 2Φ(-c ε²) of the time. The cube root allows for its stability limit."""
    rates = TARGET_ACCEPTANCE, min(max(acceptance, 1e-3), 0.995)
    wanted, error = (NormalDist().inv_cdf(rate / 2) for rate in rates)
    factor = 0.25 if acceptance < 0.02 else (wanted / error) ** (1 / 3)
    return min(max(step_size * factor, 1e-20), 1e20)


def next_damping(step_length: float, widest: float) -> float:
    """Friction is matched to the sd of the widest direction (Hoffman and Sountsov 2022)."""
    travel = step_length / max(widest, 1e-30)
    return max(-math.expm1(-_FRICTION * travel), _LEAST_DAMPING)


def next_max_proposals(current: int, accepted: Sequence[int], failed: bool, is_costly: bool) -> int:
    """``accepted`` counts the acceptances at each stage. Under the slice rule a stage costs nothing
    until it is needed, so some are kept to spare. Otherwise it ``is_costly``."""
    if is_costly:
        return min(current + failed, _COSTLY_STAGES)
    deepest = max((stage + 1 for stage, count in enumerate(accepted) if count), default=0)
    return SLICE_STAGES if failed else min(max(deepest + _SPARE_STAGES, current), SLICE_STAGES)

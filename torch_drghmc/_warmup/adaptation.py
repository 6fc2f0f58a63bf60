"""The rules that give the step size, the damping and the number of stages. All are pure."""

from __future__ import annotations

import math
from collections.abc import Sequence
from statistics import NormalDist

from .._engine.chains import Tuning
from .._engine.engine import SLICE_STAGES
from .._kernel.integrators import LEAPFROG, SPLIT

_TARGET_ACCEPTANCE = {LEAPFROG: 0.82, SPLIT: 0.86}  # of the first proposal
_LONGEST_STEP = {LEAPFROG: 1e20, SPLIT: 1.35}  # Nearer a quarter turn, a step gains no more.
_FRICTION, _LEAST_DAMPING = {LEAPFROG: 1.5, SPLIT: 1.3}, 0.02  # the first for each width travelled
_COSTLY_STAGES = 5  # the most where an iteration's cost can grow exponentially with the stages
_SPARE_STAGES = 3


def next_step_size(tuning: Tuning, acceptance: float) -> float:
    """A step accepts 2Φ(-c ε²) of the time. The cube root allows for its stability limit."""
    rates = _TARGET_ACCEPTANCE[tuning.integrator], min(max(acceptance, 1e-3), 0.995)
    wanted, error = (NormalDist().inv_cdf(rate / 2) for rate in rates)
    factor = 0.25 if acceptance < 0.02 else (wanted / error) ** (1 / 3)
    return min(max(tuning.step_size * factor, 1e-20), _LONGEST_STEP[tuning.integrator])


def acceptance_gap(tuning: Tuning, acceptance: float) -> float:
    """How far the acceptance rate is from its target, if another step size could close that."""
    gap = acceptance - _TARGET_ACCEPTANCE[tuning.integrator]
    is_longest = tuning.step_size > 0.85 * _LONGEST_STEP[tuning.integrator]
    return 0 if gap > 0 and is_longest else abs(gap)


def next_damping(integrator: str, step_length: float, widest: float) -> float:
    """Friction is matched to the sd of the widest direction (Hoffman and Sountsov 2022)."""
    travel = step_length / max(widest, 1e-30)
    return max(-math.expm1(-_FRICTION[integrator] * travel), _LEAST_DAMPING)


def next_max_proposals(current: int, accepted: Sequence[int], failed: bool, is_costly: bool) -> int:
    """``accepted`` counts the acceptances at each stage. Under the slice rule a stage costs nothing
    until it is needed, so some are kept to spare. Otherwise it ``is_costly``."""
    if is_costly:
        return min(current + failed, _COSTLY_STAGES)
    deepest = max((stage + 1 for stage, count in enumerate(accepted) if count), default=0)
    return SLICE_STAGES if failed else min(max(deepest + _SPARE_STAGES, current), SLICE_STAGES)

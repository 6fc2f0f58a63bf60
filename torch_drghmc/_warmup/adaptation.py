"""The rules that give the step size, the damping and the number of stages. All are pure."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch

from .._engine.engine import SLICE_STAGES

TARGET_ACCEPTANCE = 0.82
_FRICTION, _LEAST_DAMPING = 1.5, 0.02  # the first for each width travelled
_COSTLY_STAGES = 5  # the most where an iteration's cost can grow exponentially with the stages
_SPARE_STAGES = 3


def next_step_size(step_size: np.ndarray, acceptance: np.ndarray) -> np.ndarray:
    """Leapfrog accepts 2Φ(-c ε²) of the time. The cube root allows for its stability limit."""
    rates = np.append(acceptance, TARGET_ACCEPTANCE).clip(1e-3, 0.995)
    errors = torch.special.ndtri(torch.from_numpy(rates / 2)).numpy()
    factor = np.where(acceptance < 0.02, 0.25, (errors[-1] / errors[:-1]) ** (1 / 3))
    return (step_size * factor).clip(1e-20, 1e20)


def next_damping(step_length: np.ndarray, widest: np.ndarray) -> np.ndarray:
    """Friction is matched to the sd of the widest direction (Hoffman and Sountsov 2022)."""
    travel = step_length / widest.clip(min=1e-30)
    return np.maximum(-np.expm1(-_FRICTION * travel), _LEAST_DAMPING)


def next_max_proposals(current: int, accepted: Sequence[int], failed: bool, is_costly: bool) -> int:
    """``accepted`` counts the acceptances at each stage. Under the slice rule a stage costs nothing
    until it is needed, so some are kept to spare. Otherwise it ``is_costly``."""
    if is_costly:
        return min(current + failed, _COSTLY_STAGES)
    deepest = max((stage + 1 for stage, count in enumerate(accepted) if count), default=0)
    return SLICE_STAGES if failed else min(max(deepest + _SPARE_STAGES, current), SLICE_STAGES)

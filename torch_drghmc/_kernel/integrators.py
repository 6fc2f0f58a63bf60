"""The lengths of a step's two kicks and its drift, which are all that integrators differ in.

Leapfrog errs in every coordinate, even of a unit normal, so its step must fall as dim^-¼. The split
step has the lengths under which a step through a unit normal is an exact rotation of position and
momentum, by the step size. It errs only where the posterior departs from a unit normal under the
metric, and needs no centre. Kicks and drifts of any length are reversible and keep volume, so a
wrong metric costs only acceptance.

It is split HMC (Shahbaba, Lan, Johnson and Neal 2014) with the kick of ∞-MALA (Beskos, Girolami,
Lan, Farrell and Stuart 2017), under which the normal's centre cancels.
"""

from __future__ import annotations

import math

LEAPFROG, SPLIT = "leapfrog", "split"
QUARTER_TURN = math.pi / 2  # A longer split step would begin to come back.


def kick_and_drift(integrator: str, step_size: float) -> tuple[float, float]:
    if integrator == SPLIT:
        return math.tan(step_size / 2), math.sin(step_size)
    return step_size / 2, step_size

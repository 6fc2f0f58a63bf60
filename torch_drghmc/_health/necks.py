"""How much of a thin neck the chains have yet to fill, from the stages at which they accept.

A chain that needs stage k moves r^k times more slowly and, as its momentum is refreshed at the
same rate, takes r^2k times as long to get anywhere. So the neck fills a stage at a time, and what
is missing is the mass beyond the stage that there has been time for. That is extrapolated from the
shares s₁ and s₂ of the first two retries: after t autocorrelation times it is
0.9 s₁ t^(log(s₂/s₁) / (2 log r)).

The constant is from 16,384 chains of eight schools, whose deep stages lacked about 1.1%, 0.7% and
0.4% of the mass after 20, 80 and 320 such times. For a neck that thins faster, as Neal's does, the
formula errs on the safe side.
"""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from .evidence import Evidence, final_check
from .monitor import DRAW_WORTH
from .problems import Finding

_MISSING_SHARE = 0.9
_FEWEST_DEEP = 20  # acceptances at the second retry, below which their share is noise
_STEEPEST_RATIO = 0.5
# The missing mass that is aimed for, and that is warned of, in standard errors of a unit variance.
TOLERATED, ALARMING = 0.5, 1.0


class Neck(NamedTuple):
    """After t autocorrelation times, about ``mass / t**rate`` is missing."""

    mass: float
    rate: float

    @classmethod
    def of(cls, accepted: Tensor, iterations: float, reduction_factor: float) -> Neck:
        """``accepted`` counts by stage, over all chains."""
        if len(accepted) < 3 or accepted[2] < _FEWEST_DEEP:
            return cls(0.0, 1.0)
        first, second = float(accepted[1]), float(accepted[2])
        ratio = min(second / max(first, 1), _STEEPEST_RATIO)
        rate = math.log(ratio) / (-2 * math.log(reduction_factor))
        return cls(_MISSING_SHARE * first / iterations, rate)

    def missing(self, times: float) -> float:
        return self.mass * max(times, 1) ** -self.rate

    def times_until(self, missing: float) -> float:
        return (self.mass / missing) ** (1 / self.rate)


@final_check("thin neck", ("lone chain",))
def unfilled(run: Evidence) -> Finding | None:
    totals, chains = run.totals, run.num_chains
    if not run.memory:
        return None
    neck = Neck.of(totals.accepted, float(totals.iterations), run.reduction_factor)
    each = float(totals.iterations) / chains
    missing = neck.missing((run.warmup_iterations + each / 2) / run.memory)
    ess = chains * min(run.monitor.length, max(1, DRAW_WORTH * each / run.memory))
    if missing * math.sqrt(ess) <= ALARMING:
        return None
    return None, (
        f"The posterior has a long thin neck, of which about {missing:.1%} of the whole mass is "
        f"still unfilled. With about {ess:,.0f} effective draws, that bias is larger than the "
        "standard errors. Write the hierarchy with pyro.sample and leave reparameterize on, "
        "non-centre it by hand, or raise warmup_steps."
    )

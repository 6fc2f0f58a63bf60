"""Whether a run compiles its tick, decided from the model of run time."""

from __future__ import annotations

from typing import NamedTuple

from .._density.density import Density
from .._settings import Settings
from . import cost
from .chains import Chains, Tuning

# K is a number in the tick up to these, so that changing it needs no new compilation.
SLICE_STAGES, _PAPER_STAGES = 8, 3


class Plan(NamedTuple):
    """What has been decided about compilation. Rounding depends on it, so it is checkpointed."""

    compiled: tuple[str, ...] = ()  # the variants of the tick that run compiled
    forgone: float = 0.0  # modelled seconds that compiling at the outset would have saved
    pace: float = cost.USUAL_PACE  # the slowest chain's ticks for each step of an iteration


class Planner:
    def __init__(self, density: Density, settings: Settings) -> None:
        self.density, self.settings = density, settings

    def decide(
        self, plan: Plan, chains: Chains, tuning: Tuning, now: int, later: int | None
    ) -> Plan:
        """The plan for ``now`` iterations, with about ``later`` to follow.

        ``later`` is None while the kind of metric, and so the tick, is likely to change.
        Compiling once the time forgone or foreseen equals its cost at worst doubles that cost.
        """
        variant = self.variant(tuning)
        if self.settings.compile is False or variant in plan.compiled:
            return plan
        slow, fast = (self.iteration_seconds(plan, chains, tuning, mode) for mode in (False, True))
        saving = plan.forgone + (slow - fast) * (now + (later or 0))
        asked = self.settings.compile is True and later is not None
        if asked or (self.density.traced and saving > cost.compile_seconds(self.density)):
            return plan._replace(compiled=(*plan.compiled, variant), forgone=0.0)
        return plan._replace(forgone=plan.forgone + (slow - fast) * now)

    def iteration_seconds(
        self, plan: Plan, chains: Chains, tuning: Tuning, compiled: bool
    ) -> float:
        each = cost.iteration_seconds(
            self.density, tuning.metric, chains.position, plan.pace, compiled
        )
        return self.settings.num_steps * each

    def stages(self, tuning: Tuning) -> int:
        """How many the tick has room for."""
        least = _PAPER_STAGES if self.settings.acceptance == "paper" else SLICE_STAGES
        return max(least, tuning.max_proposals)

    def variant(self, tuning: Tuning) -> str:
        return f"{tuning.metric.kind}/{self.stages(tuning)}"

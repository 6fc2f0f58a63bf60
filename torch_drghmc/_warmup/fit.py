"""One posterior to be warmed up, and all that stays the same while it is."""

from __future__ import annotations

import math
from typing import NamedTuple

from .._base.ranks import Ranks
from .._density.density import Density
from .._engine import cost
from .._engine.engine import Engine
from .._health.endings import LONGEST_STEP
from .._kernel.integrators import LEAPFROG, SPLIT
from .._kernel.metric import Metric
from .._settings import Settings
from .._target import Target
from .windows import FIRST_JUDGED, OPENING_ROUNDS, WarmupState, Window

# In iterations. Chain by chain, an iteration is a thousand times dearer.
_CAP, CAP_ROWWISE = 64_000, 8_000
_MOST_LENGTHENED, _ROOMY_BUDGET = 4, 1000  # times an opening, and iterations for each such time


class Length(NamedTuple):
    """What the user has asked for."""

    steps: int | None  # warmup_steps
    least_iterations: int  # a warm-up that settles early goes on to this
    draws: int  # of each chain, about
    ess: float  # of all of them, about
    thinning: int = 1  # times the usual spacing of the draws


class Fit(NamedTuple):
    target: Target
    engine: Engine
    ranks: Ranks
    seed: int
    length: Length

    @property
    def settings(self) -> Settings:
        return self.engine.settings

    @property
    def budget(self) -> int:
        """The most iterations that the warm-up may take."""
        steps, rowwise = self.length.steps, self.engine.density.rowwise
        if steps is None:
            return CAP_ROWWISE if rowwise else _CAP
        # Chain by chain, every helper costs a run of the model, so a short warm-up stays short.
        return steps * min(max(1, steps // 10) if rowwise else steps, LONGEST_STEP)

    @property
    def first_step_size(self) -> float:
        return self.settings.step_size or 0.5 * self.engine.density.dim**-0.25

    @property
    def tunes_metric(self) -> bool:
        return isinstance(self.settings.metric, str) and self.settings.metric != "identity"

    @property
    def integrator(self) -> str:
        """The split step pays only under a metric that makes the posterior nearly unit normal."""
        settings = self.settings
        if settings.integrator != "auto":
            return settings.integrator
        is_tuned = self.budget and self.tunes_metric and settings.step_size is None
        is_ours = settings.acceptance == "slice" and settings.num_steps == 1
        return SPLIT if is_tuned and is_ours else LEAPFROG

    def tunes_step(self, state: WarmupState) -> bool:
        """Among modes it does not, since the acceptance rate would suit it to the narrowest."""
        only_jumps = bool(state.modes) and not state.redraws
        return self.settings.step_size is None and not (only_jumps and self.tunes_metric)

    def density(self, state: WarmupState) -> Density:
        return self.engine.density_under(state.tuning)

    def label(self, coordinate: int) -> str:
        return self.target.coordinates.label(coordinate)

    def window(self, number: int, spacing: int, state: WarmupState) -> Window:
        """Up to the first judged one, windows are lengthened where measuring a window would cost
        more than running it."""
        if number > FIRST_JUDGED:
            return Window(number, spacing)
        if number == FIRST_JUDGED and state.memory:  # An earlier run has measured it.
            return Window(number, math.ceil(state.memory / 3))
        chains, dim = sum(self.ranks.each(len(state.origin))), state.origin.shape[1]
        each = cost.chain_seconds(self.density(state), Metric(state.origin[0]))
        times = int(cost.review_seconds(dim) / (OPENING_ROUNDS * chains * each) / 2)
        times = max(1, min(times, _MOST_LENGTHENED, self.budget // _ROOMY_BUDGET))
        return Window(number, self.ranks.first(lambda: times) * spacing)

"""All that a run must remember to go on."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor

from .._engine.chains import Chains
from .._health.monitor import Moments, Monitor
from .._kernel.state import Counts
from .._modes.jumps import Visits
from .._warmup.windows import WarmupState


class Sampling(NamedTuple):
    chains: Chains
    stretches: int
    counts: Counts
    monitor: Monitor
    moments: Moments | None
    recent: Tensor  # (n, dim): some of the latest draws, in the sampler's coordinates
    goal: int = 0  # the draws at which the run next looks whether it has enough
    visits: Visits | None = None  # if the chains jump between modes
    predictions: Tensor | None = None  # (watched chains, draws, n), if the run is judged by them

    @property
    def drawn(self) -> int:
        return self.monitor.length


class RunState(NamedTuple):
    """Replaced whole at each step, so that Ctrl-C never finds it half updated."""

    warmup: WarmupState
    sampling: Sampling | None

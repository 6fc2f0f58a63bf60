"""What a run is given, and all that it must remember to go on."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._base.layout import Layout
from .._density.density import Density
from .._engine.chains import Chains, Tuning
from .._fitting.hierarchy import Hierarchy
from .._health.monitor import Moments, Monitor
from .._kernel.state import Counts
from .._warmup.windows import WarmupState

DRAW_WORTH = 0.4  # in effective draws, at the spacing that the warm-up chooses


class Target(NamedTuple):
    density: Density
    coordinates: Layout  # of the unconstrained vector
    outputs: Layout  # of a kept draw
    output: Callable[[Tensor], Tensor]  # (n, coordinates) to (n, outputs)
    starts: Callable[[Tensor], Tensor]  # finite starts (n, coordinates) for chain ids (n,)
    like: Tensor  # has the chains' dtype and device
    data_digest: Callable[[], str] = str
    hierarchy: Hierarchy | None = None
    # Of rows (n, coordinates): whether ``output`` is still right there, and what else is wrong.
    recheck: Callable[[Tensor], bool] = lambda rows: True
    inspect: Callable[[Tensor], list[str]] = lambda rows: []

    def in_own_coordinates(self, position: Tensor, tuning: Tuning) -> Tensor:
        return self.hierarchy.moved(position, tuning.centring, None) if self.hierarchy else position


class Sampling(NamedTuple):
    chains: Chains
    stretches: int
    counts: Counts
    monitor: Monitor
    moments: Moments | None
    recent: Tensor  # (n, dim): some of the latest draws, in the sampler's coordinates
    goal: int = 0  # the draws at which the run next looks whether it has enough

    @property
    def drawn(self) -> int:
        return self.monitor.length


class RunState(NamedTuple):
    """Replaced whole at each step, so that Ctrl-C never finds it half updated."""

    warmup: WarmupState
    sampling: Sampling | None

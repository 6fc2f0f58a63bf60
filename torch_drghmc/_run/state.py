"""What a run is given, and all that it must remember to go on."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from .._density.density import Density
from .._engine.chains import Chains
from .._kernel.state import Counts
from .._layout import Layout
from .._result.monitor import Moments, Monitor
from .._warmup.state import WarmupState


class Target(NamedTuple):
    density: Density
    coordinates: Layout  # of the unconstrained vector
    outputs: Layout  # of a kept draw
    output: Callable[[Tensor], Tensor]  # (n, coordinates) to (n, outputs)
    starts: Callable[[Tensor], Tensor]  # finite starts (n, coordinates) for chain ids (n,)
    like: Tensor  # has the chains' dtype and device
    data_digest: Callable[[], str]


class Sampling(NamedTuple):
    chains: Chains
    stretches: int
    counts: Counts
    monitor: Monitor
    moments: Moments | None

    @property
    def drawn(self) -> int:
        return self.monitor.length


class RunState(NamedTuple):
    """Replaced whole at each step, so that Ctrl-C never finds it half updated."""

    warmup: WarmupState
    sampling: Sampling | None

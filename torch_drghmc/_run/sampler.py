"""Warm-up and sampling as steps from one ``RunState`` to the next."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._engine.chains import Tuning
from .._engine.engine import Engine, Stretch
from .._health.monitor import WATCHED_CHAINS, start_monitor
from .._kernel import noise
from .._kernel.state import Counts
from .._start.search import scattered, with_helpers
from .._warmup.schedule import Length, Warmup
from .._warmup.windows import WarmupState
from .target import Sampling, Target

_RECENT_ROWS, _RECENT_ELEMENTS = 2048, 2**19


class Sampler:
    """What both drivers share."""

    def __init__(
        self, target: Target, engine: Engine, ranks: Ranks, seed: int, length: Length
    ) -> None:
        self.target, self.engine, self.ranks, self.seed = target, engine, ranks, seed
        self.warmup = Warmup(
            engine, target.hierarchy, ranks, seed, length, target.coordinates.label
        )

    def begin(self, ids: Tensor) -> WarmupState:
        if self.warmup.length.steps == 0:
            return self.warmup.begin(self.target.starts(ids), ids)
        density = self.target.density
        ids = with_helpers(ids, density, self.ranks)
        return self.warmup.begin(scattered(density, self.target.starts(ids), ids, self.seed), ids)

    def begin_sampling(self, warmup: WarmupState, num_chains: int) -> Sampling:
        """Dismiss the helpers."""
        chains = warmup.chains
        watched = -(-WATCHED_CHAINS // self.ranks.size)
        ensemble = torch.cat([chains.position[:watched], chains.log_prob[:watched, None]], -1)
        ensemble = self.ranks.rows(ensemble).to(chains.position.device)
        rows = max(64, min(_RECENT_ROWS, _RECENT_ELEMENTS // chains.position.shape[1]))
        recent = chains.position[torch.arange(rows, device=chains.ids.device) % len(chains.ids)]
        chains = chains.take(slice(num_chains))
        zero = torch.zeros_like(chains.ids)
        accepted = zero.new_zeros(num_chains, warmup.tuning.max_proposals)
        counts = Counts(zero, zero, zero, zero, accepted)
        monitor = start_monitor(ensemble, num_chains, watched)
        return Sampling(chains, 0, counts, monitor, None, recent)

    def stretch(
        self,
        state: Sampling,
        tuning: Tuning,
        draws: int,
        outlook: int,
        report: Callable[[float], None] | None = None,
    ) -> Stretch:
        """``outlook`` is about how many draws the whole run will take."""
        chains, spacing = state.chains, tuning.steps_per_sample
        counters = noise.streams(self.seed, noise.Purpose.SAMPLING, chains.ids, state.stretches)
        return self.engine.advance(
            chains, tuning, counters, spacing, draws, outlook * spacing, report
        )

    def after(self, state: Sampling, stretch: Stretch) -> Sampling:
        size, latest = len(state.recent), stretch.draws.transpose(0, 1)
        latest = latest[-max(1, size // latest.shape[1]) :, :size].flatten(0, 1)
        return state._replace(
            chains=stretch.chains,
            stretches=state.stretches + 1,
            counts=Counts(*map(torch.add, state.counts, stretch.counts)),
            monitor=state.monitor.add(stretch.draws, stretch.statistics[..., 0]),
            recent=torch.cat([latest, state.recent])[:size],
        )

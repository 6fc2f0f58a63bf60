"""Warm-up and sampling as steps from one ``RunState`` to the next."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._engine.chains import Tuning
from .._engine.engine import Engine, Stretch
from .._kernel import noise
from .._kernel.state import Counts
from .._ranks import Ranks
from .._result.monitor import WATCHED_CHAINS, start_monitor
from .._result.problems import find_problems
from .._settings import Settings
from .._warmup.consistency import inconsistency
from .._warmup.schedule import Warmup
from .._warmup.state import WarmupState
from .._warnings import runaway
from .starts import scattered, with_helpers
from .state import Sampling, Target

# Beyond this a constrained value is about to overflow, which passes for a wall in the density.
_OVERFLOW_SHARE = 1e-6


class Sampler:
    """What both drivers share."""

    def __init__(
        self,
        target: Target,
        engine: Engine,
        ranks: Ranks,
        seed: int,
        warmup_steps: int | None,
        least_iterations: int = 0,
    ) -> None:
        """A warm-up that settles early goes on to ``least_iterations``."""
        self.target, self.engine, self.ranks, self.seed = target, engine, ranks, seed
        self.settings: Settings = engine.settings
        label = target.coordinates.label
        self.warmup = Warmup(engine, ranks, seed, warmup_steps, label, least_iterations)

    def begin(self, ids: Tensor) -> WarmupState:
        if self.warmup.steps == 0:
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
        chains = chains.take(slice(num_chains))
        zero = torch.zeros_like(chains.ids)
        accepted = zero.new_zeros(num_chains, warmup.tuning.max_proposals)
        counts = Counts(zero, zero, zero, zero, accepted)
        return Sampling(chains, 0, counts, start_monitor(ensemble, num_chains, watched), None)

    def stretch(
        self,
        state: Sampling,
        tuning: Tuning,
        draws: int,
        outlook: int,
        report: Callable[[float], None] | None = None,
    ) -> Stretch:
        """``outlook`` is about how many draws the whole run will take."""
        chains = state.chains
        counters = noise.streams(self.seed, noise.Purpose.SAMPLING, chains.ids, state.stretches)
        spacing = tuning.steps_per_sample
        return self.engine.advance(
            chains, tuning, counters, spacing, draws, outlook * spacing, report
        )

    def after(self, state: Sampling, stretch: Stretch) -> Sampling:
        return state._replace(
            chains=stretch.chains,
            stretches=state.stretches + 1,
            counts=Counts(*map(torch.add, state.counts, stretch.counts)),
            monitor=state.monitor.add(stretch.draws, stretch.statistics[..., 0]),
        )

    def problems(self, warmup: WarmupState, state: Sampling, ranks: Ranks) -> tuple[str, ...]:
        target, tuning = self.target, warmup.tuning
        problems = list(warmup.problems)
        if self.warmup.steps == 0:
            length = min(tuning.step_size, 0.5)
            found = inconsistency(target.density, state.chains, tuning.metric, length)
            problems += [found] if found else []
        sizes = target.output(state.chains.position[:1024]).abs().nan_to_num(0, torch.inf).amax(0)
        if sizes.max() > _OVERFLOW_SHARE * torch.finfo(sizes.dtype).max:
            problems.append(runaway(target.outputs.label(int(sizes.argmax()))))
        problems = [problem for own in ranks.each(problems) for problem in own]
        problems += find_problems(state.monitor, state.counts, ranks, target.coordinates.label)
        return tuple(dict.fromkeys(problems))

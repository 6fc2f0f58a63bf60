"""Warm-up and sampling as steps from one ``RunState`` to the next."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.alerts import listed
from .._base.ranks import Ranks
from .._engine.engine import Engine, Stretch
from .._health import arithmetic, smoothness, walls
from .._health.evidence import Evidence, examine
from .._health.monitor import WATCHED_CHAINS, Moments, start_monitor
from .._health.problems import Problem, present
from .._kernel import noise
from .._kernel.state import Counts
from .._modes import hops, jumps
from .._modes.copies import Entries
from .._start.search import with_helpers
from .._target import Target
from .._warmup import beginning, schedule
from .._warmup.fit import Fit, Length
from .._warmup.windows import WarmupState
from .run_state import RunState, Sampling

_RECENT_ROWS, _RECENT_ELEMENTS = 2048, 2**19


class Sampler:
    """What both drivers share."""

    def __init__(
        self, target: Target, engine: Engine, ranks: Ranks, seed: int, length: Length
    ) -> None:
        self.target, self.engine, self.ranks, self.seed = target, engine, ranks, seed
        self.fit = Fit(target, engine, ranks, seed, length)

    def begin(self, ids: Tensor) -> WarmupState:
        if self.fit.length.steps != 0:
            ids = with_helpers(ids, self.target.density, self.ranks)
        return beginning.begin(self.fit, ids)

    def begin_untuned(self, ids: Tensor) -> WarmupState:
        """For a run that has had no time even for the descent."""
        return beginning.begin(self.fit._replace(length=self.fit.length._replace(steps=0)), ids)

    def warm_up(self, state: WarmupState) -> WarmupState:
        """Take one step of the warm-up."""
        return schedule.step(self.fit, state)

    def begin_sampling(self, warmup: WarmupState, num_chains: int) -> Sampling:
        """Dismiss the helpers."""
        chains = warmup.chains
        watched = -(-WATCHED_CHAINS // self.ranks.size)
        values = self._judged(warmup, chains.position[:watched])
        ensemble = torch.cat([values, chains.log_prob[:watched, None]], -1)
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
        warmup: WarmupState,
        draws: int,
        expected: int,
        report: Callable[[float], None] | None = None,
    ) -> Stretch:
        """``expected`` is about how many draws the whole run will take."""
        chains, tuning, spacing = state.chains, warmup.tuning, warmup.tuning.steps_per_sample
        counters = noise.streams(self.seed, noise.Purpose.SAMPLING, chains.ids, state.stretches)
        stretch = hops.advance(
            self.engine, warmup.hopper(self.target, self.engine),
            chains, tuning, counters, spacing, draws, expected * spacing, report,
        )  # fmt: skip
        if warmup.copies is None:
            return stretch
        density, statistics = self.engine.density_under(tuning), stretch.statistics.clone()
        entries = Entries(self.target, tuning)
        found = entries.refolded(warmup.copies, density, stretch.draws, statistics[..., 0])
        if found is None:
            return stretch
        statistics[..., 0] = found.log_prob
        return stretch._replace(draws=found.position, statistics=statistics)

    def after(self, state: Sampling, warmup: WarmupState, stretch: Stretch) -> Sampling:
        size, latest = len(state.recent), stretch.draws.transpose(0, 1)
        latest = latest[-max(1, size // latest.shape[1]) :, :size].flatten(0, 1)
        values, log_prob = self._judged(warmup, stretch.draws), stretch.statistics[..., 0]
        if warmup.by_predictions:
            new = torch.cat([values, log_prob[..., None]], -1)[: len(state.monitor.last)]
            old = new[:, :0] if state.predictions is None else state.predictions
            state = state._replace(predictions=torch.cat([old, new], 1))
        if warmup.modes:
            visits = jumps.visited(warmup.modes, state.chains.position, stretch.draws, state.visits)
            state = state._replace(visits=visits)
        return state._replace(
            chains=stretch.chains,
            stretches=state.stretches + 1,
            counts=Counts(*map(torch.add, state.counts, stretch.counts)),
            monitor=state.monitor.add(values, log_prob),
            recent=torch.cat([latest, state.recent])[:size],
        )

    def _judged(self, warmup: WarmupState, position: Tensor) -> Tensor:
        return (
            self.target.predictions_at(position, warmup.tuning)
            if warmup.by_predictions
            else position
        )

    def under_the_true_density(self, state: RunState) -> RunState:
        """For an old checkpoint whose density was wrong. Its draws are kept, with a warning."""
        warmup, sampling = state
        density, metric = self.engine.density_under(warmup.tuning), warmup.tuning.metric
        warmup = warmup._replace(chains=warmup.chains.evaluated(density, metric))
        if sampling is None:
            return RunState(warmup, None)
        return RunState(
            warmup._replace(problems=(*warmup.problems, arithmetic.EARLIER_DRAWS_OFF)),
            sampling._replace(chains=sampling.chains.evaluated(density, metric)),
        )

    def examine(
        self, warmup: WarmupState, state: Sampling, moments: Moments | None, ranks: Ranks
    ) -> tuple[tuple[Problem, ...], tuple[str, ...]]:
        """The run's problems and its notes, over all ranks."""
        tuning, label, earlier = warmup.tuning, self.target.coordinates.label, warmup.problems
        density = self.engine.density_under(tuning)
        if not warmup.rounds:
            length = min(tuning.step_size, 0.5)
            flaw = smoothness.find_flaw(density, state.chains, tuning.metric, length)
            if flaw is not None and flaw.cause is not smoothness.Cause.DISCONTINUITY:
                earlier += present(arithmetic.as_problem(flaw, ""))
        weights = jumps.weights(warmup.modes)
        if warmup.redraws and state.visits:  # These reach mass that the modes' estimates leave out.
            weights = ranks.sum(state.visits.draws.sum(0)).double()
            weights = weights / weights.sum()
        evidence = Evidence(
            target=self.target,
            density=density,
            tuning=tuning,
            ranks=ranks,
            chains=state.chains,
            recent=state.recent,
            counts=state.counts,
            monitor=state.monitor,
            name=(lambda index: "a prediction") if warmup.by_predictions else label,
            moments=None if warmup.by_predictions else moments,
            warmup_iterations=warmup.iterations,
            memory=warmup.neck_memory,
            reduction_factor=self.engine.settings.reduction_factor,
            mode_weights=weights.tolist(),
            mode_changes=int(ranks.sum(state.visits.changes.sum())) if state.visits else 0,
            has_redraws=bool(warmup.redraws),
            given=self._given_keywords(),
        )
        problems = examine(evidence, earlier)
        wall = next(filter(None, ranks.each(walls.nan_wall(evidence))), None)
        return problems, (*warmup.notes, *filter(None, [self._note_of_copies(warmup), wall]))

    def _given_keywords(self) -> list[str]:
        settings, names = self.engine.settings, ("step_size", "max_proposals", "steps_per_sample")
        given = [name for name in names if getattr(settings, name) is not None]
        given += ["warmup_steps"] * (self.fit.length.steps is not None)
        return given + ["metric"] * (not self.fit.tunes_metric)

    def _note_of_copies(self, warmup: WarmupState) -> str | None:
        if warmup.copies is None:
            return None
        layout = Entries(self.target, warmup.tuning).layout
        is_moved = warmup.copies.maps.moved().any(0)
        names: list[str] = []
        for site, moved in layout.split(is_moved.cpu()).items():
            places = (layout.starts[site] + moved.flatten().nonzero()[:, 0]).tolist()
            names += [site] if places and moved.all() else map(layout.label, places)
        sites = listed(names)
        return (
            f"The posterior has copies of one mode, which differ in {sites} by a relabelling or a "
            "sign, and have the same density and predictions. The draws are all from one. Pass "
            'modes="all" to sample every copy.'
        )

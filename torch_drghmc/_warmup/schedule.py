"""The warm-up as a state machine. Each step is one round: a few iterations and a snapshot.

Rounds make up windows. The opening windows find the scale of things. Each later one runs on
frozen tuning and is judged, and the first that passes ends the warm-up with that tuning.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.alerts import runaway, separate_modes
from .._base.ranks import Ranks
from .._engine.chains import Tuning, start_chains
from .._engine.engine import Engine
from .._fitting.hierarchy import Hierarchy
from .._fitting.inverse_mass import diagonal_scale
from .._health import necks
from .._health.consistency import inconsistency
from .._kernel import noise
from .._kernel.metric import Metric
from .._start.descent import descend
from .repairs import Repairs
from .review import TARGET_ACCEPTANCE, Review, Reviewer, next_max_proposals, next_step_size
from .windows import CLOSING, OPENING_ROUNDS, OPENING_SPACINGS, WarmupState, Window, observe

# In iterations. Chain by chain, an iteration is a thousand times dearer.
CAP, CAP_ROWWISE = 64_000, 8_000
_CAP_IF_INCONSISTENT = 2_000
_LONGEST_STEP = 64  # what one of the user's warmup_steps may take, as a trajectory of NUTS might

# What a judged window must show. Lags are in rounds, and spacings in iterations a round.
_SETTLED_LAG, _LAST_CHANCE_LAG = 4, 8
_STEADY_DRIFT = 0.05  # in sds
_ACCEPTANCE_SLACK, _DAMPING_SLACK = 0.08, 1.6
_WORTH_A_WINDOW = 1.4  # the gain expected of a new metric or centring
_LATE_SPACING = 16  # from here on, imperfect tuning is not worth another window
_SUSPECT_SPACING = 8  # from here on, slowness may come from a wrong gradient
_SPLIT_SPACING = 40  # groups that stay apart through a window this slow are separate modes
_FAIR_ACCEPTANCE = (0.4, 0.99)  # outside this the step size adapts even in a judged window
_GROWTH, _FAST_GROWTH = 1.5, 2.0  # of the spacing, from one judged window to the next
_LAST_REPEATED = len(OPENING_SPACINGS) + 4  # the number of a window
_UNMIXED_STEPS_PER_SAMPLE = 32
_PANEL_CHAINS, _PANEL_ELEMENTS = 256, 2**20


class Length(NamedTuple):
    """What the user has asked for."""

    steps: int | None  # warmup_steps
    least_iterations: int  # a warm-up that settles early goes on to this
    draws: int  # of each chain, about
    ess: float  # of all of them, about


class Warmup:
    def __init__(
        self,
        engine: Engine,
        hierarchy: Hierarchy | None,
        ranks: Ranks,
        seed: int,
        length: Length,
        name: Callable[[int], str],
    ) -> None:
        """``name`` labels a coordinate."""
        self.engine, self.settings, self.hierarchy = engine, engine.settings, hierarchy
        self.ranks, self.seed, self.length, self.name = ranks, seed, length, name
        self.repairs = Repairs(engine, ranks)
        self._reviewer = Reviewer(engine, hierarchy, ranks)

    def begin(self, position: Tensor, ids: Tensor) -> WarmupState:
        """``position`` is in the model's own coordinates."""
        settings, dim, budget = self.settings, position.shape[1], self._budget()
        tuning = Tuning(
            settings.step_size or 0.5 * dim**-0.25,
            settings.damping or (0.5 if budget else 0.08),
            settings.max_proposals or 3,
            settings.fixed_metric(position) or Metric(position.new_ones(dim)),
            settings.steps_per_sample or 1,
            settings.fixed_centring(position) if self.hierarchy else None,
        )
        density, passes = self.engine.density_under(tuning), 0
        if self.hierarchy:
            position = self.hierarchy.moved(position, None, tuning.centring)
        if budget:
            position, passes = descend(density, position, budget // 2)
        if budget and settings.fixed_metric(position) is None:
            panel = position[: self._panel_size(dim)]
            wide, steep = self.ranks.rows(panel), self.ranks.rows(density(panel)[1])
            scale = self.ranks.first(lambda: diagonal_scale(wide, steep, wide.new_ones(dim)))
            tuning = tuning._replace(metric=Metric(scale).to(position))
        counters = noise.streams(self.seed, noise.Purpose.MOMENTUM, ids)
        none = torch.zeros_like(ids)
        return WarmupState(
            chains=start_chains(density, position, tuning.metric, counters, ids),
            tuning=tuning,
            window=Window(0, OPENING_SPACINGS[0]) if budget else None,
            rounds=0,
            iterations=max(self.ranks.each(passes)),
            budget=budget,
            gradients=none + passes + 1,
            restarts=none,
            origin=position,
            learning=self.hierarchy is not None and settings.learns_centring(self.length.steps),
        )

    def _budget(self) -> int:
        steps, rowwise = self.length.steps, self.engine.density.rowwise
        if steps is None:
            return CAP_ROWWISE if rowwise else CAP
        # Chain by chain, every helper costs a run of the model, so a short warm-up stays short.
        return steps * min(max(1, steps // 10) if rowwise else steps, _LONGEST_STEP)

    def step(
        self, state: WarmupState, report: Callable[[float], None] | None = None
    ) -> WarmupState:
        state = self._round(state, report)
        window = state.window
        assert window is not None
        if window.number == CLOSING:
            return state._replace(window=None) if len(window.snapshots) == window.rounds else state
        if len(window.snapshots) == window.rounds:
            return self._close(state, window)
        if not window.judged and state.iterations >= state.budget:
            return self._give_up(state, "it ended before the step size and metric were tuned")
        return state

    def _round(self, state: WarmupState, report: Callable[[float], None] | None) -> WarmupState:
        window, tuning = state.window, state.tuning
        assert window is not None
        counters = noise.streams(self.seed, noise.Purpose.WARMUP, state.chains.ids, state.rounds)
        chains, counts, _, _ = self.engine.advance(
            state.chains, tuning, counters, window.spacing, 0, state.iterations, report
        )
        failures = counts.divergences + counts.nonfinite
        columns = [counts.iterations[:, None], failures[:, None], counts.accepted]
        totals = self.ranks.sum(torch.cat(columns, 1).sum(0))
        acceptance = float(totals[2] / totals[0])
        fair = _FAIR_ACCEPTANCE[0] <= acceptance <= _FAIR_ACCEPTANCE[1]
        adapting = window.number != CLOSING and not (window.judged and fair)
        if self.settings.step_size is None and adapting:
            tuning = tuning._replace(step_size=next_step_size(tuning.step_size, acceptance))

        return state._replace(
            chains=chains,
            tuning=tuning,
            window=observe(window, chains, totals, self._panel_size(chains.position.shape[1])),
            rounds=state.rounds + 1,
            iterations=state.iterations + window.spacing,
            gradients=state.gradients + counts.gradients,
        )

    def _close(self, state: WarmupState, window: Window) -> WarmupState:
        """Review a finished window, then end the warm-up or retune for the next."""
        totals = window.totals
        assert totals is not None
        verdict = self._reviewer.review(state.tuning, window, state.learning)
        if verdict.runaway is not None:
            return state._replace(window=None, problems=(runaway(self.name(verdict.runaway)),))
        failed = window.judged and bool(totals[1] > 0)
        stages = next_max_proposals(self.settings, state.tuning.max_proposals, totals[2:], failed)
        state = state._replace(gradients=state.gradients + verdict.gradients)
        state, mended = self.repairs.apply(
            state, window, self._panel_size(len(verdict.tuning.metric.scale))
        )
        retuned = verdict.tuning._replace(max_proposals=stages)
        if verdict.mixing is None:
            number = window.number + 1
            return self._continue(state, retuned, Window(number, (*OPENING_SPACINGS, 1)[number]))

        lag, acceptance = verdict.mixing.lag, float(totals[2] / totals[0])
        estimate = math.ceil(min(lag, window.rounds) * window.spacing)
        thinning = self.settings.steps_per_sample or estimate
        frozen = state.tuning._replace(max_proposals=stages, steps_per_sample=thinning)
        state = state._replace(
            tuning=frozen, memory=max(lag, 1) * window.spacing if lag < math.inf else 0
        )
        state = self._judge(state, window, verdict, acceptance, mended)
        if state.window is not window:
            return state

        if self.settings.step_size is None:
            retuned = retuned._replace(step_size=next_step_size(frozen.step_size, acceptance))
        growth = _FAST_GROWTH if lag > _LAST_CHANCE_LAG else _GROWTH
        if (mended or lag <= _SETTLED_LAG / 2) and window.number < _LAST_REPEATED:
            growth = 1  # The window's length was not at fault.
        spacing = math.ceil(window.spacing * growth)
        # A window that would leave too little for another takes all that is left.
        room = (state.budget - state.iterations) // window.rounds
        following = Window(window.number + 1, room if room < 2.2 * spacing else spacing)
        return self._continue(state, retuned._replace(steps_per_sample=thinning), following)

    def _judge(
        self, state: WarmupState, window: Window, verdict: Review, acceptance: float, mended: bool
    ) -> WarmupState:
        """The state still has ``window`` if tuning is to go on."""
        assert verdict.mixing is not None
        lag, steady = verdict.mixing.lag, verdict.mixing.drift < _STEADY_DRIFT and not mended
        tuned = (
            self.settings.step_size is not None
            or abs(acceptance - TARGET_ACCEPTANCE) < _ACCEPTANCE_SLACK
        )
        # Chains that lagged in the last window made the posterior look wide, and the damping low.
        tuned = tuned and verdict.tuning.damping < _DAMPING_SLACK * state.tuning.damping
        tuned = (tuned and verdict.gain < _WORTH_A_WINDOW) or window.spacing > _LATE_SPACING
        settled = steady and tuned and lag <= _SETTLED_LAG

        def is_last() -> bool:
            return state.budget - state.iterations < window.rounds * window.spacing

        if settled or window.spacing >= _SUSPECT_SPACING or is_last():
            state = self._check_consistency(state)
        if settled or (is_last() and steady and lag <= _LAST_CHANCE_LAG):
            owed = -(-self._owed(state, window) // OPENING_ROUNDS)
            return state._replace(window=Window(CLOSING, owed) if owed > 0 else None)
        if verdict.split is not None and (window.spacing >= _SPLIT_SPACING or is_last()):
            return self._end_unmixed(state, separate_modes(self.name(verdict.split)))
        if not is_last():
            return state
        if lag > _LAST_CHANCE_LAG:
            slowest = self.name(verdict.mixing.slowest)
            return self._give_up(state, f"{slowest} still remembers where it started")
        return self._give_up(state, "the chains are still drifting", keep_thinning=True)

    def _owed(self, state: WarmupState, window: Window) -> int:
        """Iterations to go on for, so that the bias left is small beside the run's error bars."""
        assert window.totals is not None
        length, totals = self.length, window.totals
        neck = necks.Neck.of(totals[2:], float(totals[0]), self.settings.reduction_factor)
        # The neck goes on filling while the draws are taken.
        done = state.iterations + length.draws * state.tuning.steps_per_sample / 2
        enough, least = (
            state.memory * neck.times_until(errors / math.sqrt(length.ess)) - done
            for errors in (necks.TOLERATED, necks.ALARMING)
        )
        left = state.budget - state.iterations
        for_the_neck = min(enough, left) if least <= left else 0  # Otherwise the run will warn.
        return max(length.least_iterations - state.iterations, math.ceil(for_the_neck))

    def _check_consistency(self, state: WarmupState) -> WarmupState:
        density = self.engine.density_under(state.tuning)
        found = self.ranks.first(
            lambda: inconsistency(density, state.chains, state.tuning.metric, 0.5)
        )
        if found is None:
            return state._replace(problems=())
        budget = min(state.budget, max(_CAP_IF_INCONSISTENT, state.iterations))
        return state._replace(problems=(found,), budget=budget)

    def _continue(self, state: WarmupState, tuning: Tuning, window: Window) -> WarmupState:
        chains = state.chains
        if self.hierarchy and tuning.centring is not state.tuning.centring:
            moved = self.hierarchy.moved(chains.position, state.tuning.centring, tuning.centring)
            # A scale so extreme that it overflows has no place in the new coordinates.
            placed = moved.isfinite().all(-1, keepdim=True)
            chains = chains._replace(position=torch.where(placed, moved, moved.nanmedian(0).values))
        return state._replace(
            chains=chains.evaluated(self.engine.density_under(tuning), tuning.metric),
            tuning=tuning,
            window=window,
            gradients=state.gradients + 1,
            origin=chains.position,
        )

    def _give_up(self, state: WarmupState, reason: str, keep_thinning: bool = False) -> WarmupState:
        steps = max(200, 4 * math.ceil(state.budget / _LONGEST_STEP))
        advice = f"Try warmup_steps={steps}"
        if state.budget < CAP_ROWWISE and self.length.steps is not None:
            advice = "Leave warmup_steps unset in torch_drghmc's own driver, or raise it to 1000"
        problem = (
            f"The warm-up did not settle in {state.iterations} iterations: {reason}. {advice}. "
            "If that does not help, check that the posterior is proper, or reparameterize."
        )
        if keep_thinning:
            return state._replace(window=None, problems=(*state.problems, problem))
        return self._end_unmixed(state, problem)

    def _end_unmixed(self, state: WarmupState, problem: str) -> WarmupState:
        """No affordable spacing would make the draws independent, so do not spend long on them."""
        thinning = self.settings.steps_per_sample or min(
            state.tuning.steps_per_sample, _UNMIXED_STEPS_PER_SAMPLE
        )
        tuning = state.tuning._replace(steps_per_sample=thinning)
        return state._replace(window=None, tuning=tuning, problems=(*state.problems, problem))

    def _panel_size(self, dim: int) -> int:
        """How many of this rank's chains are in the panel."""
        return -(-max(32, min(_PANEL_CHAINS, _PANEL_ELEMENTS // dim)) // self.ranks.size)

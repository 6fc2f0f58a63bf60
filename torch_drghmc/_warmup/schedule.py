"""The warm-up as a state machine. Each step is one round: a few iterations and a snapshot.

Rounds make up windows. The opening windows find the scale of things. Each later one runs on
frozen tuning and is judged, and the first that passes ends the warm-up with that tuning.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._engine import cost
from .._engine.chains import Tuning, start_chains
from .._engine.engine import Engine
from .._kernel import noise
from .._kernel.metric import Metric
from .._ranks import Ranks
from .._warnings import runaway, separate_modes
from .consistency import inconsistency
from .descent import descend
from .metric import diagonal_scale
from .review import TARGET_ACCEPTANCE, Panel, Review, next_max_proposals, next_step_size, review
from .state import CLOSING, OPENING_ROUNDS, OPENING_SPACINGS, WarmupState, Window, observe
from .stragglers import restart_stragglers

# In iterations. Chain by chain, an iteration is a thousand times dearer.
CAP, CAP_ROWWISE = 64_000, 8_000
_CAP_IF_INCONSISTENT = 2_000
_LONGEST_STEP = 64

_SETTLED_LAG, _LAST_CHANCE_LAG = 4, 8  # in rounds
_SPLIT_SPACING = 40  # groups that stay apart through a window this slow are separate modes
_UNMIXED_STEPS_PER_SAMPLE = 32
_PANEL_CHAINS, _PANEL_ELEMENTS = 256, 2**20


class Warmup:
    def __init__(
        self,
        engine: Engine,
        ranks: Ranks,
        seed: int,
        steps: int | None,
        name: Callable[[int], str],
        least_iterations: int,
    ) -> None:
        """``name`` labels a coordinate."""
        self.engine, self.density, self.settings = engine, engine.density, engine.settings
        self.ranks, self.seed, self.steps = ranks, seed, steps
        self.name = name
        self.least_iterations = least_iterations

    def begin(self, position: Tensor, ids: Tensor) -> WarmupState:
        settings, dim = self.settings, position.shape[1]
        budget = CAP_ROWWISE if self.density.rowwise else CAP
        if self.steps is not None:
            budget = self.steps * min(self.steps, _LONGEST_STEP)
        metric, passes = settings.fixed_metric(position), 0
        if budget:
            position, passes = descend(self.density, position, budget // 2)
        if metric is None:
            metric = Metric(position.new_ones(dim))
            if budget:
                size = self._panel_size(dim)
                rows = [
                    self.ranks.rows(p) for p in (position[:size], self.density(position[:size])[1])
                ]
                scale = self.ranks.first(
                    lambda: diagonal_scale(rows[0], rows[1], rows[0].new_ones(dim))
                )
                metric = Metric(scale).to(position)
        tuning = Tuning(
            settings.step_size or 0.5 * dim**-0.25,
            settings.damping or (0.5 if budget else 0.08),
            settings.max_proposals or 3,
            metric,
            settings.steps_per_sample or 1,
        )
        counters = noise.streams(self.seed, noise.Purpose.MOMENTUM, ids)
        chains = start_chains(self.density, position, metric, counters, ids)
        window = Window(0, OPENING_SPACINGS[0]) if budget else None
        spent, none = max(self.ranks.each(passes)), torch.zeros_like(ids)
        return WarmupState(chains, tuning, window, 0, spent, budget, none + passes + 1, none)

    def step(self, state: WarmupState) -> WarmupState:
        state = self._round(state)
        window = state.window
        assert window is not None
        if window.number == CLOSING:
            return state._replace(window=None) if len(window.snapshots) == window.rounds else state
        if len(window.snapshots) == window.rounds:
            return self._close(state, window)
        if not window.judged and state.iterations >= state.budget:
            return self._give_up(state, "it ended before the step size and metric were tuned")
        return state

    def _round(self, state: WarmupState) -> WarmupState:
        window, tuning, engine = state.window, state.tuning, self.engine
        assert window is not None
        counters = noise.streams(self.seed, noise.Purpose.WARMUP, state.chains.ids, state.rounds)
        chains, counts, _, _ = engine.advance(
            state.chains, tuning, counters, window.spacing, outlook=state.iterations
        )

        failures = counts.divergences + counts.nonfinite
        columns = [counts.iterations[:, None], failures[:, None], counts.accepted]
        totals = self.ranks.sum(torch.cat(columns, 1).sum(0))
        acceptance = float(totals[2] / totals[0])
        adapting = window.number != CLOSING and (not window.judged or acceptance < 0.4)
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
        verdict = self._review(state, window)
        if verdict.runaway is not None:
            return state._replace(window=None, problems=(runaway(self.name(verdict.runaway)),))
        failed = window.judged and bool(totals[1] > 0)
        stages = next_max_proposals(self.settings, state.tuning.max_proposals, totals[2:], failed)
        state, restarted = self._restart(state, window)
        metric = verdict.tuning.metric.to(state.chains.position)
        retuned = verdict.tuning._replace(max_proposals=stages, metric=metric)
        if verdict.mixing is None:
            number = window.number + 1
            return self._continue(state, retuned, Window(number, (*OPENING_SPACINGS, 1)[number]))

        lag, acceptance = verdict.mixing.lag, float(totals[2] / totals[0])
        estimate = math.ceil(min(lag, window.rounds) * window.spacing)
        thinning = self.settings.steps_per_sample or estimate
        frozen = state.tuning._replace(max_proposals=stages, steps_per_sample=thinning)
        state = self._judge(state._replace(tuning=frozen), window, verdict, acceptance, restarted)
        if state.window is not window:
            return state

        if self.settings.step_size is None:
            retuned = retuned._replace(step_size=next_step_size(frozen.step_size, acceptance))
        spacing = math.ceil(window.spacing * (2.0 if lag > 2 * _SETTLED_LAG else 1.5))
        # The last window takes all that is left.
        room = (state.budget - state.iterations) // window.rounds
        following = Window(window.number + 1, room if room < 2.2 * spacing else spacing)
        return self._continue(state, retuned._replace(steps_per_sample=thinning), following)

    def _judge(
        self,
        state: WarmupState,
        window: Window,
        verdict: Review,
        acceptance: float,
        restarted: bool,
    ) -> WarmupState:
        """The state still has ``window`` if tuning is to go on."""
        assert verdict.mixing is not None
        lag, steady = verdict.mixing.lag, verdict.mixing.drift < 0.05 and not restarted
        tuned = self.settings.step_size is not None or abs(acceptance - TARGET_ACCEPTANCE) < 0.08
        # Late in a warm-up, an imperfect tuning is not worth another window.
        tuned = (tuned and verdict.gain < 1.4) or window.spacing > 16
        settled = steady and tuned and lag <= _SETTLED_LAG

        def is_last() -> bool:
            return state.budget - state.iterations < window.rounds * window.spacing

        if settled or window.spacing >= 8 or is_last():
            state = self._check_consistency(state)
        if settled or (is_last() and steady and lag <= _LAST_CHANCE_LAG):
            owed = -(-(self.least_iterations - state.iterations) // OPENING_ROUNDS)
            return state._replace(window=Window(CLOSING, owed) if owed > 0 else None)
        if verdict.split is not None and (window.spacing >= _SPLIT_SPACING or is_last()):
            return self._end_unmixed(state, separate_modes(self.name(verdict.split)))
        if not is_last():
            return state
        if lag > _LAST_CHANCE_LAG:
            slowest = self.name(verdict.mixing.slowest)
            return self._give_up(state, f"{slowest} still remembers where it started")
        return self._give_up(state, "the chains are still drifting", keep_thinning=True)

    def _review(self, state: WarmupState, window: Window) -> Review:
        parts = zip(*window.snapshots, strict=True)
        panel = Panel(*(self.ranks.rows(torch.stack(part, 1)) for part in parts))
        on_host = state.tuning.metric.to(torch.empty(0, dtype=torch.float64, device="cpu"))

        def seconds(metric: Metric) -> float:
            return cost.chain_seconds(self.density, metric)

        tuning = state.tuning._replace(metric=on_host)
        return self.ranks.first(
            lambda: review(panel, tuning, self.settings, seconds, window.judged)
        )

    def _restart(self, state: WarmupState, window: Window) -> tuple[WarmupState, bool]:
        # In the first windows a chain may only be behind on its way to a mode of its own.
        if window.number < 3:
            return state, False
        assert window.log_prob is not None and window.squared_force is not None
        chains = state.chains
        position, moved = restart_stragglers(
            chains.position,
            window.log_prob / window.rounds,
            window.squared_force / window.rounds,
            self._panel_size(chains.position.shape[1]),
            self.ranks,
        )
        if not self.ranks.sum(moved.sum()):
            return state, False
        chains = chains._replace(position=position).evaluated(self.density, state.tuning.metric)
        restarts, gradients = state.restarts + moved, state.gradients + 1
        return state._replace(chains=chains, restarts=restarts, gradients=gradients), True

    def _check_consistency(self, state: WarmupState) -> WarmupState:
        found = self.ranks.first(
            lambda: inconsistency(self.density, state.chains, state.tuning.metric, 0.5)
        )
        if found is None:
            return state._replace(problems=())
        budget = min(state.budget, max(_CAP_IF_INCONSISTENT, state.iterations))
        return state._replace(problems=(found,), budget=budget)

    def _continue(self, state: WarmupState, tuning: Tuning, window: Window) -> WarmupState:
        chains = state.chains.evaluated(self.density, tuning.metric)
        return state._replace(
            chains=chains, tuning=tuning, window=window, gradients=state.gradients + 1
        )

    def _give_up(self, state: WarmupState, reason: str, keep_thinning: bool = False) -> WarmupState:
        steps = max(200, 4 * math.ceil(state.budget / _LONGEST_STEP))
        advice = f"Try warmup_steps={steps}"
        if state.budget < CAP_ROWWISE and self.steps is not None:
            advice = "Leave warmup_steps unset in torch_drghmc's own driver, or raise it to 1000"
        problem = (
            f"The warm-up did not settle in {state.iterations} iterations: {reason}. {advice}. "
            "If that does not help, check that the posterior is proper, or reparameterize "
            "(non-center a hierarchy)."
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

"""The warm-up, as steps from one state to the next. A round is a few iterations and a snapshot of
the chains, a step is one round or several, and rounds make up windows.

1. The descent brings the chains to the typical set.
2. The opening windows find the scale of things. Once they have, all but the last are skipped.
3. Each later window runs on frozen tuning, and is judged. The first that passes, and survives a
   challenge, ends the warm-up with that tuning.
4. Closing windows give a thin neck the time to fill.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._base.alerts import LOG
from .._base.ranks import Ranks
from .._engine.chains import Tuning, start_chains
from .._engine.engine import Engine
from .._health.arithmetic import as_problem
from .._health.mixing import Mixing, measure_mixing
from .._health.problems import present
from .._health.smoothness import Cause, find_flaw, lacks_gradient
from .._kernel import noise
from .._kernel.metric import Metric
from .._modes import hops
from .._start.descent import descend
from .._target import Target
from . import judging, precision
from .exploring import Explorer
from .judging import Shortfall
from .pacing import Length, Pace, after_new_moves, is_last, next_judged
from .repairs import FIRST_REPAIRED, Repairs
from .restarting import Repair
from .review import Review, next_max_proposals, next_step_size, review
from .stopping import MASS_ELSEWHERE, Ending, Stopper
from .windows import CLOSING, OPENING_SPACINGS, WarmupState, Window, observe

_CAP_IF_FLAWED = 2_000  # iterations. No length of warm-up mends rounding or a wrong gradient.
_NORMAL_STEP = 1.1  # for a normal density in one dimension, under its own metric
_SUSPECT_SPACING = 8  # from here on, slowness may come from a flaw in the density
_UNMIXED_STEPS_PER_SAMPLE = 32
_SEARCHES_WITH_HOPS = 4  # before the one that ends the warm-up


class Warmup:
    def __init__(
        self, target: Target, engine: Engine, ranks: Ranks, seed: int, length: Length
    ) -> None:
        self.target, self.engine, self.settings = target, engine, engine.settings
        self.ranks, self.seed, self.length = ranks, seed, length
        self._explorer, self._name = Explorer(target, engine, ranks, seed), target.coordinates.label
        self.repairs = Repairs(target, engine, ranks, self._explorer)
        self._pace, self._stopper = (
            Pace(engine, ranks, length),
            Stopper(target, engine, ranks, length.steps),
        )
        self._tunes_metric = (
            isinstance(self.settings.metric, str) and self.settings.metric != "identity"
        )

    # 1. The descent

    def begin(self, position: Tensor, ids: Tensor) -> WarmupState:
        """``position`` is in the model's own coordinates."""
        settings, ranks, dim, budget = (
            self.settings,
            self.ranks,
            position.shape[1],
            self._pace.budget(),
        )
        tuning = Tuning(
            self._first_step_size(dim),
            settings.damping or (0.5 if budget else 0.08),
            settings.max_proposals or 3,
            settings.fixed_metric(position) or Metric(position.new_ones(dim)),
            settings.steps_per_sample or 1,
            settings.fixed_centring(position) if self.target.hierarchy else None,
        )
        density, passes, none = self.engine.density_under(tuning), 0, torch.zeros_like(ids)
        restarted = none
        position = self.target.in_sampler_coordinates(position, tuning)
        # A few wild starts may overflow in any model, so those do not call for guards.
        tried = position[: 2 if density.rowwise else 64]
        lacking = float(lacks_gradient(density, tried).float().mean())
        if guarded := ranks.any(lacking > (0.25 if budget else 0)):
            density.guard_gradients()
        if budget:
            position, width, restarted, passes = descend(
                self.target, density, tuning, position, ids, self.seed, budget // 2, ranks
            )
            if self._tunes_metric:
                tuning = tuning._replace(metric=Metric(width))
            LOG.info("Descent: %d gradients for each chain.", passes)
        counters = noise.streams(self.seed, noise.Purpose.MOMENTUM, ids)
        return WarmupState(
            chains=start_chains(density, position, tuning.metric, counters, ids),
            tuning=tuning,
            window=self._pace.opening(0, position) if budget else None,
            rounds=0,
            iterations=min(max(ranks.each(passes)), budget // 2),
            budget=budget,
            gradients=none + passes + 1,
            restarts=none + restarted,
            origin=position,
            learning=bool(self.target.hierarchy) and settings.learns_centring(self.length.steps),
            guarded=guarded,
        )

    def _first_step_size(self, dim: int) -> float:
        return self.settings.step_size or 0.5 * dim**-0.25

    def _tunes_step(self, state: WarmupState) -> bool:
        """Among modes, the acceptance rate would tune the step to the narrowest."""
        return self.settings.step_size is None and not (
            state.modes and not state.redraws and self._tunes_metric
        )

    # Rounds and windows

    def step(
        self, state: WarmupState, report: Callable[[float], None] | None = None
    ) -> WarmupState:
        state = self._round(state, report)
        window = state.window
        assert window is not None
        if window.number == CLOSING:
            return state._replace(window=None) if window.is_over else state
        if window.is_over:
            return self._close(state, window)
        if not window.judged and state.iterations >= state.budget:
            reason = "it ended before the step size and metric were tuned"
            return self._end(state, window, self._stopper.unsettled(state, None, reason))
        return state

    def _round(self, state: WarmupState, report: Callable[[float], None] | None) -> WarmupState:
        window, tuning = state.window, state.tuning
        assert window is not None
        counters = noise.streams(self.seed, noise.Purpose.WARMUP, state.chains.ids, state.rounds)
        rounds = self._pace.rounds_at_once(state, window)
        chains, counts, path, statistics, forces = hops.advance(
            self.engine, state.hopper(self.target, self.engine),
            state.chains, tuning, counters, window.spacing, rounds * (rounds > 1), state.iterations,
            report, with_forces=True,
        )  # fmt: skip
        snapshots = chains.position[:, None], chains.force[:, None], chains.log_prob[:, None]
        if rounds > 1:
            if forces is None:  # The native engine has refused the tick.
                gradient = self.engine.density_under(tuning)(path.flatten(0, 1))[1]
                forces = tuning.metric.force(gradient).view_as(path)
            snapshots = path, forces, statistics[..., 0]
        failures = counts.divergences + counts.nonfinite
        columns = [counts.iterations[:, None], failures[:, None], counts.accepted]
        totals = self.ranks.sum(torch.cat(columns, 1).sum(0))
        if self._tunes_step(state) and window.number != CLOSING and not window.judged:
            acceptance = float(totals[2] / totals[0])
            tuning = tuning._replace(step_size=next_step_size(tuning.step_size, acceptance))
        return state._replace(
            chains=chains,
            tuning=tuning,
            window=observe(window, *snapshots, totals, self.ranks),
            rounds=state.rounds + rounds,
            iterations=state.iterations + rounds * window.spacing,
            gradients=state.gradients + counts.gradients,
        )

    def _close(self, state: WarmupState, window: Window) -> WarmupState:
        panel = window.panel(state.tuning, self.ranks)
        if (index := judging.endless_coordinate(panel)) is not None:
            return self._end(state, window, self._stopper.runaway(index))
        repair = self.repairs.apply(state, window, panel)
        if repair.reopens:
            return self._reopen(repair, window)
        state, hierarchy = repair.state, self.target.hierarchy
        found = self.ranks.first(lambda: review(self.engine, hierarchy, state, repair.panel))
        stages = next_max_proposals(self.settings, state, window)
        state = state._replace(
            tuning=state.tuning._replace(max_proposals=stages),
            gradients=state.gradients + found.gradients // len(panel.position),
        )
        if window.judged:
            return self._judge(repair._replace(state=state), window, found)
        # 2. The opening
        number = window.number + 1
        if (
            window.number
            and not repair.what
            and repair.panel.basin is None
            and judging.is_tuned(window, found, state.tuning.damping)
        ):
            number = max(number, len(OPENING_SPACINGS) - 1)
        following = self._pace.opening(number, state.origin)
        self._log(state, window, repair.what or "opening")
        return self._continue(state, following, found)

    # 3. Judged windows

    def _judge(self, repair: Repair, window: Window, found: Review) -> WarmupState:
        state, panel, spoiled, _ = repair
        if (index := judging.widening_coordinate(panel, found)) is not None:
            return self._end(state, window, self._stopper.runaway(index))
        mixing = self.ranks.first(lambda: measure_mixing(panel.series()))
        state = self._with_mixing(state, window, mixing)
        short = judging.shortfall(window, mixing, found, self._tunes_step(state))
        if state.redraws and short in (Shortfall.STEP_SIZE, Shortfall.METRIC):
            short = None  # Redraws take most of the time, so finer tuning would save little.
        short = Shortfall.REPAIRED if spoiled else short
        is_first = window.number == len(OPENING_SPACINGS)
        if not short or is_first or window.spacing >= _SUSPECT_SPACING or is_last(state, window):
            state, spoiled = self._look_for_flaws(state, spoiled)
            short = Shortfall.REPAIRED if spoiled else short
        ending = self._stopper.after_judging(state, window, panel, mixing, short)

        # One mode can lead to the next, as the patterns of a sparse prior do.
        most = _SEARCHES_WITH_HOPS if state.hops else 3 if short is Shortfall.MEMORY else 1
        searches = bool(ending) or (not spoiled and (is_first or state.challenges < most))
        if searches or (panel.basin is not None and not spoiled):
            known = len(state.problems)
            repair = self._explorer.explore(
                Repair(state, panel), searches, not is_last(state, window)
            )
            if repair.reopens:
                return self._reopen(repair, window)
            before, state, spoiled = state, repair.state, repair.what or spoiled
            if len(state.problems) > known:
                return self._end(state, window, MASS_ELSEWHERE)
            if ending and not repair.what:
                return self._end(state, window, ending)
            if repair.what:  # The window says nothing of how fast the chains now mix.
                found = self.ranks.first(
                    lambda: review(self.engine, self.target.hierarchy, state, repair.panel)
                )
                self._log(state, window, repair.what)
                state = self._continue(state, after_new_moves(state, window), found)
                return self._freed(state) if state.whole_blocks > before.whole_blocks else state
        self._log(state, window, spoiled or (short or Shortfall.REPAIRED).value)
        return self._continue(state, next_judged(state, window, mixing, found), found)

    def _freed(self, state: WarmupState) -> WarmupState:
        """The step size no longer has to suit a block that is now redrawn."""
        usual = self._first_step_size(state.origin.shape[1])
        step_size = max(state.tuning.step_size, usual * self._tunes_metric)
        return state._replace(tuning=state.tuning._replace(step_size=step_size))

    def _with_mixing(self, state: WarmupState, window: Window, mixing: Mixing) -> WarmupState:
        lag = mixing.lag
        spacing = self.settings.steps_per_sample or math.ceil(
            min(lag, window.rounds) * window.spacing * self.length.thinning
        )
        return state._replace(
            tuning=state.tuning._replace(steps_per_sample=spacing),
            memory=max(lag, 1) * window.spacing if lag < math.inf else 0,
            slowest=mixing.slowest,
        )

    def _look_for_flaws(
        self, state: WarmupState, spoiled: str | None
    ) -> tuple[WarmupState, str | None]:
        """Also what was repaired, by this or before it."""
        if spoiled or state.discontinuous:
            return state, spoiled
        density = self.engine.density_under(state.tuning)
        flaw = self.ranks.first(lambda: find_flaw(density, state.chains, state.tuning.metric))
        if flaw is None:  # An earlier one lay on the chains' way, and not where they are now.
            return state._replace(problems=(), budget=self._pace.budget()), None
        if flaw.cause is Cause.ROUNDING:
            return precision.in_float64(state), "switched to float64"
        problems = present(as_problem(flaw, self._name(flaw.coordinate)))
        if flaw.cause is Cause.JUMP:
            state = state._replace(discontinuous=True, problems=problems)
            return state, "found a jump in the density"
        budget = min(state.budget, max(_CAP_IF_FLAWED, state.iterations))
        return state._replace(problems=problems, budget=budget), None

    # From one window to the next

    def _continue(self, state: WarmupState, window: Window, found: Review | None) -> WarmupState:
        chains, tuning, hierarchy = state.chains, state.tuning, self.target.hierarchy
        assert state.window is not None
        if found is not None:
            metric = found.tuning.metric.to(chains.position)
            tuning = tuning._replace(metric=metric, damping=found.tuning.damping)
        if found is not None and state.window.judged and self._tunes_step(state):
            tuning = tuning._replace(
                step_size=next_step_size(tuning.step_size, state.window.acceptance)
            )
        if self.settings.step_size is None and not self._tunes_step(state):
            tuning = tuning._replace(step_size=_NORMAL_STEP * chains.position.shape[1] ** -0.25)
        if found is not None and found.tuning.centring and hierarchy and state.learning:
            tuning = tuning._replace(centring=found.tuning.centring.to(chains.position))
            moved = hierarchy.moved(chains.position, state.tuning.centring, tuning.centring)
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

    def _reopen(self, repair: Repair, window: Window) -> WarmupState:
        state = repair.state
        self._log(state, window, f"{repair.what}, so the opening begins again")
        step_size, damping = self._first_step_size(state.origin.shape[1]), self.settings.damping
        tuning = state.tuning._replace(step_size=step_size, damping=damping or 0.5)
        following = self._pace.opening(FIRST_REPAIRED + 1, state.origin)
        return self._continue(state._replace(tuning=tuning, memory=0), following, None)

    # 4. The end, and closing windows

    def _end(self, state: WarmupState, window: Window, ending: Ending) -> WarmupState:
        if ending.mixing is not None:
            state = state._replace(tuning=self._with_mixing(state, window, ending.mixing).tuning)
            state = state._replace(slowest=None)
        self._log(state, window, f"{ending.reason}, so the warm-up ends")
        problems, tuning = state.problems, state.tuning
        if ending.is_mixed:  # The jumps in the density did no harm.
            problems = tuple(p for p in problems if p.kind != "jump in the density")
        else:
            spacing = min(tuning.steps_per_sample, _UNMIXED_STEPS_PER_SAMPLE)
            tuning = tuning._replace(steps_per_sample=self.settings.steps_per_sample or spacing)
        problems += present(ending.problem)
        return state._replace(
            chains=state.chains.evaluated(self.engine.density_under(tuning), tuning.metric),
            tuning=tuning,
            window=None if problems else self._pace.closing(state, window),
            problems=problems,
        )

    def _log(self, state: WarmupState, window: Window, outcome: str) -> None:
        slowest = ""
        if window.judged and state.slowest is not None:
            memory = f"{state.memory:.3g} iterations" if state.memory else "over half the window"
            slowest = f", {self._name(state.slowest)} forgets in {memory}"
        LOG.info(
            "Window %d, to iteration %d: step size %.2g, %s metric, accepted %.0f%%%s; %s.",
            window.number, state.iterations, state.tuning.step_size, state.tuning.metric.kind,
            100 * window.acceptance, slowest, outcome,
        )  # fmt: skip

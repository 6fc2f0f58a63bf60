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
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.alerts import LOG
from .._base.ranks import Ranks
from .._base.statistics import separated, stirs
from .._engine import cost
from .._engine.chains import Tuning, start_chains
from .._engine.engine import Engine, runs_natively
from .._fitting.panel import Panel
from .._health import endings, necks
from .._health.arithmetic import as_problem
from .._health.mixing import Mixing, measure_mixing
from .._health.problems import Problem, present
from .._health.smoothness import Cause, find_flaw
from .._kernel import noise
from .._kernel.metric import Metric
from .._modes import jumps
from .._start.descent import descend
from .._target import Target
from . import judging, precision
from .judging import LAST_CHANCE_LAG, SETTLED_LAG, STEADY_DRIFT, Shortfall
from .repairs import FIRST_REPAIRED, Repair, Repairs
from .review import Review, next_max_proposals, next_step_size, review
from .windows import CLOSING, OPENING_ROUNDS, OPENING_SPACINGS, WarmupState, Window, observe

# In iterations. Chain by chain, an iteration is a thousand times dearer.
_CAP, _CAP_ROWWISE = 64_000, 8_000
_CAP_IF_FLAWED = 2_000  # No length of warm-up mends rounding or a wrong gradient.
_GROWTH, _FAST_GROWTH = 1.5, 2.0  # of the spacing, from one judged window to the next
_NORMAL_STEP = 1.1  # for a normal density in one dimension, under its own metric
_SUSPECT_SPACING = 8  # from here on, slowness may come from a flaw in the density
_SPLIT_SPACING = 40  # groups that stay apart through a window this slow will not meet
_UNMIXED_STEPS_PER_SAMPLE = 32
_MOST_STRETCHED, _ROOMY_BUDGET = 4, 1000  # times an opening, and iterations for each such time


class Length(NamedTuple):
    """What the user has asked for."""

    steps: int | None  # warmup_steps
    least_iterations: int  # a warm-up that settles early goes on to this
    draws: int  # of each chain, about
    ess: float  # of all of them, about


class Ending(NamedTuple):
    reason: str  # for the log
    problem: Problem | None = None
    is_mixed: bool = True  # whether some affordable spacing makes the draws independent


class Warmup:
    def __init__(
        self, target: Target, engine: Engine, ranks: Ranks, seed: int, length: Length
    ) -> None:
        self.target, self.engine, self.settings = target, engine, engine.settings
        self.ranks, self.seed, self.length = ranks, seed, length
        self.repairs, self._name = Repairs(target, engine, ranks, seed), target.coordinates.label
        self._all_chains = 0
        self._tunes_metric = (
            isinstance(self.settings.metric, str) and self.settings.metric != "identity"
        )

    # 1. The descent

    def begin(self, position: Tensor, ids: Tensor) -> WarmupState:
        """``position`` is in the model's own coordinates."""
        settings, ranks, dim, budget = self.settings, self.ranks, position.shape[1], self._budget()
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
        lacking = float(precision.lacks_gradient(density, tried).float().mean())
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
            window=self._opening(0, position) if budget else None,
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
        return self.settings.step_size is None and not (state.modes and self._tunes_metric)

    def _opening(self, number: int, position: Tensor) -> Window:
        """Or the first judged one. Where reviews are dear beside iterations, windows are longer."""
        chains, diagonal = self._num_chains(position), Metric(position[0])
        seconds = OPENING_ROUNDS * chains * cost.chain_seconds(self.engine.density, diagonal)
        times = int(cost.review_seconds(position.shape[1]) / seconds / 2)
        times = max(1, min(times, _MOST_STRETCHED, self._budget() // _ROOMY_BUDGET))
        return Window(number, times * (*OPENING_SPACINGS, 1)[number])

    def _budget(self) -> int:
        steps, rowwise = self.length.steps, self.engine.density.rowwise
        if steps is None:
            return _CAP_ROWWISE if rowwise else _CAP
        # Chain by chain, every helper costs a run of the model, so a short warm-up stays short.
        return steps * min(max(1, steps // 10) if rowwise else steps, endings.LONGEST_STEP)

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
            return self._end(state, window, self._unsettled(state, None, reason))
        return state

    def _round(self, state: WarmupState, report: Callable[[float], None] | None) -> WarmupState:
        window, tuning = state.window, state.tuning
        assert window is not None
        counters = noise.streams(self.seed, noise.Purpose.WARMUP, state.chains.ids, state.rounds)
        rounds, density = self._rounds_at_once(state, window), self.engine.density_under(tuning)
        chains, counts, path, _ = jumps.advance(
            self.engine, state.modes, state.chains, tuning, counters, window.spacing,
            rounds * (rounds > 1), state.iterations, report,
        )  # fmt: skip
        snapshots = chains.position[:, None], chains.force[:, None], chains.log_prob[:, None]
        if rounds > 1:
            log_prob, gradient = density(path.flatten(0, 1))
            force = tuning.metric.force(gradient).view_as(path)
            snapshots = path, force, log_prob.view(path.shape[:2])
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
            gradients=state.gradients + counts.gradients + rounds * (rounds > 1),
        )

    def _rounds_at_once(self, state: WarmupState, window: Window) -> int:
        """Where a gradient costs less than a call of the engine, several rounds share a call, and
        their gradients are taken again. An opening window begins with few, for the step to
        adapt."""
        done, chains = len(window.snapshots), -(-self._num_chains(state.origin) // self.ranks.size)
        seconds = chains * cost.chain_seconds(self.engine.density, state.tuning.metric)
        if not runs_natively(self.engine.density) or seconds > cost.CALL_SECONDS / 2:
            return 1
        room = (state.budget - state.iterations) // window.spacing
        return max(1, min(window.rounds if window.judged else 3 * done, window.rounds - done, room))

    def _num_chains(self, position: Tensor) -> int:
        """In all ranks."""
        self._all_chains = self._all_chains or sum(self.ranks.each(len(position)))
        return self._all_chains

    def _close(self, state: WarmupState, window: Window) -> WarmupState:
        panel = window.panel(state.tuning, self.ranks)
        if (index := judging.endless_coordinate(panel)) is not None:
            return self._end(state, window, self._runaway(index))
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
        following = self._opening(number, state.origin)
        self._log(state, window, repair.what or "opening")
        return self._continue(state, following, found)

    # 3. Judged windows

    def _judge(self, repair: Repair, window: Window, found: Review) -> WarmupState:
        state, panel, spoiled, _ = repair
        if (index := judging.widening_coordinate(panel, found)) is not None:
            return self._end(state, window, self._runaway(index))
        mixing = self.ranks.first(lambda: measure_mixing(panel.series()))
        state = self._with_mixing(state, window, mixing)
        short = (
            Shortfall.REPAIRED
            if spoiled
            else judging.shortfall(window, mixing, found, self._tunes_step(state))
        )
        is_first = window.number == len(OPENING_SPACINGS)
        if not short or is_first or window.spacing >= _SUSPECT_SPACING or _is_last(state, window):
            state, spoiled = self._look_for_flaws(state, spoiled)
            short = Shortfall.REPAIRED if spoiled else short
        state, ending = self._ending(state, window, panel, mixing, short)

        # One mode can lead to the next, as the patterns of a sparse prior do.
        if ending or (not spoiled and (is_first or (state.modes and state.challenges))):
            repair = self.repairs.challenge(state, panel, not _is_last(state, window))
            if repair.reopens:
                return self._reopen(repair, window)
            state, spoiled = repair.state, repair.what or spoiled
            if any(problem.kind == "mass elsewhere" for problem in state.problems):
                ending = Ending("there is mass that the chains cannot reach", is_mixed=False)
            if ending and not repair.what:
                return self._end(state, window, ending)
        self._log(state, window, spoiled or (short or Shortfall.REPAIRED).value)
        return self._continue(state, _next_judged(state, window, mixing), found)

    def _with_mixing(self, state: WarmupState, window: Window, mixing: Mixing) -> WarmupState:
        lag = mixing.lag
        spacing = self.settings.steps_per_sample or math.ceil(
            min(lag, window.rounds) * window.spacing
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
        if flaw is None:
            return state, None
        if flaw.cause is Cause.ROUNDING:
            return precision.in_float64(state), "switched to float64"
        problems = present(as_problem(flaw, self._name(flaw.coordinate)))
        if flaw.cause is Cause.JUMP:
            return state._replace(
                discontinuous=True, problems=problems
            ), "found a jump in the density"
        budget = min(state.budget, max(_CAP_IF_FLAWED, state.iterations))
        return state._replace(problems=problems, budget=budget), None

    def _ending(
        self,
        state: WarmupState,
        window: Window,
        panel: Panel,
        mixing: Mixing,
        short: Shortfall | None,
    ) -> tuple[WarmupState, Ending | None]:
        """Every way in which a judged window can end the warm-up. None if it goes on."""
        is_last, is_steady = _is_last(state, window), mixing.drift < STEADY_DRIFT
        if not short:
            return state, Ending("settled")
        if (
            is_last
            and is_steady
            and mixing.lag <= LAST_CHANCE_LAG
            and short is not Shortfall.REPAIRED
        ):
            return state, Ending("nearly settled, and out of iterations")
        if mixing.lag > SETTLED_LAG and (
            found := self.ranks.first(
                lambda: judging.unidentified(self.target, self.engine, state, window, panel)
            )
        ):
            problem = endings.not_identified(found[1])
            return self._with_mixing(state, window, found[0]), Ending(
                "predictions settled", problem
            )
        if short is Shortfall.MEMORY and (window.spacing >= _SPLIT_SPACING or is_last):
            if (problem := self._apart(state, panel)) is not None:
                return state, Ending("the chains stay apart", problem, is_mixed=False)
        if not is_last:
            return state, None
        if mixing.lag > LAST_CHANCE_LAG:
            name = self._name(mixing.slowest)
            return state, self._unsettled(state, name, f"{name} still remembers where it started")
        return state, self._unsettled(state, None, Shortfall.DRIFT.value)._replace(is_mixed=True)

    def _apart(self, state: WarmupState, panel: Panel) -> Problem | None:
        position = panel.position
        split = separated(position.amin(1), position.amax(1), max(2, len(position) // 20))
        if split is None or not stirs(position[..., split[0], None])[0]:
            return None
        if state.modes:
            return endings.jumps_fail(jumps.weights(state.modes).tolist())
        return endings.groups_stay_apart(self._name(split[0]))

    def _runaway(self, index: int) -> Ending:
        return Ending("a coordinate runs away", endings.runaway(self._name(index)))

    def _unsettled(self, state: WarmupState, name: str | None, reason: str) -> Ending:
        is_short = state.budget < _CAP_ROWWISE and self.length.steps is not None
        problem = endings.unsettled(name, reason, state.iterations, state.budget, is_short)
        return Ending(f"out of iterations: {reason}", problem, is_mixed=False)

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
        following = self._opening(FIRST_REPAIRED + 1, state.origin)
        return self._continue(state._replace(tuning=tuning, memory=0), following, None)

    # 4. The end, and closing windows

    def _end(self, state: WarmupState, window: Window, ending: Ending) -> WarmupState:
        self._log(state, window, f"{ending.reason}, so the warm-up ends")
        problems, tuning = state.problems, state.tuning
        if ending.is_mixed:  # The jumps in the density did no harm.
            problems = tuple(p for p in problems if p.kind != "jump in the density")
        else:
            spacing = min(tuning.steps_per_sample, _UNMIXED_STEPS_PER_SAMPLE)
            tuning = tuning._replace(steps_per_sample=self.settings.steps_per_sample or spacing)
        owed = 0 if problems or ending.problem else -(-self._owed(state, window) // OPENING_ROUNDS)
        return state._replace(
            chains=state.chains.evaluated(self.engine.density_under(tuning), tuning.metric),
            tuning=tuning,
            window=Window(CLOSING, owed) if owed > 0 else None,
            problems=problems + present(ending.problem),
        )

    def _owed(self, state: WarmupState, window: Window) -> int:
        """Iterations to go on for, so that the bias left is small beside the run's error bars."""
        assert window.totals is not None
        length, totals = self.length, window.totals
        neck = necks.Neck.of(totals[2:], float(totals[0]), self.settings.reduction_factor)
        # The neck goes on filling while the draws are taken.
        done = state.iterations + length.draws * state.tuning.steps_per_sample / 2
        enough, least = (
            state.neck_memory * neck.times_until(errors / math.sqrt(length.ess)) - done
            for errors in (necks.TOLERATED, necks.ALARMING)
        )
        left = state.budget - state.iterations
        for_the_neck = min(enough, left) if least <= left else 0  # Otherwise the run will warn.
        return max(length.least_iterations - state.iterations, math.ceil(for_the_neck))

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


def _is_last(state: WarmupState, window: Window) -> bool:
    return state.budget - state.iterations < window.rounds * window.spacing


def _next_judged(state: WarmupState, window: Window, mixing: Mixing) -> Window:
    growth = _FAST_GROWTH if mixing.lag > LAST_CHANCE_LAG else _GROWTH
    spacing = math.ceil(window.spacing * growth)
    # A window that would leave too little for another takes all that is left.
    room = (state.budget - state.iterations) // window.rounds
    return Window(window.number + 1, room if room < 2.2 * spacing else spacing)

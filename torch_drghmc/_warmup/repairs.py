"""What is mended at the end of a window, before the chains go on."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import trees
from .._base.ranks import Ranks
from .._base.statistics import stirs
from .._engine.engine import Engine
from .._fitting.gaussians import Gaussian
from .._fitting.panel import Panel
from .._health import angles, endings
from .._health.problems import present
from .._health.smoothness import lacks_gradient
from .._kernel.metric import HOST, Metric, moved_to
from .._modes.grouping import basins
from .._modes.jumps import strays
from .._modes.survey import Beyond, Gather, Surveyor, Weigh
from .._start.challenge import other_places
from .._target import Target
from . import precision
from .laggards import laggards, stragglers
from .windows import OPENING_SPACINGS, WarmupState, Window, panel_size

FIRST_REPAIRED = 2  # Before this window, the chains are still finding the scale of things.
_WINDOWS_A_RECHECK = 3  # A run of a long model in Python can cost more than a window.
_MOST_CHALLENGES = 8


class Repair(NamedTuple):
    state: WarmupState
    panel: Panel  # without the chains that were restarted
    what: str | None = None  # None if nothing changed. Anything else spoils the window
    reopens: bool = False  # whether all chains were moved, so that tuning must begin again


class Repairs:
    def __init__(self, target: Target, engine: Engine, ranks: Ranks, seed: int) -> None:
        self._target, self._engine, self._ranks, self._seed = target, engine, ranks, seed

    def apply(self, state: WarmupState, window: Window, panel: Panel) -> Repair:
        repair = Repair(state, panel)
        steps = [self._guard, self._check_arithmetic]
        if window.number >= FIRST_REPAIRED:
            steps += [self._fold, self._restart, self._group, self._bring_in]
        for step in steps:
            repair = step(repair, window)
        return repair

    def restore(self, state: WarmupState) -> None:
        """After a checkpoint is read: the recording that the run had arrived at."""
        density = self._engine.density_under(state.tuning)
        if state.guarded:
            density.guard_gradients()
        if state.replaced:
            precision.recording_holds(density, state.chains.position, state.chains.log_prob)

    def challenge(self, state: WarmupState, panel: Panel, may_go_on: bool) -> Repair:
        """Climb from points that owe nothing to the chains, and take in what that finds."""
        density, tuning = self._engine.density_under(state.tuning), state.tuning

        def search() -> tuple[Gather | Weigh | Beyond | None, int]:
            rows, log_prob = panel.position.flatten(0, 1), panel.log_prob.flatten()
            places, spent = other_places(
                self._target, density, tuning, rows, log_prob, self._seed, state.challenges
            )
            modes = [mode.to(HOST) for mode in state.modes]
            surveyor, is_stuck = (
                self._surveyor(state),
                not may_go_on or state.challenges >= _MOST_CHALLENGES,
            )
            return surveyor.of_places(panel, modes, places, is_stuck) if places else None, spent

        found, spent = self._ranks.first(search)
        gradients = state.gradients + -(-spent // (len(state.gradients) * self._ranks.size))
        state = state._replace(challenges=state.challenges + 1, gradients=gradients)
        if isinstance(found, Beyond):
            name = self._target.coordinates.label(found.coordinate)
            problems = state.problems + present(endings.mass_elsewhere(name, found.log_ratio))
            return Repair(state._replace(problems=problems), panel)
        return self._follow(Repair(state, panel), found)

    def _guard(self, repair: Repair, window: Window) -> Repair:
        state = repair.state
        density = self._engine.density_under(state.tuning)
        position, _, log_prob = window.snapshots[-1]
        near = log_prob > precision.reachable(position, log_prob)
        if state.guarded or not self._ranks.any(
            bool((lacks_gradient(density, position) & near).any())
        ):
            return repair
        density.guard_gradients()
        return repair._replace(state=state._replace(guarded=True), what="guarded the gradient")

    def _check_arithmetic(self, repair: Repair, window: Window) -> Repair:
        """The recording was checked near the start, and rounding may only bite further on."""
        state, ranks = repair.state, self._ranks
        density = self._engine.density_under(state.tuning)
        position, _, log_prob = (torch.cat(p[-8:]) for p in zip(*window.snapshots, strict=True))
        is_tried = density.runner is not None and (window.judged or window.number % 2 == 0)
        if ranks.any(is_tried and precision.needs_float64(density, position, log_prob)):
            return repair._replace(state=precision.in_float64(state), what="switched to float64")
        is_due = window.judged and (window.number - len(OPENING_SPACINGS)) % _WINDOWS_A_RECHECK == 0
        if is_due and ranks.any(not precision.recording_holds(density, position, log_prob)):
            return repair._replace(
                state=state._replace(replaced=True), what="replaced the recording"
            )
        return repair

    def _fold(self, repair: Repair, window: Window) -> Repair:
        state = repair.state
        density, position = self._engine.density_under(state.tuning), state.chains.position
        found = self._ranks.first(
            lambda: [
                angle
                for angle in angles.scattered_turns(repair.panel.position[:, -1])
                if angles.repeats(density, position, angle[0])
            ]
        )
        if not found:
            return repair
        chains = state.chains._replace(position=angles.folded(position, found))
        panel = repair.panel._replace(position=angles.folded(repair.panel.position, found))
        return Repair(state._replace(chains=chains), panel, "brought an angle into one turn")

    def _restart(self, repair: Repair, window: Window) -> Repair:
        state = repair.state
        if state.modes:  # Jumps take the chains to where the mass is.
            return repair
        density = self._engine.density_under(state.tuning)
        mixes = window.judged and bool(stirs(repair.panel.series()).all())
        lags = laggards(density, state.chains, state.tuning.metric, window, mixes, self._ranks)
        if lags is None:
            return repair
        what = f"restarted {int(self._ranks.sum(lags.sum()))} laggards"
        return self._without(repair, lags)._replace(what=what)

    def _bring_in(self, repair: Repair, window: Window) -> Repair:
        """Stragglers are few, and join chains that have settled, so the window still counts."""
        state, panel, what, _ = repair
        if not window.judged or state.modes or what or panel.basin is not None:
            return repair
        density = self._engine.density_under(state.tuning)
        lags = stragglers(density, state, window, panel, self._ranks)
        return repair if lags is None else self._without(repair, lags)

    def _without(self, repair: Repair, lags: Tensor) -> Repair:
        in_panel = lags[: panel_size(repair.state.origin.shape[1], self._ranks)]
        panel = repair.panel.of(~self._ranks.rows(in_panel))
        return Repair(_restarted(repair.state, lags, panel.position[:, -1]), panel)

    def _group(self, repair: Repair, window: Window) -> Repair:
        state = repair.state
        if state.modes:
            return repair
        density, scale = self._engine.density_under(state.tuning), state.tuning.metric.scale
        basin = self._ranks.first(lambda: basins(density, repair.panel.position, scale))
        repair = repair._replace(panel=repair.panel._replace(basin=basin))
        if basin is None or self._engine.settings.modes == "ignore":
            return repair
        found = self._ranks.first(lambda: self._surveyor(state).of_groups(repair.panel))
        # Modes are fitted for good, so the chains should have settled in them first.
        is_early = window.number < len(OPENING_SPACINGS) - 1
        return repair if isinstance(found, Weigh) and is_early else self._follow(repair, found)

    def _surveyor(self, state: WarmupState) -> Surveyor:
        density = self._engine.density_under(state.tuning)
        return Surveyor(
            self._target, density, state.tuning, self._engine.settings.modes, bool(state.notes)
        )

    def _follow(self, repair: Repair, plan: Gather | Weigh | None) -> Repair:
        if plan is None:
            return repair
        return self._gather(repair, plan) if isinstance(plan, Gather) else self._weigh(repair, plan)

    def _gather(self, repair: Repair, plan: Gather) -> Repair:
        state, name = repair.state, self._target.coordinates.label(plan.coordinate)
        moved = _restarted(state, torch.ones_like(state.restarts, dtype=torch.bool), plan.donors)
        if self._engine.settings.fixed_metric(state.chains.position) is None:
            metric = Metric(plan.fit.metric.scale).to(state.chains.position)
            moved = moved._replace(tuning=state.tuning._replace(metric=metric))
        if not plan.copies:
            what = f"found far more mass at another {name}"
            return Repair(moved._replace(modes=()), repair.panel, what, reopens=True)
        if not state.notes:
            note = (
                f"The posterior has copies of one mode, which differ in {name} by a relabelling or "
                f"a sign and predict alike. The chains found {plan.copies}, and the draws are all "
                'from one. Pass modes="all" to sample every copy.'
            )
            moved = moved._replace(notes=(note,))
        moved = moved._replace(restarts=state.restarts)
        return Repair(moved, repair.panel, f"kept one of {plan.copies} copies", reopens=True)

    def _weigh(self, repair: Repair, plan: Weigh) -> Repair:
        state, panel = repair[:2]
        modes: tuple[Gaussian, ...] = tuple(m.to(state.chains.position) for m in plan.modes)
        sound = ~strays(plan.modes, plan.kept, panel.position[:, -1].double())
        if not sound.any():
            return repair
        panel = panel.of(sound)
        state = _restarted(
            state, strays(modes, plan.kept, state.chains.position), panel.position[:, -1]
        )
        if plan.kept == 1:
            return Repair(state, panel, "restarted the chains of negligible modes")
        # The modes are fitted in the present coordinates, which therefore stay.
        state = state._replace(modes=modes[: plan.kept], learning=False)
        return Repair(state, panel, f"began to jump between {plan.kept} modes")


def _restarted(state: WarmupState, lags: Tensor, donors: Tensor) -> WarmupState:
    chains = state.chains
    chosen = moved_to(donors, chains.position)[(lags.cumsum(0) - 1) % len(donors)]
    # The speed that a chain gathered on its way down would throw it out again.
    calm = torch.nn.functional.normalize(chains.momentum, dim=-1) * chosen.shape[1] ** 0.5
    position, momentum = trees.mapped(
        lambda new, old: torch.where(lags[:, None], new, old), (chosen, calm), tuple(chains[:2])
    )
    return state._replace(
        chains=chains._replace(position=position, momentum=momentum), restarts=state.restarts + lags
    )

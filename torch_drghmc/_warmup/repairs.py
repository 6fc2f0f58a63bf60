"""What is mended at the end of a window, before the chains go on."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._base.statistics import stirs
from .._engine.engine import Engine
from .._fitting import turns
from .._fitting.panel import Panel
from .._health.smoothness import lacks_gradient
from .._target import Target
from . import precision
from .exploring import Explorer
from .laggards import laggards, stragglers
from .restarting import Repair, restarted
from .windows import OPENING_SPACINGS, WarmupState, Window, panel_size

FIRST_REPAIRED = 2  # Before this window, the chains are still finding the scale of things.
_WINDOWS_A_RECHECK = 3  # A run of a long model in Python can cost more than a window.


class Repairs:
    def __init__(self, target: Target, engine: Engine, ranks: Ranks, explorer: Explorer) -> None:
        self._target, self._engine, self._ranks, self._explorer = target, engine, ranks, explorer

    def apply(self, state: WarmupState, window: Window, panel: Panel) -> Repair:
        repair = Repair(state, panel)
        steps = [self._guard, self._check_arithmetic]
        if window.number >= FIRST_REPAIRED:
            steps += [
                self._fold_copies,
                self._fold_angles,
                self._restart,
                self._group,
                self._bring_in,
            ]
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
        if ranks.any(
            is_tried and precision.needs_float64(self._target, density, position, log_prob)
        ):
            return repair._replace(state=precision.in_float64(state), what="switched to float64")
        is_due = window.judged and (window.number - len(OPENING_SPACINGS)) % _WINDOWS_A_RECHECK == 0
        if is_due and ranks.any(not precision.recording_holds(density, position, log_prob)):
            return repair._replace(
                state=state._replace(replaced=True), what="replaced the recording"
            )
        return repair

    def _fold_copies(self, repair: Repair, window: Window) -> Repair:
        return self._explorer.folded(repair)

    def _fold_angles(self, repair: Repair, window: Window) -> Repair:
        state = repair.state
        density, position = self._engine.density_under(state.tuning), state.chains.position
        found = self._ranks.first(
            lambda: [
                angle
                for angle in turns.scattered_turns(repair.panel.position[:, -1])
                if turns.repeats(density, position, angle[0])
            ]
        )
        if not found:
            return repair
        chains = state.chains._replace(position=turns.in_one_turn(position, found))
        panel = repair.panel._replace(position=turns.in_one_turn(repair.panel.position, found))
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
        if not window.judged or state.hops or what or panel.basin is not None:
            return repair
        density = self._engine.density_under(state.tuning)
        lags = stragglers(density, state, window, panel, self._ranks)
        return repair if lags is None else self._without(repair, lags)

    def _without(self, repair: Repair, lags: Tensor) -> Repair:
        in_panel = lags[: panel_size(repair.state.origin.shape[1], self._ranks)]
        panel = repair.panel.of(~self._ranks.rows(in_panel))
        return Repair(restarted(repair.state, lags, panel.position[:, -1]), panel)

    def _group(self, repair: Repair, window: Window) -> Repair:
        repair = self._explorer.grouped(repair)
        # The first judged window has short rounds, in which slow chains cannot be told into groups.
        is_due = window.number == len(OPENING_SPACINGS) - 1 and not repair.what
        if is_due and repair.panel.basin is not None:
            return self._explorer.explore(repair, searches=False, may_go_on=True)
        return repair

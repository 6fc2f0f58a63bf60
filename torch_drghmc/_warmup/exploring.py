"""Make sure that no mass is lost: fold copies, sort the chains into basins, and follow a search."""

from __future__ import annotations

import torch

from .._base.alerts import listed
from .._base.ranks import Ranks
from .._engine.engine import Engine
from .._health.problems import present
from .._kernel import noise
from .._kernel.metric import Metric, moved_to
from .._modes import jumps
from .._modes.copies import Copies, Entries
from .._modes.grouping import basins
from .._modes.table import Action
from .._target import Target
from .restarting import Repair, restarted
from .searching import Plan, Search
from .windows import WarmupState

_MOST_CHALLENGES = 8
_FIRST_REDRAWS = 8  # in a row, which spread the chains over the mass that was found


class Explorer:
    def __init__(self, target: Target, engine: Engine, ranks: Ranks, seed: int) -> None:
        self._target, self._engine, self._ranks, self._seed = target, engine, ranks, seed

    def _search(self, repair: Repair) -> Search:
        density, policy = (
            self._engine.density_under(repair.state.tuning),
            self._engine.settings.modes,
        )
        return Search(self._target, density, repair.state, repair.panel, policy, self._seed)

    def folded(self, repair: Repair) -> Repair:
        """With the chains and the panel in the kept copy. That spoils no window."""
        state, panel = repair[:2]
        if state.copies is None:
            return repair
        entries, like = Entries(self._target, state.tuning), state.chains.position
        position, origin = (entries.folded(state.copies, rows)[0] for rows in (like, state.origin))
        density = self._engine.density_under(state.tuning)
        chains = state.chains._replace(position=position).evaluated(density, state.tuning.metric)
        points, log_prob = (moved_to(part, like) for part in (panel.position, panel.log_prob))
        if found := entries.refolded(state.copies, density, points, log_prob):
            force = state.tuning.metric.force(found.gradient).cpu().to(panel.force)
            panel = panel._replace(
                position=found.position.cpu(),
                force=panel.force.index_put((found.moved.cpu(),), force),
                log_prob=found.log_prob.cpu(),
            )
        return repair._replace(state=state._replace(chains=chains, origin=origin), panel=panel)

    def grouped(self, repair: Repair, recentres: bool = True) -> Repair:
        """With the chains sorted into basins, once any copies among these are folded. A centre
        that was chosen early can fail to fold them, so it is chosen anew while groups remain."""
        state, panel = repair[:2]
        if state.hops:  # A chain that hops has no one basin.
            return repair
        density, scale = self._engine.density_under(state.tuning), state.tuning.metric.scale
        basin = self._ranks.first(lambda: basins(density, panel.position, scale))
        repair = repair._replace(panel=panel._replace(basin=basin))
        if basin is None:
            return repair
        centres = torch.stack([group.position[0, -1] for group in repair.panel.groups()])
        copies = self._ranks.first(lambda: self._search(repair).more_copies(centres, recentres))
        return repair if copies is None else self._with_copies(repair, copies)

    def _with_copies(self, repair: Repair, copies: Copies) -> Repair:
        state = repair.state._replace(copies=copies.to(repair.state.origin))
        if state.modes:  # They were fitted in all the copies, and the next search fits them anew.
            state, repair = (
                state._replace(modes=()),
                repair._replace(what="proved modes to be copies"),
            )
        repair = repair._replace(state=state, panel=repair.panel._replace(basin=None))
        return self.grouped(self.folded(repair), recentres=False)

    def explore(self, repair: Repair, searches: bool, may_go_on: bool) -> Repair:
        """Weigh the groups that the chains form and, if ``searches``, whatever a search finds."""
        state = repair.state
        may_move = may_go_on and state.challenges < _MOST_CHALLENGES
        make_plan = Search.plan if searches else Search.of_groups
        plan = self._ranks.first(lambda: make_plan(self._search(repair), may_move))
        spent = -(-plan.gradients // (len(state.gradients) * self._ranks.size))
        repair = repair._replace(state=state._replace(gradients=state.gradients + spent))
        if plan.copies is not None:
            repair = self._with_copies(repair, plan.copies)
            return repair if repair.what else self.explore(repair, searches, may_go_on)
        problems = state.problems + present(plan.problem)
        repair = repair._replace(
            state=repair.state._replace(challenges=state.challenges + searches, problems=problems)
        )
        return self._redrawing(self._following(repair, plan), plan, may_go_on)

    def _following(self, repair: Repair, plan: Plan) -> Repair:
        state, panel, like = repair.state, repair.panel, repair.state.chains.position
        if plan.starts is None:
            return repair
        modes = tuple(mode.to(like) for mode in plan.modes)
        if plan.action is Action.RESTART:
            sound = jumps.mode_of(plan.modes, panel.position[:, -1].double()) == 0
            state = restarted(state, jumps.mode_of(modes, like) > 0, plan.starts)
            return Repair(
                state,
                panel.of(sound) if sound.any() else panel,
                "restarted the chains of negligible modes",
            )
        moved = restarted(state, torch.ones_like(state.restarts, dtype=torch.bool), plan.starts)
        if plan.action is Action.JUMP:
            # The modes are fitted in the present coordinates, which therefore stay.
            moved = moved._replace(
                restarts=state.restarts, modes=modes, learning=False, relabelled=plan.relabelled
            )
            return Repair(moved, panel, f"began to jump between {len(modes)} modes")
        if self._engine.settings.fixed_metric(like) is None:
            moved = moved._replace(
                tuning=state.tuning._replace(metric=Metric(modes[0].metric.scale))
            )
        moved = moved._replace(modes=(), redraws=(), copies=None)
        return Repair(moved, panel, "found far more mass elsewhere", reopens=True)

    def _redrawing(self, repair: Repair, plan: Plan, may_go_on: bool) -> Repair:
        if not plan.redraws:
            return repair
        before, hierarchy = repair.state, self._target.hierarchy
        indices = sorted({index for redraw in plan.redraws for index in redraw.coordinates})
        state = before._replace(
            redraws=tuple(redraw.to(before.origin) for redraw in plan.redraws),
            learning=before.learning and not (hierarchy and hierarchy.movable[indices].any()),
        )
        state = self._spread(self._within_blocks(state))
        if len(state.redraws) == len(before.redraws):
            # The window tells nothing of a place that most of the chains have only now come to.
            moved = self._ranks.sum((state.restarts - before.restarts).sum())
            were_many = 2 * moved > sum(self._ranks.each(len(state.restarts)))
            if were_many and may_go_on and state.challenges < _MOST_CHALLENGES:
                repair = repair._replace(what="moved the chains to the mass of a block")
            return repair._replace(state=state)
        what = f"began to redraw {listed([*map(self._target.coordinates.label, indices)])}"
        what = " and ".join(filter(None, [repair.what, what]))
        return repair._replace(state=state, what=what if may_go_on else repair.what)

    def _spread(self, state: WarmupState) -> WarmupState:
        chains, hop = state.chains, state.hopper(self._target, self._engine)
        assert hop is not None
        counters = noise.streams(self._seed, noise.Purpose.SPREAD, chains.ids, state.challenges)
        for _ in range(_FIRST_REDRAWS):
            chains = hop(chains, counters := noise.mix(counters + 1))
        gradients = state.gradients + _FIRST_REDRAWS * hop.gradients
        return state._replace(chains=chains, gradients=gradients)

    def _within_blocks(self, state: WarmupState) -> WarmupState:
        """The boxes of a whole block hold all but a negligible mass. No redraw leads into them from
        outside, so a chain that is outside is restarted at a draw from the proposal."""
        position, restarts = state.chains.position.clone(), state.restarts
        counters = noise.streams(
            self._seed, noise.Purpose.SPREAD, state.chains.ids, state.challenges
        )
        for redraw in filter(lambda redraw: redraw.is_whole, state.redraws):
            columns = list(redraw.coordinates)
            steps = noise.offsets(1 + len(columns), position.device)
            uniforms = noise.uniforms(counters, steps).to(position.dtype)
            is_lost = redraw.log_density(position[:, columns]).isinf()
            values = redraw.draws(uniforms[:, 0], uniforms[:, 1:])[0]
            position[:, columns] = torch.where(is_lost[:, None], values, position[:, columns])
            restarts = restarts + is_lost
        return state._replace(chains=state.chains._replace(position=position), restarts=restarts)

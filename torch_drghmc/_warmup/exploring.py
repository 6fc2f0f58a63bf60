"""Make sure that no mass is lost: fold copies, sort the chains into basins, and follow a search."""

from __future__ import annotations

import torch

from .._base.alerts import listed
from .._health.problems import present
from .._kernel import noise
from .._kernel.metric import Metric, moved_to
from .._modes import jumps
from .._modes.copies import Copies, Entries
from .._modes.grouping import basins
from .._modes.table import Action
from .checkup import Checkup
from .report import Effect
from .searching import Plan, Search

_MOST_SEARCHES = 8  # that may move the chains
_FIRST_REDRAWS = 8  # in a row, which spread the chains over the mass that was found


def group(checkup: Checkup, recentres: bool = True) -> Checkup:
    """Sort the chains into basins, and fold any copies among these. A centre that was chosen
    early can fail to fold them, so it is chosen anew while groups remain."""
    (fit, state, panel), density = checkup[:3], checkup.density
    if state.hops:  # A chain that hops has no one basin, but it may have strayed into a copy.
        return checkup if state.copies is None else _folded(checkup)
    basin = fit.ranks.first(lambda: basins(density, panel.position, state.tuning.metric.scale))
    checkup = checkup._replace(panel=panel._replace(basin=basin))
    if basin is None:
        return checkup
    centres = torch.stack([each.position[0, -1] for each in checkup.panel.groups()])
    copies = fit.ranks.first(lambda: Search(checkup).more_copies(centres, recentres))
    return checkup if copies is None else _with_copies(checkup, copies)


def _with_copies(checkup: Checkup, copies: Copies) -> Checkup:
    if checkup.state.modes:  # They were fitted in all the copies. The next search fits them anew.
        checkup = checkup.with_state(modes=()).after(Effect.REARRANGED, "proved modes to be copies")
    checkup = checkup.with_state(copies=copies.to(checkup.state.origin))
    checkup = checkup._replace(panel=checkup.panel._replace(basin=None))
    return group(_folded(checkup), recentres=False)


def _folded(checkup: Checkup) -> Checkup:
    """Map the chains and the panel into the kept copy."""
    (fit, state, panel), density = checkup[:3], checkup.density
    assert state.copies is not None
    entries, like = Entries(fit.target, state.tuning), state.chains.position
    position, origin = (entries.folded(state.copies, rows)[0] for rows in (like, state.origin))
    chains = state.chains._replace(position=position).evaluated(density, state.tuning.metric)
    points, log_prob = (moved_to(part, like) for part in (panel.position, panel.log_prob))
    if found := entries.refolded(state.copies, density, points, log_prob):
        force = state.tuning.metric.force(found.gradient).cpu().to(panel.force)
        panel = panel._replace(
            position=found.position.cpu(),
            force=panel.force.index_put((found.moved.cpu(),), force),
            log_prob=found.log_prob.cpu(),
        )
    return checkup._replace(panel=panel).with_state(chains=chains, origin=origin)


def explore(checkup: Checkup, searches: bool, may_go_on: bool) -> Checkup:
    """Weigh the groups that the chains form and, if ``searches``, whatever a search finds. The
    first rank makes a plan, and all ranks follow it."""
    fit, state = checkup[:2]
    may_move = may_go_on and state.challenges < _MOST_SEARCHES
    make_plan = Search.plan if searches else Search.of_groups
    plan = fit.ranks.first(lambda: make_plan(Search(checkup), may_move))
    if plan.copies is not None:
        checkup = _with_copies(checkup, plan.copies)
        is_done = checkup.effect is Effect.REARRANGED
        return checkup if is_done else explore(checkup, searches, may_go_on)
    problems = state.problems + present(plan.problem)
    checkup = checkup.with_state(
        challenges=state.challenges + searches, problems=problems, tails=state.tails + plan.tails
    )
    return _with_redraws(_moved(checkup, plan), plan, may_go_on)


def _moved(checkup: Checkup, plan: Plan) -> Checkup:
    """Restart the chains where the plan wants them."""
    (fit, state, panel), like = checkup[:3], checkup.state.chains.position
    if plan.starts is None:
        return checkup
    modes = tuple(mode.to(like) for mode in plan.modes)
    if plan.action is Action.RESTART:
        sound = jumps.mode_of(plan.modes, panel.position[:, -1].double()) == 0
        checkup = checkup.restarted(jumps.mode_of(modes, like) > 0, plan.starts)
        checkup = checkup._replace(panel=panel.of(sound) if sound.any() else panel)
        return checkup.after(Effect.REARRANGED, "restarted the chains of negligible modes")
    checkup = checkup.restarted(torch.ones_like(state.restarts, dtype=torch.bool), plan.starts)
    if plan.action is Action.JUMP:
        # The modes are fitted in the present coordinates, so the centring must stay as it is.
        checkup = checkup.with_state(
            restarts=state.restarts, modes=modes, learning=False, relabelled=plan.relabelled
        )
        return checkup.after(Effect.REARRANGED, f"began to jump between {len(modes)} modes")
    if fit.settings.fixed_metric(like) is None:
        tuning = state.tuning._replace(metric=Metric(modes[0].metric.scale))
        checkup = checkup.with_state(tuning=tuning)
    checkup = checkup.with_state(modes=(), redraws=(), copies=None)
    return checkup.after(Effect.RELOCATED, "found far more mass elsewhere")


def _with_redraws(checkup: Checkup, plan: Plan, may_go_on: bool) -> Checkup:
    if not plan.redraws:
        return checkup
    fit, before = checkup[:2]
    indices = sorted({index for redraw in plan.redraws for index in redraw.coordinates})
    hierarchy = fit.target.hierarchy
    checkup = checkup.with_state(
        redraws=tuple(redraw.to(before.origin) for redraw in plan.redraws),
        learning=before.learning and not (hierarchy and hierarchy.movable[indices].any()),
    )
    checkup = _spread(_within_blocks(checkup))
    if len(plan.redraws) != len(before.redraws):
        what = f"began to redraw {listed([*map(fit.label, indices)])}"
        what = f"{checkup.what} and {what}" if checkup.what else what
        return checkup.after(Effect.REARRANGED, what) if may_go_on else checkup
    # The window tells nothing of a place that most of the chains have only now come to.
    moved = fit.ranks.sum((checkup.state.restarts - before.restarts).sum())
    were_many = 2 * moved > sum(fit.ranks.each(len(before.restarts)))
    if were_many and may_go_on and before.challenges < _MOST_SEARCHES:
        return checkup.after(Effect.REARRANGED, "moved the chains to the mass of a block")
    return checkup


def _spread(checkup: Checkup) -> Checkup:
    fit, state = checkup[:2]
    chains, hop = state.chains, state.hopper(fit.target, fit.engine)
    assert hop is not None
    counters = noise.streams(fit.seed, noise.Purpose.SPREAD, chains.ids, state.challenges)
    for _ in range(_FIRST_REDRAWS):
        chains = hop(chains, counters := noise.mix(counters + 1))
    return checkup.with_state(chains=chains)


def _within_blocks(checkup: Checkup) -> Checkup:
    """The boxes of a whole block hold all but a negligible mass. No redraw leads into them from
    outside, so a chain that is outside is restarted at a draw from the proposal."""
    fit, state = checkup[:2]
    position, restarts = state.chains.position.clone(), state.restarts
    counters = noise.streams(fit.seed, noise.Purpose.SPREAD, state.chains.ids, state.challenges)
    for redraw in filter(lambda redraw: redraw.is_whole, state.redraws):
        columns = list(redraw.coordinates)
        steps = noise.offsets(1 + len(columns), position.device)
        uniforms = noise.uniforms(counters, steps).to(position.dtype)
        is_lost = redraw.log_density(position[:, columns]).isinf()
        values = redraw.draws(uniforms[:, 0], uniforms[:, 1:])[0]
        position[:, columns] = torch.where(is_lost[:, None], values, position[:, columns])
        restarts = restarts + is_lost
    return checkup.with_state(chains=state.chains._replace(position=position), restarts=restarts)

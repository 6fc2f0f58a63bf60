"""Apply a decision."""

from __future__ import annotations

import torch

from .._base.statistics import median
from . import exploring, precision, trial
from .adaptation import next_step_size
from .beginning import FIRST_DAMPING
from .checkup import Checkup
from .deciding import Decision, Move
from .finishing import finish, log_window
from .judging import Shortfall
from .report import Effect
from .review import review
from .windows import WarmupState

_NORMAL_STEP = 1.1  # for a normal density in one dimension, under its own metric
_REASONS = {
    Shortfall.MEMORY: "the chains still remember where they were",
    Shortfall.DRIFT: "the chains are still drifting",
    Shortfall.STEP_SIZE: "the acceptance rate is off",
    Shortfall.METRIC: "a better metric or centring is in sight",
}


def apply(decision: Decision, checkup: Checkup) -> Checkup | WarmupState:
    """Return a checkup to be decided on again, or the state with which the fit goes on."""
    match decision.move:
        case Move.AUDIT:
            return precision.audit(checkup)._replace(is_audited=True)
        case Move.SEARCH | Move.WEIGH:
            return _explored(checkup, decision)
        case Move.CONTINUE:
            reason = _REASONS.get(decision.shortfall, "") if checkup.window.judged else "opening"
            log_window(checkup, checkup.what or reason)
            return _in_next_window(trial.refitted(_retuned(checkup)), decision)
        case Move.REOPEN:
            log_window(checkup, f"{checkup.what}, so the opening begins again")
            fit, tuning = checkup.fit, checkup.state.tuning
            damping = fit.settings.damping or FIRST_DAMPING
            tuning = tuning._replace(step_size=fit.first_step_size, damping=damping)
            return _in_next_window(checkup.with_state(tuning=tuning, memory=0), decision)
        case Move.FINISH:
            return finish(checkup, decision.ending)


def _explored(before: Checkup, decision: Decision) -> Checkup:
    after = exploring.explore(before, decision.move is Move.SEARCH, not decision.is_last)
    misses_mass = len(after.state.problems) > len(before.state.problems)
    after = after._replace(is_audited=True, is_searched=True, misses_mass=misses_mass)
    if after.effect is not Effect.REARRANGED:
        return after
    # The tuning that was proposed does not allow for the new moves.
    proposed = after.fit.ranks.first(lambda: review(after))
    return after._replace(findings=after.findings._replace(review=proposed))


def _retuned(checkup: Checkup) -> Checkup:
    """Take up the tuning that the window proposed."""
    (fit, state), window, proposed = checkup[:2], checkup.window, checkup.findings.review
    assert proposed is not None
    chains, hierarchy, step_size = state.chains, fit.target.hierarchy, state.tuning.step_size
    if window.judged and fit.tunes_step(state):
        step_size = next_step_size(state.tuning, window.acceptance)
    elif fit.settings.step_size is None and not fit.tunes_step(state):
        step_size = _NORMAL_STEP * chains.position.shape[1] ** -0.25
    metric, damping = proposed.tuning.metric.to(chains.position), proposed.tuning.damping
    tuning = state.tuning._replace(step_size=step_size, metric=metric, damping=damping)
    if proposed.tuning.centring and hierarchy and state.learning:
        tuning = tuning._replace(centring=proposed.tuning.centring.to(chains.position))
        moved = hierarchy.moved(chains.position, state.tuning.centring, tuning.centring)
        # A scale so extreme that it overflows has no place in the new coordinates.
        placed = moved.isfinite().all(-1, keepdim=True)
        chains = chains._replace(position=torch.where(placed, moved, median(moved, skips_nan=True)))
    return checkup.with_state(chains=chains, tuning=tuning)


def _in_next_window(checkup: Checkup, decision: Decision) -> WarmupState:
    state = checkup.state
    return state._replace(
        chains=state.chains.evaluated(checkup.density, state.tuning.metric),
        window=checkup.fit.window(decision.number, decision.spacing, state),
        origin=state.chains.position,
    )

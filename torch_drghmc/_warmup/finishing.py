"""End a warm-up: its warnings, the spacing of its draws, and any iterations that it still owes."""

from __future__ import annotations

import math

from .._base.alerts import LOG
from .._health import endings, necks
from .._health.problems import Problem, present
from .._modes import jumps
from .checkup import Checkup
from .fit import CAP_ROWWISE
from .measuring import spaced_by
from .stopping import Ending
from .windows import EXTRA, OPENING_ROUNDS, WarmupState, Window

_UNMIXED_STEPS_PER_SAMPLE = 32
# After these, no spacing that can be afforded makes the draws independent.
_UNMIXED = (Ending.MISSED_MASS, Ending.APART, Ending.UNTUNED, Ending.UNMIXED)


def finish(checkup: Checkup, ending: Ending) -> WarmupState:
    """The draws are then taken under the tuning that the window ran on."""
    reason, problem = _explained(checkup, ending)
    if ending is Ending.PREDICTIONS_SETTLED and checkup.findings.unidentified:
        checkup = spaced_by(checkup.findings.unidentified[0], checkup).with_state(slowest=None)
    log_window(checkup, f"{reason}, so the warm-up ends")
    state = checkup.state
    problems, tuning = state.problems, state.tuning
    if ending in _UNMIXED:
        spacing = min(tuning.steps_per_sample, _UNMIXED_STEPS_PER_SAMPLE)
        tuning = tuning._replace(steps_per_sample=checkup.fit.settings.steps_per_sample or spacing)
    else:  # The chains have mixed, so a discontinuity did no harm.
        problems = tuple(each for each in problems if each.kind != endings.DISCONTINUITY)
    problems += present(problem)
    return state._replace(
        chains=state.chains.evaluated(checkup.density, tuning.metric),
        tuning=tuning,
        window=None if problems else _extra_window(checkup),
        problems=problems,
    )


def _explained(checkup: Checkup, ending: Ending) -> tuple[str, Problem | None]:
    """The reason for the log, and the problem to warn of."""
    fit, state, found = checkup.fit, checkup.state, checkup.findings

    def unsettled(reason: str, name: str | None = None) -> tuple[str, Problem | None]:
        is_short = state.budget < CAP_ROWWISE and fit.length.steps is not None
        problem = endings.unsettled(name, reason, state.iterations, state.budget, is_short)
        return f"out of iterations: {reason}", problem

    match ending:
        case Ending.NEARLY_SETTLED:
            return "nearly settled, and out of iterations", None
        case Ending.PREDICTIONS_SETTLED if found.unidentified:
            return "predictions settled", endings.not_identified(found.unidentified[1])
        case Ending.RUNAWAY if found.runaway is not None:
            return "a coordinate runs away", endings.runaway(fit.label(found.runaway))
        case Ending.MISSED_MASS:  # The search has put its problem into the state.
            return "there is mass that the chains cannot reach", None
        case Ending.APART if state.modes:
            return "the chains stay apart", endings.jumps_fail(jumps.weights(state.modes).tolist())
        case Ending.APART if found.apart is not None:
            return "the chains stay apart", endings.groups_stay_apart(fit.label(found.apart))
        case Ending.UNTUNED:
            return unsettled("it ended before the step size and metric were tuned")
        case Ending.DRIFTING:
            return unsettled("the chains are still drifting")
        case Ending.UNMIXED if found.mixing:
            name = fit.label(found.mixing.slowest)
            return unsettled(f"{name} still remembers where it started", name)
    assert ending is Ending.SETTLED
    return "settled", None


def _extra_window(checkup: Checkup) -> Window | None:
    """Go on for as long as the user asked, and until the bias from a thin neck that is still
    filling is small beside the run's error bars."""
    (fit, state), totals = checkup[:2], checkup.window.totals
    assert totals is not None
    neck = necks.Neck.of(totals[2:], float(totals[0]), fit.settings.reduction_factor)
    # The neck goes on filling while the draws are taken.
    done = state.iterations + fit.length.draws * state.tuning.steps_per_sample / 2
    enough, least = (
        state.neck_memory * neck.times_until(errors / math.sqrt(fit.length.ess)) - done
        for errors in (necks.TOLERATED, necks.ALARMING)
    )
    left = state.budget - state.iterations
    for_the_neck = min(enough, left) if least <= left else 0  # Otherwise the run will warn.
    owed = max(fit.length.least_iterations - state.iterations, math.ceil(for_the_neck))
    return Window(EXTRA, -(-owed // OPENING_ROUNDS)) if owed > 0 else None


def log_window(checkup: Checkup, outcome: str) -> None:
    state, window, slowest = checkup.state, checkup.window, ""
    if window.judged and state.slowest is not None:
        memory = f"{state.memory:.3g} iterations" if state.memory else "over half the window"
        slowest = f", {checkup.fit.label(state.slowest)} forgets in {memory}"
    LOG.info(
        "Window %d, to iteration %d: step size %.2g, %s metric, accepted %.0f%%%s; %s.",
        window.number, state.iterations, state.tuning.step_size, state.tuning.metric.kind,
        100 * window.acceptance, slowest, outcome,
    )  # fmt: skip

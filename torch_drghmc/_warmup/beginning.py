"""From the starts to the first state of the warm-up, by way of the descent."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.alerts import LOG
from .._engine.chains import Tuning, start_chains
from .._health.smoothness import lacks_gradient
from .._kernel import noise
from .._kernel.metric import Metric
from .._start.descent import Arrived, Start, descend
from . import refitting
from .fit import Fit
from .ledger import charged
from .windows import FIRST_JUDGED, OPENING_SPACINGS, WarmupState, Window

FIRST_DAMPING = 0.5
_WINDOWS_ROOM = 100  # rounds, which the budget must have room for


def begin(fit: Fit, ids: Tensor) -> WarmupState:
    """With a chain for each of the ``ids``."""
    meter = fit.target.density.meter
    before = meter.evaluations
    if (earlier := refitting.taken_up(fit, ids)) is not None:
        state = _after_an_earlier_run(fit, ids, *earlier)
    else:
        start = _start(fit, ids)
        started, arrived = meter.evaluations, descend(start, fit.ranks)
        state = _after_the_descent(
            fit, start, arrived, -(-(meter.evaluations - started) // len(ids))
        )
    return state._replace(gradients=charged(state.gradients, meter.evaluations - before))


def _start(fit: Fit, ids: Tensor) -> Start:
    settings, position = fit.settings, refitting.mixed_starts(fit, ids, fit.target.starts(ids))
    if fit.ranks.any(position.dtype == torch.float64):  # On some rank, float32 found no start.
        position = position.double()
    tuning = Tuning(
        fit.first_step_size,
        settings.damping or (FIRST_DAMPING if fit.budget else 0.08),
        settings.max_proposals or 3,
        settings.fixed_metric(position) or Metric(torch.ones_like(position[0])),
        settings.steps_per_sample or 1,
        settings.fixed_centring(position) if fit.target.hierarchy else None,
        settings.fixed_whitening(position),
        fit.integrator,
    )
    density, budget = fit.engine.density_under(tuning), fit.budget
    position = fit.target.in_sampler_coordinates(position, tuning)
    # A few wild starts may overflow in any model, so those do not call for a cleaned gradient.
    lacking = lacks_gradient(density, position[: 2 if density.rowwise else 64]).float().mean()
    if fit.ranks.any(float(lacking) > (0.25 if budget else 0)):
        fit.target.density.clean_gradient()
        density = fit.engine.density_under(tuning)
    passes = budget // 2 if budget else None
    return Start(fit.target, density, tuning, position, ids, fit.seed, passes)


def _after_the_descent(fit: Fit, start: Start, arrived: Arrived, descent: int) -> WarmupState:
    """The ``descent`` took that many gradients for each chain."""
    tuning, passes = start.tuning, start.most_passes
    if passes is None:
        return _first_state(fit, start.ids, tuning, arrived.position)
    LOG.info("Descent: %d gradients for each chain.", descent)
    tuning = tuning._replace(metric=Metric(arrived.width)) if fit.tunes_metric else tuning
    state = _first_state(fit, start.ids, tuning, arrived.position)
    return state._replace(
        window=fit.window(0, OPENING_SPACINGS[0], state),
        iterations=min(max(fit.ranks.each(descent)), passes),
        restarts=state.restarts + arrived.restarted,
    )


def _after_an_earlier_run(fit: Fit, ids: Tensor, tuning: Tuning, position: Tensor) -> WarmupState:
    """One opening window lets the chains forget the earlier data, a few times over."""
    LOG.info("Took up the chains and the tuning of an earlier run.")
    state, memory = _first_state(fit, ids, tuning, position), tuning.steps_per_sample
    return state._replace(
        window=Window(FIRST_JUDGED - 1, max(1, min(memory // 3, fit.budget // _WINDOWS_ROOM))),
        memory=min(memory, fit.budget // _WINDOWS_ROOM),
        learning=state.learning and tuning.whitening is None,
        may_whiten=state.may_whiten and tuning.whitening is None,
    )


def _first_state(fit: Fit, ids: Tensor, tuning: Tuning, position: Tensor) -> WarmupState:
    counters, none = noise.streams(fit.seed, noise.Purpose.MOMENTUM, ids), torch.zeros_like(ids)
    density = fit.engine.density_under(tuning)
    return WarmupState(
        chains=start_chains(density, position, tuning.metric, counters, ids),
        tuning=tuning,
        window=None,
        rounds=0,
        iterations=0,
        budget=fit.budget,
        gradients=none,
        restarts=none,
        origin=position,
        learning=bool(fit.target.hierarchy) and fit.settings.learns_centring(fit.length.steps),
        may_whiten=fit.settings.learns_centring(fit.length.steps),
        guarded=density.is_cleaned,
    )

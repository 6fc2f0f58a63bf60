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
from .fit import Fit
from .ledger import charged
from .windows import OPENING_SPACINGS, WarmupState

FIRST_DAMPING = 0.5


def begin(fit: Fit, ids: Tensor) -> WarmupState:
    """With a chain for each of the ``ids``."""
    meter = fit.target.density.meter
    before, start = meter.evaluations, _start(fit, ids)
    started, arrived = meter.evaluations, descend(start, fit.ranks)
    state = _first_state(fit, start, arrived, -(-(meter.evaluations - started) // len(ids)))
    return state._replace(gradients=charged(state.gradients, meter.evaluations - before))


def _start(fit: Fit, ids: Tensor) -> Start:
    settings, position = fit.settings, fit.target.starts(ids)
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


def _first_state(fit: Fit, start: Start, arrived: Arrived, descent: int) -> WarmupState:
    """The ``descent`` took that many gradients for each chain."""
    tuning, ids, passes = start.tuning, start.ids, start.most_passes
    if passes is not None:
        LOG.info("Descent: %d gradients for each chain.", descent)
        tuning = tuning._replace(metric=Metric(arrived.width)) if fit.tunes_metric else tuning
    counters, none = noise.streams(fit.seed, noise.Purpose.MOMENTUM, ids), torch.zeros_like(ids)
    state = WarmupState(
        chains=start_chains(start.density, arrived.position, tuning.metric, counters, ids),
        tuning=tuning,
        window=None,
        rounds=0,
        iterations=min(max(fit.ranks.each(descent)), passes or 0),
        budget=0 if passes is None else fit.budget,
        gradients=none,
        restarts=none + arrived.restarted,
        origin=arrived.position,
        learning=bool(fit.target.hierarchy) and fit.settings.learns_centring(fit.length.steps),
        may_whiten=fit.settings.learns_centring(fit.length.steps),
        guarded=start.density.is_cleaned,
    )
    if passes is None:
        return state
    return state._replace(window=fit.window(0, OPENING_SPACINGS[0], state))

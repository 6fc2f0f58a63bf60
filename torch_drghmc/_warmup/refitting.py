"""Begin a warm-up where an earlier run ended, if the posterior is still there.

Only the descent and the opening are spared. The windows that follow are judged, audited and
searched as in any run, so an earlier run that is now wrong costs time and never the answer.
"""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._engine.chains import Tuning
from .._kernel.centring import Centring
from .._kernel.integrators import QUARTER_TURN, SPLIT
from .._kernel.whitening import Whitening
from .._settings import Settings
from .fit import Fit

_NEAR = 6.0  # sds that the posterior may have moved, in any coordinate


def taken_up(fit: Fit, ids: Tensor) -> tuple[Tuning, Tensor] | None:
    """The earlier tuning, and a point in its coordinates for each chain. None if they do not
    serve."""
    if (earlier := fit.target.earlier) is None:
        return None
    position, found = earlier.position[ids % len(earlier.position)], None
    keywords = fit.ranks.first(lambda: earlier.tuning)
    if keywords and (tuning := _tuning(fit, keywords, position)):
        with suppress(ValueError):  # A whitening need not fit the graph that other data give.
            position = fit.target.in_sampler_coordinates(position, tuning)
            if _is_near(tuning, *fit.engine.density_under(tuning).raw(position)):
                found = tuning, position
    return None if fit.ranks.any(found is None) else found


def _tuning(fit: Fit, keywords: dict[str, Any], position: Tensor) -> Tuning | None:
    """None if the kernel's own keywords rule it out."""
    own, hierarchy, earlier = fit.settings, fit.target.hierarchy, Settings(**keywords)
    coordinates = earlier.reparameterize
    if not fit.tunes_metric or not isinstance(own.reparameterize, bool):
        return None
    if isinstance(coordinates, Whitening) and not own.reparameterize:
        return None
    if isinstance(coordinates, Centring) and coordinates.moved.any():
        if hierarchy is None or coordinates.moved[~hierarchy.movable].any():
            return None
    metric = earlier.fixed_metric(position)
    assert metric and earlier.step_size and earlier.damping and earlier.steps_per_sample
    longest = QUARTER_TURN if fit.integrator == SPLIT else torch.inf
    return Tuning(
        own.step_size or min(earlier.step_size, longest),
        own.damping or earlier.damping,
        own.max_proposals or 3,
        metric,
        own.steps_per_sample or earlier.steps_per_sample,
        earlier.fixed_centring(position) if hierarchy else None,
        earlier.fixed_whitening(position),
        fit.integrator,
    )


def _is_near(tuning: Tuning, log_prob: Tensor, gradient: Tensor) -> bool:
    """In equilibrium the mean force is zero. Elsewhere it is about the distance to go."""
    spread, mean = torch.std_mean(tuning.metric.force(gradient), 0, correction=0)
    return bool(log_prob.isfinite().all() and (mean.abs() < _NEAR * spread.clamp(min=1)).all())


def mixed_starts(fit: Fit, ids: Tensor, usual: Tensor) -> Tensor:
    """Where the earlier run does not serve as it is, every other chain descends from its end."""
    if (earlier := fit.target.earlier) is None:
        return usual
    position = earlier.position[ids // 2 % len(earlier.position)].to(usual)
    position = torch.where(earlier.is_known, position, usual)
    is_taken = (ids % 2 == 0) & fit.target.density(position)[0].isfinite()
    return torch.where(is_taken[:, None], position, usual)

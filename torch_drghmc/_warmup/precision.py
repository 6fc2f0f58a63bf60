"""Keep the density sound where the chains go: its gradient and its precision."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base import trees
from .._base.statistics import median
from .._density.probabilities import pressed_rows
from .._density.rounding import last_digit, roughness
from .._health.arithmetic import as_problem
from .._health.problems import present
from .._health.smoothness import (
    ROUGH,
    Cause,
    Flaw,
    extremes,
    find_flaw,
    float64_helps,
    lacks_gradient,
    loses_terms,
)
from .._health.tails import fails_further_out, overflows_nearby
from .._start.scouts import TOLERABLE
from .checkup import Checkup
from .report import Effect

_COARSE = 0.03  # the spacing of floats, over the width of a coordinate given the others
_CAP_IF_FLAWED = 2_000  # iterations


def clean_gradient(checkup: Checkup) -> Checkup:
    """Count terms of the chain rule that are not finite as zero, once a chain has met one."""
    position, _, log_prob = checkup.window.snapshots[-1]
    if checkup.state.guarded:
        return checkup
    lacks = lacks_gradient(checkup.density, position) & (log_prob > reachable(position, log_prob))
    if not checkup.fit.ranks.any(bool(lacks.any())):
        return checkup
    checkup.fit.target.density.clean_gradient()  # A whitened density follows it.
    return checkup.with_state(guarded=True).after(Effect.REPAIRED, "cleaned the gradient")


def widen(checkup: Checkup) -> Checkup:
    """Go on in float64, if float32 is too coarse where the chains now are."""
    fit, density = checkup.fit, checkup.density
    needs = density.runner is not None and _needs_float64(checkup, *late_rows(checkup))
    return _in_float64(checkup) if fit.ranks.any(needs) else checkup


def audit(checkup: Checkup) -> Checkup:
    """Test the gradient against the changes in the log density, and act on any flaw."""
    (fit, state), density = checkup[:2], checkup.density
    flaw = fit.ranks.first(lambda: find_flaw(density, state.chains, state.tuning.metric))
    if flaw is None:  # An earlier one lay on the chains' way, and not where they are now.
        return checkup.with_state(problems=(), budget=fit.budget)
    return _in_float64(checkup) if flaw.cause is Cause.ROUNDING else _flawed(checkup, flaw)


def look_for_lasting_flaws(checkup: Checkup) -> Checkup:
    """Chains near a false summit, or under a wrong gradient, are restarted in every window, which
    skips the usual audit."""
    (fit, state), density = checkup[:2], checkup.density
    if fit.ranks.first(lambda: loses_terms(density, state.chains.position)):
        return _flawed(checkup, Flaw(Cause.LOST_TERM))
    flaw = fit.ranks.first(lambda: find_flaw(density, state.chains, state.tuning.metric))
    return _flawed(checkup, flaw) if flaw and flaw.cause is Cause.DETACHED else checkup


def _flawed(checkup: Checkup, flaw: Flaw) -> Checkup:
    """No length of warm-up mends rounding or a wrong gradient. Either may lie only on the chains'
    way in, so they get a little longer, but a missing term that is seen again ends the warm-up."""
    fit, state = checkup[:2]
    problems = present(as_problem(flaw, fit.label(flaw.coordinate)))
    checkup = checkup.with_state(problems=problems)
    if flaw.cause is Cause.DISCONTINUITY:
        checkup = checkup.with_state(discontinuous=True)
        return checkup.after(Effect.REPAIRED, "found a discontinuity in the density")
    is_detached = flaw.cause is Cause.DETACHED
    cap = 0 if is_detached and problems == state.problems else _CAP_IF_FLAWED
    checkup = checkup._replace(is_searched=is_detached)  # A search would follow the wrong gradient.
    return checkup.with_state(budget=min(state.budget, max(cap, state.iterations)))


def late_rows(checkup: Checkup) -> tuple[Tensor, Tensor]:
    """The positions and log densities of this rank's last eight snapshots."""
    position, _, log_prob = zip(*checkup.window.snapshots[-8:], strict=True)
    return torch.cat(position), torch.cat(log_prob)


def reachable(position: Tensor, log_prob: Tensor) -> float:
    """The least log density that a chain in equilibrium could have."""
    return float(log_prob.nanmedian()) - TOLERABLE * (position.shape[1] + 3)


def _needs_float64(checkup: Checkup, position: Tensor, log_prob: Tensor) -> bool:
    """Whether float32 is too coarse for the density, or for the positions, at these rows."""
    target, density = checkup.fit.target, checkup.density
    if position.dtype == torch.float64:
        return False
    near = log_prob > reachable(position, log_prob)  # Far below, all is rough for being vast.
    if not near.any():
        return False
    points = extremes(position[near], log_prob[near])
    if target.clamped_site and len(pressed_rows(density, points)):
        return float64_helps(density, points[:1]) is not None
    steepness = median(density(points)[1].abs())
    spacing = torch.finfo(points.dtype).eps * median(points.abs())
    if (spacing * steepness).max() > _COARSE:
        return float64_helps(density, points[:1]) is not None
    rough = roughness(density, points) - last_digit(log_prob.nanmedian())
    if rough.max() > ROUGH or rough.mean() > ROUGH / 10:
        return bool(float64_helps(density, points))
    if not checkup.window.judged:
        return False
    whitening = checkup.state.tuning.whitening
    return overflows_nearby(density, position[near], log_prob[near]) or fails_further_out(
        density, position[near], whitening and whitening.block
    )


def _in_float64(checkup: Checkup) -> Checkup:
    """The chains' dtype is that of all the arithmetic. Draws are still stored in the model's."""

    def wide(part: object) -> object:
        return part.double() if isinstance(part, Tensor) and part.is_floating_point() else part

    names = ("chains", "tuning", "origin", "modes", "redraws", "copies")
    fields = {name: trees.mapped(wide, getattr(checkup.state, name)) for name in names}
    return checkup.with_state(**fields).after(Effect.REPAIRED, "switched to float64")

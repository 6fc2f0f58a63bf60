"""Keep the density sound where the chains go: its recording, its gradient and its precision."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base import trees
from .._base.alerts import warn
from .._density.density import Density
from .._density.probabilities import pressed_rows
from .._density.rounding import roughness
from .._engine.engine import runs_natively
from .._health.smoothness import ROUGH, extremes, float64_helps
from .._start.scouts import TOLERABLE
from .._target import Target
from .windows import WarmupState

_COARSE = 0.03  # the spacing of floats, over the width of a coordinate given the others
_BEYOND = 1.5  # times as far out as the chains have been


def recording_holds(density: Density, position: Tensor, log_prob: Tensor) -> bool:
    """If not, a plainer one has taken over. It is tried a little beyond these rows, since the
    chains would stop short of a region in which it overflows; but only where they could go."""
    center, ends = position.mean(0), extremes(position)
    points = center + _BEYOND * (ends[[0, len(ends) // 2]] - center)
    was_native, batched = runs_natively(density), density.batched
    if batched.recheck(points, *density.shared, floor=reachable(position, log_prob)):
        return True
    if density.runner is None or (was_native and not runs_natively(density)):
        route = "the model itself" if density.runner is None else "the torch route"
        warn(
            "Where the chains now are, the recording of the model differs from the model. The run "
            f"goes on with {route}, which is slower."
        )
    return False


def reachable(position: Tensor, log_prob: Tensor) -> float:
    """The least log density that a chain in equilibrium could have."""
    return float(log_prob.nanmedian()) - TOLERABLE * (position.shape[1] + 3)


def needs_float64(target: Target, density: Density, position: Tensor, log_prob: Tensor) -> bool:
    """Whether float32 is too coarse for the density, or for the positions, at these rows."""
    if position.dtype == torch.float64:
        return False
    near = log_prob > reachable(position, log_prob)  # Far below, all is rough for being vast.
    if not near.any():
        return False
    points = extremes(position[near], log_prob[near])
    if target.clamped_site and len(pressed_rows(density, points)):
        return float64_helps(density, points[:1]) is not None
    steepness = density(points)[1].abs().median(0).values
    spacing = torch.finfo(points.dtype).eps * points.abs().median(0).values
    if (spacing * steepness).max() > _COARSE:
        return float64_helps(density, points[:1]) is not None
    rough = roughness(density, points)
    is_rough = rough.max() > ROUGH or rough.mean() > ROUGH / 10
    return bool(is_rough and float64_helps(density, points))


def in_float64(state: WarmupState) -> WarmupState:
    """The chains' dtype is that of all the arithmetic. Draws are still stored in the model's."""

    def wide(part: object) -> object:
        return part.double() if isinstance(part, Tensor) and part.is_floating_point() else part

    names = ("chains", "tuning", "origin", "modes", "redraws", "copies")
    return state._replace(**{name: trees.mapped(wide, getattr(state, name)) for name in names})

"""Draw the new entries of a latent that has grown along one axis, given its fitted ones."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..model import priors
from .simulating import drawn


def grown_axis(fitted: torch.Size, shape: torch.Size) -> int | None:
    """Counted from the right. None unless the shapes differ in one axis alone, which has grown."""
    if len(fitted) != len(shape):
        return None
    axes = [axis for axis in range(-len(shape), 0) if fitted[axis] != shape[axis]]
    return axes[0] if len(axes) == 1 and shape[axes[0]] > fitted[axes[0]] else None


def extended(name: str, distribution: Any, fitted: Tensor, axis: int) -> Tensor:
    base, length = priors.innermost(distribution), fitted.shape[axis]
    family, fresh = priors.family_of(base), drawn(name, distribution, None).to(fitted.dtype)
    new = fresh.narrow(axis, length, fresh.shape[axis] - length)
    if axis < -base.event_dim:  # Its entries along this axis are independent.
        return torch.cat([fitted, new], axis)
    if family in ("MultivariateNormal", "LowRankMultivariateNormal"):
        # The fresh draw is corrected by the regression of its new entries on its first ones.
        factor, gap = base.scale_tril.to(fitted.dtype), (fitted - fresh[..., :length])[..., None]
        white = torch.linalg.solve_triangular(factor[..., :length, :length], gap, upper=False)
        new = new + (factor[..., length:, :length] @ white)[..., 0]
    elif family == "GaussianHMM" and axis == -2 and base.duration is not None:
        new = base.prefix_condition(fitted).sample()
    else:
        raise ValueError(
            f"Site {name!r} cannot be extended, since the entries of a {type(base).__name__} "
            "depend on each other along the axis that has grown. Write the site as independent "
            "steps, or give the new entries a site of their own."
        )
    return torch.cat([fitted, new], axis)

"""Which coordinates depend on each other, and how far from normal they are together."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._density.density import Density

MOST_TOGETHER = 4  # coordinates that are redrawn as a block


def component(density: Density, points: Tensor, coordinate: int) -> tuple[int, ...] | None:
    """The coordinates that are tied to this one, directly or not, if they are few. Two are tied if
    the gradient in one changes at any of ``points`` when the other takes another point's value."""
    gradient, found, pending = density(points)[1], {coordinate}, [coordinate]
    while pending:
        moved, column = points.clone(), pending.pop()
        moved[:, column] = points[:, column].roll(1)
        log_prob, changed = density(moved)
        differs = (changed - gradient).abs() > 1e-4 * gradient.abs()
        tied = (differs & log_prob.isfinite()[:, None]).any(0).nonzero()[:, 0].tolist()
        pending += {*tied} - found
        found.update(tied)
        if len(found) > MOST_TOGETHER:
            return None
    return tuple(sorted(found))


def nonlinear_share(position: Tensor, gradient: Tensor, coordinates: Sequence[int]) -> float:
    """The largest share of the variance of a gradient in these coordinates that is not linear in
    their positions. It is 0 for a normal density."""
    x, g = (part[:, coordinates] - part[:, coordinates].mean(0) for part in (position, gradient))
    basis = torch.linalg.qr(x).Q
    return float((1 - (basis.T @ g).square().sum(0) / g.square().sum(0)).nan_to_num(1).max())

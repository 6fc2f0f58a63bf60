"""A change of coordinates that centres each coordinate of a hierarchy as far as its data call for.

Under a prior with location m and scale s, and data worth a normal of a given precision about an
anchor c, a coordinate u has the mean c + κ (m - c) and the sd s √κ, where 1/κ = 1 + s² precision.
The sampler moves in u standardized by these. So a coordinate is non-centred deep in a funnel's neck
and centred in its mouth, which a fixed degree of centring (Gorinova, Moore and Hoffman 2020,
arXiv:1906.03028) cannot be.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .metric import moved_to


class Located(NamedTuple):
    """Points in the model's own coordinates, with what their priors say of them."""

    value: Tensor  # u
    loc: Tensor
    scale: Tensor
    standard: Tensor  # (u - loc) / scale, without the cancellation
    log_jacobian: Tensor  # of the sampler's coordinates; one for each point


class Centring(NamedTuple):
    """All zero where a coordinate stays as written."""

    moved: Tensor  # (dim,): 1 or 0
    precision: Tensor
    anchor: Tensor

    @classmethod
    def as_written(cls, like: Tensor) -> Centring:
        return cls(*(torch.zeros_like(like) for _ in cls._fields))

    def to(self, like: Tensor) -> Centring:
        return Centring(*(moved_to(part, like) for part in self))

    def located(
        self, z: Tensor, loc: Tensor, scale: Tensor, lower: Tensor | None = None
    ) -> Located:
        """From the sampler's coordinates. Under a multivariate normal, ``scale`` and ``lower`` are
        the diagonal and the rest of its Cholesky factor, and each coordinate is conditional on
        those before it."""
        kept, spread = 1 - self.moved, 1 + scale * self.precision * scale
        root = self.moved * spread.rsqrt()
        shrinkage, target, noise = root * root, self.anchor + kept * z, root * z
        pull = shrinkage * scale * self.precision + kept / (scale + self.moved)
        standard = pull * (target - loc) + noise
        if lower is not None:
            standard = torch.linalg.solve_triangular(
                pull[..., None] * lower, standard[..., None], upper=False, unitriangular=True
            )[..., 0]
            loc = loc + (lower * standard[..., None, :]).sum(-1)
        value = target + shrinkage * (loc - target) + scale * noise
        log_jacobian = (self.moved * (scale.log() - spread.log() / 2)).sum()
        return Located(value, loc, scale, standard, log_jacobian)

    def position(self, points: Located) -> Tensor:
        """The sampler's coordinates."""
        spread = 1 + points.scale * self.precision * points.scale
        pull = points.scale * self.precision / spread
        z = (points.standard - pull * (self.anchor - points.loc)) * spread.sqrt()
        return torch.where(self.moved > 0, z, points.value)

    def slope(self, scale: Tensor) -> Tensor:
        """du/dz."""
        return torch.where(
            self.moved > 0, scale * (1 + scale * self.precision * scale).rsqrt(), 1.0
        )

"""A change of coordinates that centres each coordinate of a hierarchy as far as its data call for.

Under a prior with location m and scale s, and data worth a normal of a given precision about an
anchor c, a coordinate u has the mean c + κ (m - c) and the sd s √κ, where 1/κ = 1 + s² precision.
The sampler moves in u standardized by these. So a coordinate is non-centred deep in a funnel's neck
and centred in its mouth, which a fixed degree of centring (Gorinova, Moore and Hoffman 2020,
arXiv:1906.03028) cannot be.

With crossed factors the data fix u - m and not u, so the anchor may follow: c = c₀ + β m.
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
    anchor: Tensor  # c₀
    follows: Tensor = torch.zeros((), device="cpu")  # β; the first releases stored none

    @classmethod
    def as_written(cls, like: Tensor) -> Centring:
        return cls(*(torch.zeros_like(like) for _ in cls._fields))

    def to(self, like: Tensor) -> Centring:
        return Centring(*(moved_to(part.expand_as(self.moved), like) for part in self))

    def value(self, z: Tensor, loc: Tensor, scale: Tensor) -> Tensor:
        """u, from the sampler's coordinates."""
        root, target = self._root(scale), self._target(z, loc)
        return target + root * (root * (loc - target) + scale * z)

    def located(
        self, z: Tensor, loc: Tensor, scale: Tensor, lower: Tensor | None = None
    ) -> Located:
        """From the sampler's coordinates. Under a multivariate normal, ``scale`` and ``lower`` are
        the diagonal and the rest of its Cholesky factor, and each coordinate is conditional on
        those before it."""
        root = self._root(scale)
        pull = root * root * scale * self.precision + (1 - self.moved) / (scale + self.moved)
        standard = pull * (self._target(z, loc) - loc) + root * z
        if lower is not None:
            standard = torch.linalg.solve_triangular(
                (pull * (1 - self.follows))[..., None] * lower,
                standard[..., None],
                upper=False,
                unitriangular=True,
            )[..., 0]
            loc = loc + (lower * standard[..., None, :]).sum(-1)
        log_jacobian = (self.moved * (scale.log() - self._spread(scale).log() / 2)).sum()
        return Located(self.value(z, loc, scale), loc, scale, standard, log_jacobian)

    def _spread(self, scale: Tensor) -> Tensor:
        """1/κ."""
        return 1 + scale * self.precision * scale

    def _root(self, scale: Tensor) -> Tensor:
        return self.moved * self._spread(scale).rsqrt()

    def _target(self, z: Tensor, loc: Tensor) -> Tensor:
        return self.anchor + self.follows * loc + (1 - self.moved) * z

    def position(self, points: Located) -> Tensor:
        """The sampler's coordinates."""
        spread = self._spread(points.scale)
        pull = points.scale * self.precision / spread
        z = (
            points.standard - pull * (self.anchor - (1 - self.follows) * points.loc)
        ) * spread.sqrt()
        return torch.where(self.moved > 0, z, points.value)

    def slope(self, scale: Tensor) -> Tensor:
        """du/dz."""
        return torch.where(self.moved > 0, scale * self._root(scale), 1.0)

"""A change of coordinates that centres each coordinate of a hierarchy as far as its data call for.

Under a prior with location m and scale s, and data worth a normal of a given precision about an
anchor c, a coordinate u has the mean c + κ (m - c) and the sd s √κ, where 1/κ = 1 + s² precision.
The sampler moves in u standardized by these. So a coordinate is non-centred deep in a funnel's neck
and centred in its mouth, which a fixed degree of centring (Gorinova, Moore and Hoffman 2020,
arXiv:1906.03028) cannot be.

With crossed factors the data fix u - m and not u, so the anchor may follow: c = c₀ + β m.
"""

from __future__ import annotations

from typing import Any, NamedTuple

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


class Standardized(NamedTuple):
    value: Tensor  # u
    standard: Tensor
    log_slope: Tensor  # of that in z: the log Jacobian and the prior's -log(scale) together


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

    def standardized(self, z: Tensor, loc: Tensor, scale: Tensor) -> Standardized:
        """From the sampler's coordinates."""
        return Standardized(*_Standardize.apply(z, loc, scale, *self))

    def conditionally(self, z: Tensor, loc: Tensor, scale: Tensor, lower: Tensor) -> Located:
        """Under a multivariate normal, ``scale`` and ``lower`` are the diagonal and the rest of its
        Cholesky factor, and each coordinate is conditional on those before it."""
        terms = _Coefficients.of(self, z, loc, scale)
        standard = torch.linalg.solve_triangular(
            (terms.pull * (1 - self.follows))[..., None] * lower,
            (terms.pull * terms.gap + terms.root * z)[..., None],
            upper=False,
            unitriangular=True,
        )[..., 0]
        loc = loc + (lower * standard[..., None, :]).sum(-1)
        found = self.standardized(z, loc, scale)
        return self.located(found._replace(standard=standard), loc, scale)

    def located(self, found: Standardized, loc: Tensor, scale: Tensor) -> Located:
        log_jacobian = (self.moved * (scale.log() + found.log_slope)).sum()
        return Located(found.value, loc, scale, found.standard, log_jacobian)

    def affine(self, z: Tensor, scale: Tensor) -> tuple[Tensor, Tensor]:
        """u, as an offset and a slope in the location."""
        offset = self.standardized(z, torch.zeros_like(scale), scale).value
        return offset, self.follows + (1 - self.follows) * self.moved / self._spread(scale)

    def _spread(self, scale: Tensor) -> Tensor:
        """1/κ."""
        return 1 + scale * self.precision * scale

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
        return torch.where(self.moved > 0, scale * self._spread(scale).rsqrt(), 1.0)


class _Coefficients(NamedTuple):
    """A coordinate that stays as written is the limit of infinite precision about z itself."""

    slope: Tensor  # of the standardized value in z
    root: Tensor  # √κ
    stiffness: Tensor  # the precision times κ
    pull: Tensor  # of the gap on the standardized value
    target: Tensor  # c
    gap: Tensor  # c - m

    @classmethod
    def of(cls, centring: Centring, z: Tensor, loc: Tensor, scale: Tensor) -> _Coefficients:
        moved, precision, anchor, follows = centring
        precision = precision + (1 - moved)
        slope = (moved + scale * precision * scale).rsqrt()
        stiffness, target = precision * slope * slope, anchor + follows * loc + (1 - moved) * z
        return cls(slope, moved * slope, stiffness, scale * stiffness, target, target - loc)


class _Standardize(torch.autograd.Function):
    """Its gradient in closed form takes a third of the operations that autograd would."""

    @staticmethod
    def forward(context: Any, z: Tensor, loc: Tensor, scale: Tensor, *parts: Tensor) -> Any:
        centring = Centring(*parts)
        slope, root, stiffness, pull, target, gap = _Coefficients.of(centring, z, loc, scale)
        standard = pull * gap + root * z
        context.set_materialize_grads(False)
        # A scale that is data must stay the same tensor, for the recorder to know it again.
        held = scale.detach() if scale.requires_grad else scale
        context.terms = centring, root, stiffness, pull, gap, held, standard + pull * gap
        return target + root * (scale * z - root * gap), standard, slope.log()

    @staticmethod
    def backward(context: Any, of_value: Any, of_standard: Any, of_log_slope: Any) -> Any:  # type: ignore[override]
        centring, root, stiffness, pull, gap, scale, lever = context.terms

        def term(gradient: Tensor | None, factor: Tensor | int = 1) -> Any:
            return 0 if gradient is None else gradient * factor

        of_gap = term(of_standard, pull) - term(of_value, root * root)
        of_target = term(of_value) + of_gap
        of_z = (1 - centring.moved) * of_target + root * (term(of_value, scale) + term(of_standard))
        of_scale = term(of_standard, gap * stiffness) - lever * of_gap - term(of_log_slope, pull)
        return of_z, centring.follows * of_target - of_gap, of_scale, *[None] * len(centring)

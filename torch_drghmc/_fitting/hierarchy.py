"""Learn how far to centre each coordinate of a hierarchy.

A coordinate that is normal, and independent of the rest, is perfectly correlated with its own
gradient. So each takes the precision under which that correlation is greatest. For normal priors
and data this is exact however the chains are spread, so it works before equilibrium.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.statistics import center_and_spread, quantile
from .._kernel.centring import Centring, Located

# Of the data's precision to the prior's, at a typical scale; then factors that refine the best.
_RATIOS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 300.0)
_REFINEMENTS = (0.57, 1.75)
WORTH_RECENTRING = 1.1  # a gain
_OUTLIER = 3.0  # in sds of the standardized value; rows beyond it count for less


class Hierarchy(NamedTuple):
    """What a model says of its location-scale sites."""

    movable: Tensor  # (dim,) on the host: the coordinates whose prior depends on other latents
    run: Callable[..., Located]  # from (n, dim) and the parts of a Centring

    def locate(self, position: Tensor, centring: Centring | None) -> Located:
        return self.run(position, *(centring or Centring.as_written(position[0])))

    def moved(self, position: Tensor, old: Centring | None, new: Centring | None) -> Tensor:
        """The same points, in other coordinates."""
        if old is None and new is None:
            return position
        points = self.locate(position, old)
        return points.value if new is None else new.position(points)


class Learned(NamedTuple):
    centring: Centring
    gain: float  # the greatest fall in any coordinate's misfit, as a factor


def learn(points: Located, gradient: Tensor, current: Centring, movable: Tensor) -> Learned:
    """From rows on the host. ``gradient`` is in the ``current`` coordinates."""
    usable = torch.stack([*points[:4], gradient]).isfinite().all(-1).all(0)
    if usable.sum() < 8:
        return Learned(current, 1.0)
    gradient = (gradient / current.slope(points.scale))[usable][:, movable]
    value, loc, scale, standard = (part[usable][:, movable] for part in points[:4])
    origin = quantile(value, 0.5)
    points = Located(value - origin, loc - origin, scale, standard, points.log_jacobian)
    center, spread = center_and_spread(standard)
    weight = (_OUTLIER * spread / (standard - center).abs()).nan_to_num(1).clamp(max=1).square()
    weight = weight / weight.sum(0)

    def misfit(centring: Centring) -> Tensor:
        """1 / correlation². In equilibrium that is Var(z) Var(gradient)."""
        z, g = centring.position(points), gradient * centring.slope(scale)
        z, g = (part - (weight * part).sum(0) for part in (z, g))
        z, g = (part / part.abs().amax(0) for part in (z, g))
        covariance = (weight * z * g).sum(0).clamp(max=0)
        found = (weight * z * z).sum(0) * (weight * g * g).sum(0) / covariance.square()
        return found.nan_to_num(torch.inf, torch.inf)

    def with_precision(precision: Tensor) -> Centring:
        """The anchor makes z as small as it can be."""
        centring = Centring(torch.ones_like(origin), precision, torch.zeros_like(origin))
        lever = weight * precision * centring.slope(scale)
        anchor = (lever * centring.position(points)).sum(0) / (lever * lever / weight).sum(0)
        return centring._replace(anchor=anchor.nan_to_num(0, 0, 0))

    def best_of(candidates: list[Centring]) -> tuple[Centring, Tensor]:
        least, index = torch.stack([misfit(candidate) for candidate in candidates]).min(0)
        parts = (
            torch.stack(part).gather(0, index[None])[0] for part in zip(*candidates, strict=True)
        )
        return Centring(*parts), least

    old = Centring(*(part[movable] for part in current))
    old = old._replace(anchor=old.anchor - origin * old.moved)
    before = misfit(old)
    if before.max() < WORTH_RECENTRING:
        return Learned(current, 1.0)
    unit = quantile(scale, 0.5) ** -2
    best, _ = best_of([with_precision(ratio * unit) for ratio in _RATIOS])
    refined = [with_precision(factor * best.precision) for factor in _REFINEMENTS]
    best, least = best_of([old, best, *refined, Centring.as_written(origin)])
    gain = float((before / least).nan_to_num(1, 1e6).max())
    best = best._replace(anchor=best.anchor + origin * best.moved)
    parts = (whole.masked_scatter(movable, part) for whole, part in zip(current, best, strict=True))
    return Learned(Centring(*parts), gain)

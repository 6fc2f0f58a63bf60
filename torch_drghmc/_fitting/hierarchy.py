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
_REFINEMENTS = (1.0, 0.57, 1.75)
WORTH_RECENTRING = 1.1  # a gain
_FITS = 1.5  # a misfit that leaves too little for an anchor that follows to gain
_UNTOLD, _PRIOR_SHARE = 3.0, 0.5  # a misfit that says nothing; a variance of the standardized value
_FEWEST_STEPS, _FEW = 16, 256  # coordinates
_CACHED_ELEMENTS = 2**15  # of the coordinates that are learned together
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
    usable = (sum(points[:4]) + gradient).sum(-1).isfinite()
    if usable.sum() < 8:
        return Learned(current, 1.0)
    columns = [part if usable.all() else part[usable] for part in (*points[:4], gradient)]

    def rows_of(block: Tensor) -> _Rows:
        *parts, own = (part[:, block] for part in columns)
        old = Centring(*(part[block] for part in current))
        return _Rows(Located._make([*parts, points.log_jacobian]), own, old)

    places = movable.nonzero()[:, 0]
    fits_badly = rows_of(places).misfit > WORTH_RECENTRING
    if not fits_badly.any():
        return Learned(current, 1.0)
    # A precision that gains little in the bulk still matters in a funnel's mouth, so all are
    # learned anew if that is cheap.
    places = places if len(places) <= _FEW else places[fits_badly]
    blocks = -(-len(places) * len(gradient) // _CACHED_ELEMENTS)
    found = [rows_of(block).best() for block in places.tensor_split(blocks)]
    best = (torch.cat(part) for part in zip(*(centring for centring, _ in found), strict=True))
    parts = (whole.index_copy(0, places, part) for whole, part in zip(current, best, strict=True))
    return Learned(Centring(*parts), float(torch.cat([gain for _, gain in found]).max()))


class _Rows:
    """Of some coordinates. Candidates for their centring lie along a first dimension."""

    def __init__(self, points: Located, gradient: Tensor, current: Centring) -> None:
        self._origin = quantile(points.value, 0.5)  # A large mean would cost the digits.
        self._points = points._replace(
            value=points.value - self._origin, loc=points.loc - self._origin
        )
        self._gradient, self._current = (
            gradient / current.slope(points.scale),
            self._shifted(current, -1),
        )
        center, self._spread = center_and_spread(points.standard)
        weight = (_OUTLIER * self._spread / (points.standard - center).abs()).nan_to_num(1)
        weight = weight.clamp(max=1).square()
        self._weight = weight / weight.sum(0)
        self.misfit = self._best_of(_stacked([self._current]))[1]

    def best(self) -> tuple[Centring, Tensor]:
        """Also each coordinate's gain."""
        old, before = self._current, self.misfit
        candidates, (fixed, least) = [old, Centring.as_written(before)], self._search(0.0)
        if ((least > _FITS) & (self._points.loc.std(0) > 0)).any():
            following, misfit = self._search(1.0)
            fixed = _chosen(misfit * WORTH_RECENTRING < least, following, fixed)
        best, least = self._best_of(_stacked([*candidates, fixed]))
        # The best of many noisy estimates is better than the present one by chance, too.
        chance = 1 + 2 * ((least - 1).clamp(min=0) / len(self._weight)).sqrt()
        gain = (before / least / chance).nan_to_num(1, 1e6)

        # The gradient of a step in a sum is that of all later steps, and tells nothing of its own
        # data. If it keeps most of its prior's variance, it has little.
        is_untold = (least > _UNTOLD) & (self._spread.square() > _PRIOR_SHARE)
        is_untold &= is_untold.sum() >= _FEWEST_STEPS
        non_centred = Centring.as_written(before)._replace(moved=torch.ones_like(before))
        was_centred = (
            old.slope(self._points.scale).div(self._points.scale).log().abs().mean(0) > 0.2
        )
        gain = torch.where(is_untold, torch.where(was_centred, _FITS, 1.0), gain)
        return _chosen(is_untold, non_centred, self._shifted(best, 1)), gain

    def _search(self, follows: float) -> tuple[Centring, Tensor]:
        unit = quantile(self._points.scale, 0.5) ** -2
        coarse, _ = self._best_of(self._anchored(unit.new_tensor(_RATIOS)[:, None] * unit, follows))
        finer = unit.new_tensor(_REFINEMENTS)[:, None] * coarse.precision
        return self._best_of(self._anchored(finer, follows))

    def _anchored(self, precision: Tensor, follows: float) -> Centring:
        """The anchor makes z as small as it can be."""
        precision, weight = precision[:, None], self._weight
        ones = torch.ones_like(precision)
        centring = Centring(ones, precision, 0 * ones, follows * ones)
        lever = precision * centring.slope(self._points.scale)
        anchor = _mean(weight * lever, centring.position(self._points)) / _mean(
            weight * lever, lever
        )
        return centring._replace(anchor=anchor.nan_to_num(0, 0, 0))

    def _best_of(self, candidates: Centring) -> tuple[Centring, Tensor]:
        """Also its misfit, 1 / correlation². In equilibrium that is Var(z) Var(gradient)."""
        weight = self._weight
        z, g = (
            candidates.position(self._points),
            self._gradient * candidates.slope(self._points.scale),
        )
        z, g = (part - _mean(weight, part) for part in (z, g))
        z, g = (part / part.abs().amax(-2, keepdim=True) for part in (z, g))
        covariance = _mean(weight * z, g).clamp(max=0)
        misfit = _mean(weight * z, z) * _mean(weight * g, g) / covariance.square()
        least, index = misfit.nan_to_num(torch.inf, torch.inf).min(0, keepdim=True)
        return Centring(*(part.gather(0, index)[0, 0] for part in candidates)), least[0, 0]

    def _shifted(self, centring: Centring, sign: int) -> Centring:
        shift = sign * self._origin * centring.moved * (1 - centring.follows)
        return centring._replace(anchor=centring.anchor + shift)


def _mean(weight: Tensor, values: Tensor) -> Tensor:
    return (weight * values).sum(-2, keepdim=True)


def _stacked(candidates: list[Centring]) -> Centring:
    return Centring(*(torch.stack(part)[:, None] for part in zip(*candidates, strict=True)))


def _chosen(mask: Tensor, one: Centring, other: Centring) -> Centring:
    return Centring(*(torch.where(mask, *pair) for pair in zip(one, other, strict=True)))

"""Learn how far to centre each coordinate of a hierarchy.

A coordinate that is normal, and independent of the rest, is perfectly correlated with its own
gradient. So each takes the precision under which that correlation is greatest. For normal priors
and data this is exact however the chains are spread, so it works before equilibrium.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.statistics import center_and_spread, quantile
from .._kernel.centring import Centring, Located
from .misfits import Candidates, misfit_of

# Of the data's precision to the prior's, at a typical scale; then factors that refine the best.
_RATIOS = (0.0, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 300.0)
_REFINEMENTS = (1.0, 0.57, 1.75)
WORTH_RECENTRING = 1.1  # a gain
_FITS = 1.5  # a misfit that leaves too little for an anchor that follows to gain
_UNTOLD, _PRIOR_SHARE = 3.0, 0.5  # a misfit that says nothing; a variance of the standardized value
_FEWEST_STEPS, _FEW = 16, 256  # coordinates
_BLOCK_ELEMENTS, _CACHED_ELEMENTS = 2**15, 2**13  # that are learned, and searched, together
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

    def in_blocks(places: Tensor) -> Iterator[_Rows]:
        return map(rows_of, places.tensor_split(-(-len(places) * len(gradient) // _BLOCK_ELEMENTS)))

    places = movable.nonzero()[:, 0]
    # A precision that gains little in the bulk still matters in a funnel's mouth, so all are
    # learned anew if that is cheap.
    if len(places) <= _FEW:
        every = rows_of(places)
        found = [every.best()] if (every.misfit > WORTH_RECENTRING).any() else []
    else:
        misfit = torch.cat([rows.misfit for rows in in_blocks(places)])
        places = places[misfit > WORTH_RECENTRING]
        found = [rows.best() for rows in in_blocks(places)] if len(places) else []
    if not found:
        return Learned(current, 1.0)
    best = (torch.cat(part) for part in zip(*(centring for centring, _ in found), strict=True))
    parts = (whole.index_copy(0, places, part) for whole, part in zip(current, best, strict=True))
    return Learned(Centring(*parts), float(torch.cat([gain for _, gain in found]).max()))


class _Rows:
    """Of some coordinates."""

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
        self._root_weight = _by_coordinate((weight / weight.sum(0)).sqrt())
        self.misfit = self._misfit_of(self._current)

    def best(self) -> tuple[Centring, Tensor]:
        """Also each coordinate's gain."""
        old, before = self._current, self.misfit
        searched, misfit = self._search(0.0, np.arange(len(before)))
        can_follow = self._points.loc.std(0) > 0
        if ((misfit > _FITS) & can_follow).any():
            following, own = self._search(1.0, np.flatnonzero(can_follow.numpy()))
            follows = own * WORTH_RECENTRING < misfit
            searched, misfit = _chosen(follows, following, searched), own.where(follows, misfit)
        best, least, written = old, before, Centring.as_written(before)
        for candidate, own in ((written, self._misfit_of(written)), (searched, misfit)):
            best, least = _chosen(own < least, candidate, best), own.minimum(least)
        # The best of many noisy estimates is better than the present one by chance, too.
        chance = 1 + 2 * ((least - 1).clamp(min=0) / len(self._gradient)).sqrt()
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

    def _misfit_of(self, centring: Centring) -> Tensor:
        z, slope = centring.position(self._points), centring.slope(self._points.scale)
        found = misfit_of(
            _by_coordinate(z), _by_coordinate(self._gradient * slope), self._root_weight
        )
        return torch.from_numpy(found).to(z.dtype)

    def _search(self, follows: float, tried: np.ndarray) -> tuple[Centring, Tensor]:
        """The best centring whose anchor follows the location by this much, and its misfit,
        which is infinite but for the coordinates that are ``tried``."""
        points = self._points
        unit = quantile(points.scale, 0.5)
        parts = (points.standard, self._gradient * points.scale, points.scale / unit)
        loc = (1 - follows) * points.loc / unit
        columns = (*map(_by_coordinate, (*parts, loc)), self._root_weight)
        found = np.full((3, len(unit)), np.inf)
        for block in np.array_split(tried, -(-len(tried) // max(1, _CACHED_ELEMENTS // len(loc)))):
            candidates = Candidates(*(column[block] for column in columns))
            coarse = candidates.best(np.array(_RATIOS)[None])[0]
            found[:, block] = candidates.best(coarse[:, None] * _REFINEMENTS)
        ratio, anchor, misfit = torch.from_numpy(found).to(unit.dtype)
        anchor, ones = (anchor * unit).nan_to_num(0, 0, 0), torch.ones_like(unit)
        return Centring(ones, ratio / unit**2, anchor, follows * ones), misfit

    def _shifted(self, centring: Centring, sign: int) -> Centring:
        shift = sign * self._origin * centring.moved * (1 - centring.follows)
        return centring._replace(anchor=centring.anchor + shift)


def _by_coordinate(rows: Tensor) -> np.ndarray:
    return np.ascontiguousarray(rows.numpy().T, np.float64)


def _chosen(mask: Tensor, one: Centring, other: Centring) -> Centring:
    return Centring(*(torch.where(mask, *pair) for pair in zip(one, other, strict=True)))

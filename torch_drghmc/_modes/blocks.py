"""Learn a proposal for a few coordinates together, by cutting their space into boxes.

The boxes in which the density varies most are halved again and again. That follows what no line
and no normal approximation can: a curved ridge, or a plateau that lies aslant the axes.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.mapping import blockwise
from .._density.rounding import rounding_excess, smooth_range, widened
from .._engine import cost
from .._kernel import noise
from .._kernel.metric import HOST, moved_to
from . import crests
from .redraws import Redraw
from .table import NEGLIGIBLE

_SECONDS, _POINTS = 0.2, (2**13, 2**18)  # The search takes as many points as take these seconds.
_ROUNDS, _FEWEST_HALVED = 60, 16  # of halving, as planned, and the boxes in each
_VISITED = 256  # draws of the chains that are witnesses
_PROBES, _ROUNDS_A_PROBE = 2048, 6  # points of a search for more witnesses
_DEEP = 40.0  # nats below the highest point, down to which peaks are looked into
_POINTS_A_LEAP, _RIDGE_END = 1024, 12.0  # of the search's points; nats below the highest point
_OVERLOOKED = 1.0  # nats above its box's top, at which a point becomes a witness
_NOTHING = -1e30  # a log density
_REACH = 24.0  # in v, so 10¹⁰ times the chains' spread
_WORTH_HALVING = 1e-3  # the share of the mass in a box, times the change of its log density
_FEWEST_BOXES, _LEFT_OUT = 4096, 1e-6  # that the proposal keeps, and the mass of those it does not
_BLOCK_ELEMENTS = 2**21


class _Boxes(NamedTuple):
    low: np.ndarray  # (boxes, coordinates), in v
    high: np.ndarray
    top: np.ndarray  # the highest log density that each is likely to hold
    hope: np.ndarray  # the highest that it might hold
    change: np.ndarray  # (boxes, coordinates): of the log density, along each axis
    is_coarse: np.ndarray  # whether it holds a peak that is much thinner than itself

    def log_mass(self, top: np.ndarray) -> np.ndarray:
        return top + np.log(self.high - self.low).sum(1)


class _Cuts(NamedTuple):
    """One round of halving. Each lower half takes the row of its box, and the upper halves are
    added after the ``boxes`` that there were."""

    rows: np.ndarray
    axis: np.ndarray
    middle: np.ndarray
    boxes: int

    def moved(self, points: np.ndarray, homes: np.ndarray) -> np.ndarray:
        """The rows of the boxes that hold these points, from those before the round."""
        place = np.full(self.boxes, -1)
        place[self.rows] = np.arange(len(self.rows))
        cut = place[homes]
        is_above = (cut >= 0) & (points[np.arange(len(cut)), self.axis[cut]] > self.middle[cut])
        return np.where(is_above, self.boxes + cut, homes)


class BlockLearner:
    """The other coordinates stay at those of ``point``."""

    def __init__(
        self, density: Density, point: Tensor, coordinates: tuple[int, ...], visited: np.ndarray
    ) -> None:
        """``visited`` (n, coordinates) are the chains' draws, the latest first."""
        self._density, self._point, self._coordinates = density, point, coordinates
        self._center = np.median(visited, 0)
        spread = np.quantile(np.abs(visited - self._center), 0.25, 0)
        self._unit = np.maximum(spread, 1e-6 * np.abs(self._center) + 1e-30)
        self._visited, self._ceiling = self._warped(visited), np.inf
        self._corners = np.array([*itertools.product((0, 1), repeat=len(coordinates))])
        self._edges: list[np.ndarray] = []  # of the first grid
        self._cuts: list[_Cuts] = []
        # Of the boxes that were examined last: a point just outside each corner, and its level.
        self._outside = np.empty((0, 0, len(coordinates))), np.empty((0, 0))
        self._evaluations = 0  # so far
        # Where the chains' dtype leaves only rounding, the boxes are weighed in float64.
        self._smooth = self._limits = self._smooth_range()
        if (abs(self._smooth) < _REACH).any():
            self._point = widened(density, point[None])[0]
            self._limits = self._smooth_range()

    def _smooth_range(self) -> np.ndarray:
        """(2, coordinates), in v."""
        pairs = zip(self._coordinates, self._unit, strict=True)
        ends = [smooth_range(self._density, self._point, index, unit) for index, unit in pairs]
        low, high = self._warped(np.array(ends).T).clip(-_REACH, _REACH)
        return np.stack([np.fmin(low, self._visited.min(0)), np.fmax(high, self._visited.max(0))])

    def _warped(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh((values - self._center) / self._unit)

    @np.errstate(all="ignore")
    def proposal(
        self, knots: np.ndarray, landmarks: np.ndarray, effort: int, is_rugged: bool
    ) -> Redraw:
        """``knots`` (n, coordinates) are the prior's quantiles, and ``landmarks`` other points that
        are known to be of interest. A density that ``is_rugged`` has peaks in great numbers."""
        seconds = cost.gradient_seconds(self._density, self._point.device)
        points = effort * int(np.clip(_SECONDS / seconds, *_POINTS))
        # A witness is a point that is known to be high. It keeps its box from being underrated.
        witnesses = np.r_[self._visited[:_VISITED], self._warped(landmarks).clip(*self._limits)]
        levels, each = self._evaluated(witnesses)[0], len(self._corners) + 1
        self._ceiling = levels.max()
        self._edges = self._grid(self._warped(knots), witnesses, points // each // 8)
        low, high = (
            np.stack(np.meshgrid(*[own[part] for own in self._edges], indexing="ij"), -1)
            for part in (slice(-1), slice(1, None))
        )
        witnesses, levels = self._with_ridges(witnesses, levels, points // _POINTS_A_LEAP)
        boxes = self._examined(*(edge.reshape(-1, edge.shape[-1]) for edge in (low, high)))
        homes, is_done = self._homes(witnesses), False
        for turn in range(2 * _ROUNDS):
            if turn >= _ROUNDS and self._evaluations >= points:
                break
            np.maximum.at(boxes.top, homes, levels)
            if is_done or turn % _ROUNDS_A_PROBE == _ROUNDS_A_PROBE - 1:
                found = self._underrated(boxes, min(_PROBES, points // _ROUNDS))
                witnesses, levels, homes = map(
                    np.concatenate, zip((witnesses, levels, homes), found, strict=True)
                )
                np.maximum.at(boxes.top, homes, levels)
            allowance = (points - self._evaluations) // max(1, _ROUNDS - turn)
            most = max(_FEWEST_HALVED, allowance // (2 * each))
            worst = _worst(boxes, turn % 3 == 0, is_rugged, most)
            if len(worst) or len(worst := _worst(boxes, True, is_rugged, most)):
                boxes, is_done = self._halved(boxes, worst), False
                homes = self._cuts[-1].moved(witnesses, homes)
                witnesses, levels, homes = map(
                    np.concatenate,
                    zip((witnesses, levels, homes), self._next_door(boxes), strict=True),
                )
            elif is_done:
                break
            else:
                is_done = True
        np.maximum.at(boxes.top, homes, levels)
        return self._histogram(boxes)

    def _with_ridges(
        self, witnesses: np.ndarray, levels: np.ndarray, leaps: int
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chains have seen only part of a long ridge, and halving alone would lose the rest."""
        ceiling = self._ceiling
        points, found = crests.followed(
            lambda v: self._evaluated(v.clip(*self._limits)), witnesses, ceiling - _RIDGE_END, leaps
        )
        # A climb may have gone down a funnel's neck, which is high but has no mass.
        self._ceiling, found = ceiling, found.clip(max=ceiling)
        return np.r_[witnesses, points.clip(*self._limits)], np.r_[levels, found]

    def _histogram(self, boxes: _Boxes) -> Redraw:
        log_mass = boxes.log_mass(boxes.top)
        share, order = _softmax(log_mass), np.argsort(-log_mass)
        needed = np.searchsorted(share[order].cumsum(), 1 - _LEFT_OUT)
        kept = order[: max(needed + 1, _FEWEST_BOXES)]
        low, high, top = boxes.low[kept], boxes.high[kept], boxes.top[kept]
        # A chain would stick on a peak of rounding. But if real mass lies there, the chains that
        # enter it bring on float64.
        smooth = low.clip(*self._smooth), high.clip(*self._smooth)
        if share[kept] @ ((smooth[1] - smooth[0]) / (high - low)).prod(1) > 1 - NEGLIGIBLE:
            low, high = smooth
        log_mass = top + np.log(high - low).sum(1)
        # The tempered part lets a chain leave a box whose mass was underrated.
        chance = 0.75 * _softmax(log_mass) + 0.25 * _softmax(log_mass / 2)
        return Redraw.of(self._coordinates, self._center, self._unit, low, high, chance)

    def _homes(self, points: np.ndarray) -> np.ndarray:
        """The rows of the boxes that hold these points."""
        edges = self._edges
        cells = [np.searchsorted(own[1:-1], v) for own, v in zip(edges, points.T, strict=True)]
        homes = np.ravel_multi_index(cells, [len(own) - 1 for own in edges])
        for cuts in self._cuts:
            homes = cuts.moved(points, homes)
        return homes

    def _next_door(self, boxes: _Boxes) -> tuple[np.ndarray, ...]:
        """The corners of the new boxes, as witnesses for the neighbours that they touch. A thin
        ridge can hide from a large box's own corners, but not from those of the small boxes that
        it leaves."""
        points, levels = self._outside
        is_high = (levels > self._ceiling - _DEEP / 2) & (levels > levels.max(0) - 1)
        points, levels = points[is_high].clip(*self._limits), levels[is_high]
        homes = self._homes(points)
        is_new = levels > boxes.top[homes] + _OVERLOOKED
        return points[is_new], levels[is_new], homes[is_new]

    def _underrated(self, boxes: _Boxes, count: int) -> tuple[np.ndarray, ...]:
        """New witnesses, their log densities and their homes. They are looked for around the heavy
        boxes, since a ridge that runs through one of those goes on into a neighbour."""
        chance = _softmax(boxes.log_mass(boxes.top) / 2)
        rows = np.searchsorted(chance.cumsum()[:-1], (np.arange(count) + 0.5) / count)
        low, high = boxes.low[rows], boxes.high[rows]
        shifts = noise.fixed_normals(count, HOST.new_empty(low.shape[1]), len(self._cuts)).numpy()
        points = ((low + high) / 2 + shifts * (high - low)).clip(*self._limits)
        levels, homes = self._evaluated(points)[0], self._homes(points)
        is_new = levels > boxes.top[homes] + _OVERLOOKED
        return points[is_new], levels[is_new], homes[is_new]

    def _grid(self, knots: np.ndarray, known: np.ndarray, count: int) -> list[np.ndarray]:
        """The edges of about ``count`` boxes: quantiles of a mixture of the prior, the known points
        and a ladder of distances."""
        shares, fine = (
            np.linspace(0, 1, max(3, int(count ** (1 / len(self._center)))) + 1),
            np.linspace(0, 1, 256),
        )
        ladder = np.broadcast_to(
            _REACH * (2 * fine[:, None] - 1) ** 3, (len(fine), len(self._center))
        )
        mixture = np.concatenate(
            [ladder, *(np.quantile(part, fine, 0) for part in (knots, knots, known))]
        )
        return [np.unique(edges) for edges in np.quantile(mixture.clip(*self._limits), shares, 0).T]

    def _halved(self, boxes: _Boxes, rows: np.ndarray) -> _Boxes:
        low, high, axis = boxes.low[rows], boxes.high[rows], boxes.change[rows].argmax(1)
        middle, is_cut = (low + high) / 2, np.eye(low.shape[1], dtype=bool)[axis]
        self._cuts.append(_Cuts(rows, axis, middle[is_cut], len(boxes.low)))
        halves = self._examined(
            np.r_[low, np.where(is_cut, middle, low)], np.r_[np.where(is_cut, middle, high), high]
        )
        for old, new in zip(boxes, halves, strict=True):
            old[rows] = new[: len(rows)]
        pairs = zip(boxes, halves, strict=True)
        return _Boxes(*(np.concatenate([old, new[len(rows) :]]) for old, new in pairs))

    def _evaluated(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density of v, and its gradient."""

        def with_gradient(rows: Tensor) -> list[Tensor]:
            log_prob, gradient = self._density(rows)
            return [log_prob, gradient[:, list(self._coordinates)]]

        def excess(rows: Tensor) -> list[Tensor]:
            return [rounding_excess(self._density, rows, self._point)]

        (level, gradient), cosh = self._at(v, with_gradient), np.cosh(v)
        level = np.where(np.isfinite(level), level + np.log(cosh.prod(1)), _NOTHING)
        # Far from the chains, a high density may be nothing but rounding.
        if len(high := np.flatnonzero(level > self._ceiling + 1)):
            level[high] -= self._at(v[high], excess)[0]
            self._ceiling = max(self._ceiling, level.max())
        slope = gradient * (self._unit * cosh) + np.tanh(v)
        return level.clip(_NOTHING), np.where(level[:, None] > _NOTHING, slope, 0)

    def _at(self, v: np.ndarray, function: Callable[[Tensor], list[Tensor]]) -> list[np.ndarray]:
        """``function`` takes whole points, on the density's device."""

        def of_block(values: Tensor) -> list[Tensor]:
            points = self._point.repeat(len(values), 1)
            points[:, list(self._coordinates)] = moved_to(values, points)
            return function(points)

        self._evaluations += len(v)
        values = torch.from_numpy(self._center + self._unit * np.sinh(v))
        size = max(1, _BLOCK_ELEMENTS // len(self._point))
        return [part.cpu().numpy() for part in blockwise(of_block, values, size)]

    def _examined(self, low: np.ndarray, high: np.ndarray) -> _Boxes:
        """From the density at each box's centre and corners. A ridge that crosses the box, however
        thin, lies between two corners whose gradients point at each other."""
        corners, sides = self._corners, high - low
        points = low + np.r_[corners, np.full((1, low.shape[1]), 0.5)][:, None] * sides
        levels, gradients = self._evaluated(points.reshape(-1, low.shape[1]))
        levels, slopes = levels.reshape(points.shape[:2]), gradients.reshape(points.shape) * sides
        self._outside = points[:-1] + 1e-3 * (corners[:, None] - 0.5) * sides, levels[:-1]
        # Each edge of a box runs along one axis, from one corner to another.
        starts, axes = np.nonzero(corners == 0)
        ends = starts + 2 ** (low.shape[1] - 1 - axes)
        edges = crests.segments(
            levels[starts], levels[ends], slopes[starts, :, axes], slopes[ends, :, axes]
        )
        change = np.nan_to_num(np.abs(levels[ends] - levels[starts]) + edges.rise).clip(
            0, -_NOTHING
        )
        change = np.stack([change[axes == axis].max(0) for axis in range(low.shape[1])], 1)
        # A peak that only the centre shows calls for a cut across the longest side.
        excess = (levels[-1] - levels[:-1].max(0)).clip(1e-3)
        change += sides * (excess / sides.max(1))[:, None]

        is_thin = edges.bend > crests.THIN
        seen = levels.max(0)
        top, hope = (
            np.fmax.reduce(np.where(is_thin, seen, guess)) for guess in (edges.top, edges.hope)
        )
        # A parabola is a poor guess at a ridge that is much thinner than its box.
        is_open = is_thin & (edges.bound > self._ceiling - _DEEP)
        by_axis = np.argsort(axes, kind="stable").reshape(low.shape[1], -1)
        axis, rows = np.nonzero(is_open[by_axis].any(1))
        if len(rows):  # Of the edges along each axis, the highest is looked at.
            edge = by_axis[
                axis, np.where(is_open, edges.end, -np.inf)[by_axis].argmax(1)[axis, rows]
            ]
            first, last = points[starts[edge], rows], points[ends[edge], rows]
            found = crests.zoomed(self._evaluated, first, last, self._ceiling - _DEEP)
            for own, of_crest in zip((seen, top, hope), found, strict=True):
                np.fmax.at(own, rows, of_crest)
        ceiling = np.maximum(seen, self._ceiling)
        top, hope = (np.fmax(seen, part).clip(max=ceiling) for part in (top, hope))
        return _Boxes(low, high, top, hope, change, is_thin.max(0))


def _worst(boxes: _Boxes, is_hopeful: bool, is_rugged: bool, most: int) -> np.ndarray:
    """The rows of the boxes that are most worth halving."""
    total = np.logaddexp.reduce(boxes.log_mass(boxes.top))
    waste = boxes.log_mass(np.maximum(boxes.top, boxes.hope) if is_hopeful else boxes.top)
    waste += np.log(boxes.change.sum(1).clip(1e-2, 4))
    waste -= total + np.log(_WORTH_HALVING)
    if is_rugged:  # Any of the peaks in a coarse box may be far higher than those that were seen.
        waste = np.where(boxes.is_coarse, np.maximum(waste, 1 + waste / _DEEP), waste)
    rows = np.flatnonzero(waste > 0)
    return rows[np.argsort(-waste[rows])[:most]]


def _softmax(values: np.ndarray) -> np.ndarray:
    weights = np.exp(values - values.max())
    return weights / weights.sum()

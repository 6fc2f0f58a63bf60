"""Learn a proposal for a few coordinates together, by cutting their space into boxes.

The boxes in which the density varies most are halved again and again. That follows what no line
and no normal approximation can: a curved ridge, or a plateau that lies aslant the axes.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.mapping import blockwise
from .._density.rounding import rounding_excess
from .._engine import cost
from .._kernel.metric import moved_to
from .redraws import Redraw

MOST_TOGETHER = 4  # coordinates
_SECONDS, _POINTS = 0.2, (2**13, 2**18)  # The search takes as many points as take these seconds.
_ROUNDS, _FEWEST_HALVED = 60, 16  # of halving, and the boxes in each
_WITNESSES = 256  # draws of the chains
_HOPE = 16  # times the rise of a parabola, which a ridge with heavy tails may reach
_THIN, _SECTIONS = 25.0, 6  # the curvature across a box that is 5 sds wide; cuts of such an edge
_DEEP = 40.0  # nats below the ceiling, down to which many peaks are looked through
_NOTHING = -1e30  # a log density
_REACH = 24.0  # in v, so 10¹⁰ times the chains' spread
_WORTH_HALVING = 1e-3  # the share of the mass in a box, times the change of its log density
_FEWEST_BOXES, _LEFT_OUT = 4096, 1e-6  # that the proposal keeps, and the mass of those it does not
_BLOCK_ELEMENTS = 2**21


def component(density: Density, points: Tensor, coordinate: int) -> tuple[int, ...] | None:
    """The coordinates that are tied to this one, directly or not, if they are few. Two are tied if
    the gradient in one changes, at any of ``points``, when the other takes another point's value."""
    gradient, found, pending = density(points)[1], {coordinate}, [coordinate]
    while pending:
        moved, column = points.clone(), pending.pop()
        moved[:, column] = points[:, column].roll(1)
        log_prob, changed = density(moved)
        is_tied = ((changed - gradient).abs() > 1e-4 * gradient.abs()) & log_prob.isfinite()[
            :, None
        ]
        pending += (new := {*is_tied.any(0).nonzero()[:, 0].tolist()} - found)
        if len(found := found | new) > MOST_TOGETHER:
            return None
    return tuple(sorted(found))


class _Boxes(NamedTuple):
    low: np.ndarray  # (boxes, coordinates), in v
    high: np.ndarray
    top: np.ndarray  # the highest log density that each is likely to hold
    hope: np.ndarray  # the highest that it might hold
    change: np.ndarray  # (boxes, coordinates): of the log density, along each axis
    is_coarse: np.ndarray  # whether it holds a peak that is much thinner than itself

    def log_mass(self, top: np.ndarray) -> np.ndarray:
        return top + np.log(self.high - self.low).sum(1)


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
        self.gradients = 0  # so far

    def _warped(self, values: np.ndarray) -> np.ndarray:
        return np.arcsinh((values - self._center) / self._unit)

    @np.errstate(all="ignore")
    def proposal(
        self, knots: np.ndarray, landmarks: np.ndarray, effort: int, is_rugged: bool
    ) -> Redraw:
        """``knots`` (n, coordinates) are the prior's quantiles, and ``landmarks`` other points that
        are known to be of interest. A density that ``is_rugged`` has peaks in great numbers."""
        fewest, most = _POINTS
        points = max(
            fewest,
            min(most, int(_SECONDS / cost.gradient_seconds(self._density, self._point.device))),
        )
        points, each = effort * points, len(self._corners) + 1
        known = np.r_[self._visited[:_WITNESSES], self._warped(landmarks)]
        levels = self._evaluated(known)[0]
        self._ceiling = levels.max()
        edges = self._grid(self._warped(knots), known, points // each // 8)
        low, high = (
            np.stack(np.meshgrid(*[own[part] for own in edges], indexing="ij"), -1).reshape(
                -1, len(edges)
            )
            for part in (slice(-1), slice(1, None))
        )
        # A point that is known to be high keeps the box that it is in from being underrated.
        cells = [
            np.searchsorted(own[1:-1], values) for own, values in zip(edges, known.T, strict=True)
        ]
        homes = np.ravel_multi_index(cells, [len(own) - 1 for own in edges])
        boxes = self._examined(low, high)
        for turn in range(_ROUNDS):
            np.maximum.at(boxes.top, homes, levels)
            most = max(_FEWEST_HALVED, (points - self.gradients) // (_ROUNDS - turn) // (2 * each))
            is_hopeful = turn % 3 == 0
            if len(worst := _worst(boxes, is_hopeful, is_rugged, most)):
                boxes, homes = self._halved(boxes, worst, known, homes)
            elif is_hopeful:
                break
        np.maximum.at(boxes.top, homes, levels)
        # The tempered share lets a chain leave a box whose mass was underrated.
        log_mass = boxes.log_mass(boxes.top)
        share, order = _softmax(log_mass), np.argsort(-log_mass)
        chance = 0.75 * share + 0.25 * _softmax(log_mass / 2)
        needed = np.searchsorted(share[order].cumsum(), 1 - _LEFT_OUT)
        kept = order[: max(needed + 1, _FEWEST_BOXES)]
        return Redraw.of(
            self._coordinates,
            self._center,
            self._unit,
            boxes.low[kept],
            boxes.high[kept],
            chance[kept],
        )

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
        return [
            np.unique(edges) for edges in np.quantile(mixture.clip(-_REACH, _REACH), shares, 0).T
        ]

    def _halved(
        self, boxes: _Boxes, rows: np.ndarray, known: np.ndarray, homes: np.ndarray
    ) -> tuple[_Boxes, np.ndarray]:
        """Each lower half takes the row of its box. Also the rows that ``known`` points are then in."""
        low, high, axis = boxes.low[rows], boxes.high[rows], boxes.change[rows].argmax(1)
        middle, is_cut = (low + high) / 2, np.eye(low.shape[1], dtype=bool)[axis]
        halves = self._examined(
            np.r_[low, np.where(is_cut, middle, low)], np.r_[np.where(is_cut, middle, high), high]
        )
        place = np.full(len(boxes.low), -1)
        place[rows] = np.arange(len(rows))
        cut = place[homes]
        is_above = (cut >= 0) & ((known > middle[cut]) & is_cut[cut]).any(1)
        for old, new in zip(boxes, halves, strict=True):
            old[rows] = new[: len(rows)]
        grown = (
            np.concatenate([old, new[len(rows) :]]) for old, new in zip(boxes, halves, strict=True)
        )
        return _Boxes(*grown), np.where(is_above, len(place) + cut, homes)

    def _evaluated(self, v: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The log density of v, and its gradient."""

        def of_block(values: Tensor) -> tuple[Tensor, Tensor]:
            log_prob, gradient = self._density(self._points(values))
            return log_prob, gradient[:, list(self._coordinates)]

        values, cosh = torch.from_numpy(self._center + self._unit * np.sinh(v)), np.cosh(v)
        size = max(1, _BLOCK_ELEMENTS // len(self._point))
        level, gradient = (part.cpu().numpy() for part in blockwise(of_block, values, size))
        level = np.where(np.isfinite(level), level + np.log(cosh.prod(1)), _NOTHING)
        self.gradients += len(v)
        # Far from the chains, a high density may be nothing but rounding.
        if len(high := np.flatnonzero(level > self._ceiling + 1)):
            level[high] -= rounding_excess(
                self._density, self._points(values[high]), self._point
            ).numpy()
            self._ceiling = max(self._ceiling, level.max())
        return level.clip(_NOTHING), gradient * (self._unit * cosh) + np.tanh(v)

    def _points(self, values: Tensor) -> Tensor:
        points = self._point.repeat(len(values), 1)
        points[:, list(self._coordinates)] = moved_to(values, points)
        return points

    def _examined(self, low: np.ndarray, high: np.ndarray) -> _Boxes:
        """From the density at each box's centre and corners. A ridge that crosses the box, however
        thin, lies between two corners whose gradients point at each other."""
        corners, sides = self._corners, high - low
        points = low + np.r_[corners, np.full((1, low.shape[1]), 0.5)][:, None] * sides
        levels, gradients = self._evaluated(points.reshape(-1, low.shape[1]))
        levels, slopes = levels.reshape(points.shape[:2]), gradients.reshape(points.shape) * sides
        # Each edge of a box runs along one axis, from one corner to another.
        starts, axes = np.nonzero(corners == 0)
        ends = starts + 2 ** (low.shape[1] - 1 - axes)
        rise, bend, top = _peak_between(
            levels[starts], levels[ends], slopes[starts, :, axes], slopes[ends, :, axes]
        )
        hope = np.maximum(levels[starts], levels[ends]) + _HOPE * rise
        change = np.nan_to_num(np.abs(levels[ends] - levels[starts]) + rise).clip(0, -_NOTHING)
        change = np.stack([change[axes == axis].max(0) for axis in range(low.shape[1])], 1)
        # A peak that only the centre shows calls for a cut across the longest side.
        change += (levels[-1] - levels[:-1].max(0)).clip(1e-3)[:, None] * (
            sides / sides.max(1)[:, None]
        )
        seen, top, hope = levels.max(0), np.fmax.reduce(top), np.fmax.reduce(hope)

        # A parabola is a poor guess at a ridge that is much thinner than its box.
        if len(rows := np.flatnonzero((bend > _THIN).any(0))):
            edge = np.where(bend > _THIN, levels[starts].clip(levels[ends]), -np.inf).argmax(0)
            first, last = (points[corner[edge[rows]], rows] for corner in (starts, ends))
            crest, guess = self._crests(first, last)
            seen[rows], top[rows] = np.maximum(seen[rows], crest), np.fmax(top[rows], guess)
        ceiling = np.maximum(seen, self._ceiling)
        top, hope = (np.fmax(seen, part).clip(max=ceiling) for part in (top, hope))
        return _Boxes(low, high, top, hope, change, np.nan_to_num(bend).max(0) > _THIN)

    def _crests(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The highest log density that is seen on each segment, and the highest that is likely."""
        rows, shares = np.arange(len(first)), np.linspace(0, 1, _SECTIONS + 1)[:, None, None]
        for _ in range(2):
            points, step = first + shares * (last - first), (last - first) / _SECTIONS
            levels, gradients = self._evaluated(points.reshape(-1, first.shape[1]))
            levels = levels.reshape(points.shape[:2])
            slopes = (gradients.reshape(points.shape) * step).sum(-1)
            _, bend, top = _peak_between(levels[:-1], levels[1:], slopes[:-1], slopes[1:])
            best = np.where(bend > 0, levels[:-1].clip(levels[1:]), -np.inf).argmax(0)
            first, last = points[best, rows], points[best + 1, rows]
        return levels.max(0), top[best, rows]


def _peak_between(
    start: np.ndarray, end: np.ndarray, start_slope: np.ndarray, end_slope: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For segments of length 1 with a peak inside: how far it rises at least, the curvature, and
    its height. That is the lower of the parabolas from the two ends, which agree if it is normal."""
    bend = np.where((start_slope > 0) & (end_slope < 0), start_slope - end_slope, 0)
    rises = [np.where(bend > 0, slope**2 / (2 * bend), 0) for slope in (start_slope, end_slope)]
    return np.minimum(*rises), bend, np.minimum(start + rises[0], end + rises[1])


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


def misfits(position: Tensor, gradient: Tensor, coordinates: Sequence[int]) -> float:
    """The largest share of the variance of a gradient in these coordinates that is not linear in
    their positions. It is 0 for a normal density."""
    x, g = (part[:, coordinates] - part[:, coordinates].mean(0) for part in (position, gradient))
    basis = torch.linalg.qr(x).Q
    return float((1 - (basis.T @ g).square().sum(0) / g.square().sum(0)).nan_to_num(1).max())

"""Look along single coordinates for mass that the chains do not reach.

A *line* is the density along one coordinate, with the others at a chain's values. It is cut into
cells by the prior's quantiles, and by a ladder of distances from the chain that reaches a plateau
of any size. One random point in each cell then weighs the whole conditional distribution. For a
chain in equilibrium that is also the posterior, so little of it may lie where no chain goes.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.mapping import blockwise
from .._density.rounding import rounding_excess, smooth_range, widened
from .._engine import cost
from .._engine.chains import Tuning
from .._fitting import climbing, turns
from .._fitting.panel import Panel
from .._fitting.valleys import VALLEY
from .._kernel import noise
from .._kernel.metric import HOST, moved_to
from .._target import Target
from .redraws import Redraw
from .table import NEGLIGIBLE

_RUNGS = 2.0 ** np.r_[0:8, 8:42:3]  # in conditional sds
_LADDER = np.r_[-_RUNGS[::-1], 0, _RUNGS]
_PRIOR_CELLS = 24
_TAIL = 0.8  # of the prior's range, on each side. That reaches about ten sds of a normal prior.
_MOST_COORDINATES = 32
# The seconds, the most lines for a coordinate, and the most parts of a cell: of the first look, and
# of a closer one at the coordinates that seemed to have something.
_GLANCE, _CLOSE_LOOK = (1e-3, 4, 1), (3e-2, 16, 16)
_MOST_ALLOWED = 4096  # points of a look, where they take longer than its seconds
_OWN_PEAK = 6.0  # conditional sds from the chain
_CHASM = 100.0  # nats. No plateau beyond such a valley has mass within the range of a float32.
_FLAT = 1.5  # the power of the distance by which the density falls. A Cauchy tail has 2.
_SLOWLY_REACHED = 0.02  # the share of a typical chain's line that is out of its own reach
_FEW_PEAKS = 4  # on a line
_MOST_PEAKS, _MOST_CONFIRMED, _BOXES = 32, 256, 64
_BLOCK_ELEMENTS = 2**21


class Scan(NamedTuple):
    redraws: list[Redraw]  # of the single coordinates that need them
    many_peaked: list[int]  # coordinates
    angles: list[int]  # those in which the density repeats
    peaks: Tensor  # (n, dim) on the host: the highest other peaks, plateaus and mirror images
    endless: int | None  # a coordinate whose mass does not end
    walled: list[int]  # coordinates with mass beyond a valley


class _Lines(NamedTuple):
    """Arrays of (coordinates, lines, cells), in ascending order along each line."""

    coordinates: np.ndarray
    chains: np.ndarray  # (lines,)
    edges: np.ndarray  # one more than the cells
    values: np.ndarray
    level: np.ndarray  # the log density, less that at the chain
    margin: np.ndarray | float = 0.0  # beyond the prior's range, within which peaks are believed

    def weights(self) -> np.ndarray:
        log_weight = self.level + np.log(np.diff(self.edges))
        weight = np.exp(log_weight - log_weight.max(-1, keepdims=True))
        return np.nan_to_num(weight / weight.sum(-1, keepdims=True))


class Scanner:
    def __init__(
        self,
        target: Target,
        density: Density,
        tuning: Tuning,
        panel: Panel,
        is_kept: Callable[[Tensor], Tensor] | None,
        counters: Tensor,
        allowance: int,
    ) -> None:
        """``is_kept`` tells the points of the kept copy, if there are copies. ``counters`` has one
        counter, on the host. A look may take ``allowance`` points, however dear they are."""
        self._target, self._density, self._tuning = target, density.for_a_search(), tuning
        self._like, self._is_kept, self._counters = tuning.metric.scale, is_kept, counters
        self._panel, self._position = panel, panel.position.numpy()
        self._seconds = cost.gradient_seconds(density, self._like.device)
        gradient = panel.metric.gradient(panel.force[: _CLOSE_LOOK[1], ::3].double())
        # Each chain's conditional sds, from the size of its gradients: (chains, dim).
        self._widths = gradient.square().mean(1).rsqrt().fmin(4 * panel.metric.scale).numpy()
        self._allowance = min(allowance, _MOST_ALLOWED)

    @np.errstate(all="ignore")
    def scan(self, in_use: Sequence[int]) -> Scan:
        """``in_use`` are the coordinates that are redrawn already."""
        glance = self._lines(self._first_coordinates(), *_GLANCE)
        is_far, weights = self._out_of_reach(glance), glance.weights()
        is_suspect = self._needs_redraws(is_far, weights, caution=10)
        is_suspect |= self._peaks(glance, is_far[0]).any((1, 2))
        places = self._flats(glance, is_far[1])
        held = glance.coordinates[np.unravel_index(places, glance.values.shape)[0]]
        flats = self._suited(self._points(glance, places), held)
        last = moved_to(self._panel.position[:, -1], self._like)
        suspects = sorted({*glance.coordinates[is_suspect].tolist(), *in_use})
        angles = [index for index in suspects if turns.repeats(self._density, last, index)]
        if not (suspects := [index for index in suspects if index not in angles]):
            return Scan([], [], angles, flats, None, [])
        lines = self._within_smooth_ranges(self._lines(np.array(suspects), *_CLOSE_LOOK))
        is_far = self._out_of_reach(lines)
        lines = self._confirmed(lines, np.logical_or.reduce(is_far))
        weights = lines.weights()
        is_endless = (weights[..., 0] + weights[..., -1]).mean(1) > NEGLIGIBLE
        is_needed = self._needs_redraws(is_far, weights) | np.isin(suspects, in_use)
        redraws = [
            self._proposal(lines, weights, int(k)) for k in np.flatnonzero(is_needed & ~is_endless)
        ]
        is_peak = self._peaks(lines, is_far[0])
        peaks = np.flatnonzero(is_peak)
        highest = peaks[np.argsort(-self._per_decade(lines).ravel()[peaks])[:_MOST_PEAKS]]
        counts = (is_peak & self._is_in_range(lines)).sum(-1).mean(1)
        many_peaked = lines.coordinates[counts > _FEW_PEAKS]
        others = [moved_to(self._points(lines, highest), HOST), flats, self._mirrored(many_peaked)]
        return Scan(
            redraws,
            many_peaked.tolist(),
            angles,
            torch.cat(others),
            suspects[is_endless.argmax()] if is_endless.any() else None,
            lines.coordinates[(weights * is_far[0]).sum(-1).mean(1) > NEGLIGIBLE].tolist(),
        )

    def _first_coordinates(self) -> np.ndarray:
        """The first coordinate of every site, then the second, and so on. Those whose prior depends
        on other latents come last."""
        layout, hierarchy = self._target.coordinates, self._target.hierarchy
        starts, places = np.array([*layout.starts.values()]), np.arange(layout.size)
        rank = places - starts[np.searchsorted(starts, places, "right") - 1]
        rank = rank + (_MOST_COORDINATES // 4 * hierarchy.movable.numpy() if hierarchy else 0)
        affordable = self._affordable(_GLANCE[0]) // (len(_LADDER) + _PRIOR_CELLS)
        return np.sort(rank.argsort(kind="stable")[: min(_MOST_COORDINATES, affordable)])

    def _affordable(self, seconds: float) -> int:
        return max(self._allowance, int(seconds / self._seconds))

    def knots(self, coordinates: np.ndarray) -> np.ndarray:
        """(coordinates, knots): the prior's quantiles, and a cell beyond each end. Where the prior
        is not known in the sampler's coordinates, the range of the chains stands in for it."""
        visited = self._position[:, -1, coordinates].astype(float)
        low, high = visited.min(0), visited.max(0)
        knots = np.linspace(2 * low - high, 2 * high - low, _PRIOR_CELLS - 1)
        if (prior := self._target.prior) is not None:
            draws = np.sort(prior.wide_draws.cpu().numpy()[:, coordinates], 0)
            quantiles = draws[np.linspace(0, len(draws) - 1, len(knots)).round().astype(int)]
            centring = self._tuning.centring
            is_moved = False if centring is None else centring.moved.cpu().numpy()[coordinates] > 0
            if whitening := self._tuning.whitening:
                is_moved = whitening.block.numpy()[coordinates]
            knots = np.where(is_moved, knots, quantiles)
        quarter = (knots[-1] - knots[0]) / 4
        return np.vstack([knots[0] - quarter, knots, knots[-1] + quarter]).T

    def _lines(
        self, coordinates: np.ndarray, seconds: float, most_lines: int, most_parts: int
    ) -> _Lines:
        room = self._affordable(seconds) // (len(coordinates) * (len(_LADDER) + _PRIOR_CELLS))
        count = max(
            1,
            min(
                most_lines,
                len(self._position),
                room,
                round((room * most_lines / most_parts) ** 0.5),
            ),
        )
        parts, chains = max(1, min(most_parts, room // count)), np.arange(count)
        here = self._position[:count, -1, coordinates].T[..., None].astype(float)
        ladder = here + self._widths[:count, coordinates].T[..., None] * _LADDER
        knots = np.repeat(self.knots(coordinates)[:, None], count, 1)
        edges = np.sort(np.concatenate([ladder, knots], -1))
        if parts > 1:
            inner = edges[..., :-1, None] + np.diff(edges)[..., None] * np.arange(parts) / parts
            edges = np.concatenate([inner.reshape(*edges.shape[:2], -1), edges[..., -1:]], -1)
        self._counters = noise.mix(self._counters + 1)
        sizes = np.diff(edges)
        along = noise.uniforms(self._counters, noise.offsets(sizes.size, HOST.device)).numpy()
        values = edges[..., :-1] + sizes * along.reshape(sizes.shape)
        lines = _Lines(coordinates, chains, edges, values, values)

        def log_prob(places: Tensor) -> tuple[Tensor]:
            points = self._points(lines, places.numpy())
            level = self._density.raw(points)[0]
            return (
                level if self._is_kept is None else level.where(self._is_kept(points), torch.nan),
            )

        size = max(1, _BLOCK_ELEMENTS // self._position.shape[2])
        level = blockwise(log_prob, torch.arange(values.size, device="cpu"), size)[0].cpu().numpy()
        level = level.reshape(values.shape) - self._panel.log_prob.numpy()[:count, -1:].astype(
            float
        )
        # A flat prior on a transformed site rises without end, and at last makes up for any loss.
        is_cut_off = _lowest_on_the_way(np.nan_to_num(level), self._offsets(lines) > 0) < -_CHASM

        def within(margin: np.ndarray | float) -> _Lines:
            is_known = np.isfinite(level) & ~(is_cut_off & ~self._is_in_range(lines, margin))
            return lines._replace(level=np.where(is_known, level, -np.inf), margin=margin)

        # A row of peaks goes on into the prior's tails, where the data may prefer one of them.
        # Other lines are not followed so far, since rounding makes false mass there.
        near = within(0.0)
        peaks = self._peaks(near, self._out_of_reach(near)[0]).sum(-1).mean(1)
        return within(_TAIL * (peaks > 1)[:, None, None])

    def _points(self, lines: _Lines, places: np.ndarray) -> Tensor:
        """At these places in the flattened arrays, on the density's device."""
        coordinate, line, _ = np.unravel_index(places, lines.values.shape)
        points = self._position[:, -1][lines.chains[line]]
        points[np.arange(len(places)), lines.coordinates[coordinate]] = lines.values.ravel()[places]
        return moved_to(torch.from_numpy(points), self._like)

    def _out_of_reach(self, lines: _Lines) -> np.ndarray:
        """Four masks: the points that are beyond a valley from the line's chain, outside the range
        of all chains, outside that of the line's chain, and far outside that of all."""
        position = self._position[..., lines.coordinates]
        offsets = self._offsets(lines)
        is_beyond = (
            _lowest_on_the_way(lines.level, offsets > 0) < np.minimum(lines.level, 0) - VALLEY
        )
        low, high = position.min(1).T[..., None], position.max(1).T[..., None]

        def is_outside(start: np.ndarray, end: np.ndarray, margin: float) -> np.ndarray:
            is_far = np.abs(lines.values - (start + end) / 2) > (end - start) * (0.5 + margin)
            return is_far & (np.abs(offsets) > _OWN_PEAK)

        ends = low.min(1, keepdims=True), high.max(1, keepdims=True)
        of_own = is_outside(low[:, lines.chains], high[:, lines.chains], 1)
        return np.stack([is_beyond, is_outside(*ends, 0.5), of_own, is_outside(*ends, 2)])

    def _offsets(self, lines: _Lines) -> np.ndarray:
        """From each line's chain, in conditional sds."""
        here = self._position[lines.chains, -1][:, lines.coordinates].T[..., None]
        return (lines.values - here) / self._widths[lines.chains][:, lines.coordinates].T[..., None]

    def _per_decade(self, lines: _Lines) -> np.ndarray:
        """The log of the mass in a ring about the chain, whose width grows with its radius."""
        return lines.level + np.log(np.abs(self._offsets(lines)).clip(_OWN_PEAK) / _OWN_PEAK)

    def _needs_redraws(
        self, is_far: np.ndarray, weights: np.ndarray, caution: float = 1
    ) -> np.ndarray:
        unreached = (weights * (is_far[0] | is_far[3])).sum(-1).mean(1)
        # A window's few hundred effective draws often miss a near tail that has under 1% of the
        # mass. The median allows for a chain or two in the mouth of a funnel, where all is slow.
        shares = (weights * is_far[1:3]).sum(-1)
        # Where gradients are dear there are only two lines, and then both must show it.
        typical = np.median(shares[1], 1) if weights.shape[1] > 2 else shares[1].min(1)
        slowly_reached = np.maximum(shares[0].mean(1), typical)
        return (unreached > 2 * NEGLIGIBLE / caution) | (slowly_reached > _SLOWLY_REACHED / caution)

    def _peaks(self, lines: _Lines, is_beyond: np.ndarray) -> np.ndarray:
        """Peaks beyond a valley count however low they are, since the other coordinates may not
        suit them. Far outside the prior's range, though, rounding makes peaks."""
        return is_beyond & self._is_in_range(lines, lines.margin) & _is_local_maximum(lines.level)

    def _is_in_range(self, lines: _Lines, margin: np.ndarray | float = 0.0) -> np.ndarray:
        low, high = self.knots(lines.coordinates).T[[0, -1], :, None, None]
        beyond = margin * (high - low)
        return (lines.values > low - beyond) & (lines.values < high + beyond)

    def _flats(self, lines: _Lines, is_far: np.ndarray) -> np.ndarray:
        """For each coordinate, the heaviest far point at which the density hardly falls any more.
        It may be on a plateau that only other values of the other coordinates make high."""
        power = np.abs(np.diff(lines.level) / np.diff(np.log(np.abs(self._offsets(lines)))))
        is_flat = np.pad(power < _FLAT, [(0, 0), (0, 0), (0, 1)])
        is_flat &= is_far & self._is_in_range(lines)
        mass = np.where(is_flat, self._per_decade(lines), -np.inf).reshape(len(is_flat), -1)
        return (mass.argmax(1) + np.arange(len(mass)) * mass.shape[1])[is_flat.any((1, 2))]

    def _suited(self, points: Tensor, held: np.ndarray) -> Tensor:
        """On the host: each point, once its other coordinates have climbed to suit the held one."""
        if len(held):
            points = climbing.with_one_held(self._density, points, self._like, held.tolist())
        return moved_to(points, HOST)

    def _mirrored(self, coordinates: np.ndarray) -> Tensor:
        """The best chain with each coordinate's sign changed in turn. Among very many narrow peaks,
        a line can step over the mirror image of the chains' own."""
        points = self._position[self._panel.log_prob[:, -1].argmax(), -1] * np.ones(
            (len(coordinates), 1)
        )
        points[np.arange(len(points)), coordinates] *= -1
        return self._suited(moved_to(torch.from_numpy(points), self._like), coordinates)

    def _within_smooth_ranges(self, lines: _Lines) -> _Lines:
        """Without the points at which even float64 gives nothing but rounding. Only a line that has
        weight far out is looked at."""
        level, point = lines.level.copy(), moved_to(self._panel.position[0, -1], self._like)
        far = (lines.weights() * self._out_of_reach(lines)[1]).sum(-1).mean(1)
        for row in np.flatnonzero(far > NEGLIGIBLE / 10):
            index = int(lines.coordinates[row])
            line = index, float(self._widths[0, index])
            low, high = smooth_range(self._density, point, *line)
            if np.isfinite([low, high]).any():
                low, high = smooth_range(
                    self._density, widened(self._density, point[None])[0], *line
                )
            level[row][(lines.values[row] < low) | (lines.values[row] > high)] = -np.inf
        return lines._replace(level=level)

    def _confirmed(self, lines: _Lines, is_far: np.ndarray) -> _Lines:
        """Far from the chains, a high density may be nothing but rounding. The heavy points there
        get the lower of their values in both precisions, less a penalty for roughness."""
        level, is_open = lines.level.copy(), is_far.copy()
        is_spoiled = np.zeros_like(is_open)
        for _ in range(4):
            weights = (lines._replace(level=level).weights() * is_open).ravel()
            places = np.argsort(-weights)[:_MOST_CONFIRMED]
            if not len(places := places[weights[places] > NEGLIGIBLE / 100]):
                break
            points = self._points(lines, places)
            error = rounding_excess(
                self._density, points, moved_to(self._panel.position[0, -1], self._like)
            )
            level.ravel()[places] -= error.numpy()
            is_open.ravel()[places], is_spoiled.ravel()[places] = False, error.numpy() >= 1
            if error.max() < 1:
                break
        else:  # Along these coordinates there is rounding wherever one looks.
            level[is_open & is_spoiled.any((1, 2), keepdims=True)] = -np.inf
        return lines._replace(level=level)

    def _proposal(self, lines: _Lines, weights: np.ndarray, row: int) -> Redraw:
        """An even mixture of four parts: the prior, the chains' draws, the cells of the lines by
        their weights, and all cells that have any weight to speak of."""
        index, weight, values = (
            lines.coordinates[[row]],
            weights[row].ravel(),
            lines.values[row].ravel(),
        )
        widths = self._widths[lines.chains][:, index]
        radius = np.maximum(np.diff(lines.edges[row]), 2 * widths).ravel()
        near, is_used = np.stack([values - radius, values + radius], 1), weight > NEGLIGIBLE / 1000
        shares = (np.arange(_BOXES) + 0.5) / _BOXES
        heavy, all_used = (
            near[np.searchsorted(chance.cumsum(), shares * chance.sum())]
            for chance in (weight, np.minimum(weight, NEGLIGIBLE / 10) * is_used)
        )
        hull = np.tile([near[is_used].min(), near[is_used].max()], (_BOXES // 4, 1))
        visited = np.quantile(
            self._position[..., index].astype(float), np.linspace(0, 1, _BOXES + 1)
        )
        cells = [np.stack([edges[:-1], edges[1:]], 1) for edges in (self.knots(index)[0], visited)]
        center, unit = visited[[_BOXES // 2]], np.median(widths, 0)
        sets = [
            np.arcsinh((part - center) / unit) for part in (*cells, heavy, np.r_[all_used, hull])
        ]
        edges = np.unique(np.concatenate(sets).astype(np.float32))[:, None].astype(float)
        below = sum(
            np.nan_to_num((edges - part[:, 0]) / np.diff(part)[:, 0]).clip(0, 1).mean(1)
            for part in sets
        )
        return Redraw.of((int(index[0]),), center, unit, edges[:-1], edges[1:], np.diff(below))


def _lowest_on_the_way(level: np.ndarray, is_above: np.ndarray) -> np.ndarray:
    """From each line's chain, whose own level is 0, out to each point."""
    upward = np.minimum.accumulate(np.where(is_above, level, 0), -1)
    downward = np.minimum.accumulate(np.where(is_above, 0, level)[..., ::-1], -1)[..., ::-1]
    return np.where(is_above, upward, downward)


def _is_local_maximum(level: np.ndarray) -> np.ndarray:
    padded = np.pad(level, [(0, 0), (0, 0), (1, 1)], constant_values=np.inf)
    return (level > padded[..., :-2]) & (level > padded[..., 2:])

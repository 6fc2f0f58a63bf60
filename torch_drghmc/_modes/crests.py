"""Find the crest of a thin ridge: where it crosses a segment, and where it leads."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernel import noise
from .._kernel.metric import HOST

Evaluate = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # log densities and gradients

THIN = 25.0  # the curvature along a segment that is 5 sds long
_HOPE = 16  # times the rise of a parabola, which a ridge with heavy tails may reach
_FLAT = 0.02  # times the fall of the slope along a segment
_SECTIONS, _MOST_ZOOMS = 6, 5  # into which a segment with a thin peak is cut, and how often
_MOST_ADVANCES, _BISECTIONS = 12, 18
_CELL = 0.2  # the spacing at which a ridge counts as known
_LEAPS = 0.05, 1.5  # the least and the most, from a known point


class Segments(NamedTuple):
    """What their ends tell of the peaks inside them."""

    end: np.ndarray  # the log density at the higher end
    bend: np.ndarray  # the fall of the slope, over a length of 1. It is 0 where there is no peak
    rise: np.ndarray  # from the higher end to the peak
    top: np.ndarray  # the peak's likely height
    hope: np.ndarray  # its height if it has heavy tails
    bound: np.ndarray  # what the tangents at the ends allow


def segments(
    start: np.ndarray, end: np.ndarray, start_slope: np.ndarray, end_slope: np.ndarray
) -> Segments:
    """A peak is taken as the lower of two parabolas from the ends. They agree if it is normal."""
    bend = start_slope - end_slope
    # Between a plateau and a steep slope there may be a ridge, whichever way the plateau leans.
    has_flat_end = (bend > THIN) & (np.minimum(abs(start_slope), abs(end_slope)) < _FLAT * bend)
    bend = np.where(has_flat_end | ((start_slope > 0) & (end_slope < 0)), bend, 0)
    rises = [np.where(bend > 0, slope**2 / (2 * bend), 0) for slope in (start_slope, end_slope)]
    higher, rise = np.maximum(start, end), np.minimum(*rises)
    top = np.minimum(start + rises[0], end + rises[1])
    tangents = start + start_slope, end - end_slope
    bound = np.where(has_flat_end, np.maximum(*tangents), np.minimum(*tangents))
    return Segments(higher, bend, rise, top, higher + _HOPE * rise, bound)


def zoomed(
    evaluate: Evaluate,
    first: np.ndarray,
    last: np.ndarray,
    floor: float,
) -> np.ndarray:
    """(3, segments): the highest log density that is seen on each, its top and its hope. The part
    with the peak is cut again, until the peak is no longer thin or must lie below ``floor``."""
    rows, shares = np.arange(len(first)), np.linspace(0, 1, _SECTIONS + 1)[:, None, None]
    found = np.empty((3, len(rows)))
    for _ in range(_MOST_ZOOMS):
        points, step = first + shares * (last - first), (last - first) / _SECTIONS
        levels, gradients = evaluate(points.reshape(-1, first.shape[1]))
        levels = levels.reshape(points.shape[:2])
        slopes = (gradients.reshape(points.shape) * step).sum(-1)
        parts = segments(levels[:-1], levels[1:], slopes[:-1], slopes[1:])
        best, each = np.where(parts.bend > 0, parts.end, -np.inf).argmax(0), np.arange(len(rows))
        part = Segments(*(field[best, each] for field in parts))
        is_thin, seen = part.bend > THIN, levels.max(0)
        found[:, rows] = seen, np.where(is_thin, seen, part.top), part.hope
        is_open = is_thin & (part.bound > floor)
        first, last = (points[end, each][is_open] for end in (best, best + 1))
        if not len(rows := rows[is_open]):
            break
    return found


def followed(
    evaluate: Evaluate, known: np.ndarray, floor: float, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """Points along the ridges that run through the ``known`` ones, as far as they stay above
    ``floor``, and their log densities. Each advance makes ``count`` random leaps from the newest
    points, and climbs back to the crest."""

    def cells(points: np.ndarray) -> dict[bytes, int]:
        return {row.tobytes(): k for k, row in enumerate((points // _CELL).astype(int))}

    seen, found, newest = set(cells(known)), [], known
    for advance in range(_MOST_ADVANCES):
        starts = newest[np.arange(count) * len(newest) // count]
        normals = noise.fixed_normals(count, HOST.new_empty(known.shape[1]), advance).numpy()
        lengths = np.resize(np.geomspace(*_LEAPS, 7), count)[:, None]
        points, levels = _climbed(evaluate, starts + lengths * normals, lengths)
        points, levels = points[levels > floor], levels[levels > floor]
        found.append((points, levels))
        new = {cell: row for cell, row in cells(points).items() if cell not in seen}
        if not new:
            break
        seen |= new.keys()
        newest = points[[*new.values()]]
    points, levels = map(np.concatenate, zip(*found, strict=True))
    return points, levels


def _climbed(
    evaluate: Evaluate, points: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Steps up the gradient, which are halved whenever they cross the crest. Only the gradient's
    direction is used, since its size says nothing of the distance under heavy tails."""
    best, highest, last = points, np.full(len(points), -np.inf), np.zeros_like(points)
    for _ in range(_BISECTIONS):
        levels, gradient = evaluate(points)
        best, highest = (
            np.where((levels > highest)[:, None], points, best),
            np.fmax(levels, highest),
        )
        way = np.nan_to_num(gradient / np.linalg.norm(gradient, axis=1, keepdims=True))
        steps = np.where((way * last).sum(1, keepdims=True) > 0, steps, steps / 2)
        points, last = points + steps * way, way
    return best, highest

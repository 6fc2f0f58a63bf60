"""Whether the gradient accounts for the changes in the log density and, if not, why."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.statistics import median
from .._density.density import Density
from .._density.rounding import last_digit, roughness
from .._engine import cost
from .._engine.chains import Chains
from .._kernel.metric import Metric

ROUGH = 0.5  # nats of rounding error at a single point
_INTERVALS, _ZOOMS = 16, 5
_LINES, _DEAR_LINES, _DEAR_SECONDS = 15, 7, 1e-4
TELLING_RESIDUAL = 0.1  # nats along a line of half an sd
_MOST_EXTREMES = 28  # coordinates

Evaluate = Callable[[Tensor], Sequence[Tensor]]


class Cause(Enum):
    ROUNDING = "rounding, which float64 mends"
    ROUNDING_UNTESTED = "rounding, where float64 cannot be tried"
    LOST_TERM = "rounding, in float64 too"
    DISCONTINUITY = "a discontinuity"
    DETACHED = "a missing term"


class Flaw(NamedTuple):
    cause: Cause
    coordinate: int = 0  # of a discontinuity


def find_flaw(density: Density, chains: Chains, metric: Metric, length: float = 0.5) -> Flaw | None:
    """Integrate the gradient along short lines from the chains, and try each cause of a
    residual."""
    lines = _DEAR_LINES if is_dear(density, chains.position.device) else _LINES
    start, momentum = (part[:lines] for part in chains[:2])
    end = start + metric.velocity(momentum / momentum.norm(dim=-1, keepdim=True)) * length
    evaluate: Evaluate = density
    points, residual = _residuals(evaluate, start, end)
    if not _size(residual) > TELLING_RESIDUAL:
        return None

    if start.dtype != torch.float64:
        if in_float64(density, start[:1]) is not None:
            narrow, evaluate = _size(residual), lambda rows: in_float64(density, rows) or ()
            points, residual = _residuals(evaluate, start.double(), end.double())
            if _size(residual) < narrow / 4:
                return Flaw(Cause.ROUNDING)
        elif _is_rough_or_flat(density, points):
            return Flaw(Cause.ROUNDING_UNTESTED)
    if loses_terms(density, start):
        return Flaw(Cause.LOST_TERM)

    # A discontinuity keeps its size in a shorter interval. A missing term shrinks with the
    # interval, and the error of the integration far faster.
    # A kink shrinks as a missing term does, but lies in one interval and not in most.
    is_spread = median(residual.abs(), 1) > residual.abs().amax(1) / 30
    sizes = []
    for _ in range(_ZOOMS):
        worst, place = residual.abs().max(1)
        each = torch.arange(len(points), device=points.device)
        start, end = points[each, 2 * place], points[each, 2 * place + 2]
        sizes.append(worst)
        points, residual = _residuals(evaluate, start, end)
    is_telling = sizes[0] >= sizes[0].median()
    kept = (residual.abs().amax(1) / sizes[0]).nan_to_num(0, 0)[is_telling]
    if (kept > 0.5).float().mean() > 0.25:
        line = int(residual.abs().amax(1).argmax())
        coordinate = _discontinuous_coordinate(evaluate, start[line], end[line])
        return Flaw(Cause.DISCONTINUITY, coordinate)
    # A density that reads its latents in Python has had its warning, which covers this.
    ratios = torch.stack([sizes[1] / sizes[0], sizes[2] / sizes[1]])[:, is_telling]
    shrinks = ((ratios > 1 / 16) & (ratios < 1 / 4)).all(0)
    is_missing = (shrinks & is_spread[is_telling]).float().mean() > 1 / 2
    if not is_missing or density.rowwise:
        return None
    # Nothing is detached where we put zero in the place of a NaN.
    return None if lacks_gradient(density, points[:, 0]).any() else Flaw(Cause.DETACHED)


def is_dear(density: Density, device: torch.device) -> bool:
    """Whether a gradient costs so much that a check should take few."""
    return cost.gradient_seconds(density, device) > _DEAR_SECONDS


def lacks_gradient(density: Density, position: Tensor) -> Tensor:
    """At which rows the density is finite and autograd's gradient is not."""
    log_prob, gradient = density.raw(position)
    return log_prob.isfinite() & ~gradient.isfinite().all(-1)


def in_float64(density: Density, rows: Tensor) -> Sequence[Tensor] | None:
    found = density.in_float64(rows)
    return found and (found[0], found[1].nan_to_num(0, 0, 0))


def loses_terms(density: Density, rows: Tensor) -> bool:
    """At most of these rows, even in float64."""
    error = float64_error(density, rows[:_LINES])
    return error is not None and bool(error.median() > ROUGH)


def float64_error(density: Density, rows: Tensor) -> Tensor | None:
    """On the host: a generous bound on the rounding error of the log density in float64."""
    found = density.with_error(rows)
    return found and found[1].cpu()


def simpson_residual(points: Tensor, log_prob: Tensor, gradient: Tensor) -> Tensor:
    """Over each pair of intervals along lines of evenly spaced points: the change in the log
    density, less the integral of its gradient."""
    mean_gradient = (gradient[:, :-2:2] + 4 * gradient[:, 1::2] + gradient[:, 2::2]) / 6
    return log_prob[:, ::2].diff(dim=1) - (mean_gradient * points[:, ::2].diff(dim=1)).sum(-1)


def _residuals(evaluate: Evaluate, start: Tensor, end: Tensor) -> tuple[Tensor, Tensor]:
    """The points (lines, intervals + 1, dim), and Simpson's error on each pair of intervals."""
    along = torch.linspace(0, 1, _INTERVALS + 1, dtype=start.dtype, device=start.device)
    points = start[:, None].lerp(end[:, None], along[:, None])
    log_prob, gradient = evaluate(points.flatten(0, 1))
    log_prob, gradient = log_prob.view(points.shape[:2]), gradient.view(points.shape)
    residual = simpson_residual(points, log_prob, gradient).nan_to_num(0, 0, 0)
    harmless = last_digit(log_prob[:, :1])
    return points, residual - residual.clamp(-harmless, harmless)


def _size(residual: Tensor) -> float:
    """The upper quartile over the lines, since most may cross no discontinuity."""
    return float(residual.abs().sum(1).cpu().quantile(0.75))


def _is_rough_or_flat(density: Density, points: Tensor) -> bool:
    """What rounding does, and a discontinuity or a missing term does not."""
    level = density(points.flatten(0, 1))[0].view(points.shape[:2])
    ulp = torch.finfo(level.dtype).eps * level.abs().nanmedian()
    return bool(roughness(density, points[:, 0]).mean().maximum(ulp) > TELLING_RESIDUAL / 10)


def _discontinuous_coordinate(evaluate: Evaluate, start: Tensor, end: Tensor) -> int:
    """By bisection, taking the first coordinates from one side of the discontinuity and the rest
    from the other."""
    low, high = 0, len(start)
    place = torch.arange(high, device=start.device)
    while high - low > 1:
        middle = (low + high) // 2
        counts = place.new_tensor([low, middle, high])[:, None]
        steps = evaluate(torch.where(place < counts, end, start))[0].diff().abs()
        low, high = (low, middle) if steps[0] > steps[1] else (middle, high)
    return low


def extremes(rows: Tensor, log_prob: Tensor | None = None) -> Tensor:
    """The rows at the ends of the most far-flung coordinates, and of the log density."""
    reach = (rows - rows.mean(0)).abs().amax(0) / rows.std(0)
    columns = rows[:, reach.nan_to_num(0).topk(min(_MOST_EXTREMES, len(reach))).indices]
    if log_prob is not None:
        columns = torch.cat([columns, log_prob[:, None]], 1)
    return rows[torch.cat([columns.argmax(0), columns.argmin(0)])]


def float64_helps(density: Density, points: Tensor) -> bool | None:
    """Whether it changes the differences in the log density at ``points``. None if unknown."""
    wide = in_float64(density, points)
    if wide is None:
        return None
    gaps = wide[0].cpu() - density(points)[0].cpu()
    return not bool(((gaps - gaps.nanmedian()).abs()[wide[0].isfinite().cpu()] < ROUGH / 10).all())

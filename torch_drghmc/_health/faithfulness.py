"""Whether the density that the chains see is the model's.

A Pyro model's is first compared with Pyro's own trace. Where they differ, and for a plain density,
each link between the two is tested: the terms of the sites, the recording, and the coordinates.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.capabilities import has_float64
from .._density.agreement import nudged
from .._density.density import Density
from .._density.solvers import Comparison
from .._engine.chains import Tuning
from .._target import Target
from .evidence import Evidence, final_check
from .problems import ALL_BUT_CAUSES, Finding
from .smoothness import extremes

_NATS, _ULPS = 0.005, 4  # within which the whole density is Pyro's, and needs no closer look
_FEW_OPERATIONS = 200  # of a model that Python runs in about a millisecond
_CLOSER_LOOKS = 2
_OF_A_JACOBIAN, _NOISE_MARGIN = 0.05, 10  # nats, and times the error of the differences
_STEP = 1e-6  # of the differences, in the metric's scales
BEYOND = 1.5  # times as far out as the chains have been
# A wall that had held the draws in would be right behind the outermost. One that is further out
# than this lies past a stretch in which no draw fell, and so hides less mass than they can resolve.
_BEYOND_THE_DRAWS = 1.2
_SOLVED = 2  # coordinates, at whose ends a frozen solver is compared
_TYPICAL = 6  # sds of the log density, beyond which a row is not yet in equilibrium
_AT_THE_END = 5  # times the slack of the warm-up, whose chains had not been as far out
_MOST_DIFFERENCED = 1024  # coordinates. The determinant takes time as their cube.


def compared_points(rows: Tensor, density: Density) -> Tensor:
    """Both ends of the most far-flung coordinate, and for a small model of the next one too."""
    ends = extremes(rows).unflatten(0, (2, -1))
    return ends[:, : 1 + (density.work.operations < _FEW_OPERATIONS)].flatten(0, 1)


def doubted(
    target: Target, density: Density, tuning: Tuning, points: Tensor, floor: float = -torch.inf
) -> tuple[Tensor, Tensor]:
    """The points at which the density is not plainly the judge's, the worst first. Also those of
    them that are above ``floor``, in the model's own coordinates."""
    if target.judge is None:
        return points[:_CLOSER_LOOKS], points[:0]
    (level, gradient), (own, log_jacobian) = density.raw(points), target.located(points, tuning)
    levels = (level if log_jacobian is None else level - log_jacobian).tolist()
    is_sound = ((level > floor) & gradient.isfinite().all(-1)).tolist()
    is_reached, eps, gaps = (level > floor).tolist(), torch.finfo(target.like.dtype).eps, []
    for point, ours, sound in zip(own, levels, is_sound, strict=True):
        gap = abs(ours - target.judge.log_prob(point)) if sound else torch.nan
        gaps.append(gap - _NATS - _ULPS * eps * abs(ours) if gap == gap else torch.inf)
    order = sorted((k for k, gap in enumerate(gaps) if gap > 0), key=lambda k: -gaps[k])
    judged = [k for k in order if is_reached[k]]
    return points[order[:_CLOSER_LOOKS]], own[judged[:_CLOSER_LOOKS]]


def has_true_jacobian(target: Target, density: Density, tuning: Tuning, point: Tensor) -> bool:
    """Whether the log Jacobian at ``point`` (1, dim) is that of finite differences of the map,
    which share no formula with it."""
    if not _can_test_coordinates(density, tuning) or point.shape[1] > _MOST_DIFFERENCED:
        return True
    point = point.double()
    own, claimed = target.located(point, tuning)
    assert claimed is not None

    def log_determinant(sign: int) -> Tensor:
        step = sign * _STEP * (tuning.metric.scale.double() + 1e-3 * point[0].abs())
        slopes = (target.located(point + step.diag(), tuning)[0] - own) / step[:, None]
        return torch.linalg.slogdet(slopes.cpu())[1]

    forward = log_determinant(1)
    if not (gap := abs(forward - claimed.cpu()[0])) > _OF_A_JACOBIAN:
        return True
    return not gap > _OF_A_JACOBIAN + _NOISE_MARGIN * abs(forward - log_determinant(-1))


def agrees_in_own_coordinates(
    target: Target, density: Density, tuning: Tuning, points: Tensor
) -> bool:
    """Whether the density, less its log Jacobian, is the one that has no change of coordinates."""
    if not (len(points) and _can_test_coordinates(density, tuning)):
        return True
    own, log_jacobian = target.located(points.double(), tuning)
    assert log_jacobian is not None
    rows = torch.cat([own, nudged(own, -1), nudged(own, 2)])
    plain, *nearby = _in_float64(target.density, rows).view(3, -1)
    noise = sum((other - plain).abs() for other in nearby)
    gaps = (_in_float64(density, points) - log_jacobian - plain).abs()
    slack = _OF_A_JACOBIAN + _ULPS * torch.finfo(target.like.dtype).eps * plain.abs()
    return not bool((gaps > slack + _NOISE_MARGIN * noise).any())


def _can_test_coordinates(density: Density, tuning: Tuning) -> bool:
    is_moved = tuning.whitening is not None or tuning.centring is not None
    return is_moved and density.runner is not None and has_float64(tuning.metric.scale.device)


def _in_float64(density: Density, rows: Tensor) -> Tensor:
    is_straight = density.runner is not None and not density.runner.program.guards
    found = density.in_float64(rows) if is_straight else None
    return (found or density(rows.double()))[0]


def frozen_beside_adaptive(
    target: Target, rows: Tensor, level: Tensor, tuning: Tuning, reach: float = BEYOND
) -> Comparison:
    """At the ends of the most far-flung coordinates of the ``rows``, whose log densities are
    ``level``, and ``reach`` times as far out, where a solver that fails would hold chains in."""
    assert target.freezer is not None
    rows = rows[level >= level.nanmedian() - _TYPICAL * math.sqrt(rows.shape[1] + 3)]
    center, ends = rows.mean(0), extremes(rows).unflatten(0, (2, -1))[:, :_SOLVED].flatten(0, 1)
    own, log_jacobian = target.located(
        torch.cat([center[None], ends, center + reach * (ends - center)]), tuning
    )
    floor = float(level.nanmedian() - (0 if log_jacobian is None else log_jacobian[0]))
    visited, beyond = own[1:].chunk(2)
    return target.freezer.compared(visited, beyond, floor - 3 * _TYPICAL * (rows.shape[1] + 3))


@final_check("recording differs", ALL_BUT_CAUSES)
def unfaithful(run: Evidence) -> Finding | None:
    target, density, tuning = run.target, run.density, run.tuning
    if target.freezer is not None and target.freezer.steps is not None:
        level = density(run.recent)[0]
        comparison = frozen_beside_adaptive(target, run.recent, level, tuning, _BEYOND_THE_DRAWS)
        if not target.freezer.holds(comparison, _AT_THE_END):
            return None, (
                "The steps of the model's solver were frozen, and do not serve at or near the "
                "outermost draws. Its stiffness may vary too much. Tighten the priors, or use "
                "fixed steps."
            )
    points, own = doubted(target, density, tuning, compared_points(run.recent, density))
    if target.judge and (site := next(filter(None, map(target.judge.differing_site, own)), None)):
        return site, _message(f"Pyro's own trace does, for {site},")
    if (
        (not len(points) or density.batched.confirms(points[:1], *density.shared))
        and target.confirms_output(run.own_points[:1])
        and agrees_in_own_coordinates(target, density, tuning, points)
        and has_true_jacobian(target, density, tuning, run.points[:1])
    ):
        return None
    return None, _message("the model itself")


def _message(other: str) -> str:
    return (
        f"The recording of the model gives other values than {other} where the chains ended up, so "
        "the draws are not from the model. Please report this."
    )

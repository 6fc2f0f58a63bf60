"""Estimate the metric from positions and gradients together.

The inverse mass Σ solves Σ Cov(g) Σ = Cov(θ) (Seyboldt, Carlson and Carpenter, arXiv:2603.18845).
For a Gaussian that is exact however the positions are spread, so it works before equilibrium.
Samples and metrics may have a leading axis of fits, and no fit affects another.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base import trees
from .._base.statistics import center_and_spread, median, quantile
from .._kernel.metric import Metric

MAX_DENSE_DIM = 256  # for "auto"
_MIN_LOW_RANK_DIM = 33  # below this, dense is as cheap
_MAX_RANK = 32
_QUANTILE_ROWS = 256  # enough to tell what is an outlier
_STRONG = 2.0  # a low-rank metric keeps the variances beyond this factor from 1
_NEARLY_IDEAL = 1.5
_VAST = 1e30  # A whitened value beyond this would overflow the products of covariances.
_SURELY = 3  # standard errors
_CHANGE_OF_KIND = 1.25  # the gain that repays a new tick, and is more than noise


class Sample(NamedTuple):
    """Rows (..., n, dim), ordered by chain, so that the two halves are independent."""

    position: Tensor
    gradient: Tensor

    def halves(self) -> tuple[Sample, Sample]:
        first, second = zip(*map(_halves, self), strict=True)
        return Sample(*first), Sample(*second)

    def whitened(self, metric: Metric) -> Sample:
        return Sample(metric.whiten(self.position), metric.force(self.gradient))


def _halves(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.tensor_split([rows.shape[-2] // 2], -2)


def diagonal_scale(position: Tensor, gradient: Tensor, fallback: Tensor) -> Tensor:
    """(Var θ / Var g)^¼ of each coordinate, with outliers clipped."""
    wide, steep = _clipped_sd(position), _clipped_sd(gradient)
    scale = torch.where(steep > 0, wide.sqrt() / steep.sqrt(), wide)
    return torch.where((scale > 0) & scale.isfinite(), scale, fallback)


def _thinned(rows: Tensor) -> Tensor:
    return rows[..., :: max(1, rows.shape[-2] // _QUANTILE_ROWS), :]


def _clipped_sd(rows: Tensor) -> Tensor:
    some = _thinned(rows)
    center, spread = center_and_spread(some)
    center = center.unsqueeze(-2)
    # In an exponential tail most gradients are the same, and the few others are no outliers.
    spread = torch.maximum(spread, quantile((some - center).abs(), 0.98) / 25)
    z = ((rows - center) / spread.unsqueeze(-2)).clamp(-5, 5)
    return torch.where(spread > 0, z.std(-2) * spread, 0.0)


def choose_metrics(
    sample: Sample, currents: Sequence[Metric], kind: str, cost: Callable[[int, Metric], float]
) -> list[tuple[Metric, float]]:
    """For each fit the next metric, and by what factor it should beat the current one in time per
    draw. The current ones have one shape, and ``cost(fit, metric)`` is the time of an iteration.

    Under "auto" each kind is fitted to half the chains and scored on the other half.
    """
    fits, rows, dim = sample.position.shape
    current = trees.stacked(currents)
    scale = diagonal_scale(*sample, current.scale)
    sample = tamed(sample, Metric(scale))
    train, test = sample.halves()

    def costs(metrics: Metric) -> np.ndarray:
        return np.array([cost(fit, _of_fit(metrics, fit)) for fit in range(fits)])

    def score(metrics: Metric) -> np.ndarray:
        return _iterations_per_draw(test.whitened(metrics)) * costs(metrics)

    kinds = _kinds(rows, dim, current) if kind == "auto" else [kind]
    scores = np.full((len(kinds), fits), math.inf)
    handicap = np.array([[1 if name == current.kind else _CHANGE_OF_KIND] for name in kinds])
    is_open = np.ones(fits, bool)
    for place, name in enumerate(kinds):
        # No metric does better than one under which the posterior is a unit normal.
        ideal = dim**0.25 * costs(_blank(name, scale))
        if (may_win := is_open & (ideal * handicap[place] < (scores * handicap).min(0))).any():
            scores[place, may_win] = score(fitted := fit_metric(name, train, scale))[may_win]
            if fitted.dense is not None and "low_rank" in kinds:
                is_near = scores[place] < _NEARLY_IDEAL * ideal
                is_open &= ~(is_near & (_strong_directions(fitted.dense) > _MAX_RANK))

    best, gains = (scores * handicap).argmin(0).tolist(), score(current) / scores
    final = {place: fit_metric(kinds[place], sample, scale) for place in set(best)}
    chosen = []
    for fit, place in enumerate(best):
        metric = _of_fit(final[place], fit)
        is_sound = all(part.isfinite().all() for part in metric if part is not None)
        chosen.append((metric, float(gains[place, fit])) if is_sound else (currents[fit], 1.0))
    return chosen


def _kinds(rows: int, dim: int, current: Metric) -> list[str]:
    """The kinds of metric that are worth fitting to a sample of this size."""
    can_be_dense = 1 < dim <= min(MAX_DENSE_DIM, max(rows // 4, rows // 2 - 16))
    dense = ["dense"] * (can_be_dense or current.kind == "dense")
    return ["diagonal", *dense, *["low_rank"] * (dim >= _MIN_LOW_RANK_DIM)]


def _of_fit(metrics: Metric, fit: int) -> Metric:
    """One fit's metric, less the directions that only pad it to the rank of the batch."""
    metric = trees.mapped(lambda part: part[fit], metrics)
    if metric.directions is None or metric.stretch is None:
        return metric
    rank = 2 + int((metric.stretch[2:] != 1).sum())
    return metric._replace(directions=metric.directions[:rank], stretch=metric.stretch[:rank])


def _strong_directions(dense: Tensor) -> np.ndarray:
    return (2 * torch.linalg.eigvalsh(dense).log().abs() > math.log(_STRONG)).sum(-1).numpy()


def _blank(kind: str, scale: Tensor) -> Metric:
    """The cheapest metric of its kind. It serves only to be costed."""
    square = scale[:, None].expand(-1, scale.shape[1], -1)
    if kind == "low_rank":
        return Metric(scale, directions=square[:, :2], stretch=scale[:, :2])
    return Metric(scale, dense=square if kind == "dense" else None)


def widest_scale(sample: Sample, metric: Metric) -> Tensor:
    """The posterior's sd along its widest direction, in the metric's coordinates.

    Chains that have yet to converge are spread more widely than that. Along any direction they
    then have a Cov(θ, g) beyond -1, by the factor by which their variance is too large.
    """
    white = Sample(*(part - part.mean(-2, keepdim=True) for part in sample)).whitened(metric)
    search, measure = white.halves()
    axes, variances = _leading_axes(search.position, 4), []
    for position, gradient in (white, (part @ axes for part in measure)):
        variance, covariance = position.square().mean(-2), (position * gradient).mean(-2)
        unexplained = (variance * gradient.square().mean(-2) - covariance.square()).clamp(min=0)
        excess = -covariance - _SURELY * (unexplained / position.shape[-2]).sqrt()
        variances.append(variance / excess.nan_to_num(1).clamp(min=1))
    return torch.cat(variances, -1).nan_to_num(0).amax(-1).sqrt()


def tamed(sample: Sample, metric: Metric) -> Sample:
    """Centre the sample, and shrink its outlying rows. A row's position and gradient shrink alike,
    which keeps the estimate exact for a Gaussian."""
    centered = Sample(*(part - quantile(_thinned(part), 0.5).unsqueeze(-2) for part in sample))
    weight = torch.ones_like(sample.position[..., :1])
    for part in centered.whitened(metric):
        norm = part.norm(dim=-1, keepdim=True)
        weight = weight.minimum((3 * median(norm, -2).unsqueeze(-2) / norm).nan_to_num(1.0))
    total = (weight**2).sum(-2, keepdim=True)
    means = [(part * weight**2).sum(-2, keepdim=True) / total for part in centered]
    return Sample(*((part - mean) * weight for part, mean in zip(centered, means, strict=True)))


def fit_metric(kind: str, sample: Sample, scale: Tensor) -> Metric:
    if kind == "diagonal" or (kind == "low_rank" and scale.shape[-1] == 1):
        return Metric(scale)
    if kind == "dense":
        variances, axes = _solve(sample.whitened(Metric(scale)))
        # The symmetric root changes little between windows, so momenta keep their meaning.
        return Metric(scale, dense=_composed(variances.sqrt(), axes))
    metric = _fit_low_rank(sample, scale)
    # Strong directions distort the diagonal estimate, so it is taken again without them.
    rest = sample.whitened(metric)
    return _fit_low_rank(sample, scale * diagonal_scale(*rest, torch.ones_like(scale)))


def _fit_low_rank(sample: Sample, scale: Tensor) -> Metric:
    """Wide directions show in the positions and narrow ones in the gradients. In the sum of the two
    all other directions cancel, so that few rows find them. They are found in one half of the
    sample and measured in the other, where noise does not look strong."""
    search, measure = sample.whitened(Metric(scale)).halves()
    count = max(2, min(2 * _MAX_RANK, measure.position.shape[-2] // 2))
    basis = _leading_axes(search.position + search.gradient, count)
    variances, axes = _solve(Sample(*(part @ basis for part in measure)))
    strength = variances.log().abs()
    ranks = (strength > math.log(_STRONG)).sum(-1, keepdim=True).clamp(2, _MAX_RANK)
    kept = strength.topk(int(ranks.max())).indices
    is_padding = torch.arange(kept.shape[-1], device=kept.device) >= ranks
    return Metric(
        scale,
        directions=(basis @ axes.take_along_dim(kept.unsqueeze(-2), -1)).mT,
        stretch=variances.gather(-1, kept).sqrt().masked_fill(is_padding, 1),
    )


def _composed(values: Tensor, axes: Tensor) -> Tensor:
    """The symmetric matrix with these eigenvalues and eigenvectors."""
    return (axes * values.unsqueeze(-2)) @ axes.mT


def _solve(sample: Sample) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of Σ. Directions without evidence get a variance of 1."""
    bounded = (part.nan_to_num().clamp(-_VAST, _VAST) for part in sample)
    wide, steep = (part.mT @ part / part.shape[-2] for part in bounded)
    diagonals = [matrix.diagonal(0, -2, -1) for matrix in (wide, steep)]
    ridge = 1e-9 * (diagonals[0].mean(-1) * diagonals[1].mean(-1)).sqrt().unsqueeze(-1) + 1e-100
    for diagonal in diagonals:
        diagonal += ridge
    values, axes = torch.linalg.eigh(steep)
    root, inverse_root = (_composed(values.clamp(min=ridge) ** p, axes) for p in (0.5, -0.5))
    values, axes = torch.linalg.eigh(root @ wide @ root)
    middle = _composed(values.clamp(min=ridge**2).sqrt(), axes)
    variances, axes = torch.linalg.eigh(inverse_root @ middle @ inverse_root)
    return variances.clamp(1e-8, 1e8), axes


def _leading_axes(rows: Tensor, count: int) -> Tensor:
    """(..., dim, count). In many dimensions by subspace iteration, from some of the rows."""
    size, dim = rows.shape[-2:]
    if dim < _MIN_LOW_RANK_DIM:
        return torch.linalg.eigh((rows.mT @ rows).nan_to_num(0, 0, 0))[1][..., -count:]
    axes = rows[..., :: max(1, size // count), :].mT[..., : min(count, dim)]
    for _ in range(4):
        axes = torch.linalg.qr(rows.mT @ (rows @ axes)).Q
    return axes


def _iterations_per_draw(white: Sample) -> np.ndarray:
    """The widest scale over the step size, which leapfrog needs to go as tr(Cov(g)²)^-¼."""
    search, measure = white.halves()
    along = measure.position @ _leading_axes(search.position, 4)
    variance = torch.maximum(*(p.square().mean(-2).amax(-1) for p in (along, white.position)))
    one, other = search.gradient, measure.gradient
    if one.shape[-1] < one.shape[-2]:
        products = (one.mT @ one) * (other.mT @ other)
    else:
        products = (one @ other.mT).square()
    stiffness = products.sum((-2, -1)) / (one.shape[-2] * other.shape[-2])
    result = (variance.sqrt() * stiffness**0.25).numpy()
    return np.where((0 < result) & (result < math.inf), result, 1e100)

"""Estimate the metric from positions and gradients together.

The inverse mass Σ solves Σ Cov(g) Σ = Cov(θ) (Seyboldt, Carlson and Carpenter, arXiv:2603.18845).
For a Gaussian that is exact however the positions are spread, so it works before equilibrium.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.statistics import center_and_spread, median, quantile
from .._kernel.metric import Metric

MAX_DENSE_DIM = 256  # for "auto"
_MIN_LOW_RANK_DIM = 33  # below this, dense is as cheap
_MAX_RANK = 32
_QUANTILE_ROWS = 256  # enough to tell what is an outlier
_STRONG = 2.0  # a low-rank metric keeps the variances beyond this factor from 1
_NEARLY_IDEAL = 1.5
_VAST = 1e30  # A whitened value beyond this would overflow the products of covariances.
_RESOLVED = 1e7  # the ratio of variances within which one solve is accurate
_SURELY = 3  # standard errors
_CHANGE_OF_KIND = 1.25  # the gain that repays a new tick, and is more than noise


class Sample(NamedTuple):
    """Rows (n, dim), ordered by chain, so that the two halves are independent."""

    position: Tensor
    gradient: Tensor

    def halves(self) -> tuple[Sample, Sample]:
        first, second = zip(*map(_halves, self), strict=True)
        return Sample(*first), Sample(*second)

    def whitened(self, metric: Metric) -> Sample:
        return Sample(metric.whiten(self.position), metric.force(self.gradient))


def _halves(rows: Tensor) -> tuple[Tensor, ...]:
    return rows.tensor_split([len(rows) // 2])


def diagonal_scale(position: Tensor, gradient: Tensor, fallback: Tensor) -> Tensor:
    """(Var θ / Var g)^¼ of each coordinate, with outliers clipped."""
    wide, steep = _clipped_sd(position), _clipped_sd(gradient)
    scale = torch.where(steep > 0, wide.sqrt() / steep.sqrt(), wide)
    return torch.where((scale > 0) & scale.isfinite(), scale, fallback)


def _thinned(rows: Tensor) -> Tensor:
    return rows[:: max(1, len(rows) // _QUANTILE_ROWS)]


def _clipped_sd(rows: Tensor) -> Tensor:
    some = _thinned(rows)
    center, spread = center_and_spread(some)
    # In an exponential tail most gradients are the same, and the few others are no outliers.
    spread = torch.maximum(spread, quantile((some - center).abs(), 0.98) / 25)
    z = ((rows - center) / spread).clamp(-5, 5)
    return torch.where(spread > 0, z.std(0) * spread, 0.0)


def choose_metric(
    sample: Sample, current: Metric, kind: str, cost: Callable[[Metric], float]
) -> tuple[Metric, float]:
    """The next metric, and by what factor it should beat the current one in time per draw. ``cost``
    is the time of an iteration.

    Under "auto" each kind is fitted to half the chains and scored on the other half.
    """
    rows, dim = sample.position.shape
    scale = diagonal_scale(*sample, current.scale)
    sample = tamed(sample, Metric(scale))
    train, test = sample.halves()

    def score(metric: Metric) -> float:
        return _iterations_per_draw(test.whitened(metric)) * cost(metric)

    kinds = _kinds(rows, dim, current) if kind == "auto" else [kind]
    best, best_score, to_beat = kinds[0], math.inf, math.inf
    for name in kinds:
        handicap = 1 if name == current.kind else _CHANGE_OF_KIND
        # No metric does better than one under which the posterior is a unit normal.
        ideal = dim**0.25 * cost(_blank(name, scale))
        if ideal * handicap >= to_beat:
            continue
        if (own := score(fitted := fit_metric(name, train, scale))) * handicap < to_beat:
            best, best_score, to_beat = name, own, own * handicap
        if fitted.dense is not None and "low_rank" in kinds and own < _NEARLY_IDEAL * ideal:
            if _strong_directions(fitted.dense) > _MAX_RANK:
                break
    metric = fit_metric(best, sample, scale)
    is_sound = all(part.isfinite().all() for part in metric if part is not None)
    return (metric, score(current) / best_score) if is_sound else (current, 1.0)


def _kinds(rows: int, dim: int, current: Metric) -> list[str]:
    """The kinds of metric that are worth fitting to a sample of this size."""
    can_be_dense = 1 < dim <= min(MAX_DENSE_DIM, max(rows // 4, rows // 2 - 16))
    dense = ["dense"] * (can_be_dense or current.kind == "dense")
    return ["diagonal", *dense, *["low_rank"] * (dim >= _MIN_LOW_RANK_DIM)]


def _strong_directions(dense: Tensor) -> int:
    return int((2 * torch.linalg.eigvalsh(dense).log().abs() > math.log(_STRONG)).sum())


def _blank(kind: str, scale: Tensor) -> Metric:
    """The cheapest metric of its kind. It serves only to be costed."""
    square = scale.expand(len(scale), -1)
    if kind == "low_rank":
        return Metric(scale, directions=square[:2], stretch=scale[:2])
    return Metric(scale, dense=square if kind == "dense" else None)


def widest_scale(sample: Sample, metric: Metric) -> float:
    """The posterior's sd along its widest direction, in the metric's coordinates.

    Chains that have yet to converge are spread more widely than that. Along any direction they
    then have a Cov(θ, g) beyond -1, by the factor by which their variance is too large.
    """
    white = Sample(*(part - part.mean(0) for part in sample)).whitened(metric)
    search, measure = white.halves()
    axes, variances = _leading_axes(search.position, 4), []
    for position, gradient in (white, (part @ axes for part in measure)):
        variance, covariance = position.square().mean(0), (position * gradient).mean(0)
        unexplained = (variance * gradient.square().mean(0) - covariance.square()).clamp(min=0)
        excess = -covariance - _SURELY * (unexplained / position.shape[0]).sqrt()
        variances.append(variance / excess.nan_to_num(1).clamp(min=1))
    return float(torch.cat(variances).nan_to_num(0).max().sqrt())


def tamed(sample: Sample, metric: Metric) -> Sample:
    """Centre the sample, and shrink its outlying rows. A row's position and gradient shrink alike,
    which keeps the estimate exact for a Gaussian."""
    centered = Sample(*(part - quantile(_thinned(part), 0.5) for part in sample))
    weight = torch.ones_like(sample.position[:, :1])
    for part in centered.whitened(metric):
        norm = part.norm(dim=-1, keepdim=True)
        weight = weight.minimum((3 * median(norm) / norm).nan_to_num(1.0))
    total = (weight**2).sum(0)
    means = [(part * weight**2).sum(0) / total for part in centered]
    return Sample(*((part - mean) * weight for part, mean in zip(centered, means, strict=True)))


def fit_metric(kind: str, sample: Sample, scale: Tensor) -> Metric:
    if kind == "diagonal" or (kind == "low_rank" and len(scale) == 1):
        return Metric(scale)
    if kind == "dense":
        return Metric(scale, dense=_dense_root(sample.whitened(Metric(scale))))
    metric = _fit_low_rank(sample, scale)
    # Strong directions distort the diagonal estimate, so it is taken again without them.
    rest = sample.whitened(metric)
    return _fit_low_rank(sample, scale * diagonal_scale(*rest, torch.ones_like(scale)))


def _dense_root(sample: Sample) -> Tensor:
    """The symmetric root changes little between windows, so momenta keep their meaning."""
    variances, axes = _solve(sample)
    root = _composed(variances.sqrt(), axes)
    if variances.max() < _RESOLVED * variances.min():
        return root
    # A solve loses a thinner ridge than that to its regularization, so a second one finds the rest.
    variances, axes = _solve(sample.whitened(Metric(torch.ones_like(variances), root)))
    axes, sds, _ = torch.linalg.svd((root @ _composed(variances.sqrt(), axes)).nan_to_num(0, 0, 0))
    return _composed(sds, axes)


def _fit_low_rank(sample: Sample, scale: Tensor) -> Metric:
    """Wide directions show in the positions and narrow ones in the gradients. In the sum of the two
    all other directions cancel, so that few rows find them. They are found in one half of the
    sample and measured in the other, where noise does not look strong."""
    search, measure = sample.whitened(Metric(scale)).halves()
    count = max(2, min(2 * _MAX_RANK, measure.position.shape[0] // 2))
    basis = _leading_axes(search.position + search.gradient, count)
    variances, axes = _solve(Sample(*(part @ basis for part in measure)))
    strength = variances.log().abs()
    rank = min(max(int((strength > math.log(_STRONG)).sum()), 2), _MAX_RANK)
    kept = strength.topk(rank).indices
    return Metric(scale, directions=(basis @ axes[:, kept]).T, stretch=variances[kept].sqrt())


def _composed(values: Tensor, axes: Tensor) -> Tensor:
    """The symmetric matrix with these eigenvalues and eigenvectors."""
    return (axes * values) @ axes.T


def _solve(sample: Sample) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of Σ. Directions without evidence get a variance of 1."""
    bounded = (part.nan_to_num().clamp(-_VAST, _VAST) for part in sample)
    wide, steep = (part.T @ part / len(part) for part in bounded)
    diagonals = [matrix.diagonal() for matrix in (wide, steep)]
    ridge = 1e-9 * (diagonals[0].mean() * diagonals[1].mean()).sqrt() + 1e-100
    for diagonal in diagonals:
        diagonal += ridge
    values, axes = torch.linalg.eigh(steep)
    root, inverse_root = (_composed(values.clamp(min=ridge) ** p, axes) for p in (0.5, -0.5))
    values, axes = torch.linalg.eigh(root @ wide @ root)
    middle = _composed(values.clamp(min=ridge**2).sqrt(), axes)
    variances, axes = torch.linalg.eigh(inverse_root @ middle @ inverse_root)
    return variances.clamp(1e-8, 1e8), axes


def _leading_axes(rows: Tensor, count: int) -> Tensor:
    """(dim, count). In many dimensions by subspace iteration, from some of the rows."""
    size, dim = rows.shape
    if dim < _MIN_LOW_RANK_DIM:
        return torch.linalg.eigh((rows.T @ rows).nan_to_num(0, 0, 0))[1][:, -count:]
    axes = rows[:: max(1, size // count)].T[:, : min(count, dim)]
    for _ in range(4):
        axes = torch.linalg.qr(rows.T @ (rows @ axes)).Q
    return axes


def _iterations_per_draw(white: Sample) -> float:
    """The widest scale over the step size, which leapfrog needs to go as tr(Cov(g)²)^-¼."""
    search, measure = white.halves()
    along = measure.position @ _leading_axes(search.position, 4)
    variance = torch.maximum(*(p.square().mean(0).max() for p in (along, white.position)))
    one, other = search.gradient, measure.gradient
    if one.shape[1] < len(one):
        products = (one.T @ one) * (other.T @ other)
    else:
        products = (one @ other.T).square()
    stiffness = products.sum() / (len(one) * len(other))
    result = float(variance.sqrt() * stiffness**0.25)
    return result if 0 < result < math.inf else 1e100

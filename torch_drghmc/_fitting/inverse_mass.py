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

from .._base.statistics import center_and_spread, quantile
from .._kernel import noise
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
    """Rows (n, dim), ordered by chain, so that the two halves are independent."""

    position: Tensor
    gradient: Tensor

    def halves(self) -> tuple[Sample, Sample]:
        middle = len(self.position) // 2
        return Sample(*(p[:middle] for p in self)), Sample(*(p[middle:] for p in self))

    def whitened(self, metric: Metric) -> Sample:
        return Sample(metric.whiten(self.position), metric.force(self.gradient))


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
    far = quantile((some - center).abs(), 0.98)
    spread = torch.maximum(spread, far / 25)
    z = ((rows - center) / spread).clamp(-5, 5)
    return torch.where(spread > 0, z.std(0) * spread, 0.0)


def choose_metric(
    sample: Sample, current: Metric, kind: str, cost: Callable[[Metric], float]
) -> tuple[Metric, float]:
    """The next metric, and by what factor it should beat ``current`` in time per draw.

    Under "auto" each kind is fitted to half the chains and scored on the other half.
    """
    scale = diagonal_scale(*sample, current.scale)
    sample = tamed(sample, Metric(scale))
    rows, dim = sample.position.shape
    kinds = [kind]
    if kind == "auto":
        kinds = ["diagonal"]
        if 1 < dim <= min(MAX_DENSE_DIM, max(rows // 4, rows // 2 - 16)) or current.kind == "dense":
            kinds.append("dense")
        if dim >= _MIN_LOW_RANK_DIM:
            kinds.append("low_rank")

    train, test = sample.halves()

    def score(metric: Metric) -> float:
        return _iterations_per_draw(test.whitened(metric)) * cost(metric)

    def handicap(name: str) -> float:
        return 1 if name == current.kind else _CHANGE_OF_KIND

    scores: dict[str, float] = {}
    for name in kinds:
        # No metric does better than one under which the posterior is a unit normal.
        ideal = dim**0.25 * cost(_blank(name, scale))
        if all(ideal * handicap(name) < found * handicap(k) for k, found in scores.items()):
            scores[name] = score(fitted := fit_metric(name, train, scale))
            if "low_rank" in kinds and scores[name] < _NEARLY_IDEAL * ideal:
                if _strong_directions(fitted) > _MAX_RANK:
                    break
    best = min(scores, key=lambda name: scores[name] * handicap(name))
    metric = fit_metric(best, sample, scale)
    if not all(part.isfinite().all() for part in metric if part is not None):
        return current, 1.0
    return metric, score(current) / scores[best]


def _strong_directions(metric: Metric) -> int:
    if metric.dense is None:
        return 0
    return int((2 * torch.linalg.eigvalsh(metric.dense).log().abs() > math.log(_STRONG)).sum())


def with_jumps_smoothed(sample: Sample) -> Sample:
    """Where the density jumps, its gradient misses some of what confines a coordinate. In
    equilibrium Cov(θ, g) is -1, and this makes up the rest as a normal density would."""
    position, gradient = (part - part.mean(0) for part in sample)
    missing = (1 + (position * gradient).mean(0)).clamp(0, 1)
    pull = (missing / position.square().mean(0)).nan_to_num(0, 0)
    return Sample(sample.position, sample.gradient - pull * position)


def within_peaks(sample: Sample, coordinates: list[int]) -> Sample:
    """A coordinate that is redrawn is spread over many peaks, or a plateau, but its steps must suit
    one peak. So it gets the positions that its gradients would imply under a normal density."""
    position, gradient = sample.position.clone(), sample.gradient
    spread = gradient.square().mean(0).sqrt().clamp(min=1e-100)
    white = gradient / spread
    if 4 * white.shape[1] < len(white):
        correlation = white.T @ white / len(white)
        white = (
            white @ torch.linalg.inv_ex(correlation + 1e-3 * torch.diag(torch.ones_like(spread)))[0]
        )
    implied = -(white / spread)[:, coordinates]
    is_narrower = implied.std(0) < position[:, coordinates].std(0)
    position[:, coordinates] = torch.where(is_narrower, implied, position[:, coordinates])
    return Sample(position, gradient)


def with_short_steps(sample: Sample, coordinates: list[int]) -> Sample:
    """These coordinates need no steps to mix, and must not slow the others'. So they become a unit
    normal on the scale of the steepest gradient that was seen in each."""
    position, gradient = sample.position.clone(), sample.gradient.clone()
    steepest = gradient[:, coordinates].abs().amax(0).maximum(1 / position[:, coordinates].std(0))
    white = noise.fixed_normals(len(position), position)[:, coordinates]
    position[:, coordinates], gradient[:, coordinates] = white / steepest, -white * steepest
    return Sample(position, gradient)


def _blank(kind: str, scale: Tensor) -> Metric:
    """The cheapest of its kind, for its cost alone."""
    if kind == "low_rank":
        return Metric(scale, directions=scale.expand(2, -1), stretch=scale[:2])
    return Metric(scale, dense=scale.expand(len(scale), -1) if kind == "dense" else None)


def widest_scale(sample: Sample, metric: Metric) -> float:
    """The posterior's sd along its widest direction, in the metric's coordinates.

    Chains that have yet to converge are spread more widely than that. Along any direction they
    then have a Cov(θ, g) beyond -1, by the factor by which their variance is too large.
    """
    white = Sample(*(part - part.mean(0) for part in sample)).whitened(metric)
    search, measure = white.halves()
    axes, widest = _leading_axes(search.position, 4), 0.0
    for position, gradient in (white, (part @ axes for part in measure)):
        variance, covariance = position.square().mean(0), (position * gradient).mean(0)
        unexplained = (variance * gradient.square().mean(0) - covariance.square()).clamp(min=0)
        excess = -covariance - _SURELY * (unexplained / len(position)).sqrt()
        widest = max(widest, float((variance / excess.nan_to_num(1).clamp(min=1)).max()))
    return math.sqrt(widest)


def tamed(sample: Sample, metric: Metric) -> Sample:
    """Centered, with outlying rows shrunk. A row's position and gradient shrink alike, which
    keeps the estimate exact for a Gaussian."""
    centered = Sample(*(part - quantile(_thinned(part), 0.5) for part in sample))
    weight = torch.ones_like(sample.position[:, 0])
    for part in centered.whitened(metric):
        norm = part.norm(dim=-1)
        weight = torch.minimum(weight, (3 * norm.median() / norm).nan_to_num(1.0))
    weight = weight[:, None]
    means = [(part * weight**2).sum(0) / (weight**2).sum() for part in centered]
    return Sample(*((part - mean) * weight for part, mean in zip(centered, means, strict=True)))


def fit_metric(kind: str, sample: Sample, scale: Tensor) -> Metric:
    if kind == "diagonal" or (kind == "low_rank" and len(scale) == 1):
        return Metric(scale)
    if kind == "dense":
        variances, axes = _solve(sample.whitened(Metric(scale)))
        # The symmetric root changes little between windows, so momenta keep their meaning.
        return Metric(scale, dense=(axes * variances.sqrt()) @ axes.T)
    metric = _fit_low_rank(sample, scale)
    # Strong directions distort the diagonal estimate, so it is taken again without them.
    rest = sample.whitened(metric)
    return _fit_low_rank(sample, scale * diagonal_scale(*rest, torch.ones_like(scale)))


def _fit_low_rank(sample: Sample, scale: Tensor) -> Metric:
    """Wide directions show in the positions and narrow ones in the gradients. In the sum of the two
    all other directions cancel, so that few rows find them. They are found in one half of the
    sample and measured in the other, where noise does not look strong."""
    search, measure = sample.whitened(Metric(scale)).halves()
    count = max(2, min(2 * _MAX_RANK, len(measure.position) // 2))
    basis = _leading_axes(search.position + search.gradient, count)
    variances, axes = _solve(Sample(*(part @ basis for part in measure)))
    strength = variances.log().abs()
    rank = min(max(int((strength > math.log(_STRONG)).sum()), 2), _MAX_RANK)
    kept = strength.topk(rank).indices
    return Metric(scale, directions=(basis @ axes[:, kept]).T, stretch=variances[kept].sqrt())


def _solve(sample: Sample) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors of Σ. Directions without evidence get a variance of 1."""
    bounded = (part.nan_to_num().clamp(-_VAST, _VAST) for part in sample)
    wide, steep = (part.T @ part / len(part) for part in bounded)
    identity = torch.eye(len(wide), dtype=wide.dtype, device=wide.device)
    ridge = 1e-9 * (wide.trace() * steep.trace()).sqrt() / len(wide) + 1e-100
    values, axes = torch.linalg.eigh(steep + ridge * identity)
    values = values.clamp(min=ridge)
    root, inverse_root = ((axes * values**power) @ axes.T for power in (0.5, -0.5))
    values, axes = torch.linalg.eigh(root @ (wide + ridge * identity) @ root)
    middle = (axes * values.clamp(min=ridge**2).sqrt()) @ axes.T
    variances, axes = torch.linalg.eigh(inverse_root @ middle @ inverse_root)
    return variances.clamp(1e-8, 1e8), axes


def _leading_axes(rows: Tensor, count: int) -> Tensor:
    """(dim, count). In many dimensions by subspace iteration, from some of the rows."""
    if rows.shape[1] < _MIN_LOW_RANK_DIM and (square := rows.T @ rows).isfinite().all():
        return torch.linalg.eigh(square)[1][:, -count:]
    axes = rows[:: max(1, len(rows) // count)][: min(count, rows.shape[1])].T
    for _ in range(4):
        axes = torch.linalg.qr(rows.T @ (rows @ axes)).Q
    return axes


def _widest_sd(rows: Tensor) -> float:
    search, measure = rows[: len(rows) // 2], rows[len(rows) // 2 :]
    along = (measure @ _leading_axes(search, 4)).square().mean(0)
    return math.sqrt(max(float(along.max()), float(rows.square().mean(0).max())))


def _iterations_per_draw(white: Sample) -> float:
    """The widest scale over the step size, which leapfrog needs to go as tr(Cov(g)²)^-¼."""
    one, other = (half.gradient for half in white.halves())
    if one.shape[1] < len(one):
        stiffness = ((one.T @ one) * (other.T @ other)).sum()
    else:
        stiffness = (one @ other.T).square().sum()
    result = _widest_sd(white.position) * float(stiffness / (len(one) * len(other))) ** 0.25
    return result if 0 < result < math.inf else 1e100

"""Small statistical tools that the warm-up and the checks on a run share."""

from __future__ import annotations

import math
from statistics import NormalDist

import torch
from torch import Tensor


def quantile(rows: Tensor, share: float) -> Tensor:
    """Of each column of (rows, columns), without interpolation. NumPy's sort is faster than
    torch's selection."""
    place = int(share * (len(rows) - 1))
    if not rows.is_cpu:
        return rows.sort(0).values[place]
    columns = rows.numpy().T.copy()
    columns.sort()
    return torch.from_numpy(columns[:, place].copy())


def median(values: Tensor, dim: int = 0, skips_nan: bool = False) -> Tensor:
    """Torch's own also finds indices, which CUDA refuses to do in its deterministic mode."""
    if values.is_cpu:
        return (values.nanmedian(dim) if skips_nan else values.median(dim)).values
    size, numbers = values.shape[dim], (~values.isnan()).sum(dim, keepdim=True)
    place = (numbers - 1).clamp(min=0) // 2
    if not skips_nan:  # A NaN sorts last.
        place = torch.where(numbers < size, size - 1, place)
    return values.sort(dim).values.gather(dim, place).squeeze(dim)


def center_and_spread(rows: Tensor) -> tuple[Tensor, Tensor]:
    """Each column's median, and its sd as estimated by the median absolute deviation."""
    center = quantile(rows, 0.5)
    deviation = (rows - center).abs()
    spread = 1.4826 * quantile(deviation, 0.5)
    return center, torch.where(spread > 0, spread, deviation.mean(0))


def tamed(values: Tensor, center: Tensor, spread: Tensor) -> Tensor:
    """Standardized, with tails that grow as a square root."""
    z = (values - center).div_(torch.where(spread > 0, spread, 1.0))
    return z.mul_(z.abs().mul_(0.5).add_(1).rsqrt_())


def critical_z(tests: int, error_rate: float) -> float:
    """The |z| that any of ``tests`` tests exceeds with at most this chance (Bonferroni)."""
    return NormalDist().inv_cdf(1 - error_rate / (2 * tests))


def chance_variance(freedom: int, tests: int, error_rate: float) -> float:
    """How far chance can inflate the largest of ``tests`` variances (Wilson and Hilferty)."""
    spread = 2 / (9 * freedom)
    return (1 - spread + critical_z(tests, error_rate) * math.sqrt(spread)) ** 3


def significant_means(rows: Tensor, error_rate: float) -> Tensor:
    """Each column's mean where a t-test tells it from zero, and zero elsewhere."""
    count, mean = len(rows), rows.mean(0)
    z = critical_z(rows.shape[-1], error_rate)
    t = math.sqrt((count - 1) * math.expm1(z * z / (count - 1.5)))
    return torch.where(mean.abs() > t * rows.std(0) / math.sqrt(count), mean, 0.0)


def stirs(series: Tensor, share: float = 0.5) -> Tensor:
    """For each column of (chains, time, columns): whether a typical chain goes to and fro in its
    range. Squared steps over the variance are 2 for independent draws, and far less in a crawl.
    A low ``share`` asks that of the narrowest chains."""
    steps = series.diff(dim=1).square_().mean(1)
    return quantile(steps, share) > 0.7 * quantile(series.var(1), share)


def separated(low: Tensor, high: Tensor, fewest: int = 1) -> tuple[int, int] | None:
    """A coordinate in which the chains' ranges (chains, dim) fall into two groups with a gap.

    Also returns the size of the smaller group, which is at least ``fewest``.
    """
    low, order = low.sort(0)
    gap = high.gather(0, order).cummax(0).values[:-1] < low[1:]
    below = torch.arange(1, len(low), device=low.device)[:, None]
    smaller = torch.minimum(below, len(low) - below) * gap
    if not smaller.numel() or smaller.max() < fewest:
        return None
    return int(smaller.amax(0).argmax()), int(smaller.max())

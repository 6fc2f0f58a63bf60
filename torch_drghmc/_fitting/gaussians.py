"""A normal approximation to one basin of the density, with an estimate of its mass."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._kernel import noise
from .._kernel.metric import HOST, Metric, moved_to
from .inverse_mass import MAX_DENSE_DIM, Sample, diagonal_scale, fit_metric, tamed

_REFITS = 3
_PROBED_DENSELY = 128  # dimensions


class Gaussian(NamedTuple):
    center: Tensor
    metric: Metric
    log_mass: float  # of the basin, less dim/2 log 2π, so that ``log_density`` imitates its own

    def to(self, like: Tensor) -> Gaussian:
        return Gaussian(moved_to(self.center, like), self.metric.to(like), self.log_mass)

    def log_density(self, position: Tensor) -> Tensor:
        """Weighted by its mass."""
        distance = self.metric.whiten(position - self.center).square().sum(-1)
        return self.log_mass - self.metric.log_volume() - distance / 2

    def draws(self, count: int, index: int = 0) -> Tensor:
        return self.center + self.metric.velocity(noise.fixed_normals(count, self.center, index))


def fit_gaussian(sample: Sample, log_prob: Tensor, usual: str | None = None) -> Gaussian:
    """From rows in float64 on the host. It is exact for a normal basin, however they are spread.

    In many dimensions the choice of a kind of metric is dear, so the ``usual`` one is taken.
    """
    rows, dim = sample.position.shape
    scale = diagonal_scale(*sample, torch.ones_like(sample.position[0]))

    def fitted(kind: str, part: Sample) -> Gaussian:
        metric = fit_metric(kind, tamed(part, Metric(scale)), scale)
        pull = metric.velocity(metric.force(part.gradient.mean(0, keepdim=True)))[0]
        log_mass = float(log_prob.median() + metric.log_volume()) + dim / 2
        return Gaussian(part.position.mean(0) + pull, metric, log_mass)

    def misfit(kind: str) -> float:
        train, test = sample.halves()
        gaps = log_prob[rows // 2 :] - fitted(kind, train).log_density(test.position)
        return float((gaps - gaps.median()).abs().median().nan_to_num(torch.inf))

    if usual and dim > _PROBED_DENSELY:
        return fitted(usual, sample)
    kinds = ["diagonal"]
    if dim > 1 and rows >= 16:
        kinds.append("dense" if dim <= min(MAX_DENSE_DIM, rows // 2 - 4) else "low_rank")
    return fitted(min(kinds, key=misfit) if len(kinds) > 1 else kinds[0], sample)


def fit_around(density: Density, point: Tensor, width: Tensor, usual: str) -> Gaussian:
    """Where there is no chain: fitted to the gradients at its own draws, over and over. Its mass is
    that under those draws, so it errs low."""
    dim = len(point)
    count = 2 * dim + 32 if dim <= _PROBED_DENSELY else 64
    trial = best = Gaussian(point, Metric(width), -torch.inf).to(HOST)
    for index in range(_REFITS + 1):
        rows = moved_to(trial.draws(count, index), point)
        log_prob, gradient = (moved_to(part, HOST) for part in density(rows))
        log_prob = log_prob.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        trial = trial._replace(log_mass=float(log_prob.median() + trial.metric.log_volume()))
        best = max(best, trial, key=lambda gaussian: gaussian.log_mass)
        usable = log_prob.isfinite()
        if index == _REFITS or usable.sum() < count // 2:
            break
        sample = Sample(moved_to(rows, HOST)[usable], gradient[usable])
        trial = fit_gaussian(sample, log_prob[usable], usual)
    return best

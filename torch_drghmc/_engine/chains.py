"""Chains between stretches, when each has finished an iteration, and the tuning they run under."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._kernel import noise
from .._kernel.centring import Centring
from .._kernel.integrators import LEAPFROG
from .._kernel.metric import Metric
from .._kernel.whitening import Whitening


class Tuning(NamedTuple):
    step_size: float
    damping: float
    max_proposals: int
    metric: Metric
    steps_per_sample: int
    centring: Centring | None = None  # of the coordinates that the chains move in
    whitening: Whitening | None = None  # likewise, instead of a centring
    integrator: str = LEAPFROG


class Chains(NamedTuple):
    position: Tensor  # (chains, dim)
    momentum: Tensor  # (chains, dim)
    force: Tensor  # (chains, dim): the gradient in the metric's coordinates
    log_prob: Tensor  # (chains,)
    slice_level: Tensor  # (chains,)
    ids: Tensor  # (chains,): each names a random stream, and is unique over all ranks

    def take(self, rows: Tensor | slice) -> Chains:
        return Chains(*(part[rows] for part in self))

    def evaluated(self, density: Density, metric: Metric) -> Chains:
        log_prob, gradient = density(self.position)
        return self._replace(log_prob=log_prob, force=metric.force(gradient))


def start_chains(
    density: Density, position: Tensor, metric: Metric, counters: Tensor, ids: Tensor
) -> Chains:
    dim = position.shape[1]
    momentum = noise.normals(counters, noise.salts(dim, position.device), dim).to(position.dtype)
    level = 2 * noise.uniform(counters).to(position.dtype) - 1
    return Chains(position, momentum, momentum, level, level, ids).evaluated(density, metric)


def scatter(counters: Tensor, like: Tensor) -> Tensor:
    """Uniforms on (-1, 1) in the shape of ``like`` (chains, dim)."""
    steps = noise.offsets(like.shape[1], like.device)
    return (2 * noise.uniforms(counters, steps) - 1).to(like.dtype)


def probe_points(starts: Tensor, count: int) -> Tensor:
    """A few distinct points at and around the starts, at which to check a trace."""
    rows = starts[torch.arange(count, device=starts.device) % len(starts)]
    ids = torch.arange(count, device=starts.device)
    shift = scatter(noise.streams(0, noise.Purpose.PROBE, ids), rows)
    return rows + shift * (ids >= min(len(starts), count - 1))[:, None] * 0.5

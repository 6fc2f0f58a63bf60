"""Changes to a sample, where its own spread and gradients would give a poor metric."""

from __future__ import annotations

import torch

from .._kernel import noise
from .inverse_mass import Sample


def with_discontinuities_smoothed(sample: Sample) -> Sample:
    """The gradient of a discontinuous density misses some of what confines a coordinate. In
    equilibrium Cov(θ, g) is -1, so this adds the pull of a normal density to make up the rest."""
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

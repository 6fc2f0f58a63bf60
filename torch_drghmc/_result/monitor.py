"""Running sums from which a run is judged, whether or not its draws are kept."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._statistics import center_and_spread, features

WATCHED_CHAINS = 256


class Monitor(NamedTuple):
    """Sums over time of features of the unconstrained coordinates and the log density."""

    center: Tensor  # (dim + 1,)
    spread: Tensor
    length: int  # draws so far
    sums: Tensor  # (4, watched, features) on the host: f, f², t f, and squared steps of f
    last: Tensor  # (watched, features)
    low: Tensor  # (chains, dim): the range of every chain
    high: Tensor

    def add(self, draws: Tensor, log_prob: Tensor) -> Monitor:
        """``draws`` is (chains, n, dim)."""
        watched, count = len(self.last), draws.shape[1]
        values = torch.cat([draws[:watched], log_prob[:watched, :, None]], -1)
        # Clipped as ranks would be, or one chain far out in a funnel's mouth outweighs the rest.
        series = features(values, self.center, self.spread).clamp(-2.5, 2.5)
        time = torch.arange(count, dtype=series.dtype, device=series.device)
        steps = series.diff(dim=1, prepend=self.last[:, None] if self.length else series[:, :1])
        parts = [series.sum(1), series.square().sum(1), time @ series, steps.square().sum(1)]
        sums = torch.stack(parts).cpu().double()
        sums[2] += self.length * sums[0]
        return self._replace(
            length=self.length + count,
            sums=self.sums + sums,
            last=series[:, -1].clone(),
            low=torch.minimum(self.low, draws.amin(1)),
            high=torch.maximum(self.high, draws.amax(1)),
        )


def start_monitor(ensemble: Tensor, num_chains: int, watched: int) -> Monitor:
    """``ensemble`` (n, dim + 1) holds positions and log densities, and sets the scales."""
    center, spread = center_and_spread(ensemble)
    watched, width = min(watched, num_chains), 2 * ensemble.shape[1]
    sums = torch.zeros(4, watched, width, dtype=torch.float64, device="cpu")
    low = ensemble.new_full((num_chains, ensemble.shape[1] - 1), torch.inf)
    return Monitor(center, spread, 0, sums, ensemble.new_zeros(watched, width), low, -low)


class Moments(NamedTuple):
    """Each chain's mean and summed squared deviation, (chains, values), in float64 on the host."""

    length: int  # draws so far
    mean: Tensor
    deviation: Tensor

    @classmethod
    def of(cls, draws: Tensor) -> Moments:
        # Measuring from each chain's first draw keeps the digits that a large mean would take.
        offset = draws - draws[:, :1]
        mean = offset.mean(1, keepdim=True)
        deviation = (offset - mean).square().sum(1).cpu().double()
        return cls(
            draws.shape[1], mean[:, 0].cpu().double() + draws[:, 0].cpu().double(), deviation
        )

    @classmethod
    def in_chunks(cls, draws: Tensor) -> Moments:
        parts = [cls.of(part) for part in draws.split(1 + 2**22 // max(1, draws[0].numel()))]
        means, deviations = [part.mean for part in parts], [part.deviation for part in parts]
        return cls(draws.shape[1], torch.cat(means), torch.cat(deviations))

    def merged(self, other: Moments) -> Moments:
        count, gap = self.length + other.length, other.mean - self.mean
        between = gap.square() * (self.length * other.length / count)
        mean = self.mean + gap * (other.length / count)
        return Moments(count, mean, self.deviation + other.deviation + between)

"""Running sums from which a run is judged, whether or not its draws are kept."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import threads
from .._base.statistics import center_and_spread, tamed

WATCHED_CHAINS = 256
DRAW_WORTH = 0.4  # in effective draws, at the spacing that the warm-up chooses
_CACHED_ELEMENTS = 2**18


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
        watched, (_, count, dim) = len(self.last), draws.shape
        size = max(1, _CACHED_ELEMENTS // (count * dim)) if draws.is_cpu else watched
        blocks = [slice(start, min(start + size, watched)) for start in range(0, watched, size)]
        found = threads.mapped(lambda rows: self._sums(draws, log_prob, rows), blocks)
        sums, last, low, high = (torch.cat(part) for part in zip(*found, strict=True))
        sums = sums.cpu().double().transpose(0, 1)
        sums[2] += self.length * sums[0]
        if watched < len(draws):
            rest = draws[watched:]
            low, high = torch.cat([low, rest.amin(1)]), torch.cat([high, rest.amax(1)])
        return self._replace(
            length=self.length + count,
            sums=self.sums + sums,
            last=last,
            low=torch.minimum(self.low, low),
            high=torch.maximum(self.high, high),
        )

    def _sums(self, draws: Tensor, log_prob: Tensor, rows: slice) -> tuple[Tensor, ...]:
        """Of these chains; and their last features, and their ranges."""
        _, count, dim = draws.shape
        # (chains, columns, time). Torch needs the longer of the last two innermost in memory.
        if count > dim:
            values = torch.cat([draws[rows].mT, log_prob[rows, None]], 1)
        else:
            values = torch.cat([draws[rows], log_prob[rows, :, None]], -1).mT
        low, high = values[:, :dim].amin(-1), values[:, :dim].amax(-1)
        # Clipped as ranks would be, or one chain far out in a funnel's mouth outweighs the rest.
        location = tamed(values, self.center[:, None], self.spread[:, None]).clamp_(-2.5, 2.5)
        time = torch.arange(count, dtype=values.dtype, device=values.device)
        squares = location.square().sum(-1)
        sums, last = [], []
        for series, before in zip(
            (location, location.abs()), self.last[rows].chunk(2, -1), strict=True
        ):
            moved = series.diff().square_().sum(-1)
            if self.length:
                moved += (series[..., 0] - before).square()
            sums.append(torch.stack([series.sum(-1), squares, series @ time, moved], 1))
            last.append(series[..., -1])
        return torch.cat(sums, -1), torch.cat(last, -1), low, high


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

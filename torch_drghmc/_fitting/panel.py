"""The snapshots from which a window of warm-up is judged."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._kernel.metric import Metric
from .inverse_mass import Sample

_MOST_ROWS, _FEWEST_ROWS, _MOST_ELEMENTS = 1024, 128, 2**18  # of a sample


class Panel(NamedTuple):
    """A few hundred chains at most, from all ranks, at the end of each round. It is on the host,
    so that tuning costs the same for any number of chains."""

    position: Tensor  # (chains, time, dim)
    force: Tensor
    log_prob: Tensor  # (chains, time)
    metric: Metric  # under which the forces were taken, in float64
    basin: Tensor | None = None  # (chains,): a number for each, if there are several

    def of(self, chains: Tensor) -> Panel:
        basin = None if self.basin is None else self.basin[chains]
        return Panel(
            self.position[chains], self.force[chains], self.log_prob[chains], self.metric, basin
        )

    def groups(self) -> list[Panel]:
        """The chains of each basin, the fullest first."""
        return (
            [self]
            if self.basin is None
            else [self.of(self.basin == k) for k in self.basin.unique()]
        )

    def within_basins(self, rows: Tensor) -> Tensor:
        """``rows`` are ordered by chain. Their spread between basins would spoil a metric."""
        if self.basin is None:
            return rows
        by_chain, members = (
            rows.unflatten(0, (len(self.basin), -1)),
            self.basin[:, None] == self.basin,
        )
        centres = members.to(rows) @ by_chain.mean(1) / members.sum(1, keepdim=True)
        return (by_chain - centres[:, None]).flatten(0, 1)

    def series(self) -> Tensor:
        """(chains, time, dim + 1), with the log density last."""
        return torch.cat([self.position, self.log_prob[..., None]], -1)

    def late_rows(self) -> tuple[Sample, Tensor]:
        """In float64, with their log densities. The later snapshots are nearer equilibrium."""
        chains, length, dim = self.position.shape
        first, most = max(length // 3, 4), min(_MOST_ROWS, max(_FEWEST_ROWS, _MOST_ELEMENTS // dim))
        times = list(range(length - 1, first - 1, -max(1, (length - first) * chains // most)))
        position, force, log_prob = (part[:, times].flatten(0, 1).double() for part in self[:3])
        return Sample(position, self.metric.gradient(force)), log_prob

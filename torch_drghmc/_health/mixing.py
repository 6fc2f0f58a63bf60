"""How fast the chains forget where they were in a window, and whether the ensemble drifts."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.statistics import center_and_spread, critical_z, significant_means, tamed

# Kept draws are this correlated, at most. Closer ones add little; farther ones waste gradients.
KEPT_CORRELATION = 0.42
FALSE_DRIFTS = 0.02  # the chance that chains in equilibrium show a drift in any column


class Mixing(NamedTuple):
    lag: float  # snapshots until every correlation is down to KEPT_CORRELATION; may be inf
    slowest: int  # the column that takes longest
    drift: float  # the largest significant change across the window, in sd


def measure_mixing(values: Tensor) -> Mixing:
    """From snapshots (chains, time, columns). The log density is last."""
    chains, length, columns = values.shape
    scales = center_and_spread(values[:, :: max(1, length // 4)].flatten(0, 1))
    series = tamed(values, *scales).float()
    series = torch.cat([series, series.abs()], -1)  # of location and of scale
    series -= series.mean((0, 1))
    sd = series.square().mean((0, 1)).sqrt()
    # A constant log density, as of a uniform distribution, says nothing about mixing.
    series.div_(sd).masked_fill_(~(sd > 0), 0.0)
    if len(stuck := (~(sd[: columns - 1] > 0)).nonzero()):  # But a constant coordinate is stuck.
        return Mixing(math.inf, int(stuck[0]), 0.0)

    third = max(1, length // 3)
    change = series[:, -third:].mean(1) - series[:, :third].mean(1)
    drift = float(significant_means(change, FALSE_DRIFTS).abs().max())

    # The largest of many estimates is too large by about this.
    excess = 0.5 * critical_z(2 * columns, 1.0) / math.sqrt(chains * length / 2)
    slowest, previous = 0, 1.0
    for lag in range(1, length // 2 + 1):
        correlations = (series[:, lag:] * series[:, :-lag]).mean((0, 1))
        worst = min(max(float(correlations.max()) - excess, 0.02), 0.999)
        slowest = int(correlations.argmax()) % columns
        if worst <= KEPT_CORRELATION:
            # Between two lags the correlation is taken to fall exponentially.
            part = math.log(previous / KEPT_CORRELATION) / math.log(previous / worst)
            return Mixing(lag - 1 + part, slowest, drift)
        previous = worst
    return Mixing(math.inf, slowest, drift)

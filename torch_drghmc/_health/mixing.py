"""How fast the chains forget where they were in a window, and whether the ensemble drifts."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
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


def measure_mixing(values: Tensor) -> list[Mixing]:
    """Of each fit, from snapshots (fits, chains, time, columns). The log density is last."""
    fits, chains, length, columns = values.shape
    scales = center_and_spread(values[:, :, :: max(1, length // 4)].flatten(1, 2))
    series = tamed(values, *(part[:, None, None] for part in scales)).float()
    series = torch.cat([series, series.abs()], -1)  # of location and of scale
    series -= series.mean((1, 2), keepdim=True)
    sd = series.square().mean((1, 2), keepdim=True).sqrt()
    # A constant log density, as of a uniform distribution, says nothing about mixing.
    series.div_(sd).masked_fill_(~(sd > 0), 0.0)
    is_stuck = ~(sd[:, 0, 0, : columns - 1] > 0).numpy()  # But a constant coordinate is stuck.
    is_open = ~is_stuck.any(1)

    third = max(1, length // 3)
    change = series[:, :, -third:].mean(2) - series[:, :, :third].mean(2)
    drift = significant_means(change, FALSE_DRIFTS).abs().amax(1).numpy() * is_open

    # The largest of many estimates is too large by about this.
    excess = 0.5 * critical_z(2 * columns, 1.0) / math.sqrt(chains * length / 2)
    lags, slowest, previous = np.full(fits, math.inf), is_stuck.argmax(1), np.ones(fits)
    for lag in range(1, length // 2 + 1):
        if not is_open.any():
            break
        correlations = (series[:, :, lag:] * series[:, :, :-lag]).mean((1, 2)).double().numpy()
        worst = (correlations.max(1) - excess).clip(0.02, 0.999)
        slowest[is_open] = correlations.argmax(1)[is_open] % columns
        # Between two lags the correlation is taken to fall exponentially.
        now = is_open & (worst <= KEPT_CORRELATION)
        part = np.log(previous[now] / KEPT_CORRELATION) / np.log(previous[now] / worst[now])
        lags[now], is_open, previous = lag - 1 + part, is_open & ~now, worst
    return [*map(Mixing, lags.tolist(), slowest.tolist(), drift.tolist())]

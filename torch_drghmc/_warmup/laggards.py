"""Find the chains that are left where there is no mass to speak of.

A low density alone is no sign of that, since a wide mode or a funnel's mouth has one. Nor is a high
density any excuse, since a chain that is stranded at a boundary has one. What counts is local mass.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._base.statistics import center_and_spread
from .._density.density import Density
from .._density.rounding import roughness
from .._engine.chains import Chains
from .._fitting import climbing
from .._kernel.metric import Metric
from .._start.scouts import TOLERABLE
from .windows import Window, panel_size

_LEADERS = 0.98  # the quantile of the chains that the others are held against
_NEGLIGIBLE = 10  # nats
_NATS_PER_ROOT_DIM, _SPREADS = 4, 6  # The local masses of a healthy ensemble span about this.
_MEASURED_LEADERS = 8


def laggards(
    density: Density, chains: Chains, metric: Metric, window: Window, mixes: bool, ranks: Ranks
) -> Tensor | None:
    """Which of this rank's chains lag. None if no chain of any rank does."""
    assert window.log_prob is not None and window.squared_force is not None
    position = chains.position
    size, dim = panel_size(position.shape[1], ranks), position.shape[1]
    # The widths are taken from the size of the gradient, which costs nothing.
    log_mass = window.log_prob / window.rounds - window.squared_force.clamp(1e-30).log().sum(-1) / 2
    log_mass = log_mass.nan_to_num(-torch.inf, -torch.inf, -torch.inf)
    panel = ranks.rows(log_mass[:size])
    # Where the chains mix, their means lie close. Where they do not, the widths, which ignore
    # correlations, can be off by a part of a nat for each coordinate.
    usual = _NATS_PER_ROOT_DIM * math.sqrt(dim)
    span = _SPREADS * float(center_and_spread(panel[:, None])[1].nan_to_num(usual))
    span = min(span, usual) if mixes else min(max(span, usual), usual + dim / 2)
    margin = _NEGLIGIBLE + span
    if not ranks.sum((log_mass < _top(panel) - margin).sum()):
        return None

    # A spike that rounding has made must neither set the standard nor be copied.
    rough = TOLERABLE * roughness(density, position)
    log_mass = log_mass - rough
    floor = _top(ranks.rows(log_mass[:size])) - margin
    suspects = (log_mass < floor).nonzero()[:, 0]
    leaders = (log_mass >= floor).nonzero()[:_MEASURED_LEADERS, 0]
    # The gradient misleads where a chain is too hot or too cold. The curvature does not.
    rows = torch.cat([suspects, leaders])
    measured = climbing.begin(density, position[rows], metric.scale).basin_mass - rough[rows]
    standard = float(ranks.rows(measured[len(suspects) :]).median())
    confirmed = suspects[measured[: len(suspects)] < standard - margin / 2]
    lags = torch.zeros_like(log_mass, dtype=torch.bool).index_fill(0, confirmed, True)
    return lags if ranks.sum(lags.sum()) else None


def _top(values: Tensor) -> float:
    return float(values.sort().values[int(_LEADERS * (len(values) - 1))])

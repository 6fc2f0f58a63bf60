"""Find the chains that are left where there is no mass to speak of.

A low density alone is no sign of that, since a wide mode or a funnel's mouth has one. Nor is a high
density any excuse, since a chain that is stranded at a boundary has one. What counts is local mass.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._base.statistics import center_and_spread, quantile
from .._density.density import Density
from .._density.rounding import roughness
from .._engine.chains import Chains
from .._fitting import climbing
from .._fitting.panel import Panel
from .._fitting.valleys import has_valleys
from .._kernel.metric import Metric, moved_to
from .._start.scouts import TOLERABLE
from .windows import WarmupState, Window, panel_size

_LEADERS = 0.98  # the quantile of the chains that the others are held against
_NEGLIGIBLE = 10  # nats
_NATS_PER_ROOT_DIM, _SPREADS = 4, 6  # The local masses of a healthy ensemble span about this.
_MEASURED_LEADERS = 8
_FAR, _MOST = 2, 0.9  # A straggler is this many times as far out as this share of the chains.


def laggards(
    density: Density, chains: Chains, metric: Metric, window: Window, mixes: bool, ranks: Ranks
) -> Tensor | None:
    """Which of this rank's chains lag. None if no chain of any rank does."""
    position = chains.position
    size, dim = panel_size(position.shape[1], ranks), position.shape[1]
    log_mass = _local_mass(window)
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


def stragglers(
    density: Density, state: WarmupState, window: Window, panel: Panel, ranks: Ranks
) -> Tensor | None:
    """Which of this rank's chains are still on their way in from a start, along a slow ridge.

    In many dimensions local mass is too noisy to single them out. But they are also alone, far out
    in a coordinate throughout the window, and then it need only show that so few chains would
    leave that place empty. A heavy tail has more mass than that, and a mode has a valley.
    """
    position, size = state.chains.position, panel_size(state.origin.shape[1], ranks)
    center, spread = (
        moved_to(part, position)
        for part in center_and_spread(panel.position[:, :: window.rounds // 4].flatten(0, 1))
    )
    first, last = ((end - center) / spread for end in (state.origin, position))
    reach = (first.minimum(last).maximum(-first.maximum(last))).nan_to_num(0).amax(-1)
    log_mass = _local_mass(window)
    usual = ranks.rows(torch.stack([reach, log_mass], 1)[:size])
    is_alone = reach > _FAR * max(float(quantile(usual, _MOST)[0]), _FAR)
    floor = float(usual[:, 1].median()) - math.log(sum(ranks.each(len(position))))
    lags = is_alone & (log_mass < floor)
    if lags.any():
        middles = (state.origin[lags] + position[lags]) / 2
        apart = has_valleys(density, middles, center, state.tuning.metric.scale)
        lags = lags.index_fill(0, lags.nonzero()[:, 0][apart.to(lags.device)], False)
    return lags if ranks.sum(lags.sum()) else None


def _local_mass(window: Window) -> Tensor:
    """Its log, for each chain. The widths come from the size of the gradient, at no cost."""
    assert window.log_prob is not None and window.squared_force is not None
    log_mass = window.log_prob / window.rounds - window.squared_force.clamp(1e-30).log().sum(-1) / 2
    return log_mass.nan_to_num(-torch.inf, -torch.inf, -torch.inf)


def _top(values: Tensor) -> float:
    return float(values.sort().values[int(_LEADERS * (len(values) - 1))])

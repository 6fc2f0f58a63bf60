"""Deal with the chains that are left where there is no mass to speak of."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._base.statistics import center_and_spread
from .._density.density import Density
from .._engine.chains import Chains
from .._health.consistency import ROUGH, roughness
from .._kernel.metric import Metric
from .._start.descent import climb
from .windows import OPENING_SPACINGS, Window

_LEADERS = 0.98  # the quantile of the chains that the others are held against
_LAST_CHANCE = len(OPENING_SPACINGS) - 2  # so that the opening ends on a window without laggards
_MANY_COORDINATES = 32
_MEASURED_DONORS, _WIDEST = 5, 1e6  # in variance; beyond it is a plateau
_NEGLIGIBLE, _NEGLIGIBLE_IF_MIXING = 12, 10  # nats
_NATS_PER_ROOT_DIM, _SPREADS = 4, 6  # A healthy ensemble's log densities span about this.


class Rescue(NamedTuple):
    position: Tensor
    momentum: Tensor
    restarted: Tensor  # (chains,): those that were put in another chain's place
    gradients: Tensor  # (chains,): spent here


def rescue(
    density: Density, chains: Chains, metric: Metric, window: Window, panel_size: int, ranks: Ranks
) -> Rescue | None:
    """From the window's means for each chain. None if no chain of any rank lags.

    A low density alone is no reason, since a wide mode or a funnel's mouth has one. So the local
    mass must be negligible too, with the local width taken from the size of the gradient. A chain
    that lags then climbs. If it comes to rest far behind, in a mode too narrow to make up for
    that, it is restarted. One that is only slow gets a few windows.
    """
    assert window.log_prob is not None and window.squared_force is not None
    position = chains.position
    log_prob, squared_force = window.log_prob / window.rounds, window.squared_force / window.rounds
    log_mass = log_prob - squared_force.clamp(1e-30, 1e30).log().sum(-1) / 2
    scores = torch.stack([log_prob, log_mass], -1)
    panel = ranks.rows(scores[:panel_size])
    dim = position.shape[1]
    negligible, span = _NEGLIGIBLE, _NATS_PER_ROOT_DIM * math.sqrt(dim)
    own_span = _SPREADS * float(center_and_spread(panel[:, :1])[1])
    if window.judged and own_span < span / 2:  # The chains mix well, so their means lie close.
        negligible, span = _NEGLIGIBLE_IF_MIXING, own_span
    margin = negligible + span
    # The width ignores correlations. With many coordinates, they can cost a nat for each.
    margins = panel.new_tensor([margin, negligible + dim * dim / (dim + _MANY_COORDINATES)])
    if not ranks.sum((scores < _floor(panel, margins).to(scores)).all(-1).sum()):
        return None

    # A spike that rounding has made must neither set the standard nor be copied.
    rough = ranks.rows(roughness(density, position[:panel_size]) > ROUGH)
    sound = ~rough if rough.float().mean() < 0.5 else torch.ones_like(rough)
    floor = _floor(panel[sound], margins)
    leads = sound & (panel >= floor).any(-1)
    donors = ranks.rows(position[:panel_size])[leads].to(position.device)
    lags = (scores < floor.to(scores)).all(-1)
    rows, gradients = lags.nonzero()[:, 0], torch.zeros_like(chains.ids)
    restarted = torch.zeros_like(lags)
    if len(rows):
        goal = float(floor[0]) + 0.75 * margin  # about the middle of the leading chains
        climbed, passes = climb(density, position[rows], metric.scale, goal)
        height, gradient = density(climbed)
        at_rest = metric.force(gradient).square().sum(-1) < dim
        position = position.index_copy(0, rows, climbed)
        # The size of a gradient misleads where a chain is too hot or too cold. Curvature does not.
        highest = panel[leads, 0].topk(min(_MEASURED_DONORS, len(donors))).indices
        points = torch.cat([climbed, donors[highest.to(donors.device)]])
        curvature = _curvature(density, points, chains.momentum[:1], metric)
        wider = (curvature[len(rows) :].nanmedian() / curvature[: len(rows)]).nan_to_num(1)
        height = height + dim / 2 * wider.clamp(1, _WIDEST).log()
        is_lost = (height < goal - margin / 4) & (at_rest | (window.number >= _LAST_CHANCE))
        restarted = restarted.index_copy(0, rows, is_lost)
        gradients = gradients.index_copy(0, rows, passes + 3)
    chosen = donors[restarted.cumsum(0) % len(donors)]
    # The speed that a chain gathered on its way down would throw it out again.
    calm = torch.nn.functional.normalize(chains.momentum, dim=-1) * math.sqrt(dim)
    momentum = torch.where(lags[:, None], calm, chains.momentum)
    return Rescue(torch.where(restarted[:, None], chosen, position), momentum, restarted, gradients)


def _floor(scores: Tensor, margins: Tensor) -> Tensor:
    return scores.quantile(_LEADERS, dim=0) - margins


def _curvature(density: Density, position: Tensor, direction: Tensor, metric: Metric) -> Tensor:
    """Up to a factor, along ``direction`` in the metric's coordinates."""
    step = metric.velocity(0.02 * direction.sign())
    ahead, behind = density(torch.cat([position + step, position - step]))[1].chunk(2)
    return metric.force(ahead - behind).norm(dim=-1)

"""Restart the chains that are left where there is no mass to speak of."""

from __future__ import annotations

import torch
from torch import Tensor

from .._ranks import Ranks


def restart_stragglers(
    position: Tensor, log_prob: Tensor, squared_force: Tensor, panel_size: int, ranks: Ranks
) -> tuple[Tensor, Tensor]:
    """New positions, and which chains moved, from the window's means for each chain.

    A low density alone is no reason, since a wide mode or a funnel's mouth has one. So the local
    mass must be negligible too, with the local width taken from the size of the gradient. That
    estimate is rough, so the margin allows it one unit of error for each coordinate.
    """
    log_mass = log_prob - squared_force.clamp(1e-30, 1e30).log().sum(-1) / 2
    scores = torch.stack([log_prob, log_mass], -1)
    panel = ranks.rows(scores[:panel_size])
    floor = panel.quantile(0.98, dim=0) - (30 + position.shape[1])
    donors = ranks.rows(position[:panel_size])[(panel >= floor).any(-1)].to(position.device)
    left = (scores < floor.to(scores.device)).all(-1)
    if not len(donors):
        return position, torch.zeros_like(left)
    chosen = donors[left.cumsum(0) % len(donors)]
    return torch.where(left[:, None], chosen, position), left

"""What a repair returns, and the one way in which chains are restarted."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import trees
from .._fitting.panel import Panel
from .._kernel.metric import moved_to
from .windows import WarmupState


class Repair(NamedTuple):
    state: WarmupState
    panel: Panel  # without the chains that were restarted
    what: str | None = None  # None if nothing changed. Anything else spoils the window
    reopens: bool = False  # whether all chains were moved, so that tuning must begin again


def restarted(state: WarmupState, lags: Tensor, donors: Tensor) -> WarmupState:
    """The chains that ``lags`` marks take the positions of ``donors``, in turn."""
    chains = state.chains
    chosen = moved_to(donors, chains.position)[(lags.cumsum(0) - 1) % len(donors)]
    # The speed that a chain gathered on its way down would throw it out again.
    calm = torch.nn.functional.normalize(chains.momentum, dim=-1) * chosen.shape[1] ** 0.5
    position, momentum = trees.mapped(
        lambda new, old: torch.where(lags[:, None], new, old), (chosen, calm), tuple(chains[:2])
    )
    return state._replace(
        chains=chains._replace(position=position, momentum=momentum), restarts=state.restarts + lags
    )

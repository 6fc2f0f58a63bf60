"""What a warm-up has cost, in evaluations of the density, and what a search may add to that.

The chains count their own gradients. The density's meter counts those of the descent, the reviews,
the searches and the checks, which are then shared out among the chains.
"""

from __future__ import annotations

import torch
from torch import Tensor

from .._health.monitor import DRAW_WORTH
from .fit import Fit
from .windows import WarmupState

_SEARCH_SHARE, _SEARCH_FLOOR = 0.1, 512  # of the whole run, and in evaluations


def charged(gradients: Tensor, evaluations: Tensor | int) -> Tensor:
    """Each chain's count, with its share of further evaluations."""
    turn = torch.arange(len(gradients), device=gradients.device)
    return gradients + (evaluations + turn) // len(gradients)


def without_helpers(gradients: Tensor, chains: int) -> Tensor:
    """The counts of the first ``chains``, which take on those of the rest."""
    return charged(gradients[:chains], gradients[chains:].sum())


def search_allowance(fit: Fit, state: WarmupState) -> int:
    """So a long run looks further, and a short one with a dear gradient is not held up."""
    spent = int(state.gradients.sum()) * fit.ranks.size
    ahead = fit.length.ess / DRAW_WORTH * state.tuning.steps_per_sample
    return max(_SEARCH_FLOOR, int(_SEARCH_SHARE * (spent + ahead)))

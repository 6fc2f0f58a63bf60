"""The numbers of a summary."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._base.estimators import nested_rhat_of_moments
from .._base.normal_scores import Ranking
from .._base.ranks import Ranks
from .._health.monitor import Moments

# Chains are grouped for nested R-hat if there are this many, into this many groups.
MANY_CHAINS, GROUPS = 128, 8
_FALSE_ALARMS = 0.05  # over all the values
_CHUNK_ELEMENTS = 2**22


def from_moments(moments: Moments, ranks: Ranks) -> dict[str, Tensor]:
    """Diagnostics from each chain's mean and variance; R-hat is neither split nor ranked."""
    count = moments.length
    chains = ranks.sum(torch.tensor(len(moments.mean), device="cpu"))
    mean = ranks.sum(moments.mean.sum(0)) / chains
    between = ranks.sum((moments.mean - mean).square().sum(0))
    within = ranks.sum(moments.deviation.sum(0))
    variance = (within + count * between) / (chains * count - 1)
    between = between / (chains - 1)
    return {
        "mean": mean,
        "std": variance.sqrt(),
        "mcse": (between / chains).sqrt(),
        "n_eff": chains * variance / between,
        "r_hat": ((count - 1) / count + between / (within / (chains * (count - 1)))).sqrt(),
    }


def groups_by_origin(origin: Tensor, panel: Tensor) -> Tensor:
    """Which of GROUPS quantiles of ``panel`` each value of ``origin`` (chains, values) is in."""
    edges = panel.sort(0).values[[len(panel) * k // GROUPS for k in range(1, GROUPS)]]
    return sum((origin > edge for edge in edges), torch.zeros_like(origin, dtype=torch.uint8))


def nested_by_origin(moments: Moments, groups: Tensor, ranks: Ranks) -> Tensor:
    """Nested R-hat (Margossian et al., arXiv:2110.13017), with superchains that nobody arranged.

    For each value, the chains are grouped by where they stood in that value well before their
    first draw. If they have forgotten it, the groups' means agree however short the chains are.
    """
    variances = moments.deviation / max(moments.length - 1, 1)
    return nested_rhat_of_moments(moments.mean, variances, groups, ranks, _FALSE_ALARMS)


def nested_rhat_of_draws(draws: Tensor, groups: Tensor) -> Tensor:
    """Rank-normalized; the larger of bulk and folded."""
    step, found = max(1, _CHUNK_ELEMENTS // draws[..., 0].numel()), []
    ranking = Ranking(draws[..., 0].numel())
    for part, labels in zip(draws.split(step, -1), groups.split(step, -1), strict=True):
        scores = ranking(part.cpu().permute(2, 0, 1))[0].permute(1, 2, 0)
        both = [nested_by_origin(Moments.of(s), labels, Ranks()) for s in (scores, scores.abs())]
        found.append(torch.fmax(*both))
    return torch.cat(found)


def intervals(draws: Tensor, prob: float) -> dict[str, Tensor]:
    """The median and, as in Pyro's summary, the narrowest interval of mass ``prob``."""
    rows = draws.flatten(0, 1)
    size, span = len(rows), int(prob * len(rows))
    parts = []
    for columns in rows.T.split(1 + _CHUNK_ELEMENTS // size):
        ordered = _sorted(columns.contiguous())
        start = (ordered[:, span:] - ordered[:, : size - span]).argmin(1, keepdim=True)
        places = [torch.full_like(start, (size - 1) // 2), start, start + span]
        parts.append(ordered.gather(1, torch.cat(places, 1)))
    names = ("median", f"{50 * (1 - prob):.1f}%", f"{50 * (1 + prob):.1f}%")
    return dict(zip(names, torch.cat(parts).cpu().T, strict=True))


def _sorted(rows: Tensor) -> Tensor:
    return torch.from_numpy(np.sort(rows.numpy())) if rows.is_cpu else rows.sort().values

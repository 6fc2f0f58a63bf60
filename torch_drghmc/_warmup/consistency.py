"""Check that the gradient accounts for the changes in the log density."""

from __future__ import annotations

import torch

from .._density.density import Density
from .._engine.chains import Chains
from .._kernel.metric import Metric

_INTERVALS = 16

ROUNDING = (
    "Rounding in float32 swamps the changes in the log density, so proposals are accepted or "
    "rejected at random. Use float64: convert the data and starts with .double(), and call "
    "torch.set_default_dtype(torch.float64)."
)
DETACHED = (
    "The gradient disagrees with finite differences of the log density, which makes sampling "
    "slow. Look for a value that is detached from the graph: .detach(), .data, .item(), "
    "torch.no_grad(), torch.tensor(...) of a latent, or NumPy."
)


def inconsistency(density: Density, chains: Chains, metric: Metric, length: float) -> str | None:
    """Integrate the gradient along short lines. Rounding leaves a rough residual, or a flat log
    density; a missing term in the gradient leaves a smooth one."""
    position, momentum = (part[: 7 if density.rowwise else 31] for part in chains[:2])
    line = metric.velocity(momentum / momentum.norm(dim=-1, keepdim=True)) * length
    along = torch.linspace(0, 1, _INTERVALS + 1, dtype=line.dtype, device=line.device)
    points = position[:, None] + along[:, None] * line[:, None]
    log_prob, gradient = density(points.flatten(0, 1))
    log_prob, gradient = log_prob.view(points.shape[:2]), gradient.view(points.shape)

    # Simpson's rule on each pair of intervals.
    mean_gradient = (gradient[:, :-2:2] + 4 * gradient[:, 1::2] + gradient[:, 2::2]) / 6
    predicted = (mean_gradient * points[:, ::2].diff(dim=1)).sum(-1)
    residual = log_prob[:, ::2].diff(dim=1) - predicted
    rough, total = float(residual.std(1).nanmedian()), float(residual.sum(1).abs().nanmedian())
    if position.dtype != torch.float64:
        unchanged = float((log_prob.diff(dim=1) == 0).float().mean())
        if rough > 0.15 or (unchanged > 0.85 and total > 0.05):
            return ROUNDING
        if unchanged > 0.5:
            return None
    # A density that reads its latents in Python has had its warning, which covers this.
    return DETACHED if total > 0.01 + 6 * rough and not density.rowwise else None

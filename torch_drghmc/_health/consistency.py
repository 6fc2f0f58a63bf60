"""Check that the gradient accounts for the changes in the log density."""

from __future__ import annotations

import torch
from torch import Tensor

from .._density.density import Density
from .._engine.chains import Chains
from .._kernel.metric import Metric

_INTERVALS = 16
ROUGH = 0.5  # nats of rounding error
_MOST_EXTREMES = 28  # coordinates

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


def roughness(density: Density, points: Tensor) -> Tensor:
    """How far rounding moves the log density at each point."""
    size = points.abs()
    step = 4 * torch.finfo(points.dtype).eps * (size + size.amax(0).clamp(max=1))
    around = torch.stack([points, points - step, points + step])
    log_prob, gradient = (part.unflatten(0, (3, -1)) for part in density(around.flatten(0, 1)))
    predicted = ((gradient[1:] + gradient[0]) / 2 * (around[1:] - points)).sum(-1)
    return (log_prob[1:] - log_prob[0] - predicted).abs().nan_to_num(0, 0).amax(0)


def extremes(rows: Tensor, log_prob: Tensor | None = None) -> Tensor:
    """The rows at the ends of the most far-flung coordinates, and of the log density."""
    reach = (rows - rows.mean(0)).abs().amax(0) / rows.std(0)
    columns = rows[:, reach.nan_to_num(0).topk(min(_MOST_EXTREMES, len(reach))).indices]
    if log_prob is not None:
        columns = torch.cat([columns, log_prob[:, None]], 1)
    return rows[torch.cat([columns.argmax(0), columns.argmin(0)])]


def telling_points(rows: Tensor) -> Tensor:
    """One of the rows, and a point beyond each end of the most far-flung coordinate: the chains
    would stop short of a region in which a recording overflows."""
    center, ends = rows.mean(0), extremes(rows)
    return torch.cat([rows[:1], center + 1.5 * (ends[[0, len(ends) // 2]] - center)])

"""The numbers and text of a summary."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._layout import Layout
from .._ranks import Ranks
from .monitor import Moments

if TYPE_CHECKING:
    from .result import Result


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


def intervals(draws: Tensor, prob: float) -> dict[str, Tensor]:
    """The median and, as in Pyro's summary, the narrowest interval of mass ``prob``."""
    rows = draws.flatten(0, 1)
    size, span = len(rows), int(prob * len(rows))
    parts = []
    for columns in rows.T.split(1 + 2**22 // size):
        ordered = columns.contiguous().sort().values
        start = (ordered[:, span:] - ordered[:, : size - span]).argmin(1, keepdim=True)
        places = [torch.full_like(start, (size - 1) // 2), start, start + span]
        parts.append(ordered.gather(1, torch.cat(places, 1)))
    names = ("median", f"{50 * (1 - prob):.1f}%", f"{50 * (1 + prob):.1f}%")
    return dict(zip(names, torch.cat(parts).cpu().T, strict=True))


def totals(result: Result, ranks: Ranks) -> dict[str, Any]:
    counts = {
        "chains": torch.ones_like(result.num_iterations),
        "iterations": result.num_iterations,
        "gradients": result.num_grad_evals,
        "accepted": result.num_accepted,
        "divergences": result.num_divergences,
        "nonfinite": result.num_nonfinite,
        "stuck": result.num_accepted.sum(-1) == 0,
        "restarted": result.num_restarts > 0,
    }
    return {name: ranks.sum(count.sum(0)).tolist() for name, count in counts.items()}


def table(columns: dict[str, Tensor], layout: Layout) -> str:
    labels = [layout.label(index) for index in range(layout.size)]
    width = max(10, *map(len, labels))
    lines = ["", " " * width + "".join(f"{name:>10}" for name in columns)]
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    for label, row in zip(labels, rows, strict=True):
        cells = (_cell(name, value) for name, value in zip(columns, row, strict=True))
        lines.append(f"{label:>{width}}" + "".join(f"{cell:>10}" for cell in cells))
    if any(column.isnan().any() for column in columns.values()):
        lines.append("n/a: cannot be computed from so few chains or draws, or for a constant.")
    return "\n".join(lines)


def _cell(column: str, value: float) -> str:
    if math.isnan(value):
        return "n/a"
    if column == "n_eff":
        return f"{value:.0f}"
    return f"{value:.2f}" if 0.1 <= abs(value) < 1e5 else f"{value:.2g}"


def health(result: Result, total: dict[str, Any]) -> str:
    iterations, tuning = total["iterations"], result.tuning
    stages = ", ".join(f"{count / iterations:.1%}" for count in total["accepted"])
    lines = [
        f"{total['chains']} chains × {result.num_samples} draws, {tuning['steps_per_sample']} "
        f"iterations a draw, {total['gradients'] / iterations:.2f} gradients an iteration, "
        f"route: {result.route}.",
        f"Step size {tuning['step_size']:.3g}, damping {tuning['damping']:.2g}. "
        f"Accepted by stage: {stages}.",
        f"Number of divergences: {total['divergences']}. Non-finite proposals: "
        f"{total['nonfinite']}. Stuck chains: {total['stuck']}.",
    ]
    if total["restarted"]:
        lines.append(
            f"Warm-up restarted {total['restarted']} chains from regions of negligible mass."
        )
    return "\n".join(lines + [f"Warning: {message}" for message in result.warnings])

"""The text of a summary."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.alerts import listed
from .._base.layout import Layout

GOOD_RHAT, GOOD_ESS = 1.01, 400
GOOD, NOTHING = "good", "nothing to sample"  # two of the verdicts
_LONGEST_SITE, _WORST_SHOWN = 40, 8
# With fewer draws than this, the standard R-hat of healthy chains can be above GOOD_RHAT.
_SHORT_CHAINS = 300
_ESTIMATES_AS_ESS = ("n_eff", "ess_bulk", "ess_tail")


def convergence_columns(columns: Mapping[str, Tensor], draws: int) -> dict[str, Tensor]:
    """The ESS and the R-hat that suit the run."""
    sizes = ["ess_bulk", "ess_tail"] if "ess_bulk" in columns else ["n_eff"]
    is_standard = draws >= _SHORT_CHAINS or "nested_r_hat" not in columns
    is_standard |= bool((columns["r_hat"] <= GOOD_RHAT).all())
    return {name: columns[name] for name in (*sizes, "r_hat" if is_standard else "nested_r_hat")}


def badness(convergence: Mapping[str, Tensor]) -> Tensor:
    """Above 1 where a coordinate falls short."""
    *sizes, rhat = convergence.values()
    faults = [GOOD_ESS / size for size in sizes] + [(rhat - 1) / (GOOD_RHAT - 1)]
    return torch.stack(faults).nan_to_num(0).amax(0)


def worst_rows(rows: Mapping[str, list[int]], bad: Tensor) -> dict[str, list[int]]:
    """Of each site: all its coordinates, or the worst of a long one."""

    def worst(own: list[int]) -> list[int]:
        return [own[index] for index in sorted(bad[own].topk(_WORST_SHOWN).indices.tolist())]

    return {name: worst(own) if len(own) > _LONGEST_SITE else own for name, own in rows.items()}


def table(columns: Mapping[str, Tensor], layout: Layout, rows: Mapping[str, list[int]]) -> str:
    """``columns`` has only the shown ``rows``."""
    values = iter(zip(*(column.tolist() for column in columns.values()), strict=True))
    lines: list[list[str] | str] = [["", *columns]]
    for site, indices in rows.items():
        for index in indices:
            row = dict(zip(columns, next(values), strict=True))
            lines.append([layout.label(index), *(_cell(name, row) for name in columns)])
        if (size := math.prod(layout.shapes[site])) > len(indices):
            lines.append(f"(the {len(indices)} worst of the {size:,} coordinates of {site})")
    cells = [line for line in lines if isinstance(line, list)]
    widths = [max(6, *map(len, column)) + 2 for column in zip(*cells, strict=True)]
    text = [
        line if isinstance(line, str) else "".join(map(str.rjust, line, widths)) for line in lines
    ]
    if any(column.isnan().any() for column in columns.values()):
        text.append("n/a: cannot be computed from so few chains or draws, or for a constant.")
    return "\n".join(["", *text])


def _cell(name: str, row: Mapping[str, float]) -> str:
    """Estimates end at the first digit of the standard error."""
    value, error = row[name], row["mcse"]
    if not math.isfinite(value):
        return "n/a" if math.isnan(value) else str(value)
    if name in _ESTIMATES_AS_ESS:
        return f"{value:.0f}"
    if name.endswith("r_hat"):
        return f"{value:.3f}"
    if not 0 < error < math.inf:
        return f"{value:.3g}"
    last = math.floor(math.log10(error)) - (name == "mcse")
    if -6 <= last <= 3 and abs(value) < 1e9:
        return f"{round(value, -last) + 0.0:.{max(0, -last)}f}"
    digits = math.floor(math.log10(abs(value))) - last if value else 0
    return f"{value:.{min(max(digits, 0), 15)}e}"


def health(
    total: Mapping[str, Any],
    draws: int,
    tuning: Mapping[str, Any],
    route: str,
    remarks: Sequence[str],
) -> str:
    iterations = total["iterations"]
    stages = [f"{count / iterations:.1%}" for count in total["accepted"]]
    while len(stages) > 1 and stages[-1] == "0.0%":
        stages.pop()
    lines = [
        f"{total['chains']} chains × {draws} draws, {tuning['steps_per_sample']} iterations a "
        f"draw, {total['gradients'] / iterations:.2f} gradients an iteration, route: {route}.",
        f"Step size {tuning['step_size']:.3g}, damping {tuning['damping']:.2g}. "
        f"Accepted by stage: {', '.join(stages)}.",
        f"Number of divergences: {total['divergences']}. Non-finite proposals: "
        f"{total['nonfinite']}. Stuck chains: {total['stuck']}.",
    ]
    lines += remarks
    if total["restarted"]:
        lines.append(
            f"Warm-up restarted {total['restarted']} chains from regions of negligible mass."
        )
    return "\n".join(lines)


def centring_remark(moved: Sequence[str]) -> str | None:
    return f"Sampled with learned centring: {listed(moved)}." if moved else None


def whitening_remark(block: Sequence[str]) -> str:
    return f"Whitened as a Gaussian block, given the other latents: {listed(block)}."


def solver_remark(steps: int, error: float) -> str:
    frozen = f"Froze the adaptive solver at {steps:,} steps" if steps else "Froze an adaptive loop"
    return f"{frozen}. At the outermost draws the log density was off by {error:.1g} nats."


def modes_table(weights: Tensor, centres: Tensor, spread: Tensor, layout: Layout) -> str:
    """Each mode's weight, and its centre in the few values that tell the modes apart best."""
    shown = (centres.std(0) / spread).nan_to_num(0, 0).topk(min(4, len(spread))).indices.sort()[0]
    lines = [["mode", "weight", *map(layout.label, shown.tolist())]]
    for index, (weight, centre) in enumerate(zip(weights, centres, strict=True)):
        lines.append([str(index), f"{weight:.3f}", *(f"{value:.4g}" for value in centre[shown])])
    widths = [max(6, *map(len, column)) + 2 for column in zip(*lines, strict=True)]
    return "\n".join("".join(map(str.rjust, line, widths)) for line in lines)


def verdict(
    convergence: Mapping[str, Tensor], varies: Tensor, warnings: Sequence[str], by_predictions: bool
) -> str:
    """A value that ``varies`` must have every diagnostic. A constant has none, and needs none."""
    if warnings:
        lines = [f"Warning: {message}" for message in warnings]
        advice = "trust the predictions, but not single values" * by_predictions
        return "\n".join([*lines, f"Verdict: {advice or 'do not trust these draws'}; see above."])
    *sizes, (name, rhats) = convergence.items()
    known = [torch.cat([size[varies] for _, size in sizes]), rhats[varies]]
    if not varies.any() or any(column.isnan().any() for column in known):
        return "Verdict: too few draws to judge. Take more draws."
    ess, rhat = float(known[0].min()), float(known[1].max())
    figures = f"least ESS {ess:,.0f}, largest {'nested ' * (name != 'r_hat')}R-hat {rhat:.3f}"
    if ess >= GOOD_ESS and rhat <= GOOD_RHAT:
        return f"Verdict: good ({figures})."
    return f"Verdict: no fault found, but too short ({figures}). Take more draws."

"""One figure of a run, for any number of chains."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

_BLUE, _ORANGE, _RED = "#2b6ca3", "#d98a1f", "#c62828"
_FEW_CHAINS = 8  # These are drawn one by one.
_POINTS_A_WINDOW, _MOST_WINDOWS = 128, 100
_SHOWN_MASS = (0.002, 0.998)


def figure(
    values: np.ndarray,
    labels: Sequence[str],
    extra: np.ndarray,
    diverging: np.ndarray,
    title: str,
    modes: Sequence[tuple[float, Sequence[float]]],
) -> Any:
    """A row for each of ``values`` (chains, draws, rows). ``extra`` (chains, draws) is the
    gradients that retries added to each of a draw's iterations. Each of ``modes`` is a weight, and
    a centre for each row."""
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plot() needs matplotlib: pip install matplotlib") from error

    size = (11, 0.9 + 1.7 * len(labels))
    result, rows = pyplot.subplots(
        len(labels), 3, figsize=size, squeeze=False, layout="constrained"
    )
    for row, (axes, label) in enumerate(zip(rows, labels, strict=True)):
        series = values[..., row]
        is_log = _is_best_in_logs(series)
        series = np.log10(series) if is_log else series
        low, high = np.quantile(series, _SHOWN_MASS)
        edges = np.linspace(low, high, 41) if high > low else low + np.linspace(-1, 1, 41)
        _marginal(axes[0], series, edges)
        for weight, centre in modes:
            _mark_mode(axes[0], np.log10(centre[row]) if is_log else centre[row], weight)
        _ensemble(axes[1], series)
        _trouble(axes[2], series, extra, diverging)
        axes[0].set_ylabel(f"log10 {label}" if is_log else label, fontweight="bold")
        for panel in axes:
            panel.spines[["top", "right"]].set_visible(False)
    rows[0][0].set_title("Marginal" + ", and each chain's" * (1 < len(values) <= _FEW_CHAINS))
    rows[0][1].set_title("Median, 50% and 90% of the chains")
    rows[0][2].set_title(f"Retries, and {diverging.sum():,} divergent draws (red)")
    for panel, name in zip(rows[-1], ("value", "draw", "value"), strict=True):
        panel.set_xlabel(name)
    result.suptitle(title, fontsize="medium", wrap=True)
    if "inline" in pyplot.get_backend():
        pyplot.close(result)  # A notebook would show it once for being open, and once as a value.
    return result


def _is_best_in_logs(series: np.ndarray) -> bool:
    """A scale's neck shows only in logs."""
    low, high = np.quantile(series, (0.01, 0.99))
    return bool(series.min() > 0 and high > 50 * low)


def _marginal(axes: Any, series: np.ndarray, edges: np.ndarray) -> None:
    axes.stairs(
        np.histogram(series, edges)[0] / series.size, edges, fill=True, color=_BLUE, alpha=0.6
    )
    for chain in series if 1 < len(series) <= _FEW_CHAINS else ():
        shares = np.histogram(chain, edges[::2])[0] / (2 * len(chain))
        axes.plot(edges[1::2], shares, linewidth=0.8)
    axes.set_yticks([])


def _mark_mode(axes: Any, place: float, weight: float) -> None:
    axes.axvline(place, color=_ORANGE, linestyle=":")
    axes.text(place, 0.9, f" {weight:.1%}", transform=axes.get_xaxis_transform(), fontsize="small")


def _ensemble(axes: Any, series: np.ndarray) -> None:
    """Draws are pooled in windows until each has enough points for its quantiles."""
    chains, draws = series.shape
    count = min(max(series.size // _POINTS_A_WINDOW, min(draws, 4)), draws, _MOST_WINDOWS)
    windows = np.array_split(np.arange(draws), count)
    levels = (0.05, 0.25, 0.5, 0.75, 0.95)
    bands = np.array([np.quantile(series[:, window], levels) for window in windows]).T
    times = [window.mean() + 1 for window in windows]
    if count == 1:
        bands, times = bands.repeat(2, 1), [0.5, 1.5]
    axes.fill_between(times, bands[0], bands[4], color=_BLUE, alpha=0.2, linewidth=0)
    axes.fill_between(times, bands[1], bands[3], color=_BLUE, alpha=0.35, linewidth=0)
    axes.plot(times, bands[2], color=_BLUE)
    axes.locator_params(axis="x", integer=True)


def _trouble(axes: Any, series: np.ndarray, extra: np.ndarray, diverging: np.ndarray) -> None:
    order = series.argsort(axis=None)
    bins = np.array_split(order, min(max(series.size // 100, 1), 40))
    centers = [np.median(series.flat[rows]) for rows in bins]
    axes.plot(centers, [extra.flat[rows].mean() for rows in bins], ".-", color=_ORANGE)
    marks = series[diverging]
    marks = marks[:: 1 + len(marks) // 500]
    axes.plot(
        marks, np.full(len(marks), 0.05), "|", color=_RED, transform=axes.get_xaxis_transform()
    )
    axes.set_ylim(0, max(0.5, 1.1 * axes.get_ylim()[1]))
    axes.set_ylabel("extra gradients\nan iteration", fontsize="small")

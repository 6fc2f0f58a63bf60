"""Sort chains by the basin that they are in."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._base.statistics import center_and_spread, median, stirs
from .._density.density import Density
from .._fitting.panel import Panel
from .._fitting.valleys import has_valleys

_REACH = 3.0  # of a chain, in its own sds
_FEWEST_TO_AGREE = 3  # chains


def basins(density: Density, position: Tensor, like: Tensor) -> Tensor | None:
    """From snapshots (chains, time, dim) on the host: each chain's basin, numbered from the
    fullest, or None if there is only one. ``like`` is a scale for each coordinate, with the
    density's dtype and device.

    Two groups are apart if some coordinate has a gap between them, and the density a valley.
    """
    values = np.ascontiguousarray(position.numpy().swapaxes(1, 2))
    center = _median(values)
    spread = 1.4826 * _median(np.abs(values - center[..., None]))
    # Chains that crawl leave gaps in any mode. But a step that suits a narrow mode makes those in
    # a wide one crawl.
    columns = np.flatnonzero((stirs(position) | stirs(position, 0.25)).numpy())
    center, spread = center[:, columns], spread[:, columns]
    reach = _REACH * np.maximum(spread, _median(spread.T) / 2)
    groups = _split_at_gaps(center - reach, center + reach)
    if len(groups) > 1:
        groups = _joined_unless_valleys(density, position, groups, like)
    numbers = np.zeros(len(values), np.int64)
    for number, group in enumerate(sorted(groups, key=len, reverse=True)):
        numbers[group] = number
    return torch.from_numpy(numbers) if len(groups) > 1 else None


def is_mixed(group: Panel) -> bool:
    """Whether its chains agree. Those that are strung along a ridge do not, and may yet meet."""
    position = group.position
    if len(position) < _FEWEST_TO_AGREE:
        return False
    between = center_and_spread(position.mean(1))[1].square()
    return bool((between <= 2 * median(position.var(1))).all())


def _median(values: np.ndarray) -> np.ndarray:
    """Along the last axis. A sort in vectors is faster than NumPy's selection."""
    ordered, count = np.sort(values), values.shape[-1]
    return (ordered[..., (count - 1) // 2] + ordered[..., count // 2]) / 2


def _split_at_gaps(low: np.ndarray, high: np.ndarray) -> list[np.ndarray]:
    pending, groups = [np.arange(len(low))], []
    while pending:
        chains = pending.pop()
        order = low[chains].argsort(0)
        starts, ends = (np.take_along_axis(edge[chains], order, 0) for edge in (low, high))
        gaps = np.maximum.accumulate(ends, 0)[:-1] < starts[1:]
        if not gaps.any():
            groups.append(chains)
            continue
        column = gaps.sum(0).argmax()
        pending += np.split(chains[order[:, column]], np.flatnonzero(gaps[:, column]) + 1)
    return groups


def _joined_unless_valleys(
    density: Density, position: Tensor, groups: list[np.ndarray], like: Tensor
) -> list[np.ndarray]:
    """Along the edges of the shortest tree over the groups (Prim), from chain to nearest chain."""
    middles = position[:, position.shape[1] // 2 :].mean(1)
    scaled = (middles / median(position.std(1))).nan_to_num(0, 0, 0).double()
    distance = torch.cdist(scaled, scaled).numpy()
    label = np.empty(len(middles), int)
    for index, group in enumerate(groups):
        label[group] = index
    reached, edges = label == 0, []
    while not reached.all():
        open_ones = np.where(reached[:, None] & ~reached, distance, np.inf)
        edges.append(divmod(int(open_ones.argmin()), len(label)))
        reached |= label == label[edges[-1][1]]

    start, end = middles[torch.tensor(edges, device="cpu")].unbind(1)
    for (one, other), parts in zip(edges, has_valleys(density, start, end, like), strict=True):
        if not parts:
            label[label == label[other]] = label[one]
    return [np.flatnonzero(label == index) for index in np.unique(label)]

"""Sort chains by the basin that they are in."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .._base.statistics import stirs
from .._density.density import Density
from .._fitting import climbing
from .._kernel.metric import moved_to

_REACH = 3.0  # of a chain, in its own sds
_VALLEY = 3.0  # nats below the lower end of a line between two groups
_LEGS = 3
_ALONG = (0.2, 0.4, 0.5, 0.6, 0.8)


def basins(density: Density, position: Tensor, like: Tensor) -> list[Tensor]:
    """From snapshots (chains, time, dim) on the host: the chains of each basin, the fullest first.
    ``like`` is a scale for each coordinate, with the density's dtype and device.

    Two groups are apart if some coordinate has a gap between them, and the density a valley.
    """
    values = position.numpy()
    center = np.median(values, 1)
    columns = np.flatnonzero(stirs(position).numpy())  # Chains that crawl leave gaps in any mode.
    spread = 1.4826 * np.median(np.abs(values - center[:, None])[..., columns], 1)
    reach = _REACH * np.maximum(spread, np.median(spread, 0) / 2)
    groups = _split_at_gaps(center[:, columns] - reach, center[:, columns] + reach)
    if len(groups) > 1:
        groups = _joined_unless_valleys(density, position, groups, like)
    return [torch.from_numpy(group) for group in sorted(groups, key=len, reverse=True)]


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
    scaled = (middles / position.std(1).median(0).values).nan_to_num(0, 0, 0).double()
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


def has_valleys(density: Density, start: Tensor, end: Tensor, like: Tensor) -> Tensor:
    """Between each pair of rows, on the host. A curved ridge is no valley: from the middle of a
    chord it is a short climb."""
    along = start.new_tensor([0, 1, *_ALONG])[:, None, None]
    level = density(moved_to(start.lerp(end, along).flatten(0, 1), like))[0].view(len(along), -1)
    floor = level[:2].amin(0) - _VALLEY
    dips = ~(level[2:] > floor).all(0)
    if not dips.any():
        return dips.cpu()
    start, end = (moved_to(part, like) for part in torch.broadcast_tensors(start, end))
    middle = (start + end) / 2
    climb = climbing.begin(density, middle, like)
    for _ in range(_LEGS):
        climb = climbing.leg(density, climb)
    climbed, half_chord = (
        (part / like).norm(dim=-1) for part in (climb.position - middle, end - middle)
    )
    # At a high point in the very middle, the valleys lie to its sides.
    is_ridge = (
        (climb.log_prob > floor)
        & (climbed < half_chord / 2)
        & ~(level[2 + _ALONG.index(0.5)] > floor)
    )
    return (dips & ~is_ridge).cpu()

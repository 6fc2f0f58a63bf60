"""Tell copies of a mode, which are relabellings or changes of sign, from unlike modes."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._base.statistics import center_and_spread, critical_z

_ERROR_RATE = 1e-3  # of calling two copies unlike
_MEAN_SQUARE = 2.0  # of the z of all features, which small differences in many would raise
_LEAST_WORTH = 4  # chains for each draw
_CHOSEN_SHARE = 0.8


def classes(invariants: Sequence[Tensor], dim: int) -> list[list[int]]:
    """From each group's (chains, time, features), of which the last is the log density: the groups
    that are copies of each other."""
    means = [part.mean(1) for part in invariants]
    centres = torch.stack([mean.mean(0) for mean in means])
    sizes = centres.new_tensor([len(mean) for mean in means])
    # A chain's mean is worth one draw, or less if the chains of a group say so.
    within = torch.cat([part.var(1) for part in invariants]).median(0).values
    between = center_and_spread(max(means, key=len))[1].square()
    noise = between.clamp(within, _LEAST_WORTH * within) + (1e-5 * centres.abs().amax(0)).square()
    # In equilibrium it has a variance of about dim / 2. Chains that are not there prove nothing.
    noise[-1] = (dim + 1) / 2
    limit = critical_z(centres.shape[1], _ERROR_RATE) ** 2

    found: list[list[int]] = []
    for group, centre in enumerate(centres):
        for members in found:
            gap = centre - sizes[members] @ centres[members] / sizes[members].sum()
            z = gap.square() / noise / (1 / sizes[group] + 1 / sizes[members].sum())
            if z.nan_to_num(0).max() <= limit and z.nanmean() < _MEAN_SQUARE:
                members.append(group)
                break
        else:
            found.append([group])
    return found


def predict_alike(one: Tensor, other: Tensor) -> bool:
    """From (draws, predictions): whether their means are within the spread of the draws."""
    gap = (one.mean(0) - other.mean(0)).square() / (one.var(0) + other.var(0))
    return bool(gap.nan_to_num(0).mean() < _MEAN_SQUARE)


def to_keep(centres: Tensor, sizes: Sequence[int]) -> int:
    """Of copies at ``centres`` (copies, dim): the one that the starts chose, if they did. Otherwise
    the one most nearly in ascending order, on which separate runs are likely to agree."""
    if max(sizes) >= _CHOSEN_SHARE * sum(sizes):
        return sizes.index(max(sizes))
    return int((centres @ torch.arange(1, centres.shape[1] + 1, device="cpu").to(centres)).argmax())

"""Redraw a few coordinates from a fixed proposal, by iterated importance resampling.

A chain draws candidates, and keeps one of them or its present value, with weights of the joint
density over the proposal (Andrieu, Doucet and Holenstein 2010). That is exact for any proposal that
does not depend on the chain's state, so children, and supports that move, need no care. It takes no
gradient and no list of modes, and so reaches plateaus and any number of peaks.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.mapping import blockwise
from .._engine import cost
from .._kernel import noise
from .._kernel.metric import moved_to

_TRIES, _SECONDS = (8, 64), 5e-5  # as many candidates for each chain as take these seconds
_BLOCK_ELEMENTS = 2**22


class Redraw(NamedTuple):
    """The proposal for one coordinate: a histogram."""

    coordinate: int
    edges: Tensor  # (cells + 1,)
    below: Tensor  # (cells + 1,): its CDF at the edges

    @classmethod
    def of_boxes(cls, coordinate: int, sets: Sequence[np.ndarray], like: Tensor) -> Redraw:
        """An even mixture of ``sets``, each an even mixture of uniforms on intervals (n, 2). It is
        on the host, and has the dtype of ``like``."""
        dtype = np.float64 if like.dtype == torch.float64 else np.float32
        sets = [boxes.astype(dtype).astype(float) for boxes in sets]
        sets = [boxes[np.isfinite(boxes).all(1) & (boxes[:, 1] > boxes[:, 0])] for boxes in sets]
        edges = np.unique(np.concatenate(sets))
        below = sum(
            ((edges[:, None] - boxes[:, 0]) / (boxes[:, 1] - boxes[:, 0])).clip(0, 1).mean(1)
            for boxes in sets
            if len(boxes)
        )
        # The chances are whole multiples of what the uniforms resolve, so that they are as stated.
        below = np.round(below / np.max(below) * 2**23) / 2**23
        return cls(coordinate, *(torch.from_numpy(part.astype(dtype)) for part in (edges, below)))

    def to(self, like: Tensor) -> Redraw:
        return Redraw(self.coordinate, moved_to(self.edges, like), moved_to(self.below, like))

    def draws(self, choice: Tensor, along: Tensor) -> Tensor:
        """From two uniforms for each."""
        cell = torch.searchsorted(self.below, choice.contiguous()) - 1
        return self.edges[cell].lerp(self.edges[cell + 1], along)

    def log_density(self, values: Tensor) -> Tensor:
        inside = (self.below.diff() / self.edges.diff()).log()
        table = torch.nn.functional.pad(inside, (1, 1), value=-torch.inf)
        return table[torch.searchsorted(self.edges, values.contiguous())]


def tries(density: Density, device: torch.device) -> int:
    fewest, most = _TRIES
    return max(fewest, min(most, int(_SECONDS / cost.gradient_seconds(density, device))))


def redrawn(
    log_prob: Callable[[Tensor], Tensor],
    together: Sequence[Redraw],
    position: Tensor,
    counters: Tensor,
    count: int,
) -> Tensor:
    """The positions after one exact move of these coordinates, with ``count`` candidates."""

    def of_block(chains: Tensor) -> tuple[Tensor]:
        steps = noise.offsets(2 * count * len(together) + 1, chains.device)
        uniforms = noise.uniforms(counters[chains], steps).to(position.dtype)
        pairs = uniforms[:, 1:].unflatten(1, (len(together), 2, count))
        points, log_proposal = position[chains, None].repeat(1, 1 + count, 1), 0
        for k, redraw in enumerate(together):
            points[:, 1:, redraw.coordinate] = redraw.draws(pairs[:, k, 0], pairs[:, k, 1])
            log_proposal = log_proposal + redraw.log_density(points[..., redraw.coordinate])
        log_weight = log_prob(points.flatten(0, 1)).view(points.shape[:2]) - log_proposal
        # A chain that the proposal could not bring back has an infinite weight, and must stay.
        stays = ~log_weight[:, 0].isfinite()
        chances = log_weight.nan_to_num(-torch.inf, -torch.inf, -torch.inf).softmax(1).cumsum(1)
        chosen = (chances < uniforms[:, :1] * chances[:, -1:]).sum(1) * ~stays
        return (points[torch.arange(len(chains), device=chains.device), chosen],)

    chains = torch.arange(len(position), device=position.device)
    return blockwise(of_block, chains, max(1, _BLOCK_ELEMENTS // (count * position.shape[1])))[0]

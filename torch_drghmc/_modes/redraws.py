"""Redraw a few coordinates from a fixed proposal, by iterated importance resampling.

A chain draws candidates, and keeps one of them or its present value, with weights of the joint
density over the proposal (Andrieu, Doucet and Holenstein 2010). That is exact for any proposal that
does not depend on the chain's state, so children, and supports that move, need no care. It takes no
gradient and no list of modes, and so reaches plateaus, curved ridges and any number of peaks.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._density.mapping import blockwise
from .._engine import cost
from .._kernel import noise
from .._kernel.metric import moved_to

# Each chain draws as many candidates as take these seconds.
_SECONDS, FEWEST_TRIES, _MOST_TRIES = 1e-4, 8, 64
_BLOCK_ELEMENTS = 2**22
_RESOLUTION = 2**23  # of the uniforms


class Redraw(NamedTuple):
    """A proposal for some coordinates x: a histogram in v = asinh((x - center) / unit), which is
    linear near the chains and logarithmic far from them. Its boxes do not overlap."""

    coordinates: tuple[int, ...]
    center: Tensor  # (coordinates,)
    unit: Tensor
    low: Tensor  # (boxes, coordinates)
    high: Tensor
    below: Tensor  # (boxes + 1,): the chance of the boxes before each
    log_height: Tensor  # (boxes,): the density of v in each
    is_whole: bool = False  # whether no other coordinate depends on these

    @classmethod
    def of(
        cls,
        coordinates: tuple[int, ...],
        center: np.ndarray,
        unit: np.ndarray,
        low: np.ndarray,
        high: np.ndarray,
        chance: np.ndarray,
    ) -> Redraw:
        """On the host. The boxes' edges become float32, so they are the same in either dtype."""
        low, high = (edge.astype(np.float32).astype(float) for edge in (low, high))
        # Each chance is a whole multiple of what the uniforms resolve, so that it is as stated.
        counts = np.floor(chance / chance.sum() * _RESOLUTION) * (high > low).all(1)
        used = counts > 0
        below = np.r_[0, counts[used].cumsum()] / _RESOLUTION
        below[-1] = 1
        low, high = low[used], high[used]
        log_height = np.log(np.diff(below)) - np.log(high - low).sum(1)
        parts = map(torch.from_numpy, (center, unit, low, high, below, log_height))
        return cls._make([coordinates, *parts, False])

    def to(self, like: Tensor) -> Redraw:
        parts = (moved_to(part, like) for part in self[1:-1])  # type: ignore[arg-type]
        return Redraw._make([self.coordinates, *parts, self.is_whole])

    def draws(self, choice: Tensor, along: Tensor) -> tuple[Tensor, Tensor]:
        """From uniforms (...) and (..., coordinates): values, and their log densities."""
        box = torch.searchsorted(self.below, choice.contiguous()) - 1
        v = self.low[box].lerp(self.high[box], along)
        return self.center + self.unit * v.sinh(), self._log_density(box, v)

    def log_density(self, values: Tensor) -> Tensor:
        """Of (n, coordinates), up to a constant."""
        v = ((values - self.center) / self.unit).asinh()
        parts: Any = v, self.low.T.contiguous(), self.high.T.contiguous()
        if v.is_cpu:  # NumPy compares ten times as fast.
            parts = [part.numpy() for part in parts]
        is_inside: Any = True
        for own, low, high in zip(parts[0].T[..., None], *parts[1:], strict=True):
            is_inside = is_inside & (low <= own) & (own < high)
        box = torch.as_tensor(
            (is_inside if v.is_cpu else is_inside.int()).argmax(1), device=v.device
        )
        is_in_any = ((self.low[box] <= v) & (v < self.high[box])).all(-1)
        return self._log_density(box, v).where(is_in_any, -torch.inf)

    def _log_density(self, box: Tensor, v: Tensor) -> Tensor:
        return self.log_height[box] - v.cosh().log().sum(-1)


def tries(density: Density, device: torch.device) -> int:
    affordable = int(_SECONDS / cost.gradient_seconds(density, device))
    return max(FEWEST_TRIES, min(_MOST_TRIES, affordable))


def redrawn(
    log_prob: Callable[[Tensor], Tensor],
    redraw: Redraw,
    count: int,
    position: Tensor,
    counters: Tensor,
) -> Tensor:
    """The positions after one exact move, with ``count`` candidates."""
    columns = torch.tensor(redraw.coordinates, device=position.device)

    def of_block(chains: Tensor) -> tuple[Tensor]:
        steps = noise.offsets(count * (len(columns) + 1) + 1, chains.device)
        uniforms, here = (
            noise.uniforms(counters[chains], steps).to(position.dtype),
            position[chains],
        )
        each = uniforms[:, 1:].unflatten(1, (count, -1))
        values, log_proposal = redraw.draws(each[..., 0], each[..., 1:])
        log_proposal = torch.cat([redraw.log_density(here[:, columns])[:, None], log_proposal], 1)
        points = here[:, None].repeat(1, 1 + count, 1)
        points[:, 1:, columns] = values
        log_weight = log_prob(points.flatten(0, 1)).view(points.shape[:2]) - log_proposal
        # A chain that the proposal could not bring back has an infinite weight, and must stay.
        stays = ~log_weight[:, 0].isfinite()
        chances = log_weight.nan_to_num(-torch.inf, -torch.inf, -torch.inf).softmax(1).cumsum(1)
        chosen = (chances < uniforms[:, :1] * chances[:, -1:]).sum(1) * ~stays
        return (points[torch.arange(len(chains), device=chains.device), chosen],)

    size = _BLOCK_ELEMENTS // max(count * position.shape[1], len(redraw.low))
    return blockwise(of_block, torch.arange(len(position), device=position.device), max(1, size))[0]

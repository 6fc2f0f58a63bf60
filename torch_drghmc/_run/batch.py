"""A batch of chains that shrinks as they finish."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .stepper import Carry, flatten, unflattener


class Batch:
    """The chains that still tick, in blocks, and those that have been set aside."""

    def __init__(self, carry: Carry, block_size: int) -> None:
        self._unflatten = unflattener(carry)
        self._block_size = block_size
        parts = flatten(carry)
        self._iterations = self._unflatten(range(len(parts))).state.counts.iterations
        self._resting: list[Sequence[Tensor]] = []
        self.blocks = self._split(parts)

    def iterations(self) -> Tensor:
        """Of each ticking chain, on the host."""
        return torch.cat([block[self._iterations] for block in self.blocks]).cpu()

    def shrink(self, remaining: Tensor, size: int) -> None:
        if size < len(remaining):
            parts = _joined(self.blocks)
            order = (remaining == 0).argsort(stable=True).to(parts[0].device)
            parts = [part.index_select(0, order) for part in parts]
            blocks = self._split([part[:size] for part in parts])
            resting = [*self._resting, [part[size:].clone() for part in parts]]
            self.blocks, self._resting = blocks, resting

    def whole(self) -> Carry:
        """All the chains, in their first order, which is that of their rows of draws."""
        parts = _joined([*self.blocks, *self._resting])
        if self._resting:
            order = self._unflatten(parts).row.argsort()
            parts = [part.index_select(0, order) for part in parts]
        return self._unflatten(parts)

    def _split(self, parts: Sequence[Tensor]) -> list[Sequence[Tensor]]:
        count = -(-len(parts[0]) // self._block_size)
        if count == 1:
            return [parts]
        return list(zip(*(part.tensor_split(count) for part in parts), strict=True))


def _joined(blocks: Sequence[Sequence[Tensor]]) -> Sequence[Tensor]:
    if len(blocks) == 1:
        return blocks[0]
    return [torch.cat(parts) for parts in zip(*blocks, strict=True)]

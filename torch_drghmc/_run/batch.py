"""A batch of chains that shrinks as they finish."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .packing import Packing
from .stepper import Carry

Block = Sequence[Tensor]  # a packed carry


class Batch:
    """The chains that still tick, in blocks, and those that have been set aside."""

    def __init__(self, carry: Carry, packing: Packing, block_size: int) -> None:
        self._packing, self._block_size = packing, block_size
        self._axes = [int(stacked) for stacked in packing.stacked]
        addresses = packing.addresses()
        self._iterations, self._row = addresses.state.counts.iterations, addresses.row
        self._resting: list[Block] = []
        self.blocks = self._take(packing.pack(carry), torch.arange(len(carry.row)))

    def iterations(self) -> Tensor:
        """Of each ticking chain, on the host."""
        index, member = self._iterations
        return torch.cat([block[index][member] for block in self.blocks]).cpu()

    def shrink(self, remaining: Tensor, size: int) -> None:
        if size < len(remaining):
            joined, order = self._joined(self.blocks), (remaining == 0).argsort(stable=True)
            resting = self._resting + self._take(joined, order[size:])
            self.blocks, self._resting = self._take(joined, order[:size]), resting

    def whole(self) -> Carry:
        """All the chains, in their first order, which is that of their rows of draws."""
        joined = self._joined([*self.blocks, *self._resting])
        if self._resting:
            index, member = self._row
            joined = self._select(joined, joined[index][member].argsort())
        return self._packing.unpack(joined)

    def _take(self, block: Block, chains: Tensor) -> list[Block]:
        count = -(-len(chains) // self._block_size)
        return [
            self._select(block, part) for part in chains.to(block[0].device).tensor_split(count)
        ]

    def _select(self, block: Block, chains: Tensor) -> Block:
        return [
            part.index_select(axis, chains) for part, axis in zip(block, self._axes, strict=True)
        ]

    def _joined(self, blocks: Sequence[Block]) -> Block:
        if len(blocks) == 1:
            return blocks[0]
        return [torch.cat(parts, axis) for axis, *parts in zip(self._axes, *blocks, strict=True)]

"""A tree of many tensors as a short list: a compiled call pays a microsecond for each tensor."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten


def leaves(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_flatten(tree)[0] if leaf is not None]


class Packing:
    """Stacks the ``small`` leaves that have one shape and dtype, and passes on the others."""

    def __init__(self, tree: Any, small: Callable[[Tensor], bool]) -> None:
        slots, self._spec = tree_flatten(tree)
        self._present = [slot is not None for slot in slots]
        groups: dict[Hashable, list[int]] = {}
        for place, leaf in enumerate(leaves(tree)):
            key = (leaf.shape, leaf.dtype, leaf.device) if small(leaf) else place
            groups.setdefault(key, []).append(place)
        self.groups = list(groups.values())
        self.stacked = [not isinstance(key, int) for key in groups]

    def pack(self, tree: Any) -> list[Tensor]:
        parts = leaves(tree)
        return [
            torch.stack([parts[place] for place in group]) if stacked else parts[group[0]]
            for group, stacked in zip(self.groups, self.stacked, strict=True)
        ]

    def unpack(self, tensors: Sequence[Tensor]) -> Any:
        parts: dict[int, Tensor] = {}
        for group, stacked, tensor in zip(self.groups, self.stacked, tensors, strict=True):
            members = tensor.unbind() if stacked else [tensor]
            parts.update(zip(group, members, strict=True))
        return self._tree([parts[place] for place in range(len(parts))])

    def addresses(self) -> Any:
        """The tree with, for each leaf, its tensor's place in the list and its own in the stack."""
        found = {
            place: (index, member)
            for index, group in enumerate(self.groups)
            for member, place in enumerate(group)
        }
        return self._tree([found[place] for place in range(len(found))])

    def _tree(self, values: Sequence[Any]) -> Any:
        supply = iter(values)
        return tree_unflatten([next(supply) if p else None for p in self._present], self._spec)

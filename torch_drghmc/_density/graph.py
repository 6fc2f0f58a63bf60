"""Build a program's nodes, leaving out repeated and idle operations."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.heartbeat import OPERATIONS_A_BEAT, beat
from .program import Node, aten

# Operations are looked up by identity, since their own hash is computed in Python.
_VIEWS = {id(aten.view.default), id(aten._unsafe_view.default)}
_LOG, _ALL = id(aten.log.default), id(aten.all.default)
# These return their first argument's values if they keep its shape and type; or if the second is
# this number.
_IDLE = {
    id(op)
    for op in (
        aten.detach.default, aten.alias.default, aten.clone.default, aten._to_copy.default,
        aten.expand.default, aten.slice.Tensor, aten.reshape.default, aten.sum.default,
    )
}  # fmt: skip
_SCALINGS = (aten.mul.Tensor, aten.mul.Scalar, aten.div.Tensor, aten.div.Scalar)
_SHIFTS = (aten.add.Tensor, aten.add.Scalar, aten.sub.Tensor, aten.sub.Scalar)
_NEUTRAL = {id(op): 1 for op in (*_SCALINGS, aten.pow.Tensor_Scalar)} | {
    id(op): 0 for op in _SHIFTS
}


_BYTES_A_NODE = 1000
_MAY_BE_SIMPLER = {*_VIEWS, _LOG, _ALL, *_IDLE, *_NEUTRAL}


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._seen: dict[Hashable, Node] = {}
        self._constants: dict[int, tuple[int, Tensor]] = {}  # by identity: a number, and the tensor

    def input(self, shape: Sequence[int], dtype: torch.dtype, is_data: bool = False) -> Node:
        node, number = Node.input(shape, dtype, is_data), len(self._seen)
        node.number, self._seen[None, number, node.shape, dtype, is_data] = number, node
        return node

    def add(
        self, op: Any, args: Sequence[Any], shape: Sequence[int], dtype: Any, **kwargs: Any
    ) -> Node:
        return self.operation(op, args, kwargs, tuple(shape), dtype)

    def operation(
        self, op: Any, args: Sequence[Any], kwargs: dict[str, Any], shape: Any, dtype: Any
    ) -> Node:
        number = id(op)
        if number in _MAY_BE_SIMPLER and type(first := args[0]) is Node:
            if number in _VIEWS:
                op = aten.reshape.default  # Dropped copies can change what is viewable.
                number = id(op)
            is_neutral = len(args) == 2 and isinstance(args[1], (int, float))
            if number in _IDLE or (is_neutral and _NEUTRAL.get(number) == args[1]):
                if first.shape == shape and first.dtype == dtype:
                    return first
            elif number == _LOG and first.op is aten.exp.default and first.args[0].dtype == dtype:
                return first.args[0]  # The log of a positive latent.
            elif number == _ALL and first.op is aten.expand.default and first.size:
                args = first.args[:1]
        parts = [number, dtype, self._key(list(kwargs.items())) if kwargs else None]
        for arg in args:
            parts.append(arg.number if type(arg) is Node else self._key(arg))
        node = self._seen.get(key := tuple(parts))
        if node is None:
            node = Node(op, args, kwargs, shape, dtype)
            node.number, self._seen[key] = len(self._seen), node
            self.nodes.append(node)
            if not len(self.nodes) % OPERATIONS_A_BEAT:
                beat(f"recorded {len(self.nodes):,} operations")
        return node

    def signature(self, marked: Sequence[Node | Tensor]) -> Hashable:
        """All that the graph computes so far, and which of its values are ``marked``. Two graphs
        with one signature are the same function of their inputs and data."""
        marks = self._key(list(marked))
        return tuple(self._seen), marks, tuple(_contents(t) for _, t in self._constants.values())

    @property
    def footprint(self) -> int:
        """About how many bytes a program of these nodes holds on to, once it has been lowered."""
        held = [core_of(t)[0] for _, t in self._constants.values() if t.layout == torch.strided]
        return _BYTES_A_NODE * len(self.nodes) + 3 * sum(t.numel() * t.element_size() for t in held)

    def _key(self, item: Any) -> Any:
        kind = type(item)
        if kind is Node:
            return item.number
        if kind is float:  # NaN differs from itself, and 0.0 equals -0.0.
            return kind, item if item and item == item else repr(item)
        if isinstance(item, (list, tuple)):
            return tuple(map(self._key, item))
        if isinstance(item, Tensor):
            return Tensor, self._constants.setdefault(id(item), (len(self._constants), item))[0]
        return kind, item


def core_of(tensor: Tensor) -> tuple[Tensor, list[int]]:
    """A view without the tensor's repeats, in the order of its memory; and the dimensions of the
    tensor that the view has."""
    shape, strides = tensor.shape, tensor.stride()
    dims = [dim for dim, count in enumerate(shape) if count == 0 or (count > 1 and strides[dim])]
    dims.sort(key=lambda dim: -strides[dim])
    return tensor.as_strided([shape[d] for d in dims], [strides[d] for d in dims]), dims


def _contents(constant: Tensor) -> Hashable:
    if constant.layout != torch.strided:
        return object()  # It equals no other.
    core, dims = core_of(constant)
    flat = core.cpu().resolve_conj().resolve_neg().flatten().contiguous()
    raw = flat.view(torch.uint8).numpy().tobytes() if len(flat) else b""
    return constant.shape, constant.dtype, tuple(dims), raw

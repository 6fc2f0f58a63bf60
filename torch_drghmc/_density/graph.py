"""Build a program's nodes, leaving out repeated and idle operations."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from torch import Tensor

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


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._seen: dict[Hashable, Node] = {}

    def add(
        self, op: Any, args: Sequence[Any], shape: Sequence[int], dtype: Any, **kwargs: Any
    ) -> Node:
        return self.operation(op, args, kwargs, tuple(shape), dtype)

    def operation(
        self, op: Any, args: Sequence[Any], kwargs: dict[str, Any], shape: Any, dtype: Any
    ) -> Node:
        if id(op) in _VIEWS:
            op = aten.reshape.default  # Dropped copies can change what is viewable.
        number, first = id(op), args[0] if args else None
        if type(first) is Node:
            is_neutral = len(args) == 2 and isinstance(args[1], (int, float))
            if number in _IDLE or (is_neutral and _NEUTRAL.get(number) == args[1]):
                if first.shape == shape and first.dtype == dtype:
                    return first
            elif number == _LOG and first.op is aten.exp.default and first.args[0].dtype == dtype:
                return first.args[0]  # The log of a positive latent.
            elif number == _ALL and first.op is aten.expand.default and first.size:
                args = first.args[:1]
        key = (number, *map(_key, args), _key(list(kwargs.items())) if kwargs else None)
        node = self._seen.get(key)
        if node is None:
            node = self._seen[key] = Node(op, args, kwargs, shape, dtype)
            self.nodes.append(node)
        return node


def _key(item: Any) -> Any:
    kind = type(item)
    if kind is Node:
        return item
    if kind in (list, tuple):
        return tuple(map(_key, item))
    return (Tensor, id(item)) if isinstance(item, Tensor) else (kind, item)

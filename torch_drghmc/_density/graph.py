"""Build a program's nodes, leaving out repeated and idle operations."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

from torch import Tensor

from .program import Node, aten

_COPIES = {aten.detach.default, aten.alias.default, aten.clone.default, aten._to_copy.default}
_RESHAPES = {aten.expand.default, aten.slice.Tensor, aten.reshape.default}
_SCALINGS = {aten.mul.Tensor, aten.mul.Scalar, aten.div.Tensor, aten.div.Scalar}
_SHIFTS = {aten.add.Tensor, aten.add.Scalar, aten.sub.Tensor, aten.sub.Scalar}
_VIEWS = {aten.view.default, aten._unsafe_view.default}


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
        if op in _VIEWS:
            op = aten.reshape.default  # Dropped copies can change what is viewable.
        first = args[0] if args else None
        if isinstance(first, Node):
            if first.shape == shape and first.dtype == dtype and _is_idle(op, args):
                return first
            if op is aten.log.default and first.op is aten.exp.default:
                if first.args[0].dtype == dtype:
                    return first.args[0]  # The log of a positive latent.
            if op is aten.all.default and first.op is aten.expand.default and first.size:
                args = first.args[:1]
        key = (op, _key(args), _key(list(kwargs.items())) if kwargs else None)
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


def _is_idle(op: Any, args: Sequence[Any]) -> bool:
    """Whether it returns its first argument's values, given that it keeps their shape and type."""
    if op in _COPIES or op in _RESHAPES or op is aten.sum.default:
        return True
    if len(args) == 2 and isinstance(args[1], (int, float)):
        if op in _SCALINGS or op is aten.pow.Tensor_Scalar:
            return args[1] == 1
        return op in _SHIFTS and args[1] == 0
    return False

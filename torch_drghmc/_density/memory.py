"""Follow tensors to their nodes, through views and writes in place."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .graph import Graph
from .program import Node, aten

_Geometry = tuple[torch.Size, tuple[int, ...], Any]  # shape, strides and offset
_storage_address = torch._C._storage_address  # type: ignore[attr-defined]


def _geometry(tensor: Tensor) -> _Geometry:
    return tensor.shape, tensor.stride(), tensor.storage_offset()


def storage_key(tensor: Tensor) -> int:
    return _storage_address(tensor) if tensor.layout is torch.strided else id(tensor)


def _whole_storage(tensor: Tensor) -> Tensor:
    return tensor.as_strided([_storage(tensor).nbytes() // tensor.element_size()], [1], 0)


def _storage(tensor: Tensor) -> torch.UntypedStorage:
    with torch._C.DisableTorchFunction():  # or it would count as a read by the model
        return tensor.untyped_storage()


class _Block:
    """A storage whose contents vary: ``source`` has the values of the view ``geometry``."""

    __slots__ = ("source", "geometry", "version")

    def __init__(self, source: Node | Tensor, geometry: _Geometry) -> None:
        self.source, self.geometry, self.version = source, geometry, 0


class Memory:
    """A write becomes an indexed update of the whole storage, and a stale view a lookup in it."""

    def __init__(self, graph: Graph, device: torch.device) -> None:
        self._graph, self._device = graph, device
        self._blocks: dict[int, _Block] = {}
        # Tensors are held so that their ids and storages are not reused.
        self._known: dict[int, tuple[Tensor, Node, _Block, int]] = {}
        self._constants: dict[int, dict[int, tuple[Tensor, Tensor]]] = {}
        self._snapshots: dict[int, tuple[Tensor, Tensor]] = {}
        self._forgotten: list[Tensor] = []

    def forget(self, tensor: Tensor, before: Tensor) -> None:
        """After ``tensor`` was pointed away from the storage of ``before``."""
        self._known.pop(id(tensor), None)
        self._forgotten.append(before)

    def varies(self, tensor: Tensor) -> bool:
        return id(tensor) in self._known or storage_key(tensor) in self._blocks

    def bind(self, tensor: Tensor, node: Node) -> None:
        block = self._blocks.get(key := storage_key(tensor))
        if block is None:
            block = self._blocks[key] = _Block(node, _geometry(tensor))
        self._known[id(tensor)] = (tensor, node, block, block.version)

    def plain_sources(self, args: Any) -> list[Any] | None:
        """A short cut for the commonest arguments: numbers, and tensors whose nodes are known."""
        sources, varies = [], False
        for arg in args:
            if (known := self._known.get(id(arg))) is not None and known[3] == known[2].version:
                arg, varies = known[1], True
            elif type(arg) not in (int, float, bool):
                return None
            sources.append(arg)
        return sources if varies else None

    def source(self, tensor: Tensor) -> Node | Tensor:
        """The node with this tensor's present values, or a constant."""
        known = self._known.get(id(tensor))
        if known is not None and known[3] == known[2].version:
            return known[1]
        block = self._blocks.get(key := storage_key(tensor))
        if block is None:
            if (
                tensor.layout == torch.strided
                and tensor.is_cpu
                and not _storage(tensor).resizable()
            ):
                key = storage_key(tensor := self._snapshot(tensor))
            aliases = self._constants.setdefault(key, {})
            if id(tensor) not in aliases:
                aliases[id(tensor)] = (tensor, tensor.detach().to(self._device))
            return aliases[id(tensor)][1]
        node = block.source
        if block.geometry != _geometry(tensor) or not isinstance(node, Node):
            args = (self._flat(block, tensor), [self._places(tensor, _geometry(tensor))])
            node = self._graph.add(aten.index.Tensor, args, [tensor.numel()], tensor.dtype)
            node = self._reshaped(node, tensor.shape)
        self.bind(tensor, node)
        return node

    def _snapshot(self, tensor: Tensor) -> Tensor:
        """Of memory that is shared with NumPy, which can write to it unseen."""
        whole, key = _whole_storage(tensor.detach()), storage_key(tensor)
        held = self._snapshots.get(key)
        if held is None or not held[1].view(torch.uint8).equal(whole.view(torch.uint8)):
            held = self._snapshots[key] = (whole, whole.clone())
        return held[1].view(tensor.dtype).as_strided(*_geometry(tensor))

    def protect(self, tensor: Tensor) -> None:
        """Before a write: the constants that were read from its storage keep their values."""
        for _, alias in self._constants.pop(storage_key(tensor), {}).values():
            alias.data = alias.clone()

    def write(self, tensor: Tensor, value: Node) -> None:
        """Before ``tensor`` gets the values of ``value``, which has its shape and type."""
        block, geometry = self._blocks.get(key := storage_key(tensor)), _geometry(tensor)
        if block is None:
            whole = _whole_storage(tensor)
            block = self._blocks[key] = _Block(
                whole.detach().to(self._device, copy=True), _geometry(whole)
            )
        covers = tensor.is_contiguous() and tensor.numel() == _whole_storage(tensor).numel()
        if covers or block.geometry == geometry:
            block.source, block.geometry = value, geometry
        else:
            block.source = self._put(self._flat(block, tensor), tensor, geometry, value)
            block.geometry = _geometry(_whole_storage(tensor))
        block.version += 1
        self.bind(tensor, value)

    def _flat(self, block: _Block, tensor: Tensor) -> Node | Tensor:
        whole = _whole_storage(tensor)
        if block.source.dtype != tensor.dtype:
            raise NotImplementedError("a tensor's bytes are read as another type")
        if not isinstance(block.source, Node):
            return block.source
        view = whole.as_strided(*block.geometry)
        if view.is_contiguous() and view.numel() == whole.numel():
            return self._reshaped(block.source, whole.shape)
        return self._put(
            torch.zeros_like(whole, device=self._device), tensor, block.geometry, block.source
        )

    def _put(self, flat: Node | Tensor, like: Tensor, geometry: _Geometry, value: Node) -> Node:
        args = (flat, [self._places(like, geometry)], self._reshaped(value, [value.size]))
        return self._graph.add(aten.index_put.default, args, flat.shape, like.dtype)

    def _reshaped(self, node: Node, shape: tuple[int, ...] | list[int]) -> Node:
        return self._graph.add(aten.reshape.default, (node, list(shape)), shape, node.dtype)

    def _places(self, like: Tensor, geometry: _Geometry) -> Tensor:
        every = torch.arange(_whole_storage(like).numel(), device=self._device)
        return every.as_strided(*geometry).flatten().clone()

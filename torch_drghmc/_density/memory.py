"""Follow tensors to their nodes, through views and writes in place."""

from __future__ import annotations

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .graph import Graph
from .lifting import Lifter, frozen
from .program import Node, aten, instances

_Geometry = tuple[torch.Size, tuple[int, ...], Any]  # shape, strides and offset
_NUMBERS = {int, float, bool}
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


def _is_shared_with_numpy(tensor: Tensor) -> bool:
    return tensor.layout == torch.strided and tensor.is_cpu and not _storage(tensor).resizable()


class _Block(NamedTuple):
    """A storage whose contents vary: ``source`` has the values of the view ``geometry``."""

    source: Node | Tensor
    geometry: _Geometry


class Memory:
    """A write becomes an indexed update of the whole storage, and a stale view a lookup in it.

    With a ``lifter``, tensors that do not vary become data, until ``seal``. After that, operations
    on those data are recorded too, since the code that makes them will not run again.
    """

    def __init__(self, graph: Graph, device: torch.device, lifter: Lifter | None = None) -> None:
        self._graph, self._device, self.lifter = graph, device, lifter
        # Data are known by their tensors alone, since other parts of their storage may be anything.
        self._data_storages: dict[int, list[Tensor]] = {}
        # By storage, then by identity and whether as data: what each tensor was last taken as.
        self._taken: dict[int, dict[tuple[int, bool], tuple[Tensor, Node | Tensor]]] = {}
        self._accounted: dict[int, Tensor] | None = None  # since the seal: see ``account_for``
        self.is_reusable = True
        self._known: dict[int, Node] = {}  # by a tensor's identity
        # The known tensors in each storage that varies. Held, so that their ids are not reused.
        self._members: dict[int, list[Tensor]] = {}
        self._blocks: dict[int, _Block] = {}  # for those storages that have needed one
        self._constants: dict[int, dict[int, tuple[Tensor, Tensor]]] = {}
        self._snapshots: dict[int, tuple[Tensor, Tensor]] = {}
        self._forgotten: list[Tensor] = []

    def forget(self, tensor: Tensor, before: Tensor) -> None:
        """After ``tensor`` was pointed away from the storage of ``before``."""
        if (members := self._members.get(key := storage_key(before))) and members[0] is tensor:
            self._blocks.setdefault(key, _Block(self._known[id(tensor)], _geometry(before)))
        self._known.pop(id(tensor), None)
        self._constants.get(storage_key(before), {}).pop(id(tensor), None)
        self._taken.pop(storage_key(before), None)
        self._forgotten.append(before)

    def varies(self, tensor: Tensor) -> bool:
        return id(tensor) in self._known or storage_key(tensor) in self._members

    def bind(self, tensor: Tensor, node: Node) -> None:
        if (key := storage_key(tensor)) in self._members:
            if id(tensor) in self._known:
                self.block_of(tensor)
            self._members[key].append(tensor)
        elif key in self._data_storages:
            self._data_storages[key].append(tensor)
        else:
            self._members[key] = [tensor]
        self._known[id(tensor)] = node

    def bind_data(self, tensor: Tensor, node: Node) -> None:
        self._data_storages.setdefault(storage_key(tensor), []).append(tensor)
        self._known[id(tensor)] = node

    def block_of(self, tensor: Tensor) -> _Block | None:
        """Until a storage is written to, its contents are those of the tensor that it was made for.
        Ask before that tensor's shape is changed in place."""
        if (key := storage_key(tensor)) not in self._blocks and key in self._members:
            first = self._members[key][0]
            self._blocks[key] = _Block(self._known[id(first)], _geometry(first))
        return self._blocks.get(key)

    def freeze(self, constant: Tensor) -> None:
        """A tensor of the recorder's own, which is never data."""
        taken = {(id(constant), is_data): (constant, constant) for is_data in (False, True)}
        self._taken[storage_key(constant)] = taken  # type: ignore[assignment]
        self.account_for([], constant)

    def seal(self) -> None:
        self.lifter, self._accounted = None, {}
        for taken in self._taken.values():
            for (number, _), (tensor, source) in taken.items():
                if not isinstance(source, Node):
                    self._accounted[number] = tensor
                elif (number, False) not in taken:
                    self.bind_data(tensor, source)

    def account_for(self, arguments: list[Tensor], results: Any = None) -> None:
        """Note an operation's tensors that do not vary. After the seal, each must be a constant of
        the signature, or be made from such. Any other could be different in another run."""
        if self.lifter is not None:
            self.lifter.note(arguments, results)
        elif self._accounted is not None:
            self.is_reusable &= all(id(tensor) in self._accounted for tensor in arguments)
            self._accounted.update({id(t): t for t in instances(Tensor, [results])})

    def plain_sources(self, args: Any) -> list[Any] | None:
        """A short cut for the commonest arguments: numbers, and tensors whose nodes are known."""
        sources, varies = [], False
        for arg in args:
            if (node := self._known.get(id(arg))) is not None:
                arg, varies = node, True
            elif type(arg) not in _NUMBERS:
                return None
            sources.append(arg)
        return sources if varies else None

    def source(self, tensor: Tensor, op: Any = None) -> Node | Tensor:
        """The node with this tensor's present values, or a constant, for ``op`` to read."""
        if (known := self._known.get(id(tensor))) is not None:
            return known
        block, key = self.block_of(tensor), storage_key(tensor)
        if block is None:
            if self.lifter is None:
                self.account_for([tensor])
                return self._constant(tensor, key)
            return self._lifted(self.lifter, tensor, key, op)
        node = block.source
        if block.geometry != _geometry(tensor) or not isinstance(node, Node):
            args = (self._flat(block, tensor), [self._places(tensor, _geometry(tensor))])
            node = self._graph.add(aten.index.Tensor, args, [tensor.numel()], tensor.dtype)
            node = self._reshaped(node, tensor.shape)
        self.bind(tensor, node)
        return node

    def _lifted(self, lifter: Lifter, tensor: Tensor, key: int, op: Any) -> Node | Tensor:
        taken, is_data = self._taken.setdefault(key, {}), lifter.may_lift(tensor, op)
        earlier = taken.get((id(tensor), is_data))
        if earlier is None or (_is_shared_with_numpy(tensor) and self._has_changed(tensor)):
            alias = self._constant(tensor, key)
            source = lifter.lifted(tensor, alias) if is_data else frozen(alias)
            earlier = self._taken.setdefault(key, {})[id(tensor), is_data] = tensor, source
        return earlier[1]

    def _constant(self, tensor: Tensor, key: int) -> Tensor:
        if _is_shared_with_numpy(tensor):
            key = storage_key(tensor := self._snapshot(tensor))
        aliases = self._constants.setdefault(key, {})
        if id(tensor) not in aliases:
            aliases[id(tensor)] = (tensor, tensor.detach().to(self._device))
        return aliases[id(tensor)][1]

    def _has_changed(self, tensor: Tensor) -> bool:
        held = self._snapshots.get(storage_key(tensor))
        whole = _whole_storage(tensor.detach())
        return held is None or not held[1].view(torch.uint8).equal(whole.view(torch.uint8))

    def _snapshot(self, tensor: Tensor) -> Tensor:
        """Of memory that is shared with NumPy, which can write to it unseen."""
        key = storage_key(tensor)
        if self._has_changed(tensor):
            whole = _whole_storage(tensor.detach())
            self._snapshots[key] = (whole, whole.clone())
            self._taken.pop(key, None)
        return self._snapshots[key][1].view(tensor.dtype).as_strided(*_geometry(tensor))

    def protect(self, tensor: Tensor) -> None:
        """Before a write: the constants that were read from its storage keep their values."""
        for _, alias in self._constants.pop(key := storage_key(tensor), {}).values():
            alias.data = alias.clone()
        self._taken.pop(key, None)
        for member in self._data_storages.pop(key, ()):
            self._known.pop(id(member), None)
            self.is_reusable = False

    def write(self, tensor: Tensor, value: Node) -> None:
        """Before ``tensor`` gets the values of ``value``, which has its shape and type."""
        block, key, geometry = self.block_of(tensor), storage_key(tensor), _geometry(tensor)
        if block is None:
            whole = _whole_storage(tensor)
            before: Any = whole.detach().to(self._device, copy=True)
            if self.lifter is None:
                self.account_for([tensor])
            elif self.lifter.may_lift(before, None):
                before = self.lifter.whole(before)
            block = _Block(before, _geometry(whole))
        covers = tensor.is_contiguous() and tensor.numel() == _whole_storage(tensor).numel()
        if covers or block.geometry == geometry:
            self._blocks[key] = _Block(value, geometry)
        else:
            source = self._put(self._flat(block, tensor), tensor, geometry, value)
            self._blocks[key] = _Block(source, _geometry(_whole_storage(tensor)))
        for stale in self._members.get(key, ()):
            self._known.pop(id(stale), None)
        self._members[key] = []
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

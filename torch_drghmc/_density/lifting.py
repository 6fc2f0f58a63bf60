"""Make the tensors that a function brings along into inputs of its program.

A tensor that does not depend on the inputs may come from an argument, a global, a parameter or
NumPy, and after any amount of work. None of that matters here: it is taken where it first meets a
value that does depend on them. It then becomes *data*, an input whose values may change from run to
run, unless the program is shaped by its values. Then it stays a constant, and is in the signature.
"""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from .graph import Graph, core_of
from .program import Node, aten

_FOLDED = (0, 1, -1)  # The simplifiers drop operations with these.
_ELEMENTWISE = {aten.where, aten.masked_fill}  # besides those that torch tags so
_DTYPES = (torch.float32, torch.float64, torch.int32, torch.int64, torch.bool)


class Lifter:
    def __init__(self, graph: Graph) -> None:
        self._graph = graph
        self.data: dict[Node, Tensor] = {}
        self._known: dict[Hashable, Node] = {}
        self._picked: dict[int, Tensor] = {}  # by identity: single values that came from an array

    def note(self, arguments: list[Tensor], result: Any) -> None:
        """Of an operation on the data alone. A value such as ``y[t]``, or a function of it, is not
        taken for a fixed number of the model's merely because it is 0 or 1 this time."""
        if type(result) is Tensor and result.numel() == 1:
            if any(self._is_picked(tensor) for tensor in arguments):
                self._picked[id(result)] = result

    def _is_picked(self, tensor: Tensor) -> bool:
        if tensor.numel() != 1 or tensor.layout != torch.strided:
            return False
        with torch._C.DisableTorchFunction():
            room = tensor.untyped_storage().nbytes()
        return room > tensor.element_size() or id(tensor) in self._picked

    def may_lift(self, tensor: Tensor, op: Any) -> bool:
        """Whether ``op`` takes the tensor as mere numbers, and not as an index or a mask that
        chooses elements."""
        if tensor.layout != torch.strided or tensor.dtype not in _DTYPES or not tensor.numel():
            return False
        packet = getattr(op, "overloadpacket", None)
        if packet is aten.pow and _is_uniform(core_of(tensor)[0]) and not self._is_picked(tensor):
            return False  # A whole power becomes products.
        if tensor.is_floating_point():
            return packet is not aten.linalg_lu_solve
        return packet in _ELEMENTWISE or torch.Tag.pointwise in getattr(op, "tags", ())

    def lifted(self, original: Tensor, alias: Tensor) -> Node | Tensor:
        """``alias`` has the values of ``original``, and is what may be held."""
        if self._is_picked(original):
            return self.whole(alias)
        core, dims = core_of(alias)
        if _is_uniform(core):
            core = core.as_strided((), ())
            if (number := core.item()) in _FOLDED:
                return frozen(core.expand(alias.shape))
            # The same number is one input, so that the work on it is shared.
            key, dims = (core.dtype, repr(number)), []
            if key not in self._known:
                self._known[key] = self.whole(core.clone())
            node = self._known[key]
        elif len(dims) == alias.dim() and dims == sorted(dims):
            return self.whole(alias)
        else:
            node = self.whole(core.clone())
        if dims != sorted(dims):
            order = [dims.index(dim) for dim in sorted(dims)]
            node = self._view(aten.permute.default, node, order, [node.shape[k] for k in order])
        if dims:
            shape = [count if dim in dims else 1 for dim, count in enumerate(alias.shape)]
            node = self._view(aten.reshape.default, node, shape, shape)
        return self._view(aten.expand.default, node, list(alias.shape), list(alias.shape))

    def whole(self, tensor: Tensor) -> Node:
        node = self._graph.input(tensor.shape, tensor.dtype, is_data=True)
        self.data[node] = tensor
        return node

    def _view(self, op: Any, node: Node, argument: list[int], shape: list[int]) -> Node:
        return self._graph.add(op, (node, argument), shape, node.dtype)


def frozen(tensor: Tensor) -> Tensor:
    """A copy, since the program outlives the run. Repeats are not written out."""
    if tensor.layout != torch.strided:
        return tensor
    repeats = tuple(slice(None if stride else 1) for stride in tensor.stride())
    return tensor[repeats].clone().expand(tensor.shape)


def _is_uniform(core: Tensor) -> bool:
    return core.numel() == 1 or bool((core == core.as_strided((), ())).all())

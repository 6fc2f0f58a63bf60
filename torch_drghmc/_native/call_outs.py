"""Leave the engine for an operation that it lacks, and not for the whole model.

The interpreter pauses, torch computes that operation for the lanes that are busy, and the pass goes
on. Values that no slot can hold, such as the complex ones between two FFTs, stay within a call-out.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.foreign import Foreign
from .._density.mapping import TorchRunner, Unsupported
from .._density.program import Node, Program, products
from .builder import Builder, is_native
from .library import LANES
from .steps import KEPT
from .values import Value

# Beyond these the torch route is faster: it copies nothing, and takes more chains at a time.
_MOST_PRODUCTS, _MOST_COPIED = 10**7, 2**18
_FREE_CALL_OUTS, _OPERATIONS_A_CALL_OUT = 8, 40


@dataclass
class Deferred:
    """A node that torch will compute, within each call-out that needs it."""

    node: Node
    sources: dict[Node, Any]  # each as a ``Value``, or deferred too


class CallOut(NamedTuple):
    program: Program  # with all of its inputs varying
    inputs: list[Value]
    outputs: list[Value]

    def serve(self, workspace: np.ndarray, lanes: list[int], data: Sequence[Tensor]) -> None:
        rows = [_slots(workspace, value).T[lanes] for value in self.inputs]
        given = [
            torch.from_numpy(part).to(value.dtype).reshape(len(lanes), *value.shape)
            for part, value in zip(rows, self.inputs, strict=True)
        ]
        found = TorchRunner(self.program.given(data)).over(given)
        for value, part in zip(self.outputs, found, strict=True):
            part = -part.int() if part.dtype == torch.bool else part
            _slots(workspace, value)[:, lanes] = part.reshape(len(lanes), -1).numpy(force=True).T


def _slots(workspace: np.ndarray, value: Value) -> np.ndarray:
    """(elements, lanes)."""
    assert value.buffer is not None
    kind = f"{'f' if value.dtype.is_floating_point else 'i'}{value.buffer.item_size}"
    return np.ndarray((value.size, LANES), kind, workspace, value.buffer.address)


class CallOuts:
    """Those of one program, as it is lowered."""

    def __init__(self, builder: Builder, program: Program) -> None:
        self._builder, self._program = builder, program
        self.made: list[CallOut] = []
        self._products = self._copied = self._batched = 0

    def __call__(self, node: Node, args: Any, kwargs: dict[str, Any], cause: Unsupported) -> Any:
        """What stands for a node that could not be lowered."""
        deferred = Deferred(
            node, dict(_paired((node.args, [*node.kwargs.values()]), (args, [*kwargs.values()])))
        )
        if not all(isinstance(part, (Value, Deferred)) for part in deferred.sources.values()):
            raise cause
        results = [node]
        if node.dtype is None:
            results = [
                n for n in self._program.nodes if n.op is operator.getitem and n.args[0] is node
            ]
        if not all(is_native(result.dtype) for result in results):
            return deferred
        outputs = self._emitted(deferred, results, cause)
        if node.dtype is None:
            return {result.args[1]: value for result, value in zip(results, outputs, strict=True)}
        return outputs[0]

    def _emitted(self, deferred: Deferred, results: list[Node], cause: Unsupported) -> list[Value]:
        builder, whole, inside, given = self._builder, self._program, {*results}, {}
        pending = [deferred]
        while pending:
            node, sources = pending[-1].node, pending.pop().sources
            inside.add(node)
            for source in filter(lambda source: source not in inside, node.sources):
                if source.is_data:  # Torch reads the data where they are.
                    pending.append(Deferred(source, {}))
                elif isinstance(sources[source], Deferred):
                    pending.append(sources[source])
                else:
                    given[source] = sources[source]
        nodes = [node for node in whole.nodes if node in inside]
        self._products += sum(products(node) for node in nodes if not isinstance(node.op, Foreign))
        self._copied += sum(node.size for node in (*given, *results))
        self._batched += not isinstance(deferred.node.op, Foreign)
        most = _FREE_CALL_OUTS + len(whole.nodes) // _OPERATIONS_A_CALL_OUT
        is_dear = self._products > _MOST_PRODUCTS or self._copied > _MOST_COPIED
        if is_dear or self._batched > most or not given:
            raise cause
        inputs, outputs = (
            [builder.empty(node.shape, node.dtype, KEPT) for node in part]
            for part in (given, results)
        )
        for target, value in zip(inputs, given.values(), strict=True):
            builder.emit("copy", target, value)
        builder.leave("foreign", inputs, outputs, len(self.made))
        self.made.append(
            CallOut(Program([*given], nodes, results, (), whole.data), inputs, outputs)
        )
        return outputs


def _paired(nodes: Any, values: Any) -> Iterator[tuple[Node, Any]]:
    if isinstance(nodes, Node):
        yield nodes, values
    elif isinstance(nodes, (list, tuple)):
        for pair in zip(nodes, values, strict=True):
            yield from _paired(*pair)

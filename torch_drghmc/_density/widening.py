"""A float32 program or function in float64, and one with rounding errors on purpose."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .program import STEPWISE, Node, Program, aten, replaced
from .reads import DispatchMode

_WIDER = {torch.float32: torch.float64, torch.complex64: torch.complex128}
_ULPS = (3, 1, 6, 2, 7, 4, 5)  # in turn, so that the errors of nearby operations do not cancel
# Terms are lost in these. A selection, such as a maximum, must still equal what it selected.
_INEXACT = {
    "add", "sub", "rsub", "sum", "cumsum", "exp", "pow", "sqrt", "lgamma", "erf", "erfc", "sigmoid",
    "tanh", "cos", "cosh",
}  # fmt: skip


def widened(program: Program) -> Program:
    return _widened(program, lambda tensor: tensor)[0]


def perturbed(program: Program) -> Program:
    """In float64, with each result that varies with the first input shrunk by a few ulps.

    How far that moves an output bounds its rounding error, as in Parker's Monte Carlo arithmetic
    (1997). That holds too where a term is lost whole, and the false function is smooth.
    """
    wide, nodes, ulps = widened(program), [], itertools.cycle(_ULPS)
    varying = {wide.inputs[0]}
    shrunk: dict[Node, Node] = {}
    for node in wide.nodes:
        args, kwargs = node.arguments(lambda source: shrunk.get(source, source))
        nodes.append(Node(node.op, args, kwargs, node.shape, node.dtype))
        is_real = node.dtype in (None, torch.float64) and node.name not in STEPWISE
        if is_real and not varying.isdisjoint(node.sources):
            varying.add(node)
            if node.dtype and node.name in _INEXACT:
                factor = 1 - next(ulps) * torch.finfo(node.dtype).eps
                nodes.append(Node(aten.mul.Scalar, (nodes[-1], factor), {}, node.shape, node.dtype))
        shrunk[node] = nodes[-1]
    outputs = replaced(Node, lambda node: shrunk.get(node, node), wide.outputs)
    return wide.rebuilt(nodes, outputs, wide.guards)


def on_the_host(program: Program) -> tuple[Program, dict[Node, Node]]:
    """In float64, whatever its device has. Also the original of each new node."""
    wide, new = _widened(program, Tensor.cpu)
    return wide, {node: original for original, node in new.items()}


def _widened(
    program: Program, move: Callable[[Tensor], Tensor]
) -> tuple[Program, dict[Node, Node]]:
    def wide(item: Any) -> Any:
        return _WIDER.get(item, item) if isinstance(item, torch.dtype) else item

    def constant(tensor: Tensor) -> Tensor:
        return doubles.setdefault(id(tensor), move(tensor).to(wide(tensor.dtype)))

    nodes: list[Node] = []
    doubles: dict[int, Tensor] = {}
    new = {
        node: Node.input(node.shape, wide(node.dtype), node.is_data)
        for node in (*program.inputs, *program.data)
    }
    for node in program.nodes:
        args, kwargs = node.arguments(new.__getitem__)
        args = [wide(arg) for arg in replaced(Tensor, constant, args)]
        kwargs = {name: wide(replaced(Tensor, constant, arg)) for name, arg in kwargs.items()}
        new[node] = Node(node.op, args, kwargs, node.shape, wide(node.dtype))
        nodes.append(new[node])
    outputs = replaced(Node, new.__getitem__, replaced(Tensor, constant, program.outputs))
    inputs, data = ([new[node] for node in part] for part in (program.inputs, program.data))
    values = in_float64([*map(move, program.values)])
    return Program(inputs, nodes, outputs, program.guards, data, values), new


def in_float64(values: Sequence[Tensor]) -> list[Tensor]:
    return [value.to(_WIDER[value.dtype]) if value.dtype in _WIDER else value for value in values]


class Promoting(DispatchMode):
    """Does in float64 what a function does in float32, with no recording. A tensor that was made
    earlier keeps its type where it is viewed or written to."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        def promoted(item: Any) -> Any:
            if item is torch.float32:
                return torch.float64
            return replaced(Tensor, lambda tensor: in_float64([tensor])[0], item)

        kwargs = kwargs or {}
        if op.is_view or op._schema.is_mutable:
            written = kwargs.get("out", args[0])
            if op.is_view or getattr(written, "dtype", None) is not torch.float64:
                return op(*args, **kwargs)
        result = op(*map(promoted, args), **{name: promoted(arg) for name, arg in kwargs.items()})
        return promoted(result) if isinstance(result, Tensor) else result

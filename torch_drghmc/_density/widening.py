"""A float32 program in float64."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .program import Node, Program, replaced


def widened(program: Program) -> Program:
    return _widened(program, lambda tensor: tensor)[0]


def on_the_host(program: Program) -> tuple[Program, dict[Node, Node]]:
    """In float64, whatever its device has. Also the original of each new node."""
    wide, new = _widened(program, Tensor.cpu)
    return wide, {node: original for original, node in new.items()}


def _widened(
    program: Program, move: Callable[[Tensor], Tensor]
) -> tuple[Program, dict[Node, Node]]:
    def wide(item: Any) -> Any:
        return torch.float64 if item is torch.float32 else item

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
    return [value.double() if value.dtype is torch.float32 else value for value in values]

"""The steps of a loop repeat. One operation of each kind is lowered, and the others are copies."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import torch

from ..._base.heartbeat import OPERATIONS_A_BEAT, beat
from ..._density.program import Node, Program
from ..builder import Builder
from ..steps import DATA, TEMPORARY, Buffer, Operand, Step
from ..values import Value

_NUMBERS = {int, float, bool}
_FEWEST_REPEATS = 8  # Copies are not searched for common work, which outside a loop can matter.
_PRODUCTS = {"mv", "mm", "dot", "sum"}


class _Pattern(NamedTuple):
    step: Step
    # For each source, the argument that it lies in and its offset from that. None is a number.
    sources: list[tuple[int | None, int]]
    result: Value


class Repeats:
    """Stands in for ``lower(node, args, kwargs)``. It copies the operations that take one step."""

    def __init__(self, builder: Builder, program: Program, lower: Callable[..., Any]) -> None:
        self._builder, self._exact, self._lower = builder, program.exact, lower
        self._done, self._total = 0, len(program.nodes)
        self._kinds: dict[Hashable, int | _Pattern] = {}  # how often each was met, or its pattern

    def __call__(self, node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
        self._done += 1
        if not self._done % OPERATIONS_A_BEAT:
            beat(f"lowered {self._done:,} of {self._total:,} operations")
        parts: list[Any] = [id(node.op), node.dtype, node in self._exact]
        for arg in args:
            if type(arg) is Value and (buffer := arg.buffer) and buffer.data is None:
                parts += arg.dtype, arg.shape, arg.strides, buffer.role is DATA, buffer.mutable
            elif type(arg) in _NUMBERS and arg:  # Zero has two signs.
                parts.append(arg)
            else:
                return self._lower(node, args, kwargs)
        if kwargs:
            return self._lower(node, args, kwargs)
        known = self._kinds.get(kind := tuple(parts), 0)
        if isinstance(known, _Pattern):
            return self._copied(known, args)
        steps = len(self._builder.steps)
        result = self._lower(node, args, kwargs)
        self._kinds[kind] = known + 1
        if known >= _FEWEST_REPEATS and len(self._builder.steps) == steps + 1:
            self._kinds[kind] = _pattern(node, self._builder.steps[-1], args, result) or 0
        return result

    def _copied(self, pattern: _Pattern, args: list[Any]) -> Value:
        (step, sources, result), builder = pattern, self._builder
        target = step.operands[0]
        buffer = Buffer(len(builder.buffers), target.buffer.dtype, target.buffer.size, TEMPORARY)
        builder.buffers.append(buffer)
        operands = step.operands.copy()
        operands[0] = Operand(buffer, target.offset, target.strides)
        for place, (source, shift) in enumerate(sources, 1):
            if source is not None:
                value = args[source]
                operands[place] = Operand(value.buffer, value.offset + shift, operands[place][2])
        builder.steps.append(Step(step.operation, step.suffix, step.counts, operands))
        return Value(builder, result.dtype, result.shape, buffer, result.offset, result.strides)


def _pattern(node: Node, step: Step, args: list[Any], result: Any) -> _Pattern | None:
    """None unless it is plain which argument each of the step's sources came from."""
    is_arithmetic = torch.Tag.pointwise in getattr(node.op, "tags", ()) or node.name in _PRODUCTS
    if not is_arithmetic or type(result) is not Value or result.buffer is not step.target:
        return None
    places = {arg.buffer: place for place, arg in enumerate(args) if type(arg) is Value}
    if len(places) < sum(type(arg) is Value for arg in args) or step.target.mutable or step.extent:
        return None
    sources: list[tuple[int | None, int]] = []
    for buffer, offset, _ in step.operands[1:]:
        if buffer in places:
            sources.append((places[buffer], offset - args[places[buffer]].offset))
        elif buffer.data is not None:
            sources.append((None, 0))
        else:
            return None
    return _Pattern(step, sources, result)

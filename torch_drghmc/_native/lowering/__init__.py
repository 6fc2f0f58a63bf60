"""Each aten operation in terms of the interpreter's instructions."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

from ..._density.mapping import Unsupported
from ..._density.program import Node, Program, instances
from ..builder import Builder, is_native
from ..call_outs import CallOut, CallOuts, Deferred
from ..values import Value
from . import (
    indexing,  # noqa: F401
    matrices,  # noqa: F401
    pointwise,  # noqa: F401
    reductions,  # noqa: F401
    sparse,  # noqa: F401
)
from .registry import RULES, Context, Rule
from .repeats import Repeats


def lower(
    program: Program, builder: Builder, inputs: Sequence[Value], extra: dict[Any, Rule]
) -> tuple[list[Value], list[CallOut]]:
    """``extra`` has the rules for opaque operations."""
    call_outs = CallOuts(builder, program)
    causes: list[Unsupported] = []

    def apply(node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
        try:
            if causes and any(instances(Deferred, (*args, *kwargs.values()))):
                raise causes[0]
            return by_its_rule(node, args, kwargs)
        except Unsupported as cause:
            causes.append(cause)
            return call_outs(node, args, kwargs, causes[0])

    def by_its_rule(node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if node.op is operator.getitem:
            return args[0][args[1]]
        rule = extra.get(node.op) or RULES.get(node.name)
        if rule is None:
            raise Unsupported(f"it has no instructions for {node.op}")
        if node.dtype is not None and not is_native(node.dtype):
            raise Unsupported(f"it computes in {node.dtype}")
        if node.dtype is not None and not node.size:
            return builder.empty(node.shape, node.dtype)
        result = rule(Context(builder, node, program), *args, **kwargs)
        if node.dtype is None:
            return result
        result = builder.value(result, node.dtype)
        # Reductions keep their dimensions, and rules may leave repeats out.
        if result.shape == node.shape:
            return result
        return result.reshape(node.shape) if result.size == node.size else result.expand(node.shape)

    def datum(place: int, node: Node) -> Value | Deferred:
        if is_native(node.dtype):
            return builder.data(place, node.shape, node.dtype)
        causes.append(Unsupported(f"it has data of {node.dtype}"))
        return Deferred(node, {})

    data = [datum(place, node) for place, node in enumerate(program.data)]
    outputs = program.given(data).run(*inputs, apply=Repeats(builder, program, apply))
    return [builder.value(output) for output in outputs], call_outs.made

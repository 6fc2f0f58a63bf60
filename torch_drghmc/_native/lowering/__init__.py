"""Each aten operation in terms of the interpreter's instructions."""

from __future__ import annotations

import operator
from collections.abc import Sequence
from typing import Any

from ..._density.mapping import Unsupported
from ..._density.program import Node, Program
from ..builder import Builder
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
) -> list[Value]:
    """``extra`` has the rules for opaque operations."""

    def apply(node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if node.op is operator.getitem:
            return args[0][args[1]]
        rule = extra.get(node.op) or RULES.get(node.name)
        if rule is None:
            raise Unsupported(f"it has no instructions for {node.op}")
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

    data = [builder.data(place, node.shape, node.dtype) for place, node in enumerate(program.data)]
    outputs = program.given(data).run(*inputs, apply=Repeats(builder, program, apply))
    return [builder.value(output) for output in outputs]

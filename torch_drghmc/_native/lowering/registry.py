"""The table of rules. A rule takes a context, and then the arguments of its aten operation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch

from ..._density.program import Node, Program
from ..builder import Builder
from ..values import Value

Rule = Callable[..., Any]
RULES: dict[str, Rule] = {}


class Context(NamedTuple):
    builder: Builder
    node: Node
    program: Program

    def value(self, operand: Any) -> Value:
        """In the type of the result, or as it is if there are several results."""
        return self.builder.value(operand, self.node.dtype)

    def positions(self, like: Value, dim: int) -> Value:
        """0, 1, 2, ... along ``dim``."""
        shape = [count if d == dim % like.rank else 1 for d, count in enumerate(like.shape)]
        steps = torch.arange(like.shape[dim], dtype=torch.int32, device="cpu")
        return self.builder.value(steps.reshape(shape))

    def joined(self, parts: Sequence[Value], dim: int) -> Value:
        return parts[0].at(torch.cat([part.addresses for part in parts], dim))


def lowers(names: str) -> Callable[[Rule], Rule]:
    """For all the overloads of these operations."""

    def register(rule: Rule) -> Rule:
        RULES.update(dict.fromkeys(names.split(), rule))
        return rule

    return register

"""Sum a product over each dimension as early as its factors allow.

A model that weighs its data by a few parameters forms the product at the size of the data, once for
each factor, and its gradient does so again. Here a factor that is the same all along a summed
dimension waits until that sum is taken, and small factors meet each other before a large one.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .program import Node, Program, aten
from .recording import replay

_WORTH_A_PASS, _FEWEST_ELEMENTS = 0.2, 1024  # to be saved: a share of the program's, and in all


class _Factor(NamedTuple):
    node: Node | Tensor | float
    divides: bool
    is_cleaned: bool = False  # whether it counts as zero where it is not finite

    def of(self, values: dict[Node, Tensor], dtype: Any, device: torch.device) -> Tensor:
        known = values[self.node] if isinstance(self.node, Node) else self.node
        value = torch.as_tensor(known, dtype=dtype, device=device)
        value = value.reciprocal() if self.divides else value
        return value.nan_to_num(0, 0, 0) if self.is_cleaned else value


def contracted(program: Program, inputs: Sequence[Tensor]) -> Program | None:
    """None if there is too little to gain."""
    plans, spared = {}, set()
    for node in program.nodes:
        if node.op is aten.sum.dim_IntList and not node.is_data:
            inner: set[Node] = set()
            if len(factors := _factors(node.args[0], inner)) > 2:
                plans[node] = factors
                spared |= inner
    saved = sum(node.size for node in spared) - sum(node.args[0].size for node in plans)
    if saved < max(_FEWEST_ELEMENTS, _WORTH_A_PASS * program.work.elements):
        return None
    needed = {f.node for factors in plans.values() for f in factors if isinstance(f.node, Node)}

    def run(_: Any, *given: Tensor) -> list[Tensor]:
        values = dict(zip((*program.inputs, *program.data), (*given, *program.values), strict=True))

        def apply(node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
            if node in plans:
                own = [factor.of(values, node.dtype, given[0].device) for factor in plans[node]]
                found = _contraction(own, node.args[0].shape, node.args[1]).reshape(node.shape)
            else:
                found = node.op(*args, **kwargs)
            if node in needed:
                values[node] = found
            return found

        return program.run(*given, apply=apply)

    leaner = replay(program, inputs, run)
    return leaner if leaner.work.elements < program.work.elements else None


def _factors(node: Node, inner: set[Node]) -> list[_Factor]:
    """Adds to ``inner`` the products that are opened: those in which a factor is broadcast."""
    if node.op is aten.nan_to_num.default and [*node.args[1:]] == [0, 0, 0] and not node.is_data:
        # A cleaned product is the product of its cleaned factors.
        if len(found := _factors(node.args[0], inner)) > 1:
            inner.add(node)
            return [factor._replace(is_cleaned=True) for factor in found]
    is_a_product = node.op in (aten.mul.Tensor, aten.div.Tensor) and not (
        node.is_data or node.kwargs
    )
    if not is_a_product or any(getattr(a, "dtype", node.dtype) != node.dtype for a in node.args):
        return [_Factor(node, False)]
    sizes = [math.prod(getattr(arg, "shape", ())) for arg in node.args]
    if inner and all(size == node.size for size in sizes):
        return [_Factor(node, False)]
    inner.add(node)
    found = []
    for arg, size, is_a_divisor in zip(node.args, sizes, (False, node.name == "div"), strict=True):
        is_opened = isinstance(arg, Node) and size >= _FEWEST_ELEMENTS and not is_a_divisor
        found += _factors(arg, inner) if is_opened else [_Factor(arg, is_a_divisor)]
    return found


def _contraction(factors: list[Tensor], shape: Sequence[int], dims: Sequence[int] | None) -> Tensor:
    """The sum of their product over ``dims``, which are kept."""
    rank = len(shape)
    factors = [factor.reshape((1,) * (rank - factor.dim()) + factor.shape) for factor in factors]
    left = sorted({dim % rank for dim in dims or range(rank) if shape[dim] > 1})
    while left:
        spans = {dim: [k for k, own in enumerate(factors) if own.shape[dim] > 1] for dim in left}
        fewest = min(spans.values(), key=len)
        summed = _product([factors[k] for k in fewest]).sum(
            [d for d in left if spans[d] == fewest], True
        )
        factors = [summed, *(own for k, own in enumerate(factors) if k not in fewest)]
        left = [dim for dim in left if spans[dim] != fewest]
    return _product(factors)


def _product(factors: list[Tensor]) -> Tensor:
    return functools.reduce(Tensor.mul, sorted(factors, key=Tensor.numel))

"""Make a recorded one-chain program pure and lean before it is batched."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, fx
from torch.utils._pytree import tree_leaves

from .factoring import Factoring
from .recording import Program, aten, only_needs_shape, record
from .rewrites import EARLY_REWRITES, REWRITES

_COPIES = {aten.detach.default, aten.alias.default, aten.clone.default, aten._to_copy.default}
_RESHAPES = {
    aten.view.default,
    aten._unsafe_view.default,
    aten.expand.default,
    aten.slice.Tensor,
    aten.reshape.default,
}
_SCALINGS = {aten.mul.Tensor, aten.mul.Scalar, aten.div.Tensor, aten.div.Scalar}
_SHIFTS = {aten.add.Tensor, aten.add.Scalar, aten.sub.Tensor, aten.sub.Scalar}


def simplify(program: Program, argument: Tensor) -> Program:
    """Remove mutation, apply the rewrites, and do the work on the data alone once."""
    if any(_mutates(node) for node in program.graph.nodes):
        program = _functionalized(program, argument)
    program = prune(program, argument)
    if any(node.target in REWRITES for node in program.graph.nodes):
        rewriter, constants = _Rewriter(program, REWRITES), program.constants
        program = prune(record(lambda value: rewriter.run(value, *constants), argument), argument)
    return program


def factored(program: Program, argument: Tensor) -> Program:
    """A simplified program, with scalars kept out of the work on large tensors."""
    factoring = Factoring(program.module(), argument, program.constants)
    return prune(record(factoring, argument), argument)


def _mutates(node: fx.Node) -> bool:
    return isinstance(node.target, torch._ops.OpOverload) and node.target._schema.is_mutable


def _functionalized(program: Program, argument: Tensor) -> Program:
    # Functionalization would break some operations up before their rewrites could see them.
    rewriter = _Rewriter(program, EARLY_REWRITES)

    def pure(value: Tensor, *constants: Tensor) -> Sequence[Tensor]:
        # Clones keep writes away from the user's tensors; pruning removes them again.
        return rewriter.run(value.clone(), *(constant.clone() for constant in constants))

    functional = torch.func.functionalize(pure)
    return record(lambda value: functional(value, *program.constants), argument)


class _Rewriter(fx.Interpreter):
    def __init__(self, program: Program, rewrites: dict[Any, Callable[..., Any]]) -> None:
        super().__init__(program.module())
        self._rewrites = rewrites

    def call_function(self, target: Any, args: Any, kwargs: Any) -> Any:
        rewrite = self._rewrites.get(target)
        result = rewrite(*args, **kwargs) if rewrite else NotImplemented
        return target(*args, **kwargs) if result is NotImplemented else result


def prune(program: Program, argument: Tensor) -> Program:
    """Fold constants, and drop repeated, idle and dead operations of a pure program.

    Each node that is left has its number of elements in ``meta["size"]``.
    """
    graph = fx.Graph()
    first, *placeholders = (node for node in program.graph.nodes if node.op == "placeholder")
    values: dict[fx.Node, Any] = dict(zip(placeholders, program.constants, strict=True))
    values[first] = argument
    varying = {first: graph.placeholder("argument")}
    constants: dict[fx.Node, fx.Node] = {}
    seen: dict[str, fx.Node] = {}
    varying[first].meta["size"] = argument.numel()

    def translate(node: fx.Node) -> fx.Node:
        if node not in varying and node not in constants:
            with graph.inserting_after(next(reversed(constants.values()), varying[first])):
                constants[node] = graph.placeholder(f"constant_{len(constants)}")
        return varying[node] if node in varying else constants[node]

    for node in program.graph.nodes:
        if node.op == "output":
            graph.output(fx.map_arg(node.args[0], translate))
        if node.op != "call_function":
            continue
        target: Callable[..., Any] = node.target
        if target in (aten.view.default, aten._unsafe_view.default):
            target = aten.reshape.default  # Dropped copies can change what is viewable.
        args, kwargs = fx.map_arg((node.args, node.kwargs), values.__getitem__)
        value = values[node] = target(*args, **kwargs)
        if only_needs_shape(target) or not any(arg in varying for arg in node.all_input_nodes):
            continue
        if _is_idle(node, args, value) and node.args[0] in varying:
            varying[node] = varying[node.args[0]]
            continue
        new_args: Any
        new_args, new_kwargs = fx.map_arg((node.args, node.kwargs), translate)
        if target is aten.log.default and new_args[0].target is aten.exp.default:
            varying[node] = new_args[0].args[0]  # The log of a positive latent.
            continue
        if target is aten.all.default and new_args[0].target is aten.expand.default:
            new_args = new_args[0].args[:1] if args[0].numel() else new_args
        key = repr((target, new_args, new_kwargs))
        if key not in seen:
            seen[key] = graph.call_function(target, new_args, new_kwargs)
            seen[key].meta.update(_describe(target, args, value))
        varying[node] = seen[key]

    for node in reversed(graph.nodes):
        if node.op != "output" and not node.users and node is not varying[first]:
            graph.erase_node(node)
    return Program(graph, [values[old] for old, new in constants.items() if new.users])


def _is_idle(node: fx.Node, args: Any, value: Any) -> bool:
    """Whether the operation returns its first argument's values unchanged."""
    if not (isinstance(value, Tensor) and args and isinstance(args[0], Tensor)):
        return False
    if (value.shape, value.dtype, value.device) != (args[0].shape, args[0].dtype, args[0].device):
        return False
    if node.target in _COPIES or node.target in _RESHAPES:
        return True
    if node.target is aten.sum.default or node.target is aten.pow.Tensor_Scalar:
        return len(args) == 1 or args[1] == 1
    if len(args) == 2 and isinstance(args[1], (int, float)):
        return args[1] == 1 if node.target in _SCALINGS else node.target in _SHIFTS and args[1] == 0
    return False


def _describe(target: Any, args: Any, value: Any) -> dict[str, Any]:
    tensors = [leaf for leaf in tree_leaves(value) if isinstance(leaf, Tensor)]
    free = target is operator.getitem or getattr(target, "is_view", False)
    name = getattr(target, "__name__", "")
    size = sum(tensor.numel() for tensor in tensors)
    products = 0
    if name.split(".")[0] in ("mm", "mv", "bmm", "addmm", "addmv"):
        products = size * args[-2].shape[-1]
    elif "linalg" in name or "cholesky" in name:
        products = 16 * size * args[0].shape[-1]
    # These raise on a NaN, or lead to an index out of range; compiled code cannot recover.
    fragile = any(part in name for part in ("eig", "svd", "lstsq", "pinv")) or (
        target is aten._to_copy.default
        and args[0].is_floating_point()
        and value.dtype in (torch.int32, torch.int64)
    )
    return {"size": 0 if free else size, "products": products, "fragile": fragile}

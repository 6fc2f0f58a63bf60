"""A recorded function: a list of pure aten operations with static shapes."""

from __future__ import annotations

import copy
import functools
import math
import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

aten = torch.ops.aten

_SEQUENCES = {list, tuple}
_PRODUCTS = {"mm", "mv", "bmm", "addmm", "addmv", "baddbmm"}
_PRODUCTS_AN_EXPONENTIAL = 40  # of matrices
_PRODUCTS_A_ROW = 3  # of a tape, which takes as long as these in a matrix routine
_PRODUCTS_A_FOREIGN_CALL = 10**6  # for the time that Python takes
MOST_GUARDS = 2**16
STEPWISE = {"floor", "ceil", "trunc", "round", "frac", "fmod", "remainder", "floor_divide", "sign"}
# These raise on a NaN, and read their status on the host.
_RAISING = ("eig", "svd", "lstsq", "pinv")
_LARGEST_CUBLAS_SOLVE = 512  # Torch gives a batch of larger triangular systems to MAGMA.
_UNCAPTURABLE = {
    "_linalg_solve_ex", "_linalg_det", "_linalg_slogdet", "linalg_inv_ex", "linalg_lu_factor_ex",
    "linalg_lu_solve", "linalg_lu", "cholesky_solve", "cholesky_inverse", "linalg_matrix_exp",
    "foreign",
}  # fmt: skip


class Node:
    """One operation, or an input if ``op`` is None. Tensors among its arguments are constants.

    An operation with several results has no dtype, and each result is a ``getitem`` node. A node
    ``is_data`` if it depends on nothing but the program's data.
    """

    __slots__ = (
        "op", "args", "kwargs", "shape", "size", "dtype", "sources", "is_data", "number",
        "_is_flat",
    )  # fmt: skip

    def __init__(
        self, op: Any, args: Any, kwargs: dict[str, Any], shape: Sequence[int], dtype: Any
    ) -> None:
        self.op, self.args, self.kwargs = op, args, kwargs
        self.shape, self.size, self.dtype = tuple(shape), math.prod(shape), dtype
        self.number = -1  # its place in the graph that made it
        sources, is_flat = [], not kwargs
        for arg in args:
            if type(arg) is Node:
                sources.append(arg)
            elif isinstance(arg, (list, tuple)):
                is_flat = False
        if not is_flat:
            sources = list(instances(Node, (*args, *kwargs.values())))
        self.sources: list[Node] = sources
        self._is_flat, self.is_data = is_flat, False
        for source in sources:
            if not source.is_data:
                break
        else:
            self.is_data = bool(sources)

    @staticmethod
    def input(shape: Sequence[int], dtype: torch.dtype, is_data: bool = False) -> Node:
        node = Node(None, (), {}, shape, dtype)
        node.is_data = is_data
        return node

    @property
    def name(self) -> str:
        """Of the operation, without its overload."""
        return self.op.__name__.partition(".")[0]

    def arguments(self, values: Callable[[Node], Any]) -> tuple[list[Any], dict[str, Any]]:
        """With ``values(source)`` in place of each source."""
        if self._is_flat:
            return [values(arg) if type(arg) is Node else arg for arg in self.args], self.kwargs
        args = replaced(Node, values, self.args)
        return args, {name: replaced(Node, values, arg) for name, arg in self.kwargs.items()}


def instances(kind: type, items: Any) -> Iterator[Any]:
    """Those among nested lists and tuples."""
    for item in items:
        if isinstance(item, kind):
            yield item
        elif isinstance(item, (list, tuple)):
            yield from instances(kind, item)


def replaced(kind: type, change: Callable[[Any], Any], item: Any) -> Any:
    if type(item) not in _SEQUENCES:
        return change(item) if isinstance(item, kind) else item
    parts = []
    for part in item:
        if type(part) in _SEQUENCES:
            part = replaced(kind, change, part)
        elif isinstance(part, kind):
            part = change(part)
        parts.append(part)
    return parts


@functools.lru_cache(1024)
def broadcast(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Torch's own imports sympy."""
    return tuple(np.broadcast_shapes(*shapes))


class Work(NamedTuple):
    """What one evaluation for one chain takes, by count."""

    operations: int
    elements: int
    products: int  # multiplications inside matrix routines
    widest: int  # elements of the largest intermediate


class Program:
    """The first input is one chain's; the others, unless a caller says otherwise, are shared.

    The ``data`` are further inputs, which stay the same throughout a run. The program carries their
    ``values``, and ``given`` is the same program with other values.

    ``guards`` names the lines at which Python read a value that depends on the inputs. If there are
    any, the last output is 0 where all would read the same again, and otherwise the first that
    would not, counted from 1. If that one reads an integer, a multiple of ``MOST_GUARDS`` is added,
    which tells its values apart.
    """

    def __init__(
        self,
        inputs: Sequence[Node],
        nodes: Sequence[Node],
        outputs: Sequence[Node | Tensor],
        guards: Sequence[str] = (),
        data: Sequence[Node] = (),
        values: Sequence[Tensor] = (),
    ) -> None:
        self.data, self.values = list(data), list(values)
        self.inputs, self.outputs, self.guards = list(inputs), list(outputs), list(guards)
        needed = set(instances(Node, outputs))
        self._last_reads: dict[Node, list[Node]] = {}
        for node in reversed(nodes):
            if node in needed:
                last = self._last_reads[node] = []
                for source in node.sources:
                    if source not in needed:
                        needed.add(source)
                        last.append(source)
        self.nodes = list(reversed(self._last_reads))

    def part(self, outputs: Sequence[int]) -> Program:
        return self.rebuilt(self.nodes, [self.outputs[k] for k in outputs], self.guards)

    def rebuilt(
        self, nodes: Sequence[Node], outputs: Sequence[Node | Tensor], guards: Sequence[str] = ()
    ) -> Program:
        """Another function of the same inputs and data."""
        return Program(self.inputs, nodes, outputs, guards, self.data, self.values)

    def given(self, values: Sequence[Any]) -> Program:
        other = copy.copy(self)
        other.values = list(values)
        return other

    def run(self, *inputs: Any, apply: Callable[..., Any] | None = None) -> list[Any]:
        """``apply(node, args, kwargs)`` may stand in for the operations."""
        values = dict(zip((*self.inputs, *self.data), (*inputs, *self.values), strict=True))
        value_of = values.__getitem__
        for node in self.nodes:
            args, kwargs = node.arguments(value_of)
            values[node] = apply(node, args, kwargs) if apply else node.op(*args, **kwargs)
            for source in self._last_reads[node]:
                del values[source]
        return replaced(Node, values.__getitem__, self.outputs)

    @functools.cached_property
    def work(self) -> Work:
        sizes = [computed_size(node) for node in self.nodes if not node.is_data]
        widest = max([1, *sizes, *(node.size for node in self.inputs)])
        return Work(len(sizes), sum(sizes), sum(map(products, self.nodes)), widest)

    @functools.cached_property
    def has_tapes(self) -> bool:
        return any(node.name == "tape" for node in self.nodes)

    @functools.cached_property
    def has_foreign_calls(self) -> bool:
        return any(node.name == "foreign" for node in self.nodes)

    @functools.cached_property
    def exact(self) -> set[Node]:
        """The nodes whose last bit may decide a rounding or a comparison. In those a division
        must not become a product: 41 × (1 / 41) is below 1."""
        found: set[Node] = set()
        for node in reversed(self.nodes):
            is_whole = node.dtype is not None and not node.dtype.is_floating_point
            if node in found or is_whole or node.name in STEPWISE:
                found.update(node.sources)
        return found

    @functools.cached_property
    def capturable(self) -> bool:
        """Whether a CUDA graph can hold it. Some solvers go through the host, or through MAGMA."""
        return not self.fragile and not any(map(_syncs, self.nodes))

    @functools.cached_property
    def fragile(self) -> bool:
        """Whether one chain's NaN can make torch raise, as in an index that was rounded from it."""
        return any(
            any(part in node.name for part in _RAISING)
            or (
                node.op is aten._to_copy.default
                and node.args[0].dtype.is_floating_point
                and node.dtype in (torch.int32, torch.int64)
            )
            for node in self.nodes
        )


def _syncs(node: Node) -> bool:
    if node.name in ("linalg_solve_triangular", "triangular_solve"):
        return node.args[node.name == "triangular_solve"].shape[-1] > _LARGEST_CUBLAS_SOLVE
    if node.name in ("masked_fill", "index_fill"):  # A value that is a tensor is read on the host.
        return isinstance(node.args[-1], (Node, Tensor))
    return node.name in _UNCAPTURABLE


def computed_size(node: Node) -> int:
    is_view = node.op is operator.getitem or getattr(node.op, "is_view", False)
    return 0 if is_view or node.is_data else node.size


def products(node: Node) -> int:
    if node.is_data or not (node.shape or node.name == "foreign"):
        return 0
    if node.name == "tape":
        return _PRODUCTS_A_ROW * len(node.op.rows)
    if node.name == "foreign":
        return _PRODUCTS_A_FOREIGN_CALL
    if node.name in _PRODUCTS:
        return node.size * node.args[-2].shape[-1]
    if node.name == "linalg_matrix_exp":
        return _PRODUCTS_AN_EXPONENTIAL * node.size * node.shape[-1]
    if "linalg" in node.name or "cholesky" in node.name:
        return node.size * node.args[0].shape[-1]
    return 0

"""Turn a function of one chain into a checked graph over any number of chains."""

from __future__ import annotations

import operator
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor, fx

from .collapsing import collapsed
from .recording import Program, Untraceable, aten, record, user_line
from .simplify import factored, simplify

RowFunction = Callable[[Tensor], Sequence[Tensor]]

# What a density raises at a point where its numbers fail.
NUMERICAL_ERRORS = (torch.linalg.LinAlgError, ArithmeticError, ValueError)


class Work(NamedTuple):
    """What one evaluation for one chain takes, by count."""

    operations: int
    elements: int
    products: int  # multiplications inside matrix routines
    widest: int  # elements of the largest intermediate


class Batched:
    """A function of (chains, dim), as a graph whose other arguments are ``constants``."""

    def __init__(self, row: Program, example: Tensor) -> None:
        notes = [node.meta for node in row.graph.nodes if "size" in node.meta]
        sizes = [note["size"] for note in notes]
        self.work = Work(
            len(notes), sum(sizes), sum(note.get("products", 0) for note in notes), max(sizes)
        )
        self.fragile = any(note.get("fragile") for note in notes)
        _keep_chains_first(row.graph)
        module = row.module()

        def mapped(rows: Tensor) -> Sequence[Tensor]:
            # vmap warns at every call when it loops over the chains; the result is right.
            torch._C._functorch._set_vmap_fallback_warning_enabled(False)  # type: ignore[attr-defined]
            try:
                return torch.vmap(lambda one: module(one, *row.constants))(rows)
            finally:
                torch._C._functorch._set_vmap_fallback_warning_enabled(True)  # type: ignore[attr-defined]

        programs = [record(mapped, example.repeat(size, 1)) for size in _SIZES]
        self.graph: fx.GraphModule | None = _for_any_size(*programs)
        self.constants = programs[0].constants
        self._mapped = mapped

    def __call__(self, rows: Tensor) -> Sequence[Tensor]:
        if self.graph is not None:
            return self.graph.forward(rows, *self.constants)
        return self._mapped(rows)


def _keep_chains_first(graph: fx.Graph) -> None:
    """vmap lays data @ latent out with the chains last, so the loops over it would transpose."""
    for node in graph.find_nodes(op="call_function", target=aten.mv.default):
        matrix, vector = node.all_input_nodes
        if matrix.op == "placeholder":
            with graph.inserting_before(node):
                row = graph.call_function(aten.unsqueeze.default, (vector, 0))
                transposed = graph.call_function(aten.t.default, (matrix,))
                product = graph.call_function(aten.mm.default, (row, transposed))
            node.target, node.args = aten.squeeze.dim, (product, 0)


_SIZES = (2, 3)
# TorchScript's tracer follows a varying size into a method, but not into an operator.
_AS_METHODS: dict[Any, str] = {
    aten.reshape.default: "reshape",
    aten.expand.default: "expand",
    aten.new_zeros.default: "new_zeros",
}


def _for_any_size(small: Program, large: Program) -> fx.GraphModule | None:
    """Generalize two recordings: an integer that differs is a multiple of the number of chains.

    Many of vmap's rules fix the batch size, so tracing vmap with a symbolic one does not work.
    """
    nodes, others = list(small.graph.nodes), list(large.graph.nodes)
    if [node.target for node in nodes] != [node.target for node in others]:
        return None
    graph = small.graph
    with graph.inserting_before(next(node for node in nodes if node.op != "placeholder")):
        chains = graph.call_method("size", (nodes[0], 0))

    def merge(one: Any, other: Any) -> Any:
        if isinstance(one, (list, tuple)):
            return [merge(a, b) for a, b in zip(one, other, strict=True)]
        if type(one) is not int or one == other:
            return one
        if one * _SIZES[1] != other * _SIZES[0]:
            raise ValueError
        factor = one // _SIZES[0]
        return chains if factor == 1 else graph.call_function(operator.mul, (chains, factor))

    try:
        for node, other in zip(nodes, others, strict=True):
            with graph.inserting_before(node):
                node.args = tuple(merge(node.args, other.args))
            if node.target in (aten.view.default, aten._unsafe_view.default):
                node.target = aten.reshape.default
            if node.target in _AS_METHODS:
                node.op, node.target = "call_method", _AS_METHODS[node.target]
    except ValueError:
        return None
    return small.module()


def batch(function: RowFunction, points: Tensor) -> Batched:
    """Trace at the first of ``points`` (n, dim) and check at all, or raise ``Untraceable``."""
    example = points[0].detach().clone()
    with _as_untraceable():
        with torch.enable_grad():
            program = record(function, example.clone().requires_grad_())
        program = simplify(program, example)
    with suppress(Untraceable), _as_untraceable():
        leaner = factored(program, example)
        with suppress(Untraceable), _as_untraceable():
            if summarized := collapsed(leaner, example):
                return _checked(Batched(summarized, example), function, points)
        return _checked(Batched(leaner, example), function, points)
    with _as_untraceable():
        return _checked(Batched(program, example), function, points)


@contextmanager
def _as_untraceable() -> Iterator[None]:
    try:
        with torch.no_grad():
            yield
    except (Untraceable, MemoryError):
        raise
    except Exception as error:
        line = user_line(traceback.extract_tb(error.__traceback__))
        reason = str(error).partition("\n")[0]
        raise Untraceable(f"{line} could not be traced ({reason})") from error


def _checked(batched: Batched, function: RowFunction, points: Tensor) -> Batched:
    """A trace can freeze a value without saying so."""

    def evaluate(point: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            return [part.detach() for part in function(point.clone().requires_grad_())]

    for point, *got in zip(points, *batched(points), strict=True):
        with suppress(*NUMERICAL_ERRORS):
            expected = evaluate(point)
            if all(map(agree, got, expected)):
                continue
            # Where a function is ill-conditioned, it disagrees with itself just as much.
            nearby = [evaluate(nudged(point, step)) for step in (-1, 1, 2)]
            for ours, theirs, *others in zip(got, expected, *nearby, strict=True):
                noise = (torch.stack(others).double() - theirs.double()).abs().max()
                error = (ours.double() - theirs.double()).abs().max()
                if not (agree(ours, theirs) or error <= 10 * noise or not noise.isfinite()):
                    raise Untraceable("its trace gives other values than it does itself")
    return batched


def nudged(point: Tensor, steps: int) -> Tensor:
    """Moved by about the rounding error, to see how far rounding can move a function."""
    return point + steps * 4 * torch.finfo(point.dtype).eps * (1 + point.abs())


def agree(got: Tensor, expected: Tensor) -> bool:
    """Equality up to rounding, on the scale of the largest entry, wherever that is finite."""
    expected = expected.detach()
    if not expected.is_floating_point() or not expected.numel():
        return torch.equal(got, expected)
    if not expected.isfinite().all():
        return True
    tolerance = 3 * torch.finfo(expected.dtype).eps ** 0.5 * (1 + expected.abs().max())
    return bool(((got - expected).abs() <= tolerance).all())


def row_by_row(function: RowFunction, rows: Tensor) -> list[Tensor]:
    results = [function(row) for row in rows]
    return [torch.stack(parts).detach() for parts in zip(*results, strict=True)]


def map_rows(function: RowFunction, points: Tensor) -> Callable[[Tensor], Sequence[Tensor]]:
    """``function`` over any number of rows, in bounded memory, batched if it can be."""
    try:
        batched = batch(function, points)
    except Untraceable:
        return lambda rows: row_by_row(function, rows)
    chunk = max(1, 2**22 // batched.work.widest)

    def mapped(rows: Tensor) -> Sequence[Tensor]:
        parts = [batched(part) for part in rows.split(chunk)]
        return parts[0] if len(parts) == 1 else [torch.cat(p) for p in zip(*parts, strict=True)]

    return mapped

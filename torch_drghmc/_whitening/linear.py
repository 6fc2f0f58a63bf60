"""Which operations are linear, and their Jacobians in each argument."""

from __future__ import annotations

import operator
from collections.abc import Callable, Container
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._density.program import Node, Program, aten, instances, replaced
from .._density.recording import replay
from .forms import MOST_ENTRIES, QuadraticForm, TooDense

# Each element of the result is an element of an argument, or a fixed number.
MOVES = set(
    "reshape expand t transpose permute squeeze unsqueeze select slice unfold diagonal flip roll "
    "cat stack index index_select gather embedding repeat constant_pad_nd tril triu alias clone "
    "_to_copy where masked_fill index_put split split_with_sizes unbind getitem".split()
)
SUMS = {"add", "sub", "rsub", "neg", "sum", "mean", "cumsum"}
PRODUCTS = {"mul", "div", "mv", "mm", "dot", "bmm", "addmv", "addmm"}
_LARGEST_INVERSE, _LARGEST_PRECISION = 16, 128  # rows

# From a node or a constant, and a power, to the features and numbers of its elements.
Split = Callable[[Any, int], tuple[np.ndarray, np.ndarray]]


def with_inverses(program: Program, point: Tensor) -> Program:
    """With triangular solves as products with an inverse, which are plainly linear. A multivariate
    normal's log density has one. The square of a large solve becomes a form in the precision, which
    has the same sum and far fewer terms."""
    solved: dict[Node, tuple[Tensor, Tensor]] = {}

    def is_a_solve(node: Node, rows: int) -> bool:
        is_one = node.op is aten.linalg_solve_triangular.default and node.kwargs.get("left", True)
        return is_one and node.args[0].shape[-1] <= rows

    def apply(node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
        if node.name == "mul" and node.args[0] is node.args[1] and node.args[0] in solved:
            inverse, right = solved[node.args[0]]
            return right * ((inverse.mT @ inverse) @ right)
        if not is_a_solve(node, _LARGEST_PRECISION):
            return node.op(*args, **kwargs)
        matrix, right = args
        identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
        inverse = node.op(matrix, identity, **kwargs)
        if is_a_solve(node, _LARGEST_INVERSE):
            return inverse @ right
        solved[node] = inverse, right
        return node.op(*args, **kwargs)

    if not any(is_a_solve(node, _LARGEST_PRECISION) for node in program.nodes):
        return program
    return replay(program, [point.clone()], lambda _, row: program.run(row, apply=apply))


def is_a_precision(node: Node) -> bool:
    """Whether it is one that ``with_inverses`` made."""
    while node.name in ("reshape", "expand"):
        node = node.args[0]
    if node.name not in ("mm", "bmm"):
        return False
    node = node.args[1]
    while isinstance(node, Node) and node.name in ("reshape", "expand"):
        node = node.args[0]
    return getattr(node, "op", None) is aten.linalg_solve_triangular.default


def is_real(value: Any) -> bool:
    """Masks and indices count as fixed, whatever they depend on. That can only make the
    approximation worse, which costs time and never exactness."""
    if isinstance(value, Node) and value.dtype is None:
        return any(map(is_real, value.sources))
    return isinstance(value, (Node, Tensor)) and value.dtype.is_floating_point


def is_a_move(node: Node) -> bool:
    if node.op is operator.getitem:
        return is_a_move(node.args[0])
    accumulates = node.name == "index_put" and (node.args[3:] or [False])[0]
    return node.name in MOVES and not accumulates


def factors(node: Node) -> tuple[Any, Any] | None:
    """Of a product or a quotient."""
    is_plain = node.name in PRODUCTS and not node.kwargs
    return (node.args[-2], node.args[-1]) if is_plain else None


def is_linear(node: Node, varying: Container[Node]) -> bool:
    """In the ``varying`` nodes."""
    if (both := factors(node)) is None:
        return node.name in SUMS or is_a_move(node)
    first, second = (isinstance(part, Node) and part in varying for part in both)
    return not (second and (first or node.name == "div"))


def places(shape: Any) -> np.ndarray:
    return np.arange(np.prod(shape, dtype=np.int64)).reshape(tuple(shape))


def moved(node: Node, fixed: Callable[[Node], Any], labels: Callable[[Any], Tensor]) -> Any:
    """The move applied to the ``labels`` of its real arguments, which are whole numbers above 0 in
    float64. ``fixed`` gives the values of its other arguments."""

    def stand_in(value: Any) -> Any:
        if is_real(value):
            return labels(value)
        return fixed(value) if isinstance(value, Node) else value.cpu()

    args = replaced((Node, Tensor), stand_in, node.args)  # type: ignore[arg-type]
    if node.name == "_to_copy":
        return args[0]
    if node.name in ("constant_pad_nd", "masked_fill") and len(args) > 2:
        args[2] = 0 if isinstance(args[2], (int, float)) else args[2]
    return node.op(*args, **node.kwargs)


def jacobians(
    node: Node, varying: Container[Node], fixed: Callable[[Node], Any], split: Split
) -> list[tuple[Any, QuadraticForm]]:
    """For a linear node of one result: its arguments, each with the matrix that takes its elements
    to the node's. A cumulative sum's is left to ``accumulated``."""
    name, rows = node.name, places(node.shape)
    if is_a_move(node):
        return _of_a_move(node, fixed)
    if (both := factors(node)) is not None:
        added = [(node.args[0], _spread(rows, node.args[0]))] if name.startswith("add") else []
        return [*added, _of_a_product(node, *both, varying, split)]
    if name in ("sum", "mean"):
        source = node.args[0]
        dims = (node.args[1:2] or [None])[0] or range(len(source.shape))
        summed = {dim % len(source.shape) for dim in dims if source.shape}
        kept = [1 if dim in summed else count for dim, count in enumerate(source.shape)]
        weight = node.size / source.size if name == "mean" else 1.0
        return [(source, QuadraticForm.of(rows.reshape(kept), places(source.shape), 0, weight))]
    alpha = node.kwargs.get("alpha", (node.args[2:] or [1])[0])
    signs = {"add": (1, alpha), "sub": (1, -alpha), "rsub": (-alpha, 1), "neg": (-1,)}[name]
    return [(arg, _spread(rows, arg, sign)) for arg, sign in zip(node.args, signs, strict=False)]


def _spread(rows: np.ndarray, source: Any, sign: float = 1) -> QuadraticForm:
    return QuadraticForm.of(rows, places(getattr(source, "shape", ())), 0, sign)


def _of_a_move(node: Node, fixed: Callable[[Node], Any]) -> list[tuple[Any, QuadraticForm]]:
    mover = node.args[0] if node.op is operator.getitem else node
    sources = {id(arg): arg for arg in instances((Node, Tensor), mover.args) if is_real(arg)}  # type: ignore[arg-type]
    sizes = [int(np.prod(source.shape)) for source in sources.values()]
    starts = dict(zip(sources, np.cumsum([1, *sizes]).tolist(), strict=False))

    def labels(source: Any) -> Tensor:
        return torch.from_numpy(np.asarray(places(source.shape) + float(starts[id(source)])))

    found = moved(mover, fixed, labels)
    found = (found if mover is node else found[node.args[1]]).numpy().ravel().astype(np.int64)
    order = found.argsort(kind="stable")
    edges = found[order].searchsorted(np.cumsum([1, *sizes]))
    return [
        (source, QuadraticForm.of(own, found[own] - starts[key]))
        for (key, source), own in zip(sources.items(), np.split(order, edges)[1:], strict=False)
        if len(own)
    ]


def _of_a_product(
    node: Node, left: Any, right: Any, varying: Container[Node], split: Split
) -> tuple[Any, QuadraticForm]:
    is_first = node.name == "div" or not (isinstance(right, Node) and right in varying)
    source, other = (left, right) if is_first else (right, left)
    rows, (i, j) = places(node.shape), (places(getattr(p, "shape", ())) for p in (left, right))
    feature, number = split(other, -1 if node.name == "div" else 1)
    if node.name not in ("mul", "div"):
        i, j = np.atleast_2d(i), j[:, None] if j.ndim == 1 else j
        rows = rows.reshape(*i.shape[:-1], 1, j.shape[-1])
        i, j = i[..., None], j[..., None, :, :]
    rows, own, others = np.broadcast_arrays(rows, *((i, j) if is_first else (j, i)))
    if rows.size > 16 * MOST_ENTRIES:
        raise TooDense
    kept = (number != 0)[others]
    return source, QuadraticForm.of(
        rows[kept], own[kept], feature[others[kept]], number[others[kept]]
    )


def lines_of(node: Node) -> np.ndarray:
    """Of a cumulative sum: the places of its elements, with the summed dimension last."""
    every = np.moveaxis(np.atleast_1d(places(node.shape)), node.args[1], -1)
    return every.reshape(-1, every.shape[-1])


def accumulated(form: QuadraticForm, lines: np.ndarray) -> QuadraticForm:
    """The cumulative sums of its rows along the ``lines``. QuadraticTerms that cancel are never
    written out, so a sum of differences is as sparse as its result."""
    length = lines.shape[1]
    line, step = np.divmod(lines.ravel().argsort()[form.row], length)
    order = np.lexsort((step, form.feature, form.column, line))
    form, line, step = form.take(order), line[order], step[order]
    is_first = np.r_[True, np.any(np.diff([line, form.column, form.feature]) != 0, 0)][: len(line)]
    totals, sizes = form.number.cumsum(), np.abs(form.number)
    totals -= (totals - form.number)[is_first][is_first.cumsum() - 1]
    ends = np.where(np.roll(is_first, -1), length, np.roll(step, -1))
    counts = (ends - step) * (np.abs(totals) > 1e-9 * sizes)
    if counts.sum() > MOST_ENTRIES:
        raise TooDense
    which = np.repeat(np.arange(len(counts)), counts)
    steps = step[which] + np.arange(len(which)) - (counts.cumsum() - counts)[which]
    return QuadraticForm(
        lines[line[which], steps], form.column[which], form.feature[which], totals[which]
    )

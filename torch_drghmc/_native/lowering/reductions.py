"""Sums, extremes, scans and sorting."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import torch

from ..._density.mapping import Unsupported
from ..values import Value
from .indexing import scatter
from .pointwise import is_nan
from .registry import RULES, Context, lowers

_LONGEST_SORT = 64  # Ranks take a comparison of every pair.


def _dims(x: Value, dims: Any) -> Sequence[int]:
    """No dimension means all of them."""
    if not x.rank:
        return []
    return [dims] if isinstance(dims, int) else dims or range(x.rank)


def _count(x: Value, dims: Any) -> int:
    return math.prod(x.shape[dim] for dim in _dims(x, dims))


@lowers("sum")
def _sum(c: Context, x: Any, dims: Any = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return c.value(x).sum(_dims(c.value(x), dims))


@lowers("nansum")
def _nansum(c: Context, x: Any, *args: Any, **kwargs: Any) -> Value:
    return _sum(c, is_nan(c.value(x)).choose(0, c.value(x)), *args, **kwargs)


@lowers("mean")
def _mean(c: Context, x: Any, dims: Any = None, keepdim: bool = False, dtype: Any = None) -> Value:
    return _sum(c, x, dims) / _count(x, dims)


@lowers("var")
def _var(c: Context, x: Value, dims: Any = None, correction: Any = None, **_: Any) -> Value:
    offset = x - _mean(c, x, dims)
    freedom = max(0, _count(x, dims) - (1 if correction is None else correction))
    return _sum(c, offset * offset, dims) / freedom


RULES["std"] = lambda *args, **kwargs: _var(*args, **kwargs).map("sqrt")
RULES["trace"] = lambda c, x: c.value(x).view(torch.diagonal).sum([0])


@lowers("all")
def _all(c: Context, x: Value, dims: Any = None, keepdim: bool = False) -> Value:
    if dims in ([], ()):  # Here alone, torch takes that at its word.
        return c.value(x)
    # True is -1, so the largest is false if any is.
    return c.value(x).largest(_dims(x, dims)) if x.size else c.value(True)


RULES["any"] = lambda c, x, *args, **kwargs: ~_all(c, ~c.value(x), *args, **kwargs)


def _extreme(x: Value, dims: Any, least: bool) -> Value:
    if x.dtype == torch.bool:
        return _extreme(x.to(torch.int32), dims, least).to(torch.bool)
    if not least:
        return x.largest(_dims(x, dims))
    return (
        -(-x).largest(_dims(x, dims))
        if x.dtype.is_floating_point
        else ~(~x).largest(_dims(x, dims))
    )


def first_place(c: Context, marked: Value, dim: int) -> Value:
    """Of a true element along ``dim``."""
    count = marked.shape[dim]
    return count - marked.choose(count - c.positions(marked, dim), 0).largest([dim])


def _place_of_extreme(c: Context, x: Value, dim: int, least: bool) -> Value:
    x = x if x.rank else x.reshape([1])
    return first_place(c, x.equals(_extreme(x, dim, least)) | is_nan(x), dim).to(torch.int64)


@lowers("amax amin")
def _amax(c: Context, x: Value, dims: Any = None, keepdim: bool = False) -> Value:
    return _extreme(x, dims, c.node.name == "amin")


@lowers("max min")
def _max(c: Context, x: Value, dim: int | None = None, keepdim: bool = False) -> Any:
    least = c.node.name == "min"
    if dim is None:
        return _extreme(x, None, least)
    parts = _extreme(x, dim, least), _place_of_extreme(c, x, dim, least)
    return [part.reshape(c.node.shape) for part in parts]


@lowers("argmax argmin")
def _argmax(c: Context, x: Value, dim: int | None = None, keepdim: bool = False) -> Value:
    x = x.reshape([x.size]) if dim is None else x
    return _place_of_extreme(c, x, dim or 0, c.node.name == "argmin")


@lowers("logsumexp")
def _logsumexp(c: Context, x: Any, dims: Any, keepdim: bool = False) -> Value:
    x = c.value(x)
    dims = _dims(x, dims)
    if len(dims) == 1 and x.shape[dims[0]] == 2:
        pair = x.moved(dims[0], 0)
        return pair[0].map("logaddexp", pair[1])
    top = x.largest(dims)
    top = (top.map("abs") < math.inf).choose(top, 0)
    return (x - top).map("exp").sum(dims).map("log") + top


@lowers("_softmax _log_softmax")
def _softmax(c: Context, x: Value, dim: int, half_to_float: bool) -> Value:
    offset = x - x.largest(_dims(x, dim))
    total = offset.map("exp").sum(_dims(x, dim))
    return offset.map("exp") / total if c.node.name == "_softmax" else offset - total.map("log")


@lowers("_softmax_backward_data")
def _softmax_backward(c: Context, gradient: Any, y: Value, dim: int, dtype: Any) -> Value:
    return y * (c.value(gradient) - (y * gradient).sum(_dims(y, dim)))


@lowers("_log_softmax_backward_data")
def _log_softmax_backward(c: Context, gradient: Any, y: Value, dim: int, dtype: Any) -> Value:
    return c.value(gradient) - y.map("exp") * c.value(gradient).sum(_dims(y, dim))


@lowers("linalg_vector_norm")
def _norm(c: Context, x: Any, order: Any = 2, dims: Any = None, *_: Any, **__: Any) -> Value:
    x = c.value(x)
    if order in (2, None):
        return _sum(c, x * x, dims).map("sqrt")
    size = x.map("abs")
    if abs(order) == math.inf:
        return _extreme(size, dims, order < 0)
    if order in (0, 1):
        return _sum(c, size if order else size.differs(0), dims)
    return _sum(c, size.map("pow", order), dims).map("pow", 1 / order)


def _scan(operation: str, x: Value, dim: int) -> Value:
    """One instruction, each of whose results is an operand of the next."""
    if not x.rank or x.shape[dim] < 2:
        return x
    result = x.builder.empty(x.shape, x.dtype, mutable=True)
    running, x = result.moved(dim, 0), x.builder.placed(x).moved(dim, 0)
    x.builder.emit("copy", running[0], x[0])
    x.builder.emit(operation, running[1:], running[:-1], x[1:])
    return result


RULES["cumsum"] = lambda c, x, dim, dtype=None: _scan("add", c.value(x), dim)
RULES["cumprod"] = lambda c, x, dim, dtype=None: _scan("mul", c.value(x), dim)


@lowers("prod")
def _prod(c: Context, x: Any, dim: int | None = None, *_: Any, **__: Any) -> Value:
    x = c.value(x)
    x = x.reshape([x.size]) if dim is None or not x.rank else x.moved(dim, 0)
    return _scan("mul", x, 0)[-1] if x.size else c.value(1)


@lowers("logcumsumexp")
def _logcumsumexp(c: Context, x: Value, dim: int) -> Value:
    if not x.rank:
        return x
    x = x.moved(dim, 0)
    totals = [x[:1]]
    for index in range(1, x.shape[0]):
        totals.append(totals[-1].map("logaddexp", x[index : index + 1]))
    return c.joined(totals, 0).moved(0, dim)


@lowers("sort")
def _sort(c: Context, x: Value, dim: int = -1, descending: bool = False, **_: Any) -> list[Value]:
    if not x.rank or x.shape[dim] > _LONGEST_SORT or x.dtype == torch.bool:
        raise Unsupported("torch sorts it faster")
    x = x.moved(dim, -1)
    own, other = x[..., None], x[..., None, :]
    low, high = (own, other) if descending else (other, own)
    before = (low < high) | (is_nan(high) & ~is_nan(low))
    tied = own.equals(other) | (is_nan(own) & is_nan(other))
    before = before | (tied & (c.positions(tied, -1) < c.positions(tied, -2)))
    rank = before.to(torch.int32).sum([-1])[..., 0]
    order = c.positions(x, -1).to(torch.int64).expand(x.shape)
    return [scatter(c, part, -1, rank, part).moved(-1, dim) for part in (x, order)]


@lowers("searchsorted")
def _searchsorted(
    c: Context, edges: Any, x: Any, right: bool = False, side: Any = None, **options: Any
) -> Value:
    if options.get("sorter") is not None or not hasattr(x, "shape"):
        raise Unsupported("it has no instructions for this search")
    dtype = torch.promote_types(edges.dtype, x.dtype)
    edges, x = c.builder.value(edges, dtype), c.builder.value(x, dtype)[..., None]
    edges = edges if edges.rank == 1 else edges[..., None, :]
    return (~(x < edges if right or side == "right" else x <= edges)).to(torch.int32).sum([-1])


RULES["bucketize"] = lambda c, x, edges, **options: _searchsorted(c, edges, x, **options)

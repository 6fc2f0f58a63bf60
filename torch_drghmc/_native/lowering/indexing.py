"""Views, rearrangements and indexing. With constant indices, torch runs them on the addresses."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._density.mapping import Unsupported
from ..._density.program import aten
from ..steps import contiguous
from ..values import Value
from .registry import Context, lowers

# Reads the elements of a tensor that an operation's indices name.
Pick = Callable[[Tensor, Sequence[Any]], Tensor]


@lowers("squeeze unsqueeze reshape")
def _reshaped(c: Context, x: Any, *args: Any) -> Value:
    return c.value(x).reshape(c.node.shape)


@lowers("expand")
def _expanded(c: Context, x: Any, *args: Any, **kwargs: Any) -> Value:
    return c.value(x).expand(c.node.shape)


@lowers("select")
def _selected(c: Context, x: Any, dim: int, index: int) -> Value:
    x = c.value(x)
    return x[(*[slice(None)] * (dim % x.rank), index)]


@lowers("t transpose permute slice diagonal unfold")
def _view(c: Context, x: Any, *args: Any, **kwargs: Any) -> Value:
    x = c.value(x)
    return x if x.size == 1 else x.view(c.node.op, *args, **kwargs)


@lowers("unbind split split_with_sizes unsafe_split")
def _parts(c: Context, x: Value, *args: Any, **kwargs: Any) -> list[Value]:
    if c.node.name == "unbind":
        x = x.moved(args[0] if args else kwargs.get("dim", 0), 0)
        return [x[index] for index in range(x.shape[0])]
    dim = args[1] if len(args) > 1 else kwargs.get("dim", 0)
    blank = torch.empty((), device="cpu").expand(x.shape)
    parts, start = [], 0
    for part in c.node.op(blank, *args, **kwargs):
        parts.append(x.view(Tensor.narrow, dim, start, part.shape[dim]))
        start += part.shape[dim]
    return parts


@lowers("flip")
def _flipped(c: Context, x: Any, dims: Sequence[int]) -> Value:
    x = c.value(x)
    if x.buffer is None or not x.rank:
        return x.at(x.addresses.flip(dims))
    flipped = [dim % x.rank for dim in dims]
    return x[tuple(slice(None, None, -1 if dim in flipped else 1) for dim in range(x.rank))]


@lowers("roll repeat tril triu diag_embed select_backward slice_backward diagonal_backward")
def _rearranged(c: Context, x: Any, *args: Any, **kwargs: Any) -> Value:
    x = c.value(x)
    return x.at(c.node.op(x.addresses, *args, **kwargs))


@lowers("cat stack")
def _joined(c: Context, parts: Sequence[Any], dim: int = 0) -> Value:
    values = [c.value(part) for part in parts]
    return values[0].at(c.node.op([value.addresses for value in values], dim))


@lowers("block_diag")
def _block_diagonal(c: Context, parts: Sequence[Any]) -> Value:
    values = [c.value(part) for part in parts]
    return values[0].at(torch.block_diag(*[value.addresses for value in values]))


@lowers("constant_pad_nd")
def _padded(c: Context, x: Any, widths: Sequence[int], value: float = 0) -> Value:
    x = c.value(x)
    return x.at(c.node.op(x.addresses, widths, int(c.value(value).addresses)))


def _places(
    c: Context, shape: Sequence[int], pick: Pick, indices: Sequence[Any], dims: Sequence[int]
) -> Tensor | Value:
    """The flat places in a tensor of ``shape`` that ``pick`` reads; -1 if out of range."""
    fixed = [
        torch.zeros(index.shape, dtype=torch.int64, device="cpu")
        if isinstance(index, Value)
        else index
        for index in indices
    ]
    every = torch.arange(torch.Size(shape).numel(), device="cpu").reshape(tuple(shape))
    places: Any = pick(every, fixed)
    for k, (index, dim) in enumerate(zip(indices, dims, strict=True)):
        if not isinstance(index, Value):
            continue
        # Picking from a ramp tells which element of the index each result depends on.
        ramp = torch.arange(index.size, device="cpu")
        sizes = [*shape[:dim], index.size, *shape[dim + 1 :]]
        spread = ramp.reshape([-1] + [1] * (len(shape) - dim - 1)).expand(sizes)
        which = pick(spread, [*fixed[:k], ramp.reshape(index.shape), *fixed[k + 1 :]])
        if c.node.name in ("index", "index_put"):
            index = (index < 0).choose(index + shape[dim], index)
        if len(shape) == 1 and index.dtype == torch.int32:
            return index.reshape(which.shape)
        offset = index.to(torch.int32) * contiguous(shape)[dim]
        offset = ((index >= 0) & (index < shape[dim])).choose(offset, -1)
        offset = offset.at(offset.addresses.reshape(-1)[which])
        places = c.builder.value(places, torch.int32)
        places = ((offset < 0) | (places < 0)).choose(-1, offset + places)
    return places


def _by_index(c: Context, x: Value, indices: Sequence[Any]) -> Tensor | Value:
    return _places(c, x.shape, aten.index.Tensor, indices, range(len(indices)))


def _along(c: Context, x: Value, read: Any, dim: int, index: Any) -> Tensor | Value:
    shape = x.shape or (1,)
    return _places(c, shape, lambda t, i: read(t, dim, i[0]), [index], [dim % len(shape)])


def _read(c: Context, x: Value, places: Tensor | Value) -> Value:
    if isinstance(places, Value):
        return c.builder.take(x, places)
    return x.at(x.addresses.reshape(-1)[places])


def write(c: Context, x: Value, places: Tensor | Value, source: Any, accumulate: bool) -> Value:
    source = c.builder.value(source, x.dtype)
    if source.size == torch.Size(places.shape).numel():
        source = source.reshape(places.shape)
    elif source.rank > len(places.shape):
        source = source.reshape(source.shape[source.rank - len(places.shape) :])
    source = source.expand(places.shape)
    if isinstance(places, Tensor):
        flat = places.reshape(-1)
        if not accumulate or len(flat) <= x.size and len(flat.unique()) == len(flat):
            before = torch.zeros_like(x.addresses) if accumulate else x.addresses
            written = before.reshape(-1).index_put((flat,), source.addresses.reshape(-1))
            result = x.at(written.reshape(x.shape))
            return x + result if accumulate else result
    if accumulate and x.dtype == torch.bool:
        raise Unsupported("it accumulates booleans")
    result = c.builder.copy(x, mutable=True)
    c.builder.put(result, places, source, accumulate)
    return result


@lowers("index")
def _index(c: Context, x: Any, indices: Sequence[Any]) -> Value:
    return _read(c, c.value(x), _by_index(c, c.value(x), indices))


@lowers("index_select gather")
def _select(c: Context, x: Any, dim: int, index: Any, sparse_grad: bool = False) -> Value:
    return _read(c, c.value(x), _along(c, c.value(x), c.node.op, dim, index))


@lowers("embedding")
def _embedding(c: Context, table: Any, index: Any, *options: Any) -> Value:
    return _index(c, table, [index])


@lowers("index_put")
def _index_put(c: Context, x: Any, indices: Any, source: Any, accumulate: bool = False) -> Value:
    return write(c, c.value(x), _by_index(c, c.value(x), indices), source, accumulate)


@lowers("unfold_backward")
def _unfold_backward(c: Context, gradient: Any, sizes: Sequence[int], *window: int) -> Value:
    zeros = c.value(0).expand(sizes)
    places = torch.arange(zeros.size, device="cpu").reshape(zeros.shape).unfold(*window)
    return write(c, zeros, places, gradient, accumulate=True)


def _padded_places(c: Context, shape: Sequence[int], widths: Sequence[int]) -> Tensor:
    """The flat places that a padding reads. Torch's own finds them, and takes only real numbers."""
    every = torch.arange(torch.Size(shape).numel(), dtype=torch.float64, device="cpu")
    return getattr(aten, c.node.name.removesuffix("_backward"))(every.view(shape), widths).long()


@lowers("replication_pad1d reflection_pad1d")
def _extended(c: Context, x: Value, widths: Sequence[int]) -> Value:
    return _read(c, x, _padded_places(c, x.shape, widths))


@lowers("replication_pad1d_backward reflection_pad1d_backward")
def _extended_backward(c: Context, gradient: Any, x: Any, widths: Sequence[int]) -> Value:
    places = _padded_places(c, x.shape, widths)
    return write(c, c.value(0).expand(x.shape), places, gradient, accumulate=True)


@lowers("masked_scatter")
def _masked_scatter(c: Context, x: Any, mask: Any, source: Any) -> Value:
    if not isinstance(mask, Tensor):
        raise Unsupported("it scatters by a varying mask")
    x = c.value(x).expand(c.node.shape)
    return x.at(x.addresses.masked_scatter(mask, c.value(source).addresses))


@lowers("index_add index_copy index_fill")
def _index_write(c: Context, x: Any, dim: int, index: Any, source: Any, alpha: float = 1) -> Value:
    source = c.value(source) if alpha == 1 else c.value(source) * alpha
    places = _along(c, c.value(x), aten.index_select, dim, index)
    return write(c, c.value(x), places, source, c.node.name == "index_add")


@lowers("scatter scatter_add")
def scatter(c: Context, x: Any, dim: int, index: Any, source: Any, reduce: Any = None) -> Value:
    if reduce is not None:
        raise Unsupported("it has no instructions for a reducing scatter")
    x = c.value(x)
    source = c.builder.value(source, x.dtype)
    if source.rank:
        source = source[tuple(slice(count) for count in index.shape)]
    places = _along(c, x, aten.gather, dim, index)
    return write(c, x, places, source, c.node.name == "scatter_add")

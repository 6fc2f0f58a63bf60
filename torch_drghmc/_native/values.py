"""A tensor while a program is lowered: where each of its elements will be.

Views and rearrangements only change those places, so they cost nothing at run time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from .steps import Buffer, Operand, Role, Step

# An address is a buffer's number and an offset. Address 0 holds a zero of every type.
OFFSET_BITS = 32


class Emitter(Protocol):
    """What a value needs of the ``Builder`` that made it."""

    buffers: list[Buffer]

    def empty(
        self, shape: Sequence[int], dtype: torch.dtype, role: Role = ..., mutable: bool = ...
    ) -> Value: ...
    def value(self, given: Any, dtype: torch.dtype | None = ...) -> Value: ...
    def placed(self, value: Value) -> Value: ...
    def emit(self, operation: str, target: Value, *sources: Value) -> Step: ...
    def apply(self, operation: str, *operands: Any) -> Value: ...
    def select(self, mask: Value, chosen: Any, other: Any) -> Value: ...
    def add(self, one: Value, other: Any) -> Value: ...
    def cast(self, value: Value, dtype: torch.dtype) -> Value: ...
    def reduce(self, operation: str, dims: Sequence[int], *sources: Value) -> Value: ...
    def take(self, table: Value, places: Any) -> Value: ...
    def put(self, table: Value, places: Any, source: Value, accumulate: bool) -> None: ...


def _binary(operation: str, flipped: bool = False) -> Callable[[Value, Any], Value]:
    def method(self: Value, other: Any) -> Value:
        if flipped:
            return self.builder.apply(operation, other, self)
        return self.builder.apply(operation, self, other)

    return method


def _long(shape: Sequence[int]) -> list[int]:
    return [count for count in shape if count != 1]


class Value:
    """A strided view of one buffer or, if ``buffer`` is None, a tensor of scattered addresses."""

    __slots__ = ("builder", "dtype", "shape", "buffer", "offset", "strides", "_addresses", "copy")

    def __init__(
        self,
        builder: Emitter,
        dtype: torch.dtype,
        shape: Sequence[int],
        buffer: Buffer | None,
        offset: int = 0,
        strides: Sequence[int] = (),
    ) -> None:
        self.builder, self.dtype, self.shape = builder, dtype, tuple(shape)
        self.buffer, self.offset, self.strides = buffer, offset, tuple(strides)
        self._addresses: Tensor | None = None
        self.copy: Value | None = None  # of a scattered value, once it has been gathered

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def rank(self) -> int:
        return len(self.shape)

    @property
    def is_zero(self) -> bool:
        return self.buffer is not None and self.buffer.number == 0

    @property
    def addresses(self) -> Tensor:
        if self._addresses is not None:
            return self._addresses
        assert self.buffer is not None
        start = (self.buffer.number << OFFSET_BITS) + self.offset
        found = np.array(start, np.int64)
        for count, stride in zip(self.shape, self.strides, strict=True):
            found = found[..., None]
            if stride and count != 1:
                found = found + np.arange(count) * stride
        addresses = torch.from_numpy(found)
        return addresses if found.shape == self.shape else addresses.expand(self.shape)

    def at(self, addresses: Tensor) -> Value:
        """The value of this type whose elements are at ``addresses``."""
        if addresses.numel() == 1:
            number, offset = divmod(int(addresses), 2**OFFSET_BITS)
            buffer, strides = self.builder.buffers[number], (0,) * addresses.dim()
            return Value(self.builder, self.dtype, addresses.shape, buffer, offset, strides)
        value = Value(self.builder, self.dtype, addresses.shape, None)
        value._addresses = addresses
        return value

    def strided(self, shape: Sequence[int], strides: Sequence[int], offset: int = 0) -> Value:
        return Value(self.builder, self.dtype, shape, self.buffer, self.offset + offset, strides)

    def view(self, op: Callable[..., Tensor], *args: Any, **kwargs: Any) -> Value:
        """Torch works out the view, on a stand-in that has no values."""
        own = self.copy or self
        if own.buffer is None or min(own.strides, default=0) < 0:
            return self.at(op(own.addresses, *args, **kwargs))
        blank = torch.empty(own.buffer.size, dtype=torch.uint8, device="cpu")
        seen = op(blank.as_strided(own.shape, own.strides, own.offset), *args, **kwargs)
        if seen.untyped_storage().data_ptr() != blank.data_ptr():  # It had to copy.
            return self.at(op(own.addresses, *args, **kwargs))
        return own.strided(seen.shape, seen.stride(), int(seen.storage_offset()) - own.offset)

    def reshape(self, shape: Sequence[int]) -> Value:
        if self.buffer is not None and _long(self.shape) == _long(shape):
            kept = (s for n, s in zip(self.shape, self.strides, strict=True) if n != 1)
            return self.strided(shape, [0 if n == 1 else next(kept) for n in shape])
        return self.view(Tensor.reshape, tuple(shape))

    def expand(self, shape: Sequence[int]) -> Value:
        if self.shape == tuple(shape):
            return self
        if self.buffer is None:
            return self.at(self.addresses.expand(tuple(shape)))
        return self.strided(shape, self.strides_in(shape))

    def strides_in(self, shape: Sequence[int]) -> list[int]:
        """When it is broadcast to ``shape``."""
        own = [0 if n == 1 else s for n, s in zip(self.shape, self.strides, strict=True)]
        return [0] * (len(shape) - len(own)) + own

    def operand(self, strides: Sequence[int], loops: Sequence[int]) -> Operand:
        assert self.buffer is not None
        return Operand(self.buffer, self.offset, tuple([strides[dim] for dim in loops]))

    def moved(self, source: int, destination: int) -> Value:
        own = self.copy or self
        if own.buffer is None or not own.shape:
            return self.view(Tensor.movedim, source, destination)
        order = list(range(own.rank))
        order.insert(destination % own.rank, order.pop(source))
        return own.strided([own.shape[d] for d in order], [own.strides[d] for d in order])

    @property
    def transposed(self) -> Value:
        return self.moved(-1, -2)

    def __getitem__(self, index: Any) -> Value:
        """By integers, slices, None and an ellipsis."""
        own, parts = self.copy or self, index if type(index) is tuple else (index,)
        if own.buffer is None:
            return self.at(own.addresses[index])
        shape: list[int] = []
        strides: list[int] = []
        offset = dim = 0
        for part in parts if ... in parts else (*parts, ...):
            if part is None:
                shape, strides = [*shape, 1], [*strides, 0]
            elif part is ...:
                stop = dim + own.rank - len(parts) + parts.count(None) + parts.count(...)
                shape += own.shape[dim:stop]
                strides += own.strides[dim:stop]
                dim = stop
            else:
                chosen, stride, dim = range(own.shape[dim])[part], own.strides[dim], dim + 1
                if isinstance(chosen, range):
                    shape, strides = [*shape, len(chosen)], [*strides, stride * chosen.step]
                    chosen = chosen.start if chosen else 0
                offset += chosen * stride
        return own.strided(shape, strides, offset)

    def to(self, dtype: torch.dtype) -> Value:
        return self.builder.cast(self, dtype)

    def map(self, operation: str, *others: Any) -> Value:
        """An elementwise instruction, by its name in ``c/operations.h``."""
        return self.builder.apply(operation, self, *others)

    def choose(self, chosen: Any, other: Any) -> Value:
        """``torch.where``, with this as the mask."""
        return self.builder.select(self, chosen, other)

    def sum(self, dims: Sequence[int]) -> Value:
        """The summed dimensions are kept."""
        return self.builder.reduce("sum", dims, self)

    def largest(self, dims: Sequence[int]) -> Value:
        result = self
        for dim in dims:
            result = self.builder.reduce("largest", [dim], result)
        return result

    def __matmul__(self, other: Value) -> Value:
        product = self.builder.reduce(
            "dot", [-1], self[..., None, :], other.transposed[..., None, :, :]
        )
        return product[..., 0]

    def __neg__(self) -> Value:
        return self.map("neg") if self.dtype.is_floating_point else 0 - self

    def __invert__(self) -> Value:
        return self.map("xor", True if self.dtype == torch.bool else -1)

    def __add__(self, other: Any) -> Value:
        return self.builder.add(self, other)

    __radd__ = __add__
    __sub__, __rsub__ = _binary("sub"), _binary("sub", flipped=True)
    __mul__ = __rmul__ = _binary("mul")
    __truediv__, __rtruediv__ = _binary("div"), _binary("div", flipped=True)
    __lt__, __gt__ = _binary("lt"), _binary("lt", flipped=True)
    __le__, __ge__ = _binary("le"), _binary("le", flipped=True)
    __and__, __or__, __xor__ = _binary("and"), _binary("or"), _binary("xor")
    equals, differs = _binary("eq"), _binary("ne")

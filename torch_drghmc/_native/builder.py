"""Turn operations on values into steps."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._density.graph import core_of
from .._density.mapping import Unsupported
from .._density.program import broadcast
from .gathering import gathered
from .steps import DATA, TEMPORARY, Buffer, Operand, Role, Step, contiguous
from .values import Value

_TYPES = {
    torch.float32: "f32",
    torch.float64: "f64",
    torch.int32: "i32",
    torch.int64: "i64",
    torch.bool: "i32",
}
_SUFFIXES = {dtype: "_" + name for dtype, name in _TYPES.items()}
_CASTS = {dtype: functools.partial(Tensor.to, dtype=dtype) for dtype in _TYPES}
_COMPARISONS = ("lt", "le", "eq", "ne")
# The conversions that no single instruction does, and the type that they pass through.
_BY_WAY_OF = {
    (torch.float32, torch.int64): torch.float64,
    (torch.int64, torch.float32): torch.float64,
    (torch.float32, torch.int32): torch.int64,
    (torch.float64, torch.int32): torch.int64,
}


def is_native(dtype: torch.dtype | None) -> bool:
    return dtype in _TYPES


class Builder:
    def __init__(self) -> None:
        self.buffers: list[Buffer] = []
        self.steps: list[Step] = []
        self._seen: dict[Hashable, Any] = {}
        # The buffers of the program's data. Each has a place among them, and a function of that.
        self.bound: dict[Buffer, tuple[int, tuple[Callable[[Tensor], Tensor], ...]]] = {}
        self.spare_tables: set[Buffer | None] = set()  # of tapes: see ``lowering/sparse.py``
        self._zero = self._buffer(torch.int64, 1, DATA)
        self._zero.data = torch.zeros(1, dtype=torch.int64, device="cpu")

    def release(self) -> None:
        """Values refer to their builder, which would otherwise keep the steps and data alive."""
        self.buffers, self.steps, self._seen, self.bound = [], [], {}, {}

    def _buffer(self, dtype: torch.dtype, size: int, role: Role) -> Buffer:
        if dtype not in _TYPES:
            raise Unsupported(f"it computes in {dtype}")
        self.buffers.append(Buffer(len(self.buffers), dtype, size, role))
        return self.buffers[-1]

    def empty(
        self,
        shape: Sequence[int],
        dtype: torch.dtype,
        role: Role = TEMPORARY,
        mutable: bool = False,
    ) -> Value:
        shape = tuple(shape)
        buffer = self._buffer(dtype, math.prod(shape), role)
        buffer.mutable = mutable
        return Value(self, dtype, shape, buffer, 0, contiguous(shape))

    def data(self, place: int, shape: Sequence[int], dtype: torch.dtype) -> Value:
        """The program's data at this place, whose values are given later."""
        value = self.empty(shape, dtype, DATA)
        self.bound[self.buffers[-1]] = place, ()
        return value

    def of_data(
        self, value: Value, change: Callable[[Tensor], Tensor], dtype: torch.dtype
    ) -> Value:
        """An elementwise function of a value that is ``bound``, worked out when it is given."""
        assert value.buffer is not None
        if (key := (value.buffer, change)) not in self._seen:
            place, earlier = self.bound[value.buffer]
            self._seen[key] = self._buffer(dtype, value.buffer.size, DATA)
            self.bound[self._seen[key]] = place, (*earlier, change)
        return Value(self, dtype, value.shape, self._seen[key], value.offset, value.strides)

    def value(self, given: Any, dtype: torch.dtype | None = None) -> Value:
        """From a value, a constant tensor or a number."""
        if type(given) is Value:
            return given if dtype is given.dtype or dtype is None else self.cast(given, dtype)
        if isinstance(given, Tensor):
            return self._constant(given, dtype or given.dtype)
        if dtype is None or not isinstance(given, (bool, int, float)):
            raise Unsupported(f"an operand is a {type(given).__name__}")
        key = (dtype, given, math.copysign(1, given))
        if key not in self._seen:
            is_zero = given == 0 and key[2] > 0
            buffer = self._zero if is_zero else self._buffer(dtype, 1, DATA)
            if not is_zero:
                wide = torch.float64 if isinstance(given, float) else torch.int64
                buffer.data = torch.tensor([given], dtype=wide, device="cpu").to(dtype)
            self._seen[key] = Value(self, dtype, (), buffer)
        return self._seen[key]

    def _constant(self, tensor: Tensor, dtype: torch.dtype) -> Value:
        if tensor.layout != torch.strided or tensor.is_complex():
            raise Unsupported("it has sparse or complex data")
        if tensor.numel() <= 1:
            return self.value(tensor.item() if tensor.numel() else 0, dtype).expand(tensor.shape)
        # A matrix and its transpose are stored once, and repeats not at all.
        core, order = core_of(tensor)
        key = (core.data_ptr(), core.shape, core.stride(), core.dtype, dtype)
        if key not in self._seen:
            flat = core.to(dtype).reshape(-1)
            if (flat == flat[0]).all():
                self._seen[key] = (core, self.value(flat[0].item(), dtype).buffer)
            else:
                self._seen[key] = (core, self._buffer(dtype, len(flat), DATA))
                self.buffers[-1].data = flat
        buffer, strides = self._seen[key][1], [0] * tensor.dim()
        for dim, stride in zip(order, contiguous(tuple(core.shape)), strict=True):
            strides[dim] = stride if buffer.size > 1 else 0
        return Value(self, dtype, tensor.shape, buffer, 0, strides)

    def placed(self, value: Value) -> Value:
        """As a view of one buffer, which is what an instruction can read."""
        if value.buffer is not None:
            return value
        if value.copy is None:
            value.copy = gathered(self, value)
        return value.copy

    def emit(self, operation: str, target: Value, *sources: Value) -> Step:
        """One step over the shape of ``target``, to which the sources broadcast."""
        shape = target.shape
        loops = [dim for dim, count in enumerate(shape) if count != 1]
        operands = []
        for value in (target, *sources):
            value = self.placed(value)
            operands.append(value.operand(value.strides_in(shape), loops))
        suffix = _SUFFIXES[sources[-1 if operation == "select" else 0].dtype]
        step = Step(operation, suffix, tuple([shape[dim] for dim in loops]), operands)
        if 0 not in shape:
            self.steps.append(step)
        return step

    def apply(self, operation: str, *operands: Any) -> Value:
        """An elementwise instruction. Numbers and constants take the type of the first value."""
        for operand in operands:
            if type(operand) is Value:
                break
        dtype = operand.dtype
        sources = [self.value(operand, dtype) for operand in operands]
        return self._elementwise(
            operation, torch.bool if operation in _COMPARISONS else dtype, sources
        )

    def select(self, mask: Value, chosen: Any, other: Any) -> Value:
        dtype = chosen.dtype if isinstance(chosen, Value) else other.dtype
        sources = [mask, self.value(chosen, dtype), self.value(other, dtype)]
        return self._elementwise("select", dtype, sources)

    def _elementwise(self, operation: str, dtype: torch.dtype, sources: list[Value]) -> Value:
        """Repeats are left out of the result, and a step that was made before is not made again."""
        shape = broadcast_shape(sources)
        if 0 in shape:
            return self.empty(shape, dtype)
        counts: tuple[int, ...] = ()
        strides = [0] * len(shape)
        if math.prod(shape) == 1:
            operands = [Operand(source.buffer, source.offset, ()) for source in sources]  # type: ignore[arg-type]
        else:
            sources = [self.placed(source) for source in sources]
            spread = [source.strides_in(shape) for source in sources]
            loops = [dim for dim, steps in enumerate(zip(*spread, strict=True)) if any(steps)]
            counts = tuple([shape[dim] for dim in loops])
            operands = [s.operand(own, loops) for s, own in zip(sources, spread, strict=True)]
            for dim, stride in zip(loops, contiguous(counts), strict=True):
                strides[dim] = stride
        suffix = _SUFFIXES[sources[-1 if operation == "select" else 0].dtype]
        key = (operation, suffix, counts, *operands)
        buffer = self._seen.get(key)
        if buffer is None or any(operand.buffer.mutable for operand in operands):
            buffer = self._seen[key] = self._buffer(dtype, math.prod(counts), TEMPORARY)
            operands.insert(0, Operand(buffer, 0, contiguous(counts)))
            self.steps.append(Step(operation, suffix, counts, operands))
        return Value(self, dtype, shape, buffer, 0, strides)

    def add(self, one: Value, other: Any) -> Value:
        """The gradient of a slice is mostly zeros, which need no adding."""
        other = self.value(other, one.dtype)
        if one.buffer is self._zero or other.buffer is self._zero:
            return (other if one.is_zero else one).expand(broadcast_shape([one, other]))
        if (one.buffer is None or other.buffer is None) and one.shape == other.shape:
            left, right = one.addresses, other.addresses
            both = (left != 0) & (right != 0)
            if not both.all():
                result = left + right
                if both.any():
                    result[both] = self.apply(
                        "add", one.at(left[both]), one.at(right[both])
                    ).addresses
                return one.at(result)
        return self.apply("add", one, other)

    def cast(self, value: Value, dtype: torch.dtype) -> Value:
        if dtype == value.dtype:
            return value
        if dtype not in _TYPES:
            raise Unsupported(f"it computes in {dtype}")
        if value.buffer in self.bound:
            return self.of_data(value, _CASTS[dtype], dtype)
        if dtype == torch.bool:
            return value.differs(0)
        if value.dtype == torch.bool:
            return value.choose(self.value(1, dtype), 0)
        if (value.dtype, dtype) in _BY_WAY_OF:
            return value.to(_BY_WAY_OF[value.dtype, dtype]).to(dtype)
        return self._elementwise(f"{_TYPES[dtype]}_from", dtype, [value])

    def reduce(self, operation: str, dims: Sequence[int], *sources: Value) -> Value:
        """The reduced dimensions are kept, with a size of 1."""
        shape, dtype = broadcast_shape(sources), sources[0].dtype
        reduced = {dim % len(shape) for dim in dims} if shape else set()
        kept = tuple(1 if dim in reduced else count for dim, count in enumerate(shape))
        if 0 in shape:
            return self.value(0, dtype).expand(kept)
        if kept == shape:
            return self.apply("mul", *sources) if operation == "dot" else sources[0]
        others = [dim for dim in range(len(shape)) if dim not in reduced]
        compact = _without_repeats([self.placed(source) for source in sources], shape, others)
        shape = compact[0].shape
        result = self.empty([1 if d in reduced else count for d, count in enumerate(shape)], dtype)
        self.emit(operation, result.expand(shape), *compact)
        return result.expand(kept)

    def table(self, value: Value) -> Value:
        """Contiguous, as ``take`` needs it."""
        value = self.placed(value)
        steps = zip(value.shape, value.strides, contiguous(value.shape), strict=True)
        if all(count == 1 or stride == expected for count, stride, expected in steps):
            return value
        return self.copy(value)

    def copy(self, value: Value, mutable: bool = False) -> Value:
        result = self.empty(value.shape, value.dtype, mutable=mutable)
        self.emit("copy", result, value)
        return result

    def take(self, table: Value, places: Any) -> Value:
        """``table.flatten()[places]``, or NaN where a place is out of range."""
        table, places = self.table(table), self.value(places, torch.int32)
        result = self.empty(places.shape, table.dtype)
        self.emit("take", result, table.strided((), ()), places).extent = table.size
        return result

    def put(self, table: Value, places: Any, source: Value, accumulate: bool) -> None:
        """``table.flatten()[places] = source``, in a contiguous value."""
        places = self.value(places, torch.int32)
        step = self.emit("put", table.strided((), ()).expand(places.shape), source, places)
        step.extent, step.accumulate = table.size, accumulate

    def leave(
        self, operation: str, inputs: Sequence[Value], outputs: Sequence[Value], number: int = 0
    ) -> None:
        """A step in which other code reads and writes these whole buffers. Only the first of its
        steps runs; the others tell the passes when the outputs are ready."""
        for index, output in enumerate(outputs):
            values = output, *([outputs[0]] if index else inputs)
            operands = [Operand(value.buffer, 0, ()) for value in values if value.buffer]
            self.steps.append(Step("returned" if index else operation, "", (), operands))
            self.steps[-1].extent = number

    def tape(self, table: Value, columns: Sequence[Tensor]) -> None:
        """Run the rows that these three columns hold, in a contiguous value."""
        parts = [self.value(column) for column in columns]
        step = self.emit("tape", table.strided((), ()).expand(parts[0].shape), *parts)
        step.extent, step.suffix = table.size, _SUFFIXES[table.dtype]


def _without_repeats(values: list[Value], shape: Sequence[int], dims: Sequence[int]) -> list[Value]:
    """Broadcast, but with a size of 1 along those of ``dims`` in which every value repeats."""
    values, compact = [value.expand(shape) for value in values], list(shape)
    for dim in dims:
        if shape[dim] and not any(value.strides[dim] for value in values):
            compact[dim] = 1
    return [value.strided(compact, value.strides) for value in values]


def broadcast_shape(values: Sequence[Value]) -> tuple[int, ...]:
    shape: tuple[int, ...] = ()
    for value in values:
        if value.shape and value.shape != shape:
            shape = broadcast(shape, value.shape) if shape else value.shape
    return shape

"""Instructions before they have addresses: any number of loops, over named buffers."""

from __future__ import annotations

import functools
import math
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor


class Role(Enum):
    TEMPORARY = 0  # slots that are reused once they are dead
    KEPT = 1  # slots that outlive a pass: inputs, outputs, and what the prologue computes
    DATA = 2  # scalars that all lanes share


TEMPORARY, KEPT, DATA = Role  # An enumeration is slow to look up.


class Buffer:
    __slots__ = ("number", "dtype", "size", "item_size", "role", "data", "mutable", "address")

    def __init__(self, number: int, dtype: torch.dtype, size: int, role: Role) -> None:
        self.number, self.dtype, self.size, self.role = number, dtype, size, role
        self.item_size = 8 if dtype.itemsize == 8 else 4
        self.data: Tensor | None = None  # of a constant
        self.mutable = False  # whether it is read between writes
        self.address = -1  # in bytes, in the workspace or the data


class Operand(NamedTuple):
    buffer: Buffer
    offset: int
    strides: tuple[int, ...]  # in elements, for each of its step's loops


class Step:
    """``operands[0] = operation(*operands[1:])`` in loops of these ``counts``, none of them 1.

    A reduction's destination has a stride of 0 along the loops that it reduces.
    """

    __slots__ = ("operation", "suffix", "counts", "size", "operands", "accumulate", "extent")

    def __init__(
        self, operation: str, suffix: str, counts: tuple[int, ...], operands: list[Operand]
    ) -> None:
        self.operation, self.suffix = operation, suffix  # the name in C is their concatenation
        self.counts, self.size, self.operands = counts, math.prod(counts), operands
        self.accumulate = False
        # Of the table that `take` reads, or `put` or `tape` writes; or the number of a call-out.
        self.extent = 0

    @property
    def target(self) -> Buffer:
        return self.operands[0].buffer

    def is_whole(self, operand: Operand) -> bool:
        """Whether the step goes through the operand's buffer once, in order."""
        return self.size == operand.buffer.size and operand.strides == contiguous(self.counts)


REDUCTIONS = ("sum", "dot", "largest")
NOT_ELEMENTWISE = (*REDUCTIONS, "take", "put", "tape", "call", "foreign", "returned")


@functools.lru_cache(1024)
def contiguous(shape: tuple[int, ...]) -> tuple[int, ...]:
    strides, stride = [], 1
    for count in reversed(shape):
        strides.append(stride)
        stride *= count
    return tuple(reversed(strides))

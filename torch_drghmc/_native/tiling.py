"""Group steps that run over the same long axis into loops over its tiles.

A temporary that lives within one such loop then needs room for a tile only, and stays in the
nearest cache however long the data are.
"""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

from .steps import TEMPORARY, Buffer, Operand, Step

_TILE_SLOTS = 64  # of a temporary; a few such fill a 32 kB cache
_SHORTEST_TILE = 4  # the rows of a block in a matrix product
_FEWEST_SLOTS = 2 * _TILE_SLOTS
_LOOKAHEAD = 200  # steps in a row that cannot join, after which a loop is closed


class Loop(NamedTuple):
    steps: list[Step]
    axes: list[int]  # of each step, the one that is tiled
    length: int
    tile: int
    local: dict[Buffer, int]  # the temporaries of a tile, and their strides along the axis


def tiled(steps: list[Step]) -> list[Step | Loop]:
    uses = Counter([operand.buffer for step in steps for operand in step.operands])
    result: list[Step | Loop] = []
    pending: list[Step | Loop] = list(reversed(steps))
    while pending:
        first = pending.pop()
        if isinstance(first, Loop) or (axis := _long_axis(first)) is None or _fits_a_tile(first):
            result.append(first)
            continue
        group, before, after = _Group(first, axis), [], []
        waiting, missed = _Accesses(), 0
        while pending and missed < _LOOKAHEAD and isinstance(step := pending[-1], Step):
            pending.pop()
            missed += 1
            if not waiting.conflicts(step):
                if group.admit(step):
                    missed = 0
                    continue
                if not group.conflicts(step):
                    before.append(step)
                    continue
            after.append(step)
            waiting.note(step)
        pending += [*reversed(after), group.loop(uses), *reversed(before)]
    return result


def _can_tile(step: Step, axis: int) -> bool:
    if step.operation == "put":
        return True
    reduces = not step.operands[0].strides[axis]
    return not step.target.mutable and not (reduces and step.operation == "largest")


def _fits_a_tile(step: Step) -> bool:
    return max(*step.counts, _elements(step, step.operands[0])) <= _TILE_SLOTS


def _long_axis(step: Step) -> int | None:
    if step.size < _FEWEST_SLOTS or max(step.counts) < 2 * _SHORTEST_TILE:
        return None
    axis = step.counts.index(max(step.counts))
    return axis if _can_tile(step, axis) and not step.target.mutable else None


class _Accesses:
    def __init__(self) -> None:
        self.read: set[Buffer] = set()
        self.written: set[Buffer] = set()

    def note(self, step: Step) -> None:
        self.written.add(step.target)
        for operand in step.operands[1:]:
            self.read.add(operand.buffer)

    def conflicts(self, step: Step) -> bool:
        """Whether ``step`` must come after those noted."""
        for operand in step.operands:
            if operand.buffer in self.written:
                return True
        return step.target in self.read


class _Group(_Accesses):
    def __init__(self, first: Step, axis: int) -> None:
        super().__init__()
        self.length = first.counts[axis]
        self.steps: list[Step] = []
        self.axes: list[int] = []
        self._rows: dict[Buffer, tuple[int, int, int]] = {}  # offset, size, stride along the axis
        self._reads: dict[Buffer, set[tuple[object, ...]]] = {}
        self._add(first, axis)

    def _add(self, step: Step, axis: int) -> None:
        self.note(step)
        self.steps.append(step)
        self.axes.append(axis)
        target = step.operands[0]
        kept = [(n, s) for n, s in zip(step.counts, target.strides, strict=True) if s]
        size = 1 + sum((count - 1) * stride for count, stride in kept)
        dense = size == _elements(step, target) and all(stride > 0 for _, stride in kept)
        if target.strides[axis] and dense:
            self._rows[target.buffer] = (target.offset, size, target.strides[axis])
        for operand in step.operands[1:]:
            self._reads.setdefault(operand.buffer, set()).add((step.counts, axis, *operand[1:]))

    def admit(self, step: Step) -> bool:
        """Add the step if each of its tiles needs only the same tile of the steps before it."""
        if step.target in self.written or self.length not in step.counts:
            return False
        inside = [operand for operand in step.operands[1:] if operand.buffer in self.written]
        for axis, count in enumerate(step.counts):
            own = {(step.counts, axis, *step.operands[0][1:])}
            if (
                count == self.length
                and (_can_tile(step, axis) if inside else axis == _long_axis(step))
                and self._reads.get(step.target, own) == own
                and (step.target not in self.read or step.operands[0].strides[axis])
                and all(self._is_aligned(step, operand, axis) for operand in inside)
            ):
                self._add(step, axis)
                return True
        return False

    def _is_aligned(self, step: Step, operand: Operand, axis: int) -> bool:
        if operand.buffer not in self._rows or min(operand.strides) < 0:
            return False
        start, size, stride = self._rows[operand.buffer]
        period, offset = stride * self.length, operand.offset - start
        spans = [(n - 1, s) for n, s in zip(step.counts, operand.strides, strict=True)]
        others = spans[:axis] + spans[axis + 1 :]
        return (
            operand.strides[axis] == stride
            and 0 <= offset < size - sum(n * s for n, s in spans)
            and offset % period + sum(n * (s % period) for n, s in others) < stride
        )

    def loop(self, uses: Counter[Buffer]) -> Loop:
        widest = max(_elements(step, step.operands[0]) for step in self.steps) // self.length
        tile = max(_SHORTEST_TILE, _TILE_SLOTS // max(widest, 1))
        inside = Counter(operand.buffer for step in self.steps for operand in step.operands)
        local = {
            buffer: stride
            for buffer, (_, size, stride) in self._rows.items()
            if buffer.role is TEMPORARY and inside[buffer] == uses[buffer] and size == buffer.size
        }
        if len(self.steps) == 1 or tile >= self.length:
            tile, local = self.length, {}
        return Loop(self.steps, self.axes, self.length, tile, local)


def _elements(step: Step, operand: Operand) -> int:
    size = 1
    for count, stride in zip(step.counts, operand.strides, strict=True):
        size *= count if stride else 1
    return size

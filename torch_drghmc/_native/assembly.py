"""Give the buffers addresses, and encode the steps as the structures of ``c/machine.h``."""

from __future__ import annotations

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from .._density.mapping import Unsupported
from .builder import Builder
from .library import LANES, OPERANDS, RANK
from .steps import DATA, REDUCTIONS, TEMPORARY, Buffer, Operand, Step
from .tiling import Loop

_SINGLE = (0, 0, 0, *[1] * RANK, *[0] * (RANK + 1) * OPERANDS)


class Placed(NamedTuple):
    """A step as it runs, perhaps in a loop whose tiles move each operand by ``advance``."""

    step: Step
    advance: tuple[int, ...] = ()


class Repeat(NamedTuple):
    tiles: int
    body: list[Placed]


Item = Placed | Repeat


def _zeroing(builder: Builder, step: Step) -> Step:
    target = step.operands[0]
    kept = [axis for axis, stride in enumerate(target.strides) if stride]
    operands = [
        target._replace(strides=tuple(target.strides[axis] for axis in kept)),
        Operand(builder.buffers[0], 0, (0,) * len(kept)),
    ]
    step.accumulate = True
    return Step("copy", step.suffix, tuple(step.counts[axis] for axis in kept), operands)


def _sums_in_parts(step: Step) -> bool:
    """An instruction reduces along its innermost loop only."""
    if step.operation not in REDUCTIONS or len(step.counts) < 2:
        return False
    return sum(not strides[0] for _, strides in _merged(step)) > 1


def sequenced(builder: Builder, items: Sequence[Step | Loop]) -> Iterator[Item]:
    for item in items:
        if type(item) is Step and not item.counts:
            yield Placed(item)
            continue
        if isinstance(item, Loop) and item.tile < item.length:
            yield from _in_tiles(builder, item)
            continue
        for step in item.steps if isinstance(item, Loop) else [item]:
            if _sums_in_parts(step):
                yield Placed(_zeroing(builder, step))
            yield Placed(step)


def _in_tiles(builder: Builder, loop: Loop) -> Iterator[Item]:
    tiles, rest = divmod(loop.length, loop.tile)
    bodies: tuple[list[Placed], list[Placed]] = ([], [])
    endings = []
    for buffer in loop.local:
        buffer.size = buffer.size // loop.length * loop.tile

    def in_tile(operand: Operand) -> Operand:
        period = loop.local.get(operand.buffer, 0) * loop.length
        if not period:
            return operand
        offset, *strides = (
            n // period * (period // loop.length * loop.tile) + n % period
            for n in (operand.offset, *operand.strides)
        )
        return Operand(operand.buffer, offset, tuple(strides))

    for step, axis in zip(loop.steps, loop.axes, strict=True):
        operands = [in_tile(operand) for operand in step.operands]
        advance = [0 if o.buffer in loop.local else o.strides[axis] * loop.tile for o in operands]
        across = step.operation in REDUCTIONS and not step.operands[0].strides[axis]
        if across and not any(step.operands[0].strides):
            # A log density needs its digits, so its tiles' sums are added pairwise at the end.
            parts = builder.empty([tiles + bool(rest)], step.target.dtype).buffer
            assert parts is not None
            total = [step.operands[0]._replace(strides=(0,)), Operand(parts, 0, (1,))]
            endings.append(Placed(Step("sum", step.suffix, (parts.size,), total)))
            operands[0], advance[0], across = Operand(parts, 0, operands[0].strides), 1, False
        elif across:
            yield Placed(_zeroing(builder, step))
        for body, count, start in zip(bodies, (loop.tile, rest), (0, tiles), strict=True):
            counts = (*step.counts[:axis], count, *step.counts[axis + 1 :])
            moved = [
                o._replace(offset=o.offset + start * by)
                for o, by in zip(operands, advance, strict=True)
            ]
            part = Step(step.operation, step.suffix, counts, moved)
            part.accumulate, part.extent = step.accumulate, step.extent
            by = () if start else tuple(advance)
            if count and not across and _sums_in_parts(part):
                body.append(Placed(_zeroing(builder, part), by and (by[0], 0)))
            body.append(Placed(part, by))
    yield Repeat(tiles, bodies[0])
    yield from bodies[1] if rest else ()
    yield from endings


def allocate(items: Sequence[Item], start: int) -> tuple[int, list[Buffer]]:
    """Temporaries of one size share room when their lives do not overlap. Returns the end, and
    the data that are read."""
    order: list[list[Buffer]] = []
    for item in items:
        if isinstance(item, Placed):
            order.append([operand.buffer for operand in item.step.operands])
            continue
        # What a tile does not make for itself must last through the whole loop.
        own = {
            p.step.target for p in item.body if not p.advance[0] and any(p.step.operands[0].strides)
        }
        lasting = [o.buffer for p in item.body for o in p.step.operands if o.buffer not in own]
        lasting += [p.step.target for p in item.body if p.step.accumulate]
        order += [lasting, *([o.buffer for o in p.step.operands] for p in item.body), lasting]
    last = {buffer: index for index, buffers in enumerate(order) for buffer in buffers}
    free: dict[int, list[int]] = defaultdict(list)
    for index, buffers in enumerate(order):
        for buffer in buffers:
            if buffer.address < 0 and buffer.role is not DATA:
                size = buffer.size * buffer.item_size * LANES
                if free[size] and buffer.role is TEMPORARY:
                    buffer.address = free[size].pop()
                else:
                    buffer.address, start = start, start + size
        for buffer in buffers:
            if buffer.role is TEMPORARY and last[buffer] == index:
                last[buffer] = -1
                free[buffer.size * buffer.item_size * LANES].append(buffer.address)
    return start, [buffer for buffer in last if buffer.role is DATA]


def _merged(step: Step) -> list[tuple[int, list[int]]]:
    """The loops' counts and strides, with those joined that every operand takes in one run."""
    loops: list[tuple[int, list[int]]] = []
    for axis, count in enumerate(step.counts):
        strides = [operand.strides[axis] for operand in step.operands]
        if loops and loops[-1][1] == [stride * count for stride in strides]:
            count *= loops.pop()[0]
        if count > 1:
            loops.append((count, strides))
    return loops


class _Form(NamedTuple):
    """What steps have in common that differ only in their addresses."""

    shape: int  # its number
    order: list[int]  # of the operands
    shifts: list[list[int]]  # of each operand, for each instruction that the step takes


class Encoder:
    def __init__(self, codes: dict[str, int]) -> None:
        self._codes = codes
        self.code: list[Sequence[int]] = []
        self.shapes: dict[tuple[int, ...], int] = {_SINGLE: 0}
        self._forms: dict[tuple[object, ...], _Form] = {}

    def add(self, item: Item) -> None:
        if isinstance(item, Placed):
            if not self._encoded_plainly(item.step):
                self._encode(*item)
            return
        head = len(self.code)
        for placed in item.body:
            self._encode(*placed)
        self.code.insert(head, (self._codes["loop"], 0, item.tiles, len(self.code) - head, 0, 0))

    def _encoded_plainly(self, step: Step) -> bool:
        """A short cut for a step on single slots, which is most of a long loop's."""
        code = self._codes.get(step.operation + step.suffix)
        if code is None or step.counts or step.extent or step.accumulate or not step.suffix:
            return False
        instruction = [code, 0, 0, 0, 0, 0]
        for place, (buffer, offset, _) in enumerate(step.operands, 2):
            if buffer.role is DATA:
                return False
            instruction[place] = buffer.address + offset * buffer.item_size * LANES
        self.code.append(instruction)
        return True

    def _encode(self, step: Step, advance: tuple[int, ...]) -> None:
        if step.operation in ("call", "foreign"):
            return self.code.append((self._codes[step.operation], 0, step.extent, 0, 0, 0))
        if step.operation == "returned":
            return
        code = self._codes.get(step.operation + step.suffix)
        if code is None:
            raise Unsupported(f"it has no instruction {step.operation}{step.suffix}")
        sizes, bases, uniform = [], [], []
        for buffer, offset, _ in step.operands:
            uniform.append(buffer.role is DATA)
            sizes.append(buffer.item_size if uniform[-1] else buffer.item_size * LANES)
            bases.append(buffer.address + offset * sizes[-1])
        padding = [0] * (OPERANDS - len(sizes))
        key: tuple[object, ...] = (
            code,
            step.counts,
            step.accumulate,
            step.extent,
            advance,
            *uniform,
        )
        key += tuple([operand.strides for operand in step.operands])
        if key not in self._forms:
            self._forms[key] = self._form(step, advance, sizes, uniform)
        number, order, shifts = self._forms[key]
        for shift in shifts:
            self.code.append((code, number, *[bases[k] + shift[k] for k in order], *padding))

    def _form(
        self, step: Step, advance: tuple[int, ...], sizes: list[int], uniform: list[bool]
    ) -> _Form:
        padding = [0] * (OPERANDS - len(sizes))
        loops, order = _arranged(step, uniform)
        outer, loops = loops[:-RANK], [(1, [0] * len(sizes))] * (RANK - len(loops)) + loops[-RANK:]
        shape = (
            sum(uniform[k] << place for place, k in enumerate(order)),
            step.accumulate,
            step.extent,
            *(count for count, _ in loops),
            *(
                number
                for strides in (*(s for _, s in loops), advance or [0] * len(sizes))
                for number in (*(strides[k] * sizes[k] for k in order), *padding)
            ),
        )
        shifts = [
            [
                size * sum(index * loop[1][k] for index, loop in zip(place, outer, strict=True))
                for k, size in enumerate(sizes)
            ]
            for place in itertools.product(*(range(count) for count, _ in outer))
        ]
        return _Form(self.shapes.setdefault(shape, len(self.shapes)), order, shifts)


def _arranged(step: Step, uniform: list[bool]) -> tuple[list[tuple[int, list[int]]], list[int]]:
    """The loops from the outermost in, and the order of the operands, as the C code likes them."""
    loops, order = _merged(step), list(range(len(uniform)))
    if step.operation == "put":
        return loops, order  # A later write wins.
    loops.sort(key=lambda loop: loop[0])
    if step.operation in ("add", "mul", "mul_add", "mul_sub", "sub_mul") and uniform[1]:
        order[1:3] = 2, 1
    if step.operation not in REDUCTIONS:
        return loops, order
    reduced = [loop for loop in loops if not loop[1][0]] or [(1, [0] * len(order))]
    kept = [loop for loop in loops if loop[1][0]]
    if step.operation == "dot" and kept:
        # The rows of a block share the second operand. It is best if the first is data.
        def merit(loop: tuple[int, list[int]]) -> tuple[int, bool]:
            shared = [k for k in (1, 2) if not loop[1][k]]
            return (min(loop[0], 4) if shared else 0), bool(shared) and uniform[3 - shared[0]]

        kept.sort(key=merit)
        if not kept[-1][1][1]:
            order[1:3] = 2, 1
    return [*reduced[:-1], *kept, reduced[-1]], order

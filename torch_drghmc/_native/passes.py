"""Improve a list of steps: drop dead ones, fuse pairs, hoist fixed work, and spare copies."""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter, defaultdict

from .steps import DATA, KEPT, NOT_ELEMENTWISE, TEMPORARY, Buffer, Operand, Step, contiguous

_LARGEST_HOISTED = 4096  # slots; anything larger is better recomputed in tiles
# (consumer, the operand's producer) to the fused operation, for the first and the second operand.
_FUSIONS = {
    ("add", "mul"): ("mul_add", "mul_add"),
    ("sub", "mul"): ("mul_sub", "sub_mul"),
    ("sum", "mul"): ("dot", None),
}
_CONSUMERS = {"add", "sub", "sum", "decay", "and", "xor"}
_PRODUCERS = {"mul", "neg", "xor", "shift_right", "shift_unsigned"}


def without_dead(steps: list[Step]) -> list[Step]:
    needed: set[Buffer] = set()
    kept = []
    for step in reversed(steps):
        target = step.operands[0].buffer
        if target in needed or target.role is KEPT:
            for operand in step.operands:
                needed.add(operand.buffer)
            kept.append(step)
    return kept[::-1]


def fused(steps: list[Step]) -> list[Step]:
    uses = Counter([operand[0] for step in steps for operand in step.operands])
    producers: dict[Buffer, Step] = {}
    for step in steps:
        if step.operation in _CONSUMERS:
            for place, operand in enumerate(step.operands[1:3]):
                producer = producers.get(operand[0])
                if producer and producer.operands[0] == operand and _can_move(producer, step):
                    if _fuse(step, place, producer, uses[operand[0]] == 2):
                        break
        if step.operation in _PRODUCERS:
            producers[step.operands[0][0]] = step
    return without_dead(steps)


def _can_move(producer: Step, consumer: Step) -> bool:
    for operand in producer.operands:
        if operand[0].mutable:
            return False
    target = producer.operands[0]
    is_whole = target[0].role is TEMPORARY and producer.is_whole(target)
    return is_whole and producer.counts == consumer.counts


def _fuse(step: Step, place: int, producer: Step, only_reader: bool) -> bool:
    """A product that is also read elsewhere stays apart, so that all readers see one rounding."""
    pair, inner = (step.operation, producer.operation), producer.operands[1:]
    others = step.operands[1 : 1 + place] + step.operands[2 + place :]
    is_real = step.suffix.startswith("_f")
    operation: str | None = None
    if pair in _FUSIONS and is_real and only_reader:
        operation, sources = _FUSIONS[pair][place], inner + others
    elif pair == ("add", "neg") or (pair == ("sub", "neg") and place == 1):
        operation, sources = "sub" if pair[0] == "add" else "add", others + inner
    elif pair == ("decay", "neg"):
        operation, sources = "decay", inner
    elif pair == ("and", "xor") and _is_all_ones(inner[1]):
        operation, sources = "and_not", others + inner[:1]
    elif pair == ("and", "shift_right"):
        bits = 8 * step.target.item_size - (_number(inner[1]) or 0)
        if _number(others[0]) == 2**bits - 1:
            operation, sources = "shift_unsigned", inner
    elif pair == ("xor", "shift_unsigned") and others[0] == inner[0]:
        operation, sources = "xor_shift", inner
    if operation is not None:
        step.operation, step.operands = operation, [step.operands[0], *sources]
    return operation is not None


def _number(operand: Operand) -> int | None:
    data = operand.buffer.data
    return None if data is None or len(data) > 1 else int(data.item())


def _is_all_ones(operand: Operand) -> bool:
    data = operand.buffer.data
    return data is not None and not (~data).any()


def hoisted(steps: list[Step]) -> tuple[list[Step], list[Step]]:
    """The steps that depend on the data alone, and so need to run only once, and the others."""
    writers = Counter([step.operands[0].buffer for step in steps])
    fixed: set[Buffer] = set()
    prologue, rest = [], []
    for step in steps:
        for operand in step.operands[1:]:
            if operand.buffer.role is not DATA and operand.buffer not in fixed:
                break
        else:
            target = step.target
            if target.role is TEMPORARY and writers[target] == 1:
                if target.size <= _LARGEST_HOISTED:
                    target.role = KEPT
                    fixed.add(target)
                    prologue.append(step)
                    continue
        rest.append(step)
    return prologue, rest


def without_copies(steps: list[Step]) -> list[Step]:
    """Where a whole temporary is copied to one place, compute it there to begin with."""
    reads: dict[Buffer, list[int]] = defaultdict(list)
    writes: dict[Buffer, list[int]] = defaultdict(list)
    copied = {o.buffer for step in steps if step.operation == "copy" for o in step.operands}
    for index, step in enumerate(steps):
        accesses = writes
        for operand in step.operands:
            if operand.buffer in copied:
                accesses[operand.buffer].append(index)
            accesses = reads

    homes: dict[Buffer, tuple[Buffer, int]] = {}
    kept = []
    for index, step in enumerate(steps):
        if step.operation == "copy":
            target, source = step.operands
            if (
                source.buffer.role is TEMPORARY
                and source.buffer not in homes
                and not (source.buffer.mutable or target.buffer.mutable)
                and step.is_whole(source)
                and target.strides == contiguous(step.counts)
            ):
                first = min(writes[source.buffer])
                old = reads[target.buffer]
                between = old[bisect_left(old, first) : bisect_left(old, index)]
                if all(at == first and _is_in_place(steps[at], target.buffer) for at in between):
                    homes[source.buffer] = (target.buffer, target.offset)
                    writes[target.buffer].append(first)
                    continue
        kept.append(step)

    for step in kept:
        for place, operand in enumerate(step.operands):
            while operand.buffer in homes:
                buffer, offset = homes[operand.buffer]
                operand = Operand(buffer, offset + operand.offset, operand.strides)
                step.operands[place] = operand
    return kept


def _is_in_place(step: Step, buffer: Buffer) -> bool:
    """Whether the step could overwrite ``buffer`` while it reads it."""
    return (
        step.operation not in NOT_ELEMENTWISE
        and step.is_whole(step.operands[0])
        and all(step.is_whole(o) for o in step.operands[1:] if o.buffer is buffer)
    )

"""A program, assembled and checked for the interpreter."""

from __future__ import annotations

import copy
import ctypes
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._density.mapping import Unsupported
from .._density.program import Program
from . import library, passes
from .assembly import Encoder, Item, allocate, sequenced
from .builder import Builder
from .lowering import lower
from .lowering.registry import Context
from .steps import DATA, KEPT, Buffer, Operand, Role, Step
from .tiling import tiled
from .values import Value

# Bytes for each thread. Torch can take fewer rows at once, but is far too slow on a deep tape.
_LARGEST_WORKSPACE, _LARGEST_WITH_TAPES = 2**28, 2**30
_ROOM_STEP = 2**16  # bytes
_DISPATCH_SLOTS = 3  # an instruction costs about as much as this many slots of work


def call(*arguments: Any) -> Any:
    """The opaque operation that stands for a routine's callee."""
    raise NotImplementedError


class Routine:
    """The first ``varying`` inputs are a row's own, and the rest are shared by all rows.

    If ``carried``, the first outputs become the varying inputs of the next pass. The program's
    data are zeros, until they are ``given``.
    """

    def __init__(
        self, program: Program, varying: int, carried: bool = False, callee: Routine | None = None
    ) -> None:
        built = library.load()
        if built is None:
            raise Unsupported("it was not built")
        self.library, self.callee = built, callee
        self.has_tapes: bool = program.has_tapes or (callee is not None and callee.has_tapes)
        self._held: dict[int, Tensor] = {}
        self._given: Sequence[Tensor] = ()  # the data, which call-outs read
        builder = Builder()
        inputs = [
            builder.empty(node.shape, node.dtype, KEPT if index < varying else DATA)
            for index, node in enumerate(program.inputs)
        ]
        results, self.call_outs = lower(program, builder, inputs, {call: self._lower_call})
        self.inputs, self._shared = inputs[:varying], inputs[varying:]
        self.outputs = self.inputs[: varying * carried]
        self.outputs += [
            builder.empty(r.shape, r.dtype, KEPT) for r in results[len(self.outputs) :]
        ]
        _assign(builder, self.outputs, results, {value.buffer for value in self.inputs})

        prologue, body = passes.hoisted(passes.fused(passes.without_dead(builder.steps)))
        body = passes.without_copies(body)
        prologue += _spread_scalars(builder, body)
        sections = [list(sequenced(builder, steps)) for steps in (prologue, tiled(body))]
        self._assemble(builder, *sections)
        self._cost = sum([step.size for step in body]) + _DISPATCH_SLOTS * len(body)

    @property
    def cost(self) -> int:
        """Of a pass, in slots."""
        return self._cost + (self.callee.cost if self.callee else 0)

    @property
    def interface(self) -> tuple[Any, ...]:
        """All that a caller depends on: the room to leave, and the places of inputs and outputs."""
        ports = [(buffer_of(v).address, v.shape, v.dtype) for v in (*self.inputs, *self.outputs)]
        # Rounded up, so that one caller serves many routines. Untouched memory costs nothing.
        step = max(_ROOM_STEP, 2 ** (self.workspace_size.bit_length() - 3))
        return -(-self.workspace_size // step) * step, *ports

    def given(self, data: Sequence[Tensor] = (), callee: Routine | None = None) -> Routine:
        """The same instructions, with memory of their own for these data. A ``callee`` must have
        the interface of the present one."""
        other = copy.copy(self)
        other._data, other._held, other.callee = self._data.copy(), {}, callee
        other._given = data if self.call_outs else ()
        other.struct = library.RoutineStruct.from_buffer_copy(self.struct)
        other.struct.data = other._data.ctypes.data
        if callee is not None:
            other.struct.callee = ctypes.addressof(callee.struct)
            other.check()
        for buffer, (place, changes) in self._bound.items():
            tensor = data[place]
            for change in changes:
                tensor = change(tensor)
            if (tensor.numel(), tensor.dtype) != (buffer.size, buffer.dtype):
                raise ValueError(f"Expected data with {buffer.size} elements of {buffer.dtype}.")
            other._write(buffer, tensor)
        return other

    def _lower_call(self, c: Context, *arguments: Value) -> list[Value]:
        assert self.callee is not None

        def shared(own: Value, role: Role) -> Value:
            value = c.builder.empty(own.shape, own.dtype, role)
            buffer_of(value).address = buffer_of(own).address
            return value

        inputs = [shared(value, KEPT) for value in self.callee.inputs]
        outputs = [shared(value, KEPT) for value in self.callee.outputs]
        for target, argument in zip(inputs, arguments, strict=True):
            c.builder.emit("copy", target, argument.reshape(target.shape))
        c.builder.leave("call", inputs, outputs)
        return [output[None] for output in outputs]

    def _assemble(self, builder: Builder, prologue: list[Item], body: list[Item]) -> None:
        start = self.callee.interface[0] if self.callee else 0
        for buffer in map(buffer_of, (*self.inputs, *self.outputs)):
            if buffer.address < 0:
                buffer.address, start = (
                    start,
                    start + buffer.size * buffer.item_size * library.LANES,
                )
        end, read = allocate(prologue + body, start)
        self.workspace_size: int = end
        if self.workspace_size > (_LARGEST_WITH_TAPES if self.has_tapes else _LARGEST_WORKSPACE):
            raise Unsupported("its intermediate values are large")

        data, size = dict.fromkeys([*read, *map(buffer_of, self._shared)]), 0
        for buffer in data:
            buffer.address, size = size, size + -(-buffer.size * buffer.item_size // 8) * 8
        if size > library.LARGEST_SPACE:
            raise Unsupported("its data are large")
        self._data = np.zeros(size + 8, np.uint8)
        for buffer in data:
            if buffer.data is not None:
                self._write(buffer, buffer.data)
        self._bound = {buffer: source for buffer, source in builder.bound.items() if buffer in data}
        for buffer in builder.buffers:
            buffer.data = None

        encoder = Encoder(self.library.codes)
        for item in prologue:
            encoder.add(item)
        first = len(encoder.code)
        for item in body:
            encoder.add(item)
        builder.release()
        self.code = np.array(encoder.code, np.int32).reshape(-1, 2 + library.OPERANDS)
        self.shapes = np.array(list(encoder.shapes), np.int32)
        self.struct: library.RoutineStruct = library.RoutineStruct(
            *(array.ctypes.data for array in (self.code, self.shapes, self._data)),
            ctypes.addressof(self.callee.struct) if self.callee else None,
            len(self.code),
            first,
            len(self.shapes),
            size,
            self.workspace_size,
        )
        self.check()

    @property
    def pauses(self) -> bool:
        return bool(self.call_outs or (self.callee and self.callee.call_outs))

    def serve(self, worker: library.Worker, workspace: np.ndarray) -> None:
        """Run the call-out at which the worker has paused."""
        outer, inner = worker.resume
        routine, place = (self.callee, inner) if inner and self.callee else (self, outer)
        lanes = [lane for lane, row in enumerate(worker.row) if row >= 0]
        routine.call_outs[routine.code[place - 1, 2]].serve(workspace, lanes, routine._given)

    def check(self) -> None:
        if fault := self.library.check_routine(ctypes.byref(self.struct)):
            raise RuntimeError(f"The native engine refused its instructions: {fault.decode()}.")

    def share(self, tensors: Sequence[Tensor]) -> None:
        """Set the inputs that all rows share. One that is the same object as before must not have
        been written to."""
        for index, (value, tensor) in enumerate(zip(self._shared, tensors, strict=True)):
            if self._held.get(index) is tensor:
                continue
            if (tuple(tensor.shape), tensor.dtype) != (value.shape, value.dtype):
                raise ValueError(f"Expected a {value.dtype} tensor of shape {value.shape}.")
            self._write(buffer_of(value), tensor)
            self._held[index] = tensor

    def _write(self, buffer: Buffer, tensor: Tensor) -> None:
        raw = in_machine_form(tensor).numpy(force=True).reshape(-1).view(np.uint8)
        self._data[buffer.address : buffer.address + len(raw)] = raw


def buffer_of(value: Value) -> Buffer:
    assert value.buffer is not None
    return value.buffer


def in_machine_form(tensor: Tensor) -> Tensor:
    return (-tensor.int() if tensor.dtype == torch.bool else tensor).contiguous()


def _assign(builder: Builder, targets: list[Value], results: list[Value], inputs: set[Any]) -> None:
    """All at once: a result may be an input that another result is about to overwrite."""
    pending = []
    for target, result in zip(targets, results, strict=True):
        result = builder.placed(result.to(target.dtype))
        if result.buffer in inputs:
            if result.buffer is target.buffer and result.addresses.equal(target.addresses):
                continue
            result = builder.copy(result)
        pending.append((target, result))
    for target, result in pending:
        builder.emit("copy", target, result)


def _spread_scalars(builder: Builder, steps: list[Step]) -> list[Step]:
    """An instruction for a single slot is fastest if all its operands are slots."""
    slots: dict[tuple[Buffer, int], Operand] = {}
    copies = []
    for step in steps:
        if step.counts or step.extent:
            continue
        for place, operand in enumerate(step.operands):
            if operand.buffer.role is DATA:
                if operand[:2] not in slots:
                    wide = operand.buffer.item_size == 8
                    slot = builder.empty((), torch.int64 if wide else torch.int32, KEPT)
                    slots[operand[:2]] = Operand(buffer_of(slot), 0, ())
                    suffix = "_i64" if wide else "_i32"
                    copies.append(Step("copy", suffix, (), [slots[operand[:2]], operand]))
                step.operands[place] = slots[operand[:2]]
    return copies

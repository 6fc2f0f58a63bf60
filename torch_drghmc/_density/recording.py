"""Record the tensor operations of a function as a program.

``make_fx`` does a similar job, but it refuses ``.item()`` even on data, and it spends seconds on
imports and metadata that a short run cannot repay. This recorder follows which values depend on
the inputs, and leaves all other work out. Where Python reads a truth value or an integer that does
depend on them, the program keeps the branch that was taken, and a guard.
"""

from __future__ import annotations

import gc
import operator
import sys
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .graph import Graph
from .lifting import Lifter
from .lines import user_line
from .memory import Memory
from .program import MOST_GUARDS, Node, Program, aten, instances, replaced
from .reads import DispatchMode, is_torchs_clamp, is_watched, may_be_caught, read_unseen
from .rewrites import REWRITES

_MASK_READERS = {aten.nonzero.default: 0, aten.masked_select.default: 1}
_INDEXERS = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
_SHAPE_ALONE = {"zeros_like", "ones_like", "full_like", "empty_like", "is_same_size"}
_VALIDATION = "torch.distributions.distribution"
_NONE: dict[str, Any] = {}
_FILLS = {aten.copy_, aten.fill_}


class Untraceable(Exception):
    """The function cannot be batched; the message says where and why."""


class _Traits(NamedTuple):
    mutates: bool
    composite: bool
    needs_values: bool
    is_plain: bool  # whether it is recorded as it comes
    is_random: bool


_TRAITS: dict[int, _Traits] = {}  # by identity, since an operation's hash is computed in Python


def traits(op: Any) -> _Traits:
    if id(op) not in _TRAITS:
        packet, mutates = op.overloadpacket, op._schema.is_mutable
        key = "CompositeImplicitAutograd"
        composite = torch._C._dispatch_has_kernel_for_dispatch_key(op.name(), key)
        needs_values = not (packet.__name__.startswith("new_") or packet.__name__ in _SHAPE_ALONE)
        is_special = packet in (*_INDEXERS, aten.as_strided) or op in _SPECIAL or op in REWRITES
        is_random = torch.Tag.nondeterministic_seeded in op.tags
        is_plain = needs_values and not (mutates or composite or is_special or is_random)
        _TRAITS[id(op)] = _Traits(mutates, composite, needs_values, is_plain, is_random)
    return _TRAITS[id(op)]


class Recorder(DispatchMode):
    def __init__(
        self, inputs: Sequence[Tensor], data: Sequence[Tensor] = (), lifts: bool = False
    ) -> None:
        """If it ``lifts``, the recorder finds the data itself: see ``lifting``."""
        super().__init__()
        self._graph = Graph()
        self._lifter = Lifter(self._graph)
        self._memory = Memory(self._graph, inputs[0].device, self._lifter if lifts else None)
        self.forget = self._memory.forget
        self._inputs = [self._graph.input(tensor.shape, tensor.dtype) for tensor in inputs]
        for tensor, node in zip(inputs, self._inputs, strict=True):
            self._memory.bind(tensor, node)
        for tensor in data:
            self._memory.bind_data(tensor, self._lifter.whole(tensor))
        self.drew_random_numbers = self.met_torchs_clamp = False
        self._checks: list[Tensor] = []  # LAPACK codes, or booleans that should hold
        self.guards: dict[Node, tuple[Tensor, str]] = {}  # what should be true, and its line
        self._integers: dict[Node, Tensor] = {}  # of the guards that watch one

    def varies(self, value: Any) -> bool:
        """Whether the data flow leads from an input to ``value``."""
        return isinstance(value, Tensor) and self._memory.varies(value)

    def opaque(self, op: Any, args: Sequence[Tensor], results: Any) -> None:
        """Let ``results`` stand for ``op(*args)``, which a back end knows how to run."""
        with torch.utils._python_dispatch._disable_current_modes():
            self._note(op, replaced(Tensor, self._memory.source, args), {}, results)

    def seal(self, outputs: Sequence[Tensor]) -> Hashable:
        """End the part of the function that every run repeats, and return its signature. What is
        recorded after this, such as a gradient, must follow from that part."""
        marked = [self._memory.source(tensor) for tensor in (*outputs, *self._checks)]
        self._memory.seal()
        lines = tuple(line for _, line in self.guards.values())
        return self._graph.signature([*marked, *self.guards]), len(outputs), lines

    @property
    def escaped(self) -> bool:
        """Whether Python has read a value that depends on the inputs."""
        return bool(self.guards)

    @property
    def num_operations(self) -> int:
        return len(self._graph.nodes)

    @property
    def data(self) -> list[Tensor]:
        return list(self._lifter.data.values())

    @property
    def footprint(self) -> int | None:
        """About the bytes that keeping the program takes. None if it cannot serve another run."""
        return self._graph.footprint if self._memory.is_reusable else None

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kind, memory = _TRAITS.get(id(op)) or traits(op), self._memory
        if kind.is_plain and not kwargs and (sources := memory.plain_sources(args)):
            result = op._op(*args)
            if type(result) is Tensor:
                node = self._graph.operation(op, sources, _NONE, result.shape, result.dtype)
                memory.bind(result, node)
            else:
                self._note(op, sources, _NONE, result)
            return result
        kwargs = kwargs or {}
        self.drew_random_numbers |= kind.is_random
        tensors = list(instances(Tensor, (*args, *kwargs.values())))
        if not (kind.needs_values and any(map(memory.varies, tensors))):
            if kind.mutates:
                for tensor in instances(Tensor, (args[0], kwargs.get("out"))):
                    memory.protect(tensor)
            result = op(*args, **kwargs)
            memory.account_for(tensors if kind.needs_values else [], result)
            return result
        if kind.composite:
            with self:
                return op.decompose(*args, **kwargs)
        if kind.is_plain:
            return self._run(op, args, kwargs)
        if op.overloadpacket in _INDEXERS:
            args = (args[0], self._without_masks(args[1]), *args[2:])
        if kind.mutates:
            return self._mutate(op, args, kwargs)
        if op in _SPECIAL:
            with self:
                return _SPECIAL[op](self, op, *args, **kwargs)
        if op is aten.index.Tensor and not self.varies(args[0]):
            if not any(map(self.varies, args[1])):  # Its mask was frozen.
                with self:
                    return op(*args)
        if op in REWRITES:
            with self:
                if (result := REWRITES[op](*args, **kwargs)) is not NotImplemented:
                    return result
        return self._run(op, args, kwargs)

    def _run(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        def source(tensor: Tensor) -> Node | Tensor:
            return self._memory.source(tensor, op)

        sources = replaced(Tensor, source, args)
        # All of a program runs on the device of its input.
        named = {
            name: replaced(Tensor, source, arg) for name, arg in kwargs.items() if name != "device"
        }
        result = op(*args, **kwargs)
        if op is not aten.as_strided.default:  # That one is a lookup in the storage.
            self._note(op, sources, named, result)
        return result

    def _note(self, op: Any, args: Any, kwargs: dict[str, Any], result: Any) -> None:
        graph = self._graph
        if isinstance(result, Tensor):
            node = graph.operation(op, args, kwargs, result.shape, result.dtype)
            self._memory.bind(result, node)
        elif isinstance(result, (list, tuple)):
            if "unique" in op.__name__:
                raise Untraceable(f"{user_line()} makes a shape depend on a latent value")
            shape = next((tuple(part.shape) for part in instances(Tensor, result)), ())
            node = graph.operation(op, args, kwargs, shape, None)
            for index, part in enumerate(result):
                if isinstance(part, Tensor):
                    item = graph.add(operator.getitem, (node, index), part.shape, part.dtype)
                    self._memory.bind(part, item)
        elif result is not None:
            raise Untraceable(f"{user_line()} reads a latent value in Python")

    def _mutate(self, op: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Record the pure form of the operation, and a write of its result."""
        packet, target = op.overloadpacket, kwargs.get("out", args[0])
        pure_kwargs = {name: arg for name, arg in kwargs.items() if name != "out"}
        pure = packet if "out" in kwargs else getattr(aten, packet.__name__[:-1], None)
        pure_args = args
        if packet is aten._index_put_impl_:
            pure, pure_args, pure_kwargs = aten.index_put, args[:4], {}
        if pure is None or not ("out" in kwargs or packet.__name__.endswith("_")):
            raise Untraceable(f"{user_line()} overwrites a latent value with {op}")
        with self:
            if packet in _FILLS or packet is aten.zero_:
                value = torch.as_tensor(args[1] if packet in _FILLS else 0, dtype=target.dtype)
                value = value.to(target.device).expand(target.shape)
            else:
                value = pure(*pure_args, **pure_kwargs).to(target.dtype)
        source = self._memory.source(value)
        if not isinstance(source, Node):
            source = self._graph.add(aten.alias.default, (source,), value.shape, value.dtype)
        self._memory.block_of(target)
        if torch.Tag.inplace_view not in op.tags:
            if target.shape != value.shape:
                target.resize_(value.shape)
            self._memory.protect(target)
            self._memory.write(target, source)
        result = op(*args, **kwargs)
        self._memory.bind(target, source)
        return result

    def _without_masks(self, indices: Sequence[Tensor | None]) -> list[Tensor | None]:
        """Masks become the places that they mark, so that the program's shapes are static."""
        plain: list[Tensor | None] = []
        for index in indices:
            if index is not None and index.dtype in (torch.bool, torch.uint8):
                if not self.varies(index):
                    self._memory.source(index, aten.index.Tensor)  # The gradient will read it.
                with self:
                    plain += self._frozen(index).nonzero().unbind(1)
            else:
                plain.append(index)
        return plain

    def _frozen(self, value: Tensor) -> Tensor:
        """A constant with the present values of ``value``, and a guard that it keeps them."""
        if not self.varies(value):
            return value
        with torch.utils._python_dispatch._disable_current_modes():
            constant = value.detach().clone()
        if self._is_data(value):
            self._memory.is_reusable = False
            return constant
        self._memory.freeze(constant)
        holds = (value == constant).all()
        node = self._memory.source(holds)
        assert isinstance(node, Node)
        self.guards.setdefault(node, (holds, user_line()))
        if value.dtype in (torch.int32, torch.int64) and value.numel() == 1:
            self._integers.setdefault(node, value.reshape(()).int())
        return constant

    def _is_data(self, value: Tensor) -> bool:
        with torch.utils._python_dispatch._disable_current_modes():
            return getattr(self._memory.source(value), "is_data", False)

    def _read(self, op: Any, value: Tensor) -> Any:
        if (value.is_floating_point() or value.is_complex()) and not self._is_data(value):
            raise Untraceable(f"{user_line()} reads a latent value in Python")
        return op(self._frozen(value))

    def _compare(self, op: Any, one: Tensor, other: Tensor, *args: Any, **kwargs: Any) -> bool:
        if op is aten.equal.default:
            return one.shape == other.shape and bool((one == other).all())
        return bool(torch.isclose(one, other, *args, **kwargs).all())

    def _by_mask(self, op: Any, *args: Tensor) -> Tensor:
        mask = self._frozen(args[_MASK_READERS[op]] != 0)
        if op is aten.nonzero.default:
            return mask.nonzero()
        values, mask = torch.broadcast_tensors(args[0], mask)
        return values[mask]

    def _check(self, op: Any, value: Tensor, *args: Any, **kwargs: Any) -> Tensor | None:
        """LAPACK's errors and the argument checks of distributions would raise for the whole batch.
        They make that one chain's first output NaN instead, unless the model may catch them."""
        is_test = op is aten._is_all_true.default
        if may_be_caught():
            passed = self._frozen(value.all() if is_test else (value == 0).all())
            if not (is_test or passed):
                raise torch.linalg.LinAlgError(f"{args[0]}: the factorization failed")
            return passed if is_test else None
        node = self._memory.source(value)
        # x == x would cost a pass over the data, and a NaN that matters reaches the output anyway.
        if not (
            isinstance(node, Node) and node.op is aten.eq.Tensor and node.args[0] is node.args[1]
        ):
            self._checks.append(value)
        return torch.ones((), dtype=torch.bool, device="cpu") if is_test else None

    def program(self, outputs: Sequence[Tensor]) -> Program:
        outputs = list(outputs)
        with self, torch.no_grad():
            for check in self._checks if outputs[0].is_floating_point() else ():
                passed = check if check.dtype == torch.bool else check == 0
                outputs[0] = torch.where(passed.all(), outputs[0], torch.nan)
            if self.guards:
                failed = outputs[0].new_zeros((), dtype=torch.int32)
                for number, (node, (holds, _)) in reversed(list(enumerate(self.guards.items(), 1))):
                    code: Any = number
                    if node in self._integers and len(self.guards) < MOST_GUARDS:
                        code = number + MOST_GUARDS * (1 + (self._integers[node] & 0x3FFF))
                    failed = torch.where(holds, failed, code)
                outputs.append(failed)
        sources = [self._memory.source(output) for output in outputs]
        lines = [line for _, line in self.guards.values()]
        return Program(
            self._inputs, self._graph.nodes, sources, lines, [*self._lifter.data], self.data
        )


_SPECIAL: dict[Any, Callable[..., Any]] = {
    aten._local_scalar_dense.default: Recorder._read,
    aten.equal.default: Recorder._compare,
    aten.allclose.default: Recorder._compare,
    aten._linalg_check_errors.default: Recorder._check,
    aten._is_all_true.default: Recorder._check,
    **dict.fromkeys(_MASK_READERS, Recorder._by_mask),
}


def active_recorder() -> Recorder | None:
    modes = torch.utils._python_dispatch._get_current_dispatch_mode_stack()
    return next((mode for mode in modes if isinstance(mode, Recorder)), None)


class _PythonReads(TorchFunctionMode):
    """Catches the reads that never reach the dispatcher, or reach it in a worse form."""

    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder
        self._varies, self._forget = recorder.varies, recorder.forget

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not is_watched(name := getattr(func, "__name__", "")):
            return func(*args, **kwargs) if kwargs else func(*args)
        if name == "clamp" and is_torchs_clamp():
            self._recorder.met_torchs_clamp = True
        if name == "__setitem__" and self._is_masked_fill(*args):
            # x[mask] = 0 would read the mask; several of Pyro's distributions write this.
            tensor, mask, value = args
            tensor.masked_fill_(mask[(..., *[None] * (tensor.dim() - mask.dim()))], value)
            return None
        if name == "__setitem__" and self._is_bounded_by_a_latent(*args):
            return _fill_between(*args)
        if name == "all" and sys._getframe(1).f_globals.get("__name__") == _VALIDATION:
            return torch._is_all_true(args[0])  # as a newer torch has it
        if name == "__bool__" and args[0].is_floating_point():
            args = (args[0] != 0,)
        if name == "__int__" and self._varies(args[0]) and args[0].is_floating_point():
            args = (args[0].long(),)
        if name == "__set__" and func.__self__.__name__ == "data":
            before = args[0].data
            func(*args)
            return self._forget(args[0], before)
        if any(map(self._varies, read_unseen(name, args, kwargs))):
            raise Untraceable(f"{user_line()} reads a latent value in Python")
        return func(*args, **(kwargs or {}))

    def _is_bounded_by_a_latent(self, tensor: Tensor, index: Any, value: Any) -> bool:
        """Whether one value is written to slices, some of whose ends are latent."""
        parts = index if isinstance(index, tuple) else (index,)
        slices = [part for part in parts if part is not Ellipsis]
        if not all(isinstance(part, slice) and part.step is None for part in slices):
            return False
        ends = [end for part in slices for end in (part.start, part.stop) if self._varies(end)]
        is_one = isinstance(value, (int, float)) or (isinstance(value, Tensor) and not value.dim())
        return is_one and bool(ends) and not any(end.is_floating_point() for end in ends)

    def _is_masked_fill(self, tensor: Tensor, index: Any, value: Any) -> bool:
        is_mask = self._varies(index) and index.dtype == torch.bool
        return is_mask and isinstance(value, (int, float))


def _fill_between(tensor: Tensor, index: Any, value: Any) -> None:
    """``tensor[index] = value`` by a mask, so that each pair of ends needs no recording."""
    parts, mask = index if isinstance(index, tuple) else (index,), torch.tensor(True)
    for dim, part in enumerate(parts):
        dim -= len(parts) if any(earlier is Ellipsis for earlier in parts[:dim]) else tensor.dim()
        for end, is_inside in (
            () if part is Ellipsis else ((part.start, torch.ge), (part.stop, torch.lt))
        ):
            if end is not None:
                size = tensor.shape[dim]
                places = torch.arange(size, device=tensor.device).view(-1, *[1] * (-1 - dim))
                mask = mask & is_inside(places, end + size * (end < 0))
    tensor.copy_(torch.where(mask, torch.as_tensor(value, dtype=tensor.dtype), tensor))


@contextmanager
def collector_paused() -> Iterator[None]:
    """Recording and lowering make many lasting objects, each batch of which would start a scan of
    all that torch has loaded."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextmanager
def recording(recorder: Recorder) -> Iterator[Recorder]:
    """Follow code that may do anything with the recorder's inputs, which must not share storage."""
    with recorder, _PythonReads(recorder):
        yield recorder


def record(
    function: Callable[..., Sequence[Tensor]],
    inputs: Sequence[Tensor],
    kind: type[Recorder] = Recorder,
) -> Program:
    with recording(kind(inputs)) as recorder:
        outputs = function(*inputs)
    return recorder.program(outputs)


def replay(program: Program, inputs: Sequence[Tensor], run: Callable[..., Any]) -> Program:
    """Record ``run``, which takes the recorder and the inputs, and computes the outputs of
    ``program`` in another way."""
    with Recorder(inputs, program.values) as recorder:
        outputs = run(recorder, *inputs)
    result = recorder.program(outputs)
    result.guards = program.guards
    return result

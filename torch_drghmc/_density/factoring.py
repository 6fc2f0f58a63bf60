"""Keep broadcasts and scalar factors out of the work on large tensors.

A plate expands a scalar scale to the size of the data, so its log and its divisions would be
done for every row. Here a tensor is held as ``factor * core + shift`` with scalar factor and
shift, and is multiplied out only when an operation needs its elements.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .program import Node, Program, aten, broadcast, computed_size, instances, replaced
from .recording import Recorder, replay

Scalar = Tensor | float

_REARRANGEMENTS = (
    aten.t, aten.transpose, aten.permute, aten.squeeze, aten.unsqueeze, aten.reshape, aten.slice,
    aten.select,
)  # fmt: skip
_PRODUCTS = (aten.mv.default, aten.mm.default, aten.dot.default, aten.bmm.default)
# The gradients of indexing, and where each has its summands after the first argument.
_ACCUMULATIONS = {aten.index_put.default: 1, aten.index_add.default: 2, aten.scatter_add.default: 2}
_FEWEST_ELEMENTS = 4  # in a tensor that is worth the trouble
_WORTH_A_PASS = 32  # elements, in the largest
_SHORT_PROGRAM = 500  # operations


def _equals(scalar: Scalar, number: float) -> bool:
    return not isinstance(scalar, Tensor) and scalar == number


def _times(a: Any, b: Any) -> Any:
    return b if _equals(a, 1) else a if _equals(b, 1) else a * b


@dataclass(frozen=True)
class _Held:
    shape: tuple[int, ...]
    core: Tensor | None  # broadcasts to ``shape``; None stands for ones
    factor: Scalar = 1
    shift: Scalar = 0

    def scaled(self, by: Scalar, shape: tuple[int, ...]) -> _Held:
        shift = 0 if _equals(self.shift, 0) else _times(self.shift, by)
        return _Held(shape, self.core, _times(self.factor, by), shift)


def _is_an_array(value: Any) -> bool:
    return value.core is not None if isinstance(value, _Held) else getattr(value, "ndim", 0) > 0


def factored(program: Program, inputs: Sequence[Tensor]) -> Program | None:
    """None if there is too little to gain."""
    sizes = [size for node in program.nodes if (size := computed_size(node)) >= _FEWEST_ELEMENTS]
    # A long loop over small tensors would take longer to go through again than it could repay.
    if max(sizes, default=0) < _WORTH_A_PASS or sum(sizes) < 10 * (
        len(program.nodes) - _SHORT_PROGRAM
    ):
        return None
    return replay(program, inputs, _Factoring(program, inputs[0]).run)


class _Factoring:
    """Runs a program on tensors of ``like``'s dtype; all else passes through unchanged."""

    def __init__(self, program: Program, like: Tensor) -> None:
        self._program, self._like = program, like
        self._constants = {
            id(constant): self._constant(constant)
            for node in program.nodes
            for constant in instances(Tensor, node.args)
        }

    def run(self, recorder: Recorder, *inputs: Tensor) -> list[Tensor]:
        return replaced(_Held, self._expanded, self._program.run(*inputs, apply=self._apply))

    def _constant(self, value: Tensor) -> Any:
        if not self._fits(value) or value.layout != torch.strided or not value.numel():
            return value
        # Autograd's ones and zeros, and scalars that a plate has expanded.
        for number in (1, -1, 0):
            if (value == number).all():
                return _Held(tuple(value.shape), None, number)
        if value.numel() > 1 and (value == (first := value.reshape(-1)[0].clone())).all():
            return _Held(tuple(value.shape), None, first)
        return value

    def _fits(self, value: Any) -> bool:
        if isinstance(value, Tensor):
            return value.dtype == self._like.dtype and value.device == self._like.device
        return isinstance(value, _Held) or type(value) in (int, float)

    def _held(self, value: Any) -> _Held:
        if isinstance(value, _Held):
            return value
        if not isinstance(value, Tensor):
            return _Held((), None, value)
        return _Held(tuple(value.shape), value) if value.dim() else _Held((), None, value)

    def _compact(self, held: _Held) -> Tensor:
        """The elements, without their repeats but with all their dimensions."""
        value = held.factor if held.core is None else _times(held.core, held.factor)
        if not isinstance(value, Tensor):
            value = self._like.new_full((), value)
        value = value if _equals(held.shift, 0) else value + held.shift
        return value.reshape((1,) * (len(held.shape) - value.dim()) + tuple(value.shape))

    def _expanded(self, held: _Held) -> Tensor:
        return self._compact(held).expand(held.shape)

    def _unshifted(self, held: _Held) -> _Held:
        return held if _equals(held.shift, 0) else _Held(held.shape, self._compact(held))

    def _bare(self, held: _Held) -> Tensor:
        return self._expanded(_Held(held.shape, held.core))

    def _apply(self, node: Node, args: Any, kwargs: Any) -> Any:
        target = node.op
        is_small = all(part.size < _FEWEST_ELEMENTS for part in (node, *node.sources))
        if is_small or (node.name == "div" and node in self._program.exact):
            return self._plainly(target, args, kwargs)
        if target is aten.xlogy.Tensor and getattr(node.args[1], "op", None) is aten.exp.default:
            # Of a Poisson count under a log link. The recorder cancels the log and the exp.
            return self._plainly(lambda count, rate: count * rate.log(), args, kwargs)
        args = [self._constants.get(id(arg), arg) for arg in args]
        # Work on arrays of data is done once, so nothing is gained by putting it off.
        is_lazy = not (kwargs or (node.is_data and any(map(_is_an_array, args))))
        if is_lazy and args and self._fits(args[0]) and hasattr(target, "overloadpacket"):
            result = self._lazily(target, self._held(args[0]), args[1:])
            if result is not None:
                return result
        shapes = [arg.shape for arg in args if isinstance(arg, (_Held, Tensor))]
        if torch.Tag.pointwise in getattr(target, "tags", ()) and not kwargs:
            result = target(*replaced(_Held, self._compact, args))
            if not isinstance(result, Tensor):
                return target(*replaced(_Held, self._expanded, args))
            shape = broadcast(*shapes)
            if not self._fits(result):
                return result.expand(shape)
            return (
                _Held(shape, None, result.reshape(()))
                if result.numel() == 1
                else _Held(shape, result)
            )
        return self._plainly(target, args, kwargs)

    def _plainly(self, target: Any, args: Any, kwargs: Any) -> Any:
        kwargs = {name: replaced(_Held, self._expanded, arg) for name, arg in kwargs.items()}
        return target(*replaced(_Held, self._expanded, args), **kwargs)

    def _lazily(self, target: Any, x: _Held, rest: Any) -> _Held | None:
        packet = target.overloadpacket
        if packet is aten.expand or (packet in _REARRANGEMENTS and x.core is None):
            return replace(
                x, shape=tuple(target(self._like.new_zeros(()).expand(x.shape), *rest).shape)
            )
        if packet is aten.neg:
            return x.scaled(-1, x.shape)
        if packet is aten.sum or packet in _REARRANGEMENTS:
            summed = packet is aten.sum
            if summed and x.core is None:
                shape = tuple(target(self._bare(x), *rest).shape)
                return x.scaled(math.prod(x.shape) // max(1, math.prod(shape)), shape)
            core = target(self._bare(x), *rest)
            terms = math.prod(x.shape) // max(1, core.numel()) if summed else 1
            held = _Held(tuple(core.shape), core, x.factor, _times(x.shift, terms))
            return (
                held
                if core.numel() != 1
                else _Held(held.shape, None, self._compact(held).reshape(()))
            )
        if target in _ACCUMULATIONS and x.core is None and _equals(x.factor, 0):
            return self._accumulated(target, x, list(rest))
        if len(rest) != 1 or not self._fits(rest[0]):
            return None
        y = self._held(rest[0])
        if target in _PRODUCTS:
            x, y = self._unshifted(x), self._unshifted(y)
            core = target(self._bare(x), self._bare(y))
            return self._held(core).scaled(_times(x.factor, y.factor), tuple(core.shape))
        if packet in (aten.mul, aten.div):
            return self._product(x, y, packet is aten.div)
        if packet in (aten.add, aten.sub):
            return self._sum(x, y.scaled(-1, y.shape) if packet is aten.sub else y)
        return None

    def _accumulated(self, target: Any, zeros: _Held, rest: list[Any]) -> _Held | None:
        place = _ACCUMULATIONS[target]
        if not isinstance(rest[place], _Held):
            return None
        terms = self._unshifted(rest[place])
        rest[place] = self._bare(terms)
        return _Held(zeros.shape, target(self._expanded(zeros), *rest), terms.factor)

    def _product(self, x: _Held, y: _Held, divide: bool) -> _Held | None:
        shape = broadcast(x.shape, y.shape)
        if x.core is None and y.core is None:
            return None if divide else x.scaled(y.factor, shape)
        if divide and _equals(y.factor, 0):
            return None
        if y.core is None:
            return x.scaled(1 / y.factor if divide else y.factor, shape)
        if x.core is None and not divide:
            return y.scaled(x.factor, shape)
        x, y = self._unshifted(x), self._unshifted(y)
        assert y.core is not None
        if not divide:
            return _Held(shape, _times(x.core, y.core), _times(x.factor, y.factor))
        core = y.core.reciprocal() if x.core is None else x.core / y.core
        return _Held(shape, core, x.factor / y.factor)

    def _sum(self, x: _Held, y: _Held) -> _Held | None:
        shape = broadcast(x.shape, y.shape)
        x, y = (y, x) if x.core is None else (x, y)
        if x.core is None:
            return None
        if y.core is None:
            # Raw data less its mean must be subtracted row by row, or digits would cancel.
            return (
                replace(x, shape=shape, shift=x.shift + y.factor)
                if isinstance(x.factor, Tensor)
                else None
            )
        if x.core is y.core and _equals(x.shift, 0) and _equals(y.shift, 0):
            return _Held(shape, x.core, x.factor + y.factor)
        return None

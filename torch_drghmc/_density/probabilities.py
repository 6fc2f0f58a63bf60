"""Take away the clamp that torch puts on ``probs``, which flattens the density beyond it.

Torch turns a probability p into log(p) and log1p(-p) after clamping it to [eps, 1 - eps]. Here each
probability is followed from the function that made it, such as a sigmoid, whose two logs are known
exactly. Any other is clamped only at FLOOR, and ``pressed_rows`` tells where that could matter.

The logs of a sigmoid or a normal CDF hold for every argument. An exponential or a normalized weight
need not be a probability at all, so its logs are used only near 0 and 1, and change no other value.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .density import Density
from .mapping import TorchRunner
from .program import Node
from .reads import is_torchs_clamp

FLOOR = 2.0**-100  # Its reciprocal times a count still fits a float32. It also marks our clamps.
_ULPS = 64  # A probability below this many eps may be a difference that has lost its digits.
TELLING = 0.05  # nats
_NEAR = 2.0**-10  # to 0 or 1. Further in, the log of a float32 has digits enough.

Lazy = Callable[[], Tensor]

_RESHAPES = {
    "expand", "expand_as", "view", "reshape", "squeeze", "unsqueeze", "flatten", "__getitem__",
    "t", "transpose", "permute", "contiguous", "clone", "to", "float", "double", "index_select",
    "gather", "repeat",
}  # fmt: skip


class _Probability(NamedTuple):
    """A tensor that equals offset + slope × P, where the logs of P and of 1 - P are known."""

    log: Lazy
    log_rest: Lazy
    offset: float = 0.0
    slope: float = 1.0
    exponent: Tensor | None = None  # if P is its exponential
    is_cdf: bool = False  # so that the logs hold everywhere

    def affine(self, offset: float, slope: float) -> _Probability:
        return self._replace(offset=offset + slope * self.offset, slope=slope * self.slope)

    def logs(self) -> tuple[Lazy, Lazy] | None:
        """Of the tensor itself, if it is P or 1 - P."""
        both = {(0, 1): (self.log, self.log_rest), (1, -1): (self.log_rest, self.log)}
        return both.get((self.offset, self.slope))  # type: ignore[arg-type]


def _symmetric(log_cdf: Callable[[Tensor], Tensor], x: Tensor, scale: float = 1) -> _Probability:
    def log(factor: float) -> Lazy:
        return lambda: log_cdf(x if factor == 1 else factor * x)

    return _Probability(log(scale), log(-scale), is_cdf=True)


def _log_normal_cdf(x: Tensor) -> Tensor:
    # Autograd's gradient is a difference of two squares, which far in the tail has no digits left.
    near = x.clamp(min=-30)
    tail = x.clamp(max=-30)
    return torch.special.log_ndtr(near) - (tail * tail - 900) / 2 - (tail / -30).log()


def _exponential(x: Tensor) -> _Probability:
    def log_rest() -> Tensor:
        return (-x.clamp(max=-FLOOR / 2).expm1()).log()

    return _Probability(lambda: x.clamp(min=-1 / FLOOR), log_rest, exponent=x)


_ROOT_2 = math.sqrt(2)
_SOURCES: dict[str, Callable[[Tensor], _Probability]] = {
    "sigmoid": lambda x: _symmetric(F.logsigmoid, x),
    "special_expit": lambda x: _symmetric(F.logsigmoid, x),
    "tanh": lambda x: _symmetric(F.logsigmoid, x, 2).affine(-1, 2),
    "special_ndtr": lambda x: _symmetric(_log_normal_cdf, x),
    "erf": lambda x: _symmetric(_log_normal_cdf, x, _ROOT_2).affine(-1, 2),
    "erfc": lambda x: _symmetric(_log_normal_cdf, x, -_ROOT_2).affine(0, 2),
    "exp": _exponential,
    "expm1": lambda x: _exponential(x).affine(-1, 1),
}
# The offset and slope that an operation with a number c gives.
_WITH_A_NUMBER: dict[str, Callable[[float], tuple[float, float]]] = {
    "add": lambda c: (c, 1),
    "radd": lambda c: (c, 1),
    "sub": lambda c: (-c, 1),
    "rsub": lambda c: (c, -1),
    "mul": lambda c: (0, c),
    "rmul": lambda c: (0, c),
    "div": lambda c: (0, 1 / c if c else math.nan),
    "truediv": lambda c: (0, 1 / c if c else math.nan),
}


class _Unclamping(TorchFunctionMode):
    def __init__(self, floor: float) -> None:
        super().__init__()
        self._floor, self.has_clamps = floor, False
        # By identity. Each tensor is held, with the tensors that its form reads and their versions.
        self._forms: dict[int, tuple[_Probability, list[tuple[Tensor, int]]]] = {}
        self._totals: dict[int, tuple[Tensor, Tensor, int]] = {}  # a sum, its terms, its version
        self._logs: dict[tuple[int, str], tuple[Tensor, Lazy]] = {}  # that torch is about to take

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        first = args[0] if args else None
        if not isinstance(first, Tensor):
            return func(*args, **kwargs)
        if name == "clamp" and is_torchs_clamp():
            return self._unclamped(first)
        if (pending := self._logs.get((id(first), name))) is not None:
            return pending[1]()
        result = func(*args, **kwargs)
        if name == "broadcast_tensors":
            for source, part in zip(args, result, strict=True):
                self._follow("expand", Tensor.expand, (source, part.shape), {}, part)
        elif isinstance(result, Tensor) and result is not first and result.is_floating_point():
            self._follow(name, func, args, kwargs, result)
        return result

    def _form_of(self, value: Any) -> _Probability | None:
        form, reads = self._forms.get(id(value), (None, []))
        return form if all(_writes(tensor) == version for tensor, version in reads) else None

    def _follow(self, name: str, func: Any, args: Any, kwargs: Any, result: Tensor) -> None:
        form: _Probability | None
        if name in _SOURCES and len(args) == 1 and not kwargs:
            x = args[0] if args[0].dtype == result.dtype else args[0].to(result.dtype)
            form, reads = _SOURCES[name](x), [(args[0], _writes(args[0]))]
        elif name == "softmax":
            form, reads = self._softmax(*args, **kwargs), [(args[0], _writes(args[0]))]
        elif (known := self._form_of(args[0])) is not None:
            form = self._derived(known, name, func, args, kwargs, result)
            reads = self._forms[id(args[0])][1]
        else:
            return
        if form is not None:
            self._forms[id(result)] = form, [*reads, (result, _writes(result))]

    def _softmax(self, x: Tensor, dim: int | None = None, *_: Any, **options: Any) -> Any:
        if dim is None or options.get("dtype"):
            return None
        return _Probability(
            lambda: x.log_softmax(dim).clamp(min=-1 / FLOOR),
            lambda: self._floored(1 - x.softmax(dim)),
        )

    def _derived(
        self, form: _Probability, name: str, func: Any, args: Any, kwargs: Any, result: Tensor
    ) -> _Probability | None:
        other, operation = args[1] if len(args) == 2 and not kwargs else None, name.strip("_")
        if name in _RESHAPES:

            def reshaped(log: Lazy) -> Lazy:
                # A log may have other strides than its probability, which a view cannot take.
                return lambda: (Tensor.reshape if name == "view" else func)(
                    log(), *args[1:], **kwargs
                )

            if name == "view" and (kwargs or result.dtype != args[0].dtype):
                return None
            return form._replace(
                log=reshaped(form.log), log_rest=reshaped(form.log_rest), exponent=None
            )
        if operation == "neg":
            return form.affine(0, -1)
        if operation in _WITH_A_NUMBER and isinstance(other, (int, float)):
            return form.affine(*_WITH_A_NUMBER[operation](other))
        if name == "clamp" and form.logs():
            is_idle = _guards_only_the_ends(form, result.dtype, *args[1:], **kwargs)
            return form if is_idle else None
        if name == "sum" and args[1:] == (-1,) and kwargs == {"keepdim": True}:
            self._totals[id(result)] = result, args[0], _writes(result)
        if (
            operation in ("div", "truediv")
            and self._adds_up(args[0], other)
            and (logs := form.logs())
        ):
            return _Probability(
                lambda: logs[0]().log_softmax(-1), lambda: self._floored(1 - result)
            )
        if (x := form.exponent) is None:
            return None
        # The logistic function, written out as 1 / (1 + exp(x)) or as exp(x) / (1 + exp(x)).
        if form[2:4] == (1, 1) and (name == "reciprocal" or operation in ("rtruediv", "rdiv")):
            if other is not None and (not isinstance(other, (int, float)) or other == 0):
                return None
            return _symmetric(F.logsigmoid, x, -1).affine(0, other or 1)
        below = self._form_of(other) if operation in ("div", "truediv") else None
        if below and below.exponent is x and (*form[2:4], *below[2:4]) == (0, 1, 1, 1):
            return _symmetric(F.logsigmoid, x)
        return None

    def _adds_up(self, terms: Tensor, total: Any) -> bool:
        _, summed, version = self._totals.get(id(total), (None, None, 0))
        return summed is terms and _writes(total) == version

    def _floored(self, probability: Tensor) -> Tensor:
        return probability.clamp(min=self._floor).clamp(max=1).log()

    def _unclamped(self, probs: Tensor) -> Tensor:
        """A stand-in for the clamped tensor, whose two logs are the exact ones."""
        self.has_clamps, eps = True, torch.finfo(probs.dtype).eps
        log, log_rest = self._logs_of(probs, self._form_of(probs))
        clamped = probs.clamp(min=eps, max=1 - eps)
        negated = -clamped
        self._logs[id(clamped), "log"] = clamped, log
        for name in ("neg", "__neg__"):
            self._logs[id(clamped), name] = clamped, lambda: negated
        self._logs[id(negated), "log1p"] = negated, log_rest
        return clamped

    def _logs_of(self, probs: Tensor, form: _Probability | None) -> tuple[Lazy, Lazy]:
        """Of ``probs``, and of one minus it."""
        if form is None or (exact := form.logs()) is None:
            # Near 0, 1 - p has lost the digits of p that a count of failures would multiply.
            return lambda: self._floored(probs), lambda: torch.where(
                probs < 0.5, (-probs.clamp(0, 0.5)).log1p(), self._floored(1 - probs)
            )
        if form.is_cdf:
            return exact
        return (
            lambda: torch.where(probs >= _NEAR, probs.clamp(_NEAR, 1).log(), exact[0]()),
            lambda: torch.where(
                probs <= 1 - _NEAR, (-probs.clamp(0, 1 - _NEAR)).log1p(), exact[1]()
            ),
        )


def _writes(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _guards_only_the_ends(
    form: _Probability, dtype: torch.dtype, min: Any = None, max: Any = None
) -> bool:
    """As the transform to the unit interval does. A user's own clamp is part of the model."""
    if isinstance(min, Tensor) or isinstance(max, Tensor):
        return False
    limits = torch.finfo(dtype)
    return min == limits.tiny and (max is None or (form.is_cdf and max == 1 - limits.eps))


class _AsInFormat4(_Unclamping):
    """Checkpoints of that format are known by a density with these faults: the log of an
    exponential was capped at zero, also before it was normalized, and no write to a sum was
    seen."""

    def _form_of(self, value: Any) -> _Probability | None:
        if (form := super()._form_of(value)) is None:
            return None
        # Marked as a CDF, it passes every clamp that only guards the ends, and is used everywhere.
        return form._replace(log=lambda: form.log().clamp(max=0), is_cdf=True)

    def _adds_up(self, terms: Tensor, total: Any) -> bool:
        return self._totals.get(id(total), (None, None))[1] is terms


class WiderClamp(TorchFunctionMode):
    """Moves torch's clamp inwards. What that changes was at the clamp, or had few digits left."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") == "clamp" and is_torchs_clamp():
            least = torch.finfo(args[0].dtype).eps ** 0.5
            return func(args[0], least, 1 - least)
        return func(*args, **(kwargs or {}))


class Unclamped:
    """Use ``with unclamped():`` around a log density. The first uses show whether it has any clamp,
    and only then are the later ones watched, which is slower."""

    def __init__(self, watches: bool = True, as_in_format_4: bool = False) -> None:
        self._uses, self.has_clamps = int(not watches), False
        self._mode = _AsInFormat4 if as_in_format_4 else _Unclamping

    @contextmanager
    def __call__(self, floor: float = FLOOR) -> Iterator[None]:
        self._uses += 1
        if self._uses > 1 and not self.has_clamps:
            yield
            return
        with self._mode(floor) as mode:
            try:
                yield
            except BaseException:
                self._uses -= 1
                raise
        self.has_clamps |= mode.has_clamps


def least_trusted(dtype: torch.dtype) -> float:
    return _ULPS * torch.finfo(dtype).eps


def pressed_rows(density: Density, rows: Tensor) -> Tensor:
    """The rows at which the log density depends on a probability that has no exact logs, and is too
    near to 0 or 1 to be trusted. That shows as a change when our clamps are raised so far."""
    assert density.runner is not None
    program, least = density.runner.program, least_trusted(rows.dtype)
    clamps = [
        node
        for node in program.nodes
        if node.name.startswith("clamp") and any(type(a) is float and a == FLOOR for a in node.args)
    ]
    if not clamps:
        return rows[:0]
    inputs = TorchRunner(program.rebuilt(program.nodes, [node.args[0] for node in clamps]))
    is_near = torch.stack(
        [(part < least).reshape(len(rows), -1).any(1) for part in inputs(rows, *density.shared)]
    )
    if not len(rows := rows[is_near.any(0)]):
        return rows
    new: dict[Node, Node] = {node: node for node in (*program.inputs, *program.data)}
    for node in (value := program.part([0])).nodes:
        args, kwargs = node.arguments(new.__getitem__)
        args = [args[0], least] if node in clamps else args
        new[node] = Node(node.op, args, kwargs, node.shape, node.dtype)
    (output,) = value.outputs
    assert isinstance(output, Node)
    raised = program.rebuilt([new[node] for node in value.nodes], [new[output]])
    before, after = (TorchRunner(version)(rows, *density.shared)[0] for version in (value, raised))
    return rows[(after - before).abs() > TELLING + 4 * torch.finfo(rows.dtype).eps * before.abs()]

"""Elementwise operations."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._density.mapping import Unsupported
from ..._density.rewrites import EXACT_SOFTPLUS
from ..values import Value
from .registry import RULES, Context, Rule, lowers


def _on_values(names: str, operands: int) -> Callable[[Rule], Rule]:
    """The function's first ``operands`` arguments are values in the type of the result."""

    def register(function: Rule) -> Rule:
        def rule(c: Context, *args: Any, **kwargs: Any) -> Value:
            value, dtype = c.builder.value, c.node.dtype
            values = [value(arg, dtype) for arg in args[:operands]]
            return function(*values, *args[operands:], **kwargs)

        lowers(names)(rule)
        return function

    return register


def sigmoid(x: Value) -> Value:
    return x.map("sigmoid", x.map("decay"))


def softplus(x: Value) -> Value:
    return x.map("softplus", x.map("decay"))


def is_nan(x: Value) -> Value:
    return x.differs(x)


def _abs(x: Value) -> Value:
    return x.map("abs") if x.dtype.is_floating_point else x.map("max", -x)


def _rounded(rounding: Callable[[Value], Value]) -> Callable[[Value], Value]:
    return lambda x: rounding(x) if x.dtype.is_floating_point else x


def _trunc(x: Value) -> Value:
    return (x < 0).choose(-(-x).map("floor"), x.map("floor"))


def sign(x: Value) -> Value:
    return (x > 0).to(x.dtype) - (x < 0).to(x.dtype)


def _inverse_erfc(q: Value) -> Value:
    """For q in [0, 1], by Newton's method on log erfc from Winitzki's approximation."""
    log = (q * (2 - q)).map("log")
    middle = log / 2 + 2 / (math.pi * 0.147)
    x = ((middle * middle - log / 0.147).map("sqrt") - middle).map("max", 0).map("sqrt")
    for _ in range(3):
        tail = x.map("erfc")
        scaled = (tail.map("log") + x * x).map("exp")
        x = x + (tail / q).map("log") * scaled * (math.sqrt(math.pi) / 2)
    return q.equals(0).choose(math.inf, x)


def _erfinv(y: Value) -> Value:
    x = _inverse_erfc(1 - y.map("abs")) * sign(y)
    # 1 - |y| loses the digits of a small y.
    polished = x - (x.map("erf") - y) * (x * x).map("exp") * (math.sqrt(math.pi) / 2)
    return (y.map("abs") < 0.5).choose(polished, x)


def _ndtri(p: Value) -> Value:
    return _inverse_erfc(2 * p.map("min", 1 - p)) * sign(p - 0.5) * math.sqrt(2)


def _normal_cdf(x: Value) -> Value:
    return (x * -math.sqrt(0.5)).map("erfc") * 0.5


_UNARY: dict[str, Callable[[Value], Value]] = {
    "alias clone detach": lambda x: x,
    "neg": lambda x: -x,
    "abs": _abs,
    "sign sgn": sign,
    "reciprocal": lambda x: 1 / x,
    "rsqrt": lambda x: 1 / x.map("sqrt"),
    "exp2": lambda x: x.builder.apply("pow", 2, x),
    "log2": lambda x: x.map("log") * (1 / math.log(2)),
    "log10": lambda x: x.map("log") * (1 / math.log(10)),
    "tan": lambda x: x.map("sin") / x.map("cos"),
    "sigmoid": sigmoid,
    "silu": lambda x: x * sigmoid(x),
    "relu": lambda x: x.map("max", 0),
    "floor": _rounded(lambda x: x.map("floor")),
    "ceil": _rounded(lambda x: -(-x).map("floor")),
    "trunc": _rounded(_trunc),
    "frac": lambda x: x - _trunc(x),
    "erfinv": _erfinv,
    "special_ndtri": _ndtri,
    "bitwise_not logical_not": lambda x: ~x,
}
for _name in (
    "sqrt exp expm1 log log1p tanh sin cos lgamma digamma erf erfc asin acos atan sinh cosh asinh "
    "acosh atanh"
).split():
    _UNARY[_name] = functools.partial(Value.map, operation=_name)
for _names, _function in _UNARY.items():
    # clone's memory format means nothing here.
    lowers(_names)(lambda c, x, function=_function, **_: function(c.value(x)))


def _remainder(a: Value, b: Value) -> Value:
    rest = _fmod(a, b)
    return (rest.differs(0) & ((rest < 0) ^ (b < 0))).choose(rest + b, rest)


def _fmod(a: Value, b: Value) -> Value:
    return a.map("fmod", b) if a.dtype.is_floating_point else a - a.map("quotient", b) * b


def _floor_divide(a: Value, b: Value) -> Value:
    exact = a - _remainder(a, b)
    if not a.dtype.is_floating_point:
        return exact.map("quotient", b)
    ordinary = (b.map("abs") < math.inf) & b.differs(0)
    signs_differ = b.differs(0) & a.differs(0) & ((a < 0) ^ (b < 0))
    return ordinary.choose((exact / b).map("round"), a / b - signs_differ.to(a.dtype))


def _times_log(x: Value, y: Value, logarithm: str) -> Value:
    return (x.equals(0) & y.equals(y)).choose(0, x * y.map(logarithm))


def _hypot(a: Value, b: Value) -> Value:
    a, b = a.map("abs"), b.map("abs")
    ratio = a.equals(b).choose(1, a.map("min", b) / a.map("max", b))
    length = a.map("max", b) * (1 + ratio * ratio).map("sqrt")
    return (a.equals(math.inf) | b.equals(math.inf)).choose(math.inf, length)


_BINARY: dict[str, Callable[[Value, Value], Value]] = {
    "minimum clamp_max": lambda a, b: a & b if a.dtype == torch.bool else a.map("min", b),
    "maximum clamp_min": lambda a, b: a | b if a.dtype == torch.bool else a.map("max", b),
    "fmin": lambda a, b: ((a < b) | is_nan(b)).choose(a, b),
    "fmax": lambda a, b: ((a > b) | is_nan(b)).choose(a, b),
    "atan2": lambda a, b: a.map("atan2", b),
    "fmod": _fmod,
    "remainder": _remainder,
    "floor_divide": _floor_divide,
    "logaddexp": lambda a, b: a.map("logaddexp", b),
    "hypot": _hypot,
    "xlogy": lambda x, y: _times_log(x, y, "log"),
    "special_xlog1py": lambda x, y: _times_log(x, y, "log1p"),
    "bitwise_and logical_and": lambda a, b: a & b,
    "bitwise_or logical_or": lambda a, b: a | b,
    "bitwise_xor logical_xor": lambda a, b: a ^ b,
    "sigmoid_backward": lambda gradient, y: gradient * ((1 - y) * y),
    "tanh_backward": lambda gradient, y: gradient * (1 - y * y),
}
for _names, _binary in _BINARY.items():
    _on_values(_names, 2)(_binary)


@lowers("add")
def _add(c: Context, a: Any, b: Any, alpha: float = 1) -> Value:
    if c.node.dtype == torch.bool:
        return c.value(a) | c.value(b)
    if (
        c.node.dtype == torch.int32
        and isinstance(b, Value)
        and b.dtype == torch.bool
        and alpha == 1
    ):
        mask = c.builder.placed(b)  # It is -1 where it is true.
        return c.value(a) - Value(
            c.builder, torch.int32, b.shape, mask.buffer, mask.offset, mask.strides
        )
    return c.value(a) + (c.value(b) if alpha == 1 else c.value(b) * alpha)


@_on_values("sub", 2)
def _sub(a: Value, b: Value, alpha: float = 1) -> Value:
    return a if b.is_zero else a - (b if alpha == 1 else b * alpha)


_on_values("rsub", 2)(lambda a, b, alpha=1: _sub(b, a, alpha))


def _number(operand: Any) -> float | None:
    """Of a constant whose elements are all the same."""
    buffer = operand.buffer
    return None if buffer is None or buffer.data is None or buffer.size > 1 else buffer.data.item()


@_on_values("mul", 2)
def _mul(a: Value, b: Value) -> Value:
    if a.dtype == torch.bool:
        return a & b
    return a if _number(b) == 1 else b if _number(a) == 1 else a * b


def _reciprocal(data: Tensor) -> Tensor:
    inverse = 1 / data
    if (inverse.isinf() & (data != 0)).any():
        raise Unsupported("it divides by a number too small to invert")
    return inverse


@lowers("div")
def _div(c: Context, a: Any, b: Any, rounding_mode: str | None = None) -> Value:
    if rounding_mode == "floor":
        return _floor_divide(c.value(a), c.value(b))
    if rounding_mode == "trunc":
        a = c.value(a)
        return _trunc(a / b) if a.dtype.is_floating_point else a.map("quotient", b)
    is_power_of_two = isinstance(b, (int, float)) and math.frexp(b)[0] == 0.5
    is_data = isinstance(b, Value) and b.buffer in c.builder.bound
    if (isinstance(b, Value) and not is_data and c.node.size < 8) or (
        not is_power_of_two and c.node in c.program.exact
    ):
        return c.value(a) / c.value(b)
    if is_data:
        return c.value(a) * c.builder.of_data(c.value(b), _reciprocal, c.node.dtype)
    if not isinstance(b, Value):
        inverse = 1 / torch.as_tensor(b, dtype=c.node.dtype, device="cpu")
        if (inverse.isfinite() & (inverse.abs() >= torch.finfo(inverse.dtype).tiny)).all():
            return c.value(a) * inverse
    a, b = c.value(a), c.builder.placed(c.value(b))
    distinct = math.prod(n for n, stride in zip(b.shape, b.strides, strict=True) if stride)
    # A division costs about three products.
    return a * (1 / b) if 8 * distinct <= c.node.size else a / b


@_on_values("pow", 2)
def _pow(x: Value, y: Value) -> Value:
    exponent = _number(y)
    if exponent in (0.5, -0.5):
        return x.map("sqrt") if exponent == 0.5 else 1 / x.map("sqrt")
    if exponent is not None and exponent in range(-2 * x.dtype.is_floating_point, 5):
        product = x if exponent else x.builder.value(1, x.dtype)
        for _ in range(abs(int(exponent)) - 1):
            product = product * x
        return product if exponent >= 0 else 1 / product
    if not x.dtype.is_floating_point:
        raise Unsupported("it takes a large power of an integer")
    return x.map("pow", y)


@_on_values("round", 1)
def _round(x: Value, decimals: int = 0) -> Value:
    if not x.dtype.is_floating_point:
        return x
    return (x * 10.0**decimals).map("round") / 10.0**decimals if decimals else x.map("round")


@_on_values("clamp", 1)
def _clamp(x: Value, min: Any = None, max: Any = None) -> Value:
    x = x if min is None else x.map("max", min)
    return x if max is None else x.map("min", max)


_on_values("hardtanh", 1)(lambda x, low=-1, high=1: _clamp(x, low, high))
_on_values("hardtanh_backward", 2)(lambda g, x, low, high: ((x <= low) | (x >= high)).choose(0, g))
_on_values("threshold_backward", 2)(lambda g, x, threshold: (x <= threshold).choose(0, g))
_on_values("leaky_relu", 1)(lambda x, slope=0.01: (x > 0).choose(x, x * slope))
_on_values("leaky_relu_backward", 2)(lambda g, x, slope, _: (x > 0).choose(g, g * slope))
_on_values("addcmul", 3)(lambda x, a, b, value=1: x + a * value * b)
_on_values("addcdiv", 3)(lambda x, a, b, value=1: x + a * value / b)
_on_values("lerp", 3)(
    lambda a, b, w: (w.map("abs") < 0.5).choose(a + w * (b - a), b - (b - a) * (1 - w))
)


@_on_values("elu", 1)
def _elu(x: Value, alpha: float = 1, scale: float = 1, input_scale: float = 1) -> Value:
    return (x > 0).choose(x * scale, (x * input_scale).map("expm1") * (alpha * scale))


@_on_values("elu_backward", 1)
def _elu_backward(
    gradient: Value, alpha: float, scale: float, input_scale: float, is_result: bool, x: Value
) -> Value:
    below = x + alpha * scale if is_result else (x * input_scale).map("exp") * (alpha * scale)
    return gradient * (x <= 0).choose(below * input_scale, scale)


def _only_exact(approximate: str) -> None:
    if approximate != "none":
        raise Unsupported("it has no instructions for an approximate GELU")


@_on_values("gelu", 1)
def _gelu(x: Value, approximate: str = "none") -> Value:
    _only_exact(approximate)
    return x * _normal_cdf(x)


@_on_values("gelu_backward", 2)
def _gelu_backward(gradient: Value, x: Value, approximate: str = "none") -> Value:
    _only_exact(approximate)
    return gradient * (_normal_cdf(x) + x * (x * x * -0.5).map("exp") / math.sqrt(2 * math.pi))


@_on_values("softplus", 1)
def _softplus(x: Value, beta: float = 1, threshold: float = 20) -> Value:
    scaled = x if beta == 1 else x * beta
    smooth = softplus(scaled) if beta == 1 else softplus(scaled) / beta
    return smooth if threshold >= EXACT_SOFTPLUS else (scaled > threshold).choose(x, smooth)


@_on_values("softplus_backward", 2)
def _softplus_backward(gradient: Value, x: Value, beta: float, threshold: float) -> Value:
    scaled = x if beta == 1 else x * beta
    return (scaled > threshold).choose(gradient, gradient * sigmoid(scaled))


@_on_values("logit", 1)
def _logit(x: Value, eps: float | None = None) -> Value:
    x = x if eps is None else _clamp(x, eps, 1 - eps)
    return (x / (1 - x)).map("log")


@_on_values("logit_backward", 2)
def _logit_backward(gradient: Value, x: Value, eps: float | None = None) -> Value:
    outside = (x < (eps or 0)) | (x > 1 - (eps or 0))
    return outside.choose(math.nan if eps is None else 0, gradient / (x * (1 - x)))


@lowers("polygamma")
def _polygamma(c: Context, order: int, x: Any) -> Value:
    if order != 1:
        raise Unsupported("it has no instructions for a high polygamma")
    x = c.value(x)
    z = (x < 0.5).choose(1 - x, x)
    near = sum(1 / ((z + k) * (z + k)) for k in range(10))
    inverse, series = 1 / (z + 10), x.builder.value(0, x.dtype)
    for bernoulli in (7 / 6, -691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6):
        series = (series + bernoulli) * (inverse * inverse)
    value = near + inverse * (1 + inverse * 0.5 + series)
    wave = math.pi / (x * math.pi).map("sin")
    return (x < 0.5).choose(wave * wave - value, value)


@_on_values("nan_to_num", 1)
def _nan_to_num(x: Value, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Value:
    if not x.dtype.is_floating_point:
        return x
    if nan == posinf == neginf == 0:
        return (x.map("abs") < math.inf).choose(x, 0)
    largest = torch.finfo(x.dtype).max
    finite = x.equals(math.inf).choose(largest if posinf is None else posinf, x)
    finite = x.equals(-math.inf).choose(-largest if neginf is None else neginf, finite)
    return is_nan(x).choose(nan or 0, finite)


def _shift(operation: str) -> Rule:
    def rule(x: Value, by: Value) -> Value:
        if _number(by) not in range(8 * x.dtype.itemsize):
            raise Unsupported("it shifts by a varying number of bits")
        return x.map(operation, by)

    return rule


_on_values("__lshift__ bitwise_left_shift", 2)(_shift("shift_left"))
_on_values("__rshift__ bitwise_right_shift", 2)(_shift("shift_right"))


def _common_type(*operands: Any) -> torch.dtype:
    def stand_in(operand: Any) -> Any:
        if not isinstance(operand, Value):
            return operand
        return torch.empty((0,) * bool(operand.shape), dtype=operand.dtype, device="cpu")

    return torch.result_type(*map(stand_in, operands))


def _comparison(compare: Callable[[Value, Value], Value]) -> Rule:
    def rule(c: Context, a: Any, b: Any) -> Value:
        dtype = _common_type(a, b)
        dtype = torch.int32 if dtype == torch.bool else dtype
        return compare(c.builder.value(a, dtype), c.builder.value(b, dtype))

    return rule


RULES.update(
    eq=_comparison(Value.equals),
    ne=_comparison(Value.differs),
    lt=_comparison(Value.__lt__),
    le=_comparison(Value.__le__),
    gt=_comparison(Value.__gt__),
    ge=_comparison(Value.__ge__),
    isnan=lambda c, x: is_nan(x),
    isinf=lambda c, x: x.to(torch.float64).map("abs").equals(math.inf),
    isposinf=lambda c, x: x.to(torch.float64).equals(math.inf),
    isneginf=lambda c, x: x.to(torch.float64).equals(-math.inf),
    _to_copy=lambda c, x, **_: c.value(x),
)


@lowers("where")
def _where(c: Context, mask: Any, chosen: Any, other: Any) -> Value:
    if isinstance(mask, Tensor) and (mask.all() or not mask.any()):
        return c.value(chosen if mask.all() else other).expand(c.node.shape)
    return c.builder.value(mask, torch.bool).choose(c.value(chosen), c.value(other))


RULES["masked_fill"] = lambda c, x, mask, value: _where(c, mask, value, x)

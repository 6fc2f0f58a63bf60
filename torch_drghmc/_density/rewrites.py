"""Equivalent forms of operations that batch badly or repeat a transcendental function.

The logistic family is written through exp(-|x|), which ``cpu_forms`` then looks for.
A rewrite returns NotImplemented to keep the original.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

aten = torch.ops.aten


def _decay(x: Tensor) -> Tensor:
    return (-x.abs()).exp()


def _cross_entropy(
    logits: Tensor, target: Tensor, weight: Any = None, pos_weight: Any = None, reduction: int = 1
) -> Any:
    if weight is not None or pos_weight is not None or reduction != 0:
        return NotImplemented
    # The log's absolute error is that of the sum it joins, and log1p is much slower.
    return logits.clamp(min=0) - logits * target + (1 + _decay(logits)).log()


def _log_sigmoid(x: Tensor) -> tuple[Tensor, Tensor]:
    return x.clamp(max=0) - _decay(x).log1p(), _decay(x)


def _log_sigmoid_gradient(gradient: Tensor, x: Tensor, buffer: Tensor) -> Tensor:
    return gradient * torch.where(x >= 0, _decay(x), 1.0) / (1 + _decay(x))


def _log_normal_cdf(x: Tensor) -> Tensor:
    """In the far tail, where erfc underflows, the asymptotic series is as good."""
    wide = x.double()
    tail = (-torch.special.erfc(wide / math.sqrt(2)) / 2).log1p()
    body = (torch.special.erfc(-wide / math.sqrt(2)) / 2).log()
    step = wide**-2
    series = 1 - step * (1 - 3 * step * (1 - 5 * step * (1 - 7 * step)))
    far = (series / -wide).log() - wide * wide / 2 - math.log(2 * math.pi) / 2
    return torch.where(x > 0, tail, torch.where(x > -35, body, far)).to(x.dtype)


def _copy(destination: Tensor, source: Tensor, non_blocking: bool = False) -> Tensor:
    return source.to(destination.dtype).expand(destination.shape)


def _slice_gradient(
    gradient: Tensor, sizes: list[int], dim: int, start: int, end: int, step: int
) -> Tensor:
    if step != 1:
        return _scatter(aten.slice)(gradient.new_zeros(sizes), gradient, dim, start, end, step)
    dim %= len(sizes)
    before = slice(start, end).indices(sizes[dim])[0]
    after = sizes[dim] - before - gradient.shape[dim]
    if before == after == 0:
        return gradient
    return aten.constant_pad_nd(gradient, [0, 0] * (len(sizes) - 1 - dim) + [before, after])


def _select_gradient(gradient: Tensor, sizes: list[int], dim: int, index: int) -> Tensor:
    index %= sizes[dim]
    return _slice_gradient(gradient.unsqueeze(dim), sizes, dim, index, index + 1, 1)


def _diagonal_gradient(gradient: Tensor, sizes: list[int], offset: int, one: int, two: int) -> Any:
    if sizes[one] != sizes[two]:
        return NotImplemented
    return gradient.diag_embed(offset, one, two)


def _places(view: Any, x: Tensor, *args: Any) -> Tensor:
    """Where the elements of a view lie in ``x``, taken as contiguous."""
    return view(torch.arange(x.numel(), device=x.device).view(x.shape), *args)


def _scatter(view: Any) -> Callable[..., Tensor]:
    """What an assignment to a view becomes. vmap can batch it only as an indexed write."""

    def scatter(x: Tensor, source: Tensor, *args: Any) -> Tensor:
        places = _places(view, x, *args)
        written = source.to(x.dtype).expand(places.shape).reshape(-1)
        return x.reshape(-1).index_put((places.reshape(-1),), written).reshape(x.shape)

    return scatter


def _strided(x: Tensor, *args: Any) -> Tensor:
    return x.reshape(-1)[_places(aten.as_strided, x, *args)]


def _power(x: Tensor, exponent: float) -> Any:
    return x * x if exponent == 2 else NotImplemented


# These return no view, so they are safe in a program that still mutates its tensors.
EARLY_REWRITES: dict[Any, Callable[..., Any]] = {
    aten.binary_cross_entropy_with_logits.default: _cross_entropy,
}
REWRITES: dict[Any, Callable[..., Any]] = {
    **EARLY_REWRITES,
    aten.log_sigmoid_forward.default: _log_sigmoid,
    aten.log_sigmoid_backward.default: _log_sigmoid_gradient,
    aten.special_log_ndtr.default: _log_normal_cdf,
    aten.copy.default: _copy,
    aten.slice_scatter.default: _scatter(aten.slice),
    aten.select_scatter.default: _scatter(aten.select),
    aten.diagonal_scatter.default: _scatter(aten.diagonal),
    aten.as_strided_scatter.default: _scatter(aten.as_strided),
    aten.as_strided.default: _strided,
    aten.slice_backward.default: _slice_gradient,
    aten.select_backward.default: _select_gradient,
    aten.diagonal_backward.default: _diagonal_gradient,
    aten.pow.Tensor_Scalar: _power,
}

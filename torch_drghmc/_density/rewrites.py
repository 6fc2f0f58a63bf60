"""Equivalent forms of operations that batch badly, or that hide what the simplifiers look for.

A rewrite returns NotImplemented to keep the original.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .convolutions import convolution, convolution_gradient
from .program import aten

# Beyond this, log(1 + exp(x)) is x even in float64.
EXACT_SOFTPLUS = 40


def _softplus(x: Tensor) -> Tensor:
    return aten.softplus(x, 1, EXACT_SOFTPLUS)


def _cross_entropy(
    logits: Tensor, target: Tensor, weight: Any = None, pos_weight: Any = None, reduction: int = 1
) -> Any:
    if weight is not None or pos_weight is not None:
        return NotImplemented
    return _reduced(_softplus(logits) - logits * target, reduction)


def _reduced(losses: Tensor, reduction: int) -> Tensor:
    return losses.mean() if reduction == 1 else losses.sum() if reduction else losses


def _squared_error(x: Tensor, target: Tensor, reduction: int = 1) -> Tensor:
    return _reduced((x - target) * (x - target), reduction)


def _squared_error_gradient(gradient: Tensor, x: Tensor, target: Tensor, reduction: int) -> Tensor:
    return gradient * (x - target) * (2 / x.numel() if reduction == 1 else 2)


def _embedding_gradient(
    gradient: Tensor, index: Tensor, count: int, padding: int, by_frequency: bool
) -> Any:
    if padding >= 0 or by_frequency:
        return NotImplemented
    rows = gradient.reshape(-1, gradient.shape[-1])
    return rows.new_zeros(count, rows.shape[1]).index_add(0, index.reshape(-1), rows)


def _log_sigmoid(x: Tensor) -> tuple[Tensor, Tensor]:
    return -_softplus(-x), torch.empty_like(x)


def _log_sigmoid_gradient(gradient: Tensor, x: Tensor, buffer: Tensor) -> Tensor:
    return gradient * (-x).sigmoid()


def _log_normal_cdf(x: Tensor) -> Tensor:
    """In the far tail, where erfc underflows, the asymptotic series is as good."""
    tail = torch.special.erfc(x.abs() / math.sqrt(2)) / 2
    step = 1 / (x * x)
    series = 1 - step * (1 - 3 * step * (1 - 5 * step * (1 - 7 * step)))
    far = (series / -x).log() - x * x / 2 - math.log(2 * math.pi) / 2
    limit = -35 if x.dtype == torch.float64 else -10
    return torch.where(x > 0, (-tail).log1p(), torch.where(x > limit, tail.log(), far))


def _scatter(view: Any) -> Callable[..., Tensor]:
    """vmap can batch a copy into a view only as an indexed write."""

    def scatter(x: Tensor, source: Tensor, *args: Any) -> Tensor:
        places = view(torch.arange(x.numel(), device=x.device).view(x.shape), *args)
        written = source.to(x.dtype).expand(places.shape).reshape(-1)
        return x.reshape(-1).index_put((places.reshape(-1),), written).reshape(x.shape)

    return scatter


def _log_determinant(matrix: Tensor) -> Any:
    """Of a contiguous matrix torch factorizes the transpose, and its gradient relies on that."""
    transposed = matrix.is_contiguous() and matrix.shape[-1] > 1
    return aten._linalg_slogdet(matrix.mT) if transposed else NotImplemented


@functools.cache
def _solves_by_the_transpose() -> bool:
    with torch.utils._python_dispatch._disable_current_modes():
        matrix = torch.tensor([[2.0, 1.0], [0.0, 2.0]], device="cpu")
        return not aten._linalg_solve_ex(matrix, matrix)[1][0, 1]


def _solve(a: Tensor, b: Tensor, left: bool = True, check_errors: bool = False) -> Any:
    """An older torch does the same in a solve."""
    if not _solves_by_the_transpose():
        return NotImplemented
    transposed, is_vector = a.is_contiguous(), b.dim() == 1 or b.shape == a.shape[:-1]
    factors, pivots, info = torch.linalg.lu_factor_ex(a.mT if transposed else a)
    columns = b[..., None] if is_vector else b
    x = torch.linalg.lu_solve(factors, pivots, columns, left=left, adjoint=transposed)
    return x[..., 0] if is_vector else x, factors, pivots, info


def _power(x: Tensor, exponent: float) -> Any:
    return x * x if exponent == 2 and x.is_floating_point() else NotImplemented


REWRITES: dict[Any, Callable[..., Any]] = {
    aten.binary_cross_entropy_with_logits.default: _cross_entropy,
    aten.convolution.default: convolution,
    aten.convolution_backward.default: convolution_gradient,
    aten.mse_loss.default: _squared_error,
    aten.mse_loss_backward.default: _squared_error_gradient,
    aten.embedding_dense_backward.default: _embedding_gradient,
    aten.diagonal_copy.default: lambda x, *args: x.diagonal(*args).clone(),
    aten.log_sigmoid_forward.default: _log_sigmoid,
    aten.log_sigmoid_backward.default: _log_sigmoid_gradient,
    aten.special_log_ndtr.default: _log_normal_cdf,
    aten.slice_scatter.default: _scatter(aten.slice),
    aten.select_scatter.default: _scatter(aten.select),
    aten.diagonal_scatter.default: _scatter(aten.diagonal),
    aten._linalg_slogdet.default: _log_determinant,
    aten._linalg_solve_ex.default: _solve,
    aten.pow.Tensor_Scalar: _power,
}


def _unfold_gradient(gradient: Tensor, sizes: list[int], *window: int) -> Tensor:
    places = torch.arange(math.prod(sizes), device=gradient.device).view(sizes).unfold(*window)
    total = torch.zeros(math.prod(sizes), dtype=gradient.dtype, device=gradient.device)
    return total.index_add(0, places.reshape(-1), gradient.reshape(-1)).view(sizes)


def _masked_scatter(x: Tensor, mask: Tensor, source: Tensor) -> Tensor:
    x, mask = torch.broadcast_tensors(x, mask)
    places = (mask.reshape(-1).cumsum(0) - 1).clamp(min=0).view(mask.shape)
    return torch.where(mask, source.reshape(-1)[places], x) if source.numel() else x


def _masked_scatter_gradient(gradient: Tensor, mask: Tensor, sizes: list[int]) -> Tensor:
    gradient, mask = (part.reshape(-1) for part in torch.broadcast_tensors(gradient, mask))
    places = torch.where(mask, mask.cumsum(0), 0)  # The first place takes all that is not wanted.
    total = torch.zeros(1 + math.prod(sizes), dtype=gradient.dtype, device=gradient.device)
    return total.index_add(0, places, gradient)[1:].view(sizes)


# For the torch route alone: vmap has no rule for these, and would loop over the chains.
FOR_VMAP: dict[Any, Callable[..., Tensor]] = {
    aten.unfold_backward.default: _unfold_gradient,
    aten.masked_scatter.default: _masked_scatter,
    aten.masked_scatter_backward.default: _masked_scatter_gradient,
}

"""Products, and small factorizations and solves, which vectorize across the lanes like the rest."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch

from ..._density.mapping import Unsupported
from ..builder import broadcast_shape
from ..values import Value
from .pointwise import sign
from .reductions import first_place
from .registry import Context, lowers

# Beyond these a block's matrices leave the cache, and BLAS, a chain at a time, is faster.
_LARGEST_FACTOR = 128
_LARGEST_ELIMINATION = 32
_LARGEST_SHORTER_SIDE = 1024
_MOST_SQUARINGS = 32
_TAYLOR_DEGREES = {torch.float32: 8, torch.float64: 14}  # for a norm of ½


def _product(c: Context, a: Any, b: Any) -> Value:
    both_vary = all(isinstance(x, Value) and x.buffer not in c.builder.bound for x in (a, b))
    a, b = c.value(a), c.value(b)
    a, b = a[None] if a.rank == 1 else a, b[:, None] if b.rank == 1 else b
    sides = sorted([*a.shape[-2:], b.shape[-1]])
    is_dense = sides[0] > _LARGEST_FACTOR and both_vary
    if is_dense or sides[1] > _LARGEST_SHORTER_SIDE:
        raise Unsupported("its matrix products are large")
    return a @ b


lowers("dot vdot mv mm bmm")(_product)


@lowers("addmm addmv baddbmm")
def _shifted_product(
    c: Context, x: Any, a: Any, b: Any, beta: float = 1, alpha: float = 1
) -> Value:
    product = _product(c, a, b).reshape(c.node.shape)
    product = product if alpha == 1 else product * alpha
    return product + (c.value(x) if beta == 1 else c.value(x) * beta) if beta else product


def _side(matrix: Value, largest: int) -> int:
    if matrix.shape[-1] > largest:
        raise Unsupported("it factorizes a large matrix")
    return matrix.shape[-1]


def _failure(c: Context, failed: Value) -> Value:
    """LAPACK's code, from the pivots (..., n) that failed: the first of them, counted from 1."""
    place = first_place(c, failed, -1)[..., 0]
    return (place < failed.shape[-1]).choose(place + 1, 0)


@lowers("linalg_cholesky_ex")
def _cholesky(c: Context, x: Value, upper: bool = False, check_errors: bool = False) -> list[Value]:
    builder, size = c.builder, _side(x, _LARGEST_FACTOR)
    x = builder.placed(x.transposed if upper else x)
    factor = builder.copy(builder.value(0, x.dtype).expand(x.shape), mutable=True)
    for j in range(size):
        column = x[..., j:, j : j + 1]
        if j:
            column = column - factor[..., j:, :j] @ factor[..., j, :j, None]
        root = column[..., :1, :].map("sqrt")
        builder.emit("mul", factor[..., j:, j : j + 1], column, 1 / root)
    failure = _failure(c, ~(factor.view(torch.diagonal, 0, -2, -1) > 0))
    return [factor.transposed if upper else factor, failure]


def _substitute(matrix: Value, right: Value, upper: bool, unit: bool = False) -> Value:
    builder, size = matrix.builder, _side(matrix, _LARGEST_FACTOR)
    matrix, right = builder.placed(matrix), builder.placed(right)
    shape = (*broadcast_shape([matrix[..., :1, :1], right[..., :1, :1]])[:-2], *right.shape[-2:])
    solution = builder.empty(shape, right.dtype, mutable=True)
    inverse = None if unit else 1 / matrix.view(torch.diagonal, 0, -2, -1)
    for i in reversed(range(size)) if upper else range(size):
        row, known = slice(i, i + 1), slice(i + 1, size) if upper else slice(0, i)
        rest = right[..., row, :]
        if known.start < known.stop:
            rest = rest - matrix[..., row, known] @ solution[..., known, :]
        if inverse is None:
            builder.emit("copy", solution[..., row, :], rest)
        else:
            builder.emit("mul", solution[..., row, :], rest, inverse[..., row, None])
    return solution


@lowers("linalg_solve_triangular")
def _solve_triangular(
    c: Context, a: Any, b: Any, upper: bool, left: bool = True, unitriangular: bool = False
) -> Value:
    a, b = c.value(a), c.value(b)
    if left:
        return _substitute(a, b, upper, unitriangular)
    return _substitute(a.transposed, b.transposed, not upper, unitriangular).transposed


@lowers("cholesky_solve")
def _cholesky_solve(c: Context, b: Any, factor: Any, upper: bool = False) -> Value:
    lower = c.value(factor).transposed if upper else c.value(factor)
    return _substitute(lower.transposed, _substitute(lower, c.value(b), False), True)


def _identity(c: Context, like: Value) -> Value:
    return c.builder.value(torch.eye(like.shape[-1], dtype=like.dtype, device="cpu"))


@lowers("cholesky_inverse")
def _cholesky_inverse(c: Context, factor: Value, upper: bool = False) -> Value:
    """L⁻ᵀ L⁻¹, with no products for the zeros of L⁻¹ to the right, or for the mirror image."""
    builder, size = c.builder, _side(factor, _LARGEST_FACTOR)
    lower = builder.placed(factor.transposed if upper else factor)
    diagonal = 1 / lower.view(torch.diagonal, 0, -2, -1)
    inverse = builder.copy(builder.value(0, lower.dtype).expand(lower.shape), mutable=True)
    builder.emit("copy", inverse.view(torch.diagonal, 0, -2, -1), diagonal)
    negated = -diagonal
    for i in range(1, size):
        row = lower[..., i : i + 1, :i] @ inverse[..., :i, :i]
        builder.emit("mul", inverse[..., i : i + 1, :i], row, negated[..., i, None, None])
    result = builder.empty(lower.shape, lower.dtype, mutable=True)
    for i in range(size):
        row = inverse[..., None, i:, i] @ inverse[..., i:, : i + 1]
        for half in (result, result.transposed):
            builder.emit("copy", half[..., i : i + 1, : i + 1], row)
    return result


class _Eliminated(NamedTuple):
    """Stands in for LAPACK's LU factors, which only ``linalg_lu_solve`` may then read."""

    inverse: Value
    pivots: Value  # (..., n), with the signs of the swaps


def _eliminate(c: Context, matrix: Value) -> _Eliminated:
    """Gauss and Jordan's method. Each lane swaps its own rows, by masks."""
    size, pivots = _side(matrix, _LARGEST_ELIMINATION), []
    rows = c.joined([matrix, _identity(c, matrix).expand(matrix.shape)], -1)
    number = c.positions(rows, -2)
    for j in range(size):
        rows = c.builder.placed(rows)
        sizes = rows[..., j:, j : j + 1].map("abs")
        best = first_place(c, ~(sizes < sizes.largest([-2])), -2) + j
        chosen = number.equals(best).choose(rows, 0).sum([-2])
        rows = number.equals(best).choose(rows[..., j : j + 1, :], rows)
        pivot = chosen[..., j : j + 1]
        pivots.append(best.equals(j).choose(pivot, -pivot)[..., 0])
        chosen = chosen / pivot
        rows = number.equals(j).choose(chosen, rows - rows[..., j : j + 1] * chosen)
    return _Eliminated(rows[..., size:], c.joined(pivots, -1))


@lowers("linalg_inv_ex")
def _inverse(c: Context, matrix: Value, check_errors: bool = False) -> list[Value]:
    inverse, pivots = _eliminate(c, matrix)
    return [inverse, _failure(c, pivots.equals(0))]


@lowers("_linalg_solve_ex")
def _solve(c: Context, a: Any, b: Any, left: bool = True, check_errors: bool = False) -> list[Any]:
    b, found = c.value(b), _eliminate(c, c.value(a))
    if b.rank == 1 or b.shape == a.shape[:-1]:
        solution = (found.inverse @ b[..., None])[..., 0]
    else:
        solution = found.inverse @ b if left else b @ found.inverse
    return [solution, found, None, _failure(c, found.pivots.equals(0))]


@lowers("linalg_lu_factor_ex")
def _lu_factor(c: Context, a: Value, pivot: bool = True, check_errors: bool = False) -> list[Any]:
    found = _eliminate(c, a)
    return [found, None, _failure(c, found.pivots.equals(0))]


@lowers("_linalg_slogdet")
def _slogdet(c: Context, matrix: Value) -> list[Any]:
    found = _eliminate(c, matrix)
    negative = (found.pivots < 0).to(torch.int32).sum([-1])[..., 0] & 1
    singular = ~(~found.pivots.equals(0)).largest([-1])[..., 0]
    log_size = found.pivots.map("abs").map("log").sum([-1])[..., 0]
    signs = singular.choose(0, sign(0.5 - negative.to(matrix.dtype)))
    return [signs, singular.choose(-math.inf, log_size), found, None]


@lowers("linalg_lu_solve")
def _lu_solve(
    c: Context, found: Any, pivots: Any, b: Any, left: bool = True, adjoint: bool = False
) -> Value:
    if isinstance(found, torch.Tensor):
        identity = torch.eye(found.shape[-1], dtype=found.dtype, device="cpu")
        inverse = c.value(torch.linalg.lu_solve(found, pivots, identity.expand(found.shape)))
    elif isinstance(found, _Eliminated):
        inverse = found.inverse
    else:
        raise Unsupported("it has no instructions for LU factors")
    inverse = inverse.transposed if adjoint else inverse
    return inverse @ c.value(b) if left else c.value(b) @ inverse


@lowers("linalg_matrix_exp")
def _exponential(c: Context, matrix: Value) -> Value:
    """By scaling and squaring. Each lane masks the squarings that it does not need."""
    _side(matrix, _LARGEST_ELIMINATION)
    norm = matrix.map("abs").sum([-1]).largest([-2])
    needed = [norm > 2.0 ** (power - 1) for power in range(_MOST_SQUARINGS + 1)]
    scale = needed.pop().choose(c.value(math.nan), 1)
    for halves in needed:
        scale = halves.choose(scale * 0.5, scale)
    scaled, identity, degree = matrix * scale, _identity(c, matrix), _TAYLOR_DEGREES[matrix.dtype]
    result = identity + scaled * (1 / degree)
    for order in range(degree - 1, 0, -1):
        result = identity + (scaled @ result) * (1 / order)
    for squares in needed:
        result = squares.choose(result @ result, result)
    return result


def _differences(c: Context, a: Any, b: Any, order: float) -> Value:
    if order != 2:
        raise Unsupported("it has no instructions for this distance")
    return c.value(a)[..., None, :] - c.value(b)[..., None, :, :]


@lowers("_cdist_forward _euclidean_dist")
def _distances(c: Context, a: Any, b: Any, order: float = 2, mode: Any = None) -> Value:
    gaps = _differences(c, a, b, order)
    return (gaps * gaps).sum([-1]).map("sqrt")


@lowers("_cdist_backward")
def _distances_backward(c: Context, gradient: Any, a: Any, b: Any, order: float, d: Any) -> Value:
    weights = c.value(d).equals(0).choose(0, c.value(gradient) / d)
    return (_differences(c, a, b, order) * weights[..., None]).sum([-2])

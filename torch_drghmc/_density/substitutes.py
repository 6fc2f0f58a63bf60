"""Equal forms of torch functions that lack a derivative, or that cannot be batched."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


def _incomplete_gamma(is_upper: bool, input: Tensor, other: Tensor) -> Tensor:
    """Torch has no derivative in the shape, so that is a central difference. Its small error costs
    a little acceptance and no accuracy."""
    shape, x = input.detach(), other.detach()
    value = (torch.igammac if is_upper else torch.igamma)(shape, other)
    if not input.requires_grad:
        return value
    step = torch.finfo(value.dtype).eps ** (1 / 3) * torch.minimum(shape, shape.sqrt())
    above, below = shape + step, shape - step
    # The smaller tail keeps its digits.
    rise = torch.where(
        x < shape,
        torch.igamma(above, x) - torch.igamma(below, x),
        torch.igammac(below, x) - torch.igammac(above, x),
    )
    return value + (input - shape) * ((-rise if is_upper else rise) / (above - below))


def _sparse_product(sparse: Tensor, dense: Tensor) -> Tensor:
    """Torch batches a sparse matrix times a vector, but not times a matrix."""
    if dense.layout != torch.strided or dense.dim() != 2:
        return sparse @ dense
    return torch.stack([sparse @ column for column in dense.unbind(1)], 1)


_SUBSTITUTES: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys(("igamma", "special_gammainc"), functools.partial(_incomplete_gamma, False)),
    **dict.fromkeys(("igammac", "special_gammaincc"), functools.partial(_incomplete_gamma, True)),
    "_sparse_mm": _sparse_product,
}


def substituted(name: str, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
    """None unless the function of this name has a substitute, and is called with two tensors."""
    is_plain = len(args) + len(kwargs) == 2 and kwargs.keys() <= {"input", "other"}
    return _SUBSTITUTES[name](*args, **kwargs) if name in _SUBSTITUTES and is_plain else None

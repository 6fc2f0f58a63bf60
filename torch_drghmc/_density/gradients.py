"""A log density with its gradient, also where autograd would multiply zero by infinity."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from .program import aten
from .reads import DispatchMode

_PRODUCTS = {aten.mm, aten.mv, aten.bmm, aten.dot}
_SCALINGS = {aten.mul, aten.div, aten.mul_, aten.div_}


class WithGradient:
    """If ``is_cleaned``, a term of the chain rule that is not finite counts as zero.

    Where the density is finite, such a term is of a power, root or norm of an exact zero, of the
    unused branch of a ``where``, or of an overflow that was divided by. In each the true
    contribution is zero. That slows every gradient, so a run turns it on only when it needs it.
    """

    def __init__(self, log_prob: Callable[..., Tensor]) -> None:
        self._log_prob, self.is_cleaned = log_prob, False

    def value(self, position: Tensor, *shared: Tensor) -> tuple[Tensor]:
        return self.forward(position.detach(), *shared)

    def __call__(self, position: Tensor, *shared: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            if not position.requires_grad:
                position = position.detach().requires_grad_()
            (value,) = self.forward(position, *shared)
            return value.detach(), self.backward(value, position)

    def forward(self, position: Tensor, *shared: Tensor) -> tuple[Tensor]:
        return (self._log_prob(position, *shared).to(position.dtype),)

    def backward(self, value: Tensor, position: Tensor) -> Tensor:
        gradient = None
        if value.requires_grad:
            total = value.sum()
            # The graph is retained because data may carry a history of its own.
            with _Cleaning() if self.is_cleaned else nullcontext():
                # torch.autograd.grad would hide a custom backward from the modes that watch for
                # values that leave torch.
                (gradient,) = torch.autograd.graph._engine_run_backward(
                    (total,), (torch.ones_like(total),), True, False, (position,), True, False
                )
        return torch.zeros_like(position) if gradient is None else gradient


class _Cleaning(DispatchMode):
    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op.overloadpacket in _PRODUCTS:
            args = [_finite(part) for part in args]
        result = op(*args, **(kwargs or {}))
        is_derivative = torch.Tag.pointwise in op.tags and "backward" in op.__name__
        if not (op.overloadpacket in _SCALINGS or is_derivative):
            return result
        return result.copy_(_finite(result)) if op._schema.is_mutable else _finite(result)


def _finite(value: Tensor) -> Tensor:
    is_plain = value.is_floating_point() and value.layout == torch.strided
    return value.nan_to_num(0, 0, 0) if is_plain else value

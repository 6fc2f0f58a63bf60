"""A convolution along one axis, and its gradient, as matrix products with its sliding windows.

The native engine and the whitening both understand that form. Arguments are those of aten.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

_MOST_ELEMENTS = 2**18  # of the windows. Torch's own convolution never writes them out.


class _Sliding(NamedTuple):
    """What aten calls the options of a convolution."""

    stride: Sequence[int]
    padding: Sequence[int]
    dilation: Sequence[int]
    transposed: bool
    output_padding: Sequence[int]
    groups: int

    def suits(self, x: Tensor, weight: Tensor) -> bool:
        size = x.numel() * weight.shape[-1]
        return x.dim() == 3 and not self.transposed and 0 < size <= _MOST_ELEMENTS

    def windows(self, padded: Tensor, taps: int) -> Tensor:
        """From (..., length) to (..., outputs, taps)."""
        (gap,), (stride,) = self.dilation, self.stride
        return padded.unfold(-1, (taps - 1) * gap + 1, stride)[..., ::gap]

    def rows(self, x: Tensor, taps: int) -> Tensor:
        """(batch, groups, outputs, a group's channels × taps)"""
        windows = self.windows(F.pad(x, [*self.padding] * 2), taps)
        return windows.unflatten(1, (self.groups, -1)).transpose(2, 3).flatten(3)

    def filters(self, weight: Tensor) -> Tensor:
        """(groups, a group's filters, its channels × taps)"""
        return weight.unflatten(0, (self.groups, -1)).flatten(2)


def convolution(x: Tensor, weight: Tensor, bias: Tensor | None, *options: Any) -> Any:
    if not (sliding := _Sliding(*options)).suits(x, weight):
        return NotImplemented
    result = (sliding.filters(weight) @ sliding.rows(x, weight.shape[-1]).mT).flatten(1, 2)
    return result if bias is None else result + bias[:, None]


def convolution_gradient(gradient: Tensor, x: Tensor, weight: Tensor, _: Any, *options: Any) -> Any:
    sliding, is_wanted, taps = _Sliding(*options[:-1]), options[-1], weight.shape[-1]
    if not sliding.suits(x, weight):
        return NotImplemented
    by_group, of_x, of_weight = gradient.unflatten(1, (sliding.groups, -1)), None, None
    if is_wanted[0]:
        (margin,), length = sliding.padding, x.shape[-1]
        of_rows = (by_group.mT @ sliding.filters(weight)).unflatten(3, (-1, taps))
        places = sliding.windows(torch.arange(length + 2 * margin, device=x.device), taps)
        padded = gradient.new_zeros(*x.shape[:2], length + 2 * margin)
        terms = of_rows.transpose(2, 3).reshape(*x.shape[:2], -1)
        of_x = padded.index_add(2, places.flatten(), terms)[..., margin : margin + length]
    if is_wanted[1]:
        of_weight = (by_group @ sliding.rows(x, taps)).sum(0).reshape(weight.shape)
    return of_x, of_weight, gradient.sum((0, 2)) if is_wanted[2] else None

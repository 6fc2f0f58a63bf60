"""The gradient of a multivariate normal in closed form: ½ (a aᵀ − K⁻¹), where a = K⁻¹ (y − μ).

Autograd would go back through the Cholesky factorization, at several times the cost.
"""

from __future__ import annotations

import math
from typing import Any

import torch
from torch import Tensor

from . import priors

_SMALLEST = 8  # rows


class _LogDensity(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, offset: Tensor, covariance: Tensor, factor: Tensor) -> Tensor:
        white = torch.linalg.solve_triangular(factor, offset[:, None], upper=False)
        context.save_for_backward(white, factor)
        constant = len(offset) * math.log(2 * math.pi)
        return -(white.square().sum() + constant) / 2 - factor.diagonal().log().sum()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor, Tensor, None]:  # type: ignore[override]
        white, factor = context.saved_tensors
        pull = torch.linalg.solve_triangular(factor.mT, white, upper=True)
        of_covariance = (pull * pull.mT - torch.cholesky_inverse(factor).mT) * (gradient / 2)
        return -gradient * pull[:, 0], of_covariance, None


def stand_in(site: Any) -> priors.Computed | None:
    """For one vector under a multivariate normal that was given its covariance or its precision."""
    base, value = priors.innermost(site["fn"]), site["value"]
    if priors.family_of(base) != "MultivariateNormal" or site["fn"].batch_shape or value.dim() != 1:
        return None
    precision, factor = vars(base).get("precision_matrix"), base._unbroadcasted_scale_tril
    if precision is not None and factor.dim() == 2 and len(value) >= _SMALLEST:
        # In this form a sparse precision shows, so that its block can be whitened.
        offset = value - base.loc
        square = offset @ (precision.to(offset.dtype) @ offset) + len(value) * math.log(2 * math.pi)
        return priors.Computed(site["fn"], -square / 2 - factor.diagonal().log().sum())
    covariance = vars(base).get("covariance_matrix")
    if covariance is None or not covariance.requires_grad or len(value) < _SMALLEST:
        return None
    factor = factor.detach()
    if factor.dim() != 2 or factor.dtype != (offset := value - base.loc).dtype:
        return None
    return priors.Computed(site["fn"], _LogDensity.apply(offset, covariance, factor))

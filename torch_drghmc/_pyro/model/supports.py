"""Maps from unconstrained space, including the matrix supports that ``biject_to`` lacks."""

from __future__ import annotations

import math
from typing import Any

import torch
from pyro.distributions import constraints
from torch import Tensor
from torch.distributions import Transform, biject_to
from torch.distributions.transforms import IndependentTransform

# An older torch gives a mixture the support of its components.
_OF_A_MIXTURE = getattr(torch.distributions.constraints, "MixtureSameFamilyConstraint", ())


def bijection(support: Any) -> Transform:
    """Raises NotImplementedError if there is none."""
    if isinstance(support, constraints.independent):
        inner = bijection(support.base_constraint)
        return IndependentTransform(inner, support.reinterpreted_batch_ndims)
    if isinstance(support, _OF_A_MIXTURE):
        inner = support.base_constraint
        bounds = [getattr(inner, name, 0) for name in ("lower_bound", "upper_bound")]
        if any(isinstance(bound, Tensor) and bound.dim() for bound in bounds):
            raise NotImplementedError("Its components have different supports.")
        return bijection(inner)
    if support in (constraints.positive_definite, constraints.positive_semidefinite):
        return _FromTriangle(support, square=True)
    if support in (constraints.lower_cholesky, constraints.softplus_lower_cholesky):
        return _FromTriangle(support, square=False)
    return biject_to(support)


class _FromTriangle(Transform):
    """A vector fills the lower triangle of L, with logs on the diagonal; the value is L or L Lᵀ."""

    domain = constraints.real_vector
    bijective = True

    def __init__(self, codomain: Any, square: bool) -> None:
        super().__init__()
        self.codomain, self._square = codomain, square

    def _triangle(self, x: Tensor) -> Tensor:
        index = torch.arange(self.forward_shape(x.shape)[-1], device=x.device)
        row = index[:, None]
        return x[..., row * (row + 1) // 2 + torch.minimum(index, row)]

    def _call(self, x: Tensor) -> Tensor:
        triangle = self._triangle(x)
        factor = triangle.tril(-1) + triangle.diagonal(0, -2, -1).exp().diag_embed()
        return factor @ factor.mT if self._square else factor

    def _inverse(self, y: Tensor) -> Tensor:
        factor = torch.linalg.cholesky(y) if self._square else y
        triangle = factor.tril(-1) + factor.diagonal(0, -2, -1).log().diag_embed()
        rows, columns = torch.tril_indices(y.shape[-1], y.shape[-1], device=y.device)
        return triangle[..., rows, columns]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        logs = self._triangle(x).diagonal(0, -2, -1)
        if not self._square:
            return logs.sum(-1)
        size = logs.shape[-1]
        return (logs * torch.arange(size + 1, 1, -1, device=x.device)).sum(-1) + size * math.log(2)

    def forward_shape(self, shape: Any) -> Any:
        size = math.isqrt(2 * shape[-1])
        return (*shape[:-1], size, size)

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-2], shape[-1] * (shape[-1] + 1) // 2)

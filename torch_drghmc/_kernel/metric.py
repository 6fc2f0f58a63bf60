"""The metric, as a change of coordinates in which momentum is unit normal."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

HOST = torch.empty(0, dtype=torch.float64, device="cpu")  # where tuning is computed


def moved_to(tensor: Tensor, like: Tensor) -> Tensor:
    """Types change on the host, since a device may have no float64."""
    if tensor.dtype != like.dtype:
        tensor = tensor.cpu().to(like.dtype)
    return tensor.to(like.device).contiguous()


class Metric(NamedTuple):
    """A factor L of the inverse mass matrix L Lᵀ.

    L is ``diag(scale)``, times ``dense`` or times
    ``I + directionsᵀ diag(stretch - 1) directions`` where those are given.
    """

    scale: Tensor  # (dim,)
    dense: Tensor | None = None  # (dim, dim)
    directions: Tensor | None = None  # (rank, dim), orthonormal rows
    stretch: Tensor | None = None  # (rank,)

    @property
    def kind(self) -> str:
        if self.dense is not None:
            return "dense"
        return "diagonal" if self.directions is None else "low_rank"

    def velocity(self, momentum: Tensor) -> Tensor:
        """L p for each row of ``momentum`` (chains, dim)."""
        if self.dense is not None:
            momentum = momentum @ self.dense.mT
        return self._stretched(momentum, 1) * self.scale

    def force(self, gradient: Tensor) -> Tensor:
        """Lᵀ g for each row of ``gradient`` (chains, dim)."""
        force = self._stretched(gradient * self.scale, 1)
        return force if self.dense is None else force @ self.dense

    def whiten(self, offset: Tensor) -> Tensor:
        """The inverse of ``velocity``."""
        white = self._stretched(offset / self.scale, -1)
        return white if self.dense is None else white @ torch.linalg.inv_ex(self.dense)[0].mT

    def gradient(self, force: Tensor) -> Tensor:
        """The inverse of ``force``."""
        if self.dense is not None:
            force = force @ torch.linalg.inv_ex(self.dense)[0]
        return self._stretched(force, -1) / self.scale

    def inverse_mass(self) -> Tensor:
        """L Lᵀ, or its diagonal if that is all."""
        if self.kind == "diagonal":
            return self.scale.square()
        rows = self.velocity(torch.diag(torch.ones_like(self.scale)))
        return rows.T @ rows

    def log_volume(self) -> Tensor:
        """log |det L|."""
        total = self.scale.log().sum()
        if self.dense is not None:
            total = total + torch.linalg.slogdet(self.dense)[1]
        return total if self.stretch is None else total + self.stretch.log().sum()

    def to(self, like: Tensor) -> Metric:
        parts = (None if part is None else moved_to(part, like) for part in self[1:])
        return Metric(moved_to(self.scale, like), *parts)

    def _stretched(self, rows: Tensor, power: int) -> Tensor:
        if self.directions is None or self.stretch is None:
            return rows
        change = self.stretch**power - 1
        return rows + ((rows @ self.directions.mT) * change) @ self.directions

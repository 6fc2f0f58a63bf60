"""Named blocks of a flat vector."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor


class Layout:
    def __init__(self, shapes: Mapping[str, Sequence[int]]) -> None:
        self.shapes = {name: tuple(shape) for name, shape in shapes.items()}
        self._sizes = [math.prod(shape) for shape in self.shapes.values()]
        self.size = sum(self._sizes)

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """(..., size) to {name: (..., *shape)}."""
        parts = zip(self.shapes.items(), flat.split(self._sizes, -1), strict=True)
        return {name: part.reshape(flat.shape[:-1] + shape) for (name, shape), part in parts}

    def join(self, values: Mapping[str, Tensor], batch: tuple[int, ...] = ()) -> Tensor:
        sized = zip(self.shapes, self._sizes, strict=True)
        return torch.cat([values[name].reshape(*batch, size) for name, size in sized], -1)

    def label(self, index: int) -> str:
        """Such as ``theta[2]``. The index after the last stands for the log density."""
        for (name, shape), size in zip(self.shapes.items(), self._sizes, strict=True):
            if index < size:
                where = ",".join(map(str, np.unravel_index(index, shape))) if shape else ""
                return f"{name}[{where}]" if shape else name
            index -= size
        return "the log density"

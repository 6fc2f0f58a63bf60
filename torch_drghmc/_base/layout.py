"""Named blocks of a flat vector."""

from __future__ import annotations

import itertools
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
        # A loop makes many sites of one shape, which are cut out together.
        runs = itertools.groupby(self.shapes.values())
        self._runs = [(len(list(run)), shape) for shape, run in runs]
        places = ((run, k) for run, (count, _) in enumerate(self._runs) for k in range(count))
        self.places = dict(zip(self.shapes, places, strict=True))  # the run, and the index in it
        self.starts = dict(zip(self.shapes, itertools.accumulate([0, *self._sizes]), strict=False))

    def runs(self, flat: Tensor) -> list[Tensor]:
        """(..., size) to a (..., count, *shape) for each run of blocks with one shape."""
        parts = flat.split([count * math.prod(shape) for count, shape in self._runs], -1)
        sized = zip(self._runs, parts, strict=True)
        return [part.reshape(*flat.shape[:-1], count, *shape) for (count, shape), part in sized]

    def split(self, flat: Tensor) -> dict[str, Tensor]:
        """(..., size) to {name: (..., *shape)}."""
        batch, values = flat.shape[:-1], []
        parts = flat.split([count * math.prod(shape) for count, shape in self._runs], -1)
        for (count, shape), part in zip(self._runs, parts, strict=True):
            if count == 1:
                values.append(part.reshape(batch + shape))
            else:
                values += part.reshape(*batch, count, *shape).unbind(len(batch))
        return dict(zip(self.shapes, values, strict=True))

    def join(self, values: Mapping[str, Tensor], batch: tuple[int, ...] = ()) -> Tensor:
        sized = zip(self.shapes, self._sizes, strict=True)
        return torch.cat([values[name].reshape(*batch, size) for name, size in sized], -1)

    def coordinates_of(self, name: str) -> range:
        return range(self.starts[name], self.starts[name] + math.prod(self.shapes[name]))

    def label(self, index: int) -> str:
        """Such as ``theta[2]``. The index after the last stands for the log density."""
        for (name, shape), size in zip(self.shapes.items(), self._sizes, strict=True):
            if index < size:
                where = ",".join(map(str, np.unravel_index(index, shape))) if shape else ""
                return f"{name}[{where}]" if shape else name
            index -= size
        return "the log density"

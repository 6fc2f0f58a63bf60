"""A list of scalar updates to one table, as a single operation with a gradient.

A sparse factorization or solve with a fixed pattern is such a list. The native engine runs it row
by row, for 16 chains at once. Torch runs it a level at a time, where a level is the rows that do
not depend on each other.
"""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .recording import active_recorder

# What a row (kind, d, a, b) does to the table t. ``c/tape.h`` has the same numbers.
ADD = 0  # t[d] += t[a] t[b]
SUBTRACT = 1  # t[d] -= t[a] t[b]
INVERSE_ROOT = 2  # t[d] += 1 / sqrt(|t[a]|)
ROOT_GRADIENT = 3  # t[d] -= t[a]³ t[b] / 2


class Tape:
    """Call it with the table's first entries, in parts. The rest are zeros, and it returns them
    all. No entry may be read before the last write to it."""

    __name__ = "tape"

    def __init__(self, rows: np.ndarray, size: int, primal: Tape | None = None) -> None:
        self.rows, self.size = np.ascontiguousarray(rows, np.int32), size
        self.primal = primal  # of which it is the adjoint
        self._adjoints: dict[int, Tape] = {}
        self._levels: dict[torch.device, list[tuple[int, Tensor, Tensor, Tensor]]] = {}

    def __call__(self, *parts: Tensor) -> Tensor:
        if (recorder := active_recorder()) is None:
            return self._run(parts)
        with torch.utils._python_dispatch._disable_current_modes():
            table = self._run([part.detach() for part in parts])
        recorder.opaque(self, parts, table)
        return table

    def apply(self, first: int, *parts: Tensor) -> Tensor:
        """The entries from ``first`` on, with their gradient."""
        return _Differentiated.apply(self, first, *parts)

    def adjoint(self, first: int) -> Tape:
        """Its table is this one's at the end, then the gradient in the entries from ``first`` on,
        and then that in the earlier ones."""
        if first not in self._adjoints:
            (kind, d, a, b), size = self.rows[::-1].T, self.size
            of_d, of_a, of_b = (size + (entry - first) % size for entry in (d, a, b))
            is_root = kind == INVERSE_ROOT
            left = [np.where(is_root, ROOT_GRADIENT, kind), of_a, np.where(is_root, d, b), of_d]
            both = np.array([left, [kind, of_b, a, of_d]]).transpose(2, 0, 1)
            rows = both[np.stack([np.ones_like(is_root), ~is_root], 1)]
            self._adjoints[first] = Tape(rows, 2 * size, self)
        return self._adjoints[first]

    def by_destination(self) -> np.ndarray:
        """The rows, with all the writes to an entry put off until the last of them."""
        last = np.zeros(self.size, np.int64)
        np.maximum.at(last, self.rows[:, 1], np.arange(len(self.rows)))
        return self.rows[(4 * last[self.rows[:, 1]] + self.rows[:, 0]).argsort(kind="stable")]

    def _run(self, parts: Any) -> Tensor:
        start = torch.cat(list(parts))
        table = torch.cat([start, start.new_zeros(self.size - len(start))])
        if table.is_cpu and not torch._C._functorch.is_batchedtensor(table):
            with torch._C.DisableTorchFunction():
                return torch.tensor(self._by_rows(table.tolist()), dtype=table.dtype, device="cpu")
        for kind, d, a, b in self._by_levels(table.device):
            if kind == INVERSE_ROOT:
                term = table[a].abs().rsqrt()
            else:
                term = (table[a] ** 3 / 2 if kind == ROOT_GRADIENT else table[a]) * table[b]
            table.scatter_add_(0, d, -term if kind in (SUBTRACT, ROOT_GRADIENT) else term)
        return table

    def _by_rows(self, t: list[float]) -> list[float]:
        for kind, d, a, b in zip(*self.rows.T.tolist(), strict=True):
            if kind == SUBTRACT:
                t[d] -= t[a] * t[b]
            elif kind == ADD:
                t[d] += t[a] * t[b]
            elif kind == INVERSE_ROOT:
                t[d] += abs(t[a]) ** -0.5 if t[a] else math.inf
            else:
                t[d] -= t[a] * t[a] * t[a] * t[b] / 2
        return t

    @functools.cached_property
    def _steps(self) -> np.ndarray:
        """For each row its level and its kind, as one number. A row runs as late as it can, so
        that all the writes to one entry share a level where they can."""
        needed, levels = [0] * self.size, []
        for _, d, a, b in zip(*self.rows[::-1].T.tolist(), strict=True):
            levels.append(level := needed[d] - 1)
            needed[a], needed[b] = min(needed[a], level), min(needed[b], level)
        return 4 * np.array(levels[::-1], np.int64) + self.rows[:, 0]

    @property
    def depth(self) -> int:
        """How many steps torch takes."""
        return len(np.unique(self._steps))

    def _by_levels(self, device: torch.device) -> list[tuple[int, Tensor, Tensor, Tensor]]:
        if device not in self._levels:
            order = self._steps.argsort(kind="stable")
            steps, counts = np.unique(self._steps, return_counts=True)
            columns = torch.from_numpy(self.rows[order, 1:].T.astype(np.int64, order="C")).to(
                device
            )
            parts = (column.split(counts.tolist()) for column in columns)
            self._levels[device] = list(zip((steps % 4).tolist(), *parts, strict=True))
        return self._levels[device]


class _Differentiated(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, tape: Tape, first: int, *parts: Tensor) -> Tensor:
        table = tape(*parts)
        context.held = tape, first, table, [len(part) for part in parts]
        return table[first:].clone()

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Any:  # type: ignore[override]
        tape, first, table, sizes = context.held
        found = tape.adjoint(first)(table, gradient)[2 * tape.size - first :]
        return None, None, *found[: sum(sizes)].split(sizes)

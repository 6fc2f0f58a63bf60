"""Normal scores of ranks, on the host. NumPy sorts several times as fast as torch does."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor


class Ranking:
    """For columns of ``size`` values."""

    def __init__(self, size: int) -> None:
        half_ranks = torch.arange(max(0, 2 * size - 1), dtype=torch.float64, device="cpu")
        blom = torch.special.ndtri((half_ranks / 2 + 5 / 8) / (size + 1 / 4))
        self._size, self._scores = size, blom.float().numpy()

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The scores of (columns, ...), with ties at their mean rank; and each column sorted."""
        rows = x.flatten(1).contiguous().numpy()
        order = _order(rows)
        order += np.arange(len(rows))[:, None] * self._size
        ordered = rows.take(order)
        scores = np.tile(self._scores[::2], len(rows))

        as_next = np.zeros(rows.shape, bool)
        np.equal(ordered[:, 1:], ordered[:, :-1], out=as_next[:, :-1])
        tied = np.flatnonzero(as_next)
        firsts = tied[np.diff(tied, prepend=-2) > 1]
        lasts = tied[np.diff(tied, append=rows.size + 1) > 1] + 1
        scores[lasts] = shared = self._scores[firsts % self._size + lasts % self._size]
        scores[tied] = shared.repeat(lasts - firsts)

        placed = np.empty_like(scores)
        placed[order.ravel()] = scores
        return torch.from_numpy(placed).view(x.shape), torch.from_numpy(ordered)


def _order(rows: np.ndarray) -> np.ndarray:
    if rows.dtype != np.float32:
        return rows.argsort()
    # A value and its place fit in one integer, and integers sort in vectors.
    bits = rows.view(np.int32)
    keys = (bits ^ ((bits >> 31) & 0x7FFFFFFF)).astype(np.int64)
    keys <<= 32
    keys |= np.arange(rows.shape[1])
    keys.sort()
    keys &= 0xFFFFFFFF
    return keys

"""Tapes, which are what a sparse factorization, its solves and their gradients are made of."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch

from ..._density.mapping import Unsupported
from ..values import Value
from .registry import Context, lowers

_KIND_SHIFT, _FROM_ZERO = 28, 2**30  # as in c/tape.h


@lowers("tape")
def _tape(c: Context, *parts: Any) -> Value:
    """A table has room behind it for its gradient, so that the adjoint need not copy it."""
    tape, builder, values = c.node.op, c.builder, [*map(c.value, parts)]
    if 2 * tape.size >= 2**_KIND_SHIFT:
        raise Unsupported("its sparse factor is large")
    made = getattr(c.node.args[0], "op", None)
    if made is not None and tape.primal is made and values[0].buffer in builder.spare_tables:
        builder.spare_tables.remove(values[0].buffer)
        table, start = values[0].strided([tape.size], [1]), values.pop(0).size
    else:
        whole = builder.empty([tape.size * (1 if tape.primal else 2)], c.node.dtype, mutable=True)
        builder.spare_tables.add(whole.buffer)
        table, start = whole[: tape.size], 0
    for part in values:
        builder.emit("copy", table[start : start + part.size], part)
        start += part.size

    kind, place, left, right = tape.by_destination().T
    heads = place | (kind << _KIND_SHIFT)
    runs = np.cumsum(np.diff(heads, prepend=-1) != 0)
    written, firsts = np.unique(place, return_index=True)
    if (written >= start).sum() == tape.size - start:
        heads |= np.isin(runs, runs[firsts[written >= start]]) * np.int32(_FROM_ZERO)
    else:
        builder.emit("copy", table[start:], c.value(0))
    builder.tape(table, [torch.from_numpy(column.copy()) for column in (heads, left, right)])
    return table

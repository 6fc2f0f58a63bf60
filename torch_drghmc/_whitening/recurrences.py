"""Take the states of a loop as the unknowns, in place of its shocks.

After ``x = φ x + σ z[t]`` every state depends on all the earlier shocks, so the precision of the
shocks is dense. That of the states is banded, and each shock follows from a few states.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Container, Sequence

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._density.program import Node
from .._density.tapes import SUBTRACT, Tape
from .forms import Features, QuadraticForm
from .selection import bits_of, mask_of

FEWEST_STEPS = 16
_SUMS = ("add", "sub", "rsub")
_MOST_TERMS = 64  # of a state


class Recurrences:
    """It is shown the forms of the linear nodes, in order. Their columns are the ``size`` unknowns,
    the constant, and then the state that has replaced each unknown."""

    def __init__(
        self, nodes: Sequence[Node], linear: Container[Node], features: Features, size: int
    ) -> None:
        self._features, self._size = features, size
        readers: dict[Node, list[Node]] = defaultdict(list)
        for node in nodes:
            for source in node.sources:
                readers[source].append(node)
        sums = {node for node in nodes if node.name in _SUMS and node in linear}
        self._whole_sums = {n for n in sums if len(readers[n]) > 1 or not sums & {*readers[n]}}
        # For each node: the unknowns in the sums that led to it, as bits; and the steps that did.
        self._history: dict[Node, tuple[int, int]] = {}
        self._is_replaced, self._is_read = np.zeros((2, 2 * size + 1), bool)
        self.shocks: list[QuadraticForm] = []  # Each row is a replaced unknown, by the states.
        self.longest = 0  # in steps

    def taken(self, node: Node, form: QuadraticForm, value: Tensor) -> QuadraticForm:
        """The node's form, which is that of a new state if the node is a step. The state is
        measured from ``value``, which the node has at some point."""
        earlier = steps = 0
        for bits, count in filter(None, map(self._history.get, node.sources)):
            earlier, steps = earlier | bits, max(steps, count)
        if node in self._whole_sums:
            is_old = np.r_[mask_of(earlier, self._size), np.ones(self._size + 1, bool)]
            is_new = ~is_old[form.column]
            shock, rest = form.take(is_new), form.take(~is_new)
            if earlier and self._is_a_step(shock, rest, node.size):
                form, steps = self._replaced(shock, rest, value.numpy().ravel()), steps + 1
            earlier |= bits_of(np.bincount(shock.column) > 0)
        self._history[node], self.longest = (earlier, steps), max(self.longest, steps)
        return form

    def _is_a_step(self, shock: QuadraticForm, rest: QuadraticForm, rows: int) -> bool:
        """Each row has one new unknown of its own, and no state stands for it or depends on it."""
        if not np.array_equal(shock.row, np.arange(rows)) or len(np.unique(shock.column)) < rows:
            return False
        is_taken = self._is_replaced[shock.column] | self._is_read[shock.column]
        is_short = len(rest.row) <= _MOST_TERMS * rows
        return is_short and not (is_taken.any() or self._is_replaced[rest.column].any())

    def _replaced(self, shock: QuadraticForm, rest: QuadraticForm, at: np.ndarray) -> QuadraticForm:
        states = QuadraticForm.of(shock.row, self._size + 1 + shock.column)
        form = QuadraticForm.total([states, QuadraticForm.of(shock.row, self._size, 0, at)])
        over_scale = self._features.reciprocal(shock.feature)
        divided = QuadraticForm(shock.column, shock.row, over_scale, 1 / shock.number)
        difference = QuadraticForm.total([form, rest._replace(number=-rest.number)])
        found = self._features.product(divided, difference)
        self.shocks.append(found._replace(column=found.column % (self._size + 1)))
        self._is_replaced[shock.column] = self._is_read[rest.column] = True
        return form

    def substitution(self) -> QuadraticForm:
        """The matrix that takes a form to one in which each state has its shock's column."""
        kept = np.flatnonzero(~self._is_replaced)
        return QuadraticForm.total([QuadraticForm.of(kept, kept % (self._size + 1)), *self.shocks])


class Shocks:
    """Between the states and the shocks. That map is triangular, with entries at ``rows`` and
    ``columns``, in the order of the loop. The last column is the constant."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, size: int, like: Tensor) -> None:
        is_own = rows == columns
        others = np.flatnonzero(~is_own)
        updates = [np.full(len(others), SUBTRACT), rows[others], columns[others], size + 1 + others]
        self._tape = Tape(np.stack(updates, 1), size + 1 + len(rows))
        self._rows, self._columns, self._diagonal = (
            torch.from_numpy(part).to(like.device) for part in (rows, columns, is_own.nonzero()[0])
        )
        self._replaced = self._rows[self._diagonal]

    def of(self, states: Tensor, entries: Tensor) -> tuple[Tensor, Tensor]:
        """Also the log Jacobian."""
        terms = entries * F.pad(states, (0, 1), value=1)[self._columns]
        shocks = states.index_fill(0, self._replaced, 0).index_add(0, self._rows, terms)
        return shocks, entries[self._diagonal].abs().log().sum()

    def states(self, shocks: Tensor, entries: Tensor) -> Tensor:
        pivots = torch.ones_like(shocks).index_put((self._replaced,), entries[self._diagonal])
        start = F.pad(shocks / pivots, (0, 1), value=1)
        return self._tape(start, entries / pivots[self._rows])[: len(shocks)]

"""A sparse Cholesky factorization and its solves, for a pattern that is fixed beforehand."""

from __future__ import annotations

import heapq
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.tapes import ADD, INVERSE_ROOT, SUBTRACT, Tape
from .forms import TooDense

MOST_UPDATES = 3 * 10**6  # of one factorization
_HUB_DEGREE = 8  # times the root of the size: such an unknown is simply eliminated last


def _neighbours(size: int, rows: np.ndarray, columns: np.ndarray) -> list[set[int]]:
    found: list[set[int]] = [set() for _ in range(size)]
    for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
        if row != column:
            found[row].add(column)
            found[column].add(row)
    return found


def _eliminate(graph: list[set[int]], vertex: int) -> set[int]:
    """Its neighbours become a clique, and are returned."""
    around = graph[vertex]
    for other in around:
        graph[other] |= around
        graph[other] -= {other, vertex}
    return around


def minimum_degree(
    size: int, rows: np.ndarray, columns: np.ndarray, is_shallow: bool
) -> np.ndarray:
    """An order of elimination that makes little fill, for entries at these places.

    If ``is_shallow``, each round takes unknowns that do not touch, up to twice the least degree
    (Liu 1985). On a band that is cyclic reduction: more fill, but a depth that grows with the log.
    """
    degrees = np.bincount(np.r_[rows, columns], minlength=size)
    is_hub = degrees > max(_HUB_DEGREE * size**0.5, 2 * np.median(degrees))
    kept = ~(is_hub[rows] | is_hub[columns])
    graph, order, updates = _neighbours(size, rows[kept], columns[kept]), [], 0
    heap = [(len(graph[vertex]), vertex) for vertex in np.flatnonzero(~is_hub).tolist()]
    heapq.heapify(heap)
    is_done = [False] * size
    while heap:
        most, touched = 2 * heap[0][0] if is_shallow else -1, set[int]()
        while heap:
            degree, vertex = heapq.heappop(heap)
            if not (is_done[vertex] or vertex in touched or degree != len(graph[vertex])):
                is_done[vertex], updates = True, updates + degree * degree // 2
                order.append(vertex)
                touched |= _eliminate(graph, vertex)
            if updates > MOST_UPDATES:
                raise TooDense
            if heap and heap[0][0] > most:
                break
        for vertex in touched:
            heapq.heappush(heap, (len(graph[vertex]), vertex))
    return np.r_[_depth_first(order, graph), np.flatnonzero(is_hub)].astype(np.int64)


def _depth_first(order: list[int], later: list[set[int]]) -> list[int]:
    """The postorder of the elimination tree. It has the same fill, and keeps columns that work on
    each other together in the cache. ``later`` has each unknown's neighbours at its elimination."""
    rank = {vertex: place for place, vertex in enumerate(order)}
    children: dict[int | None, list[int]] = defaultdict(list)
    for vertex in order:
        children[min(later[vertex], key=rank.__getitem__, default=None)].append(vertex)
    found, pending = [], children[None]
    while pending:
        found.append(vertex := pending.pop())
        pending += children[vertex]
    return found[::-1]


class Factor(NamedTuple):
    """Of one matrix, with L Lᵀ equal to it."""

    entries: Tensor  # the reciprocals of L's diagonal, and then the entries below it
    solved: Tensor  # (sides, size): L⁻¹ times each right side


class Cholesky:
    """For matrices with a diagonal, and entries at ``rows`` below it in ``columns``. The unknowns
    are eliminated in their own order. The right sides ride along, as further rows of the matrix."""

    def __init__(self, size: int, rows: np.ndarray, columns: np.ndarray, sides: int) -> None:
        below: list[set[int]] = [set() for _ in range(size)]
        for row, column in zip(rows.tolist(), columns.tolist(), strict=True):
            below[column].add(row)
        for own in below:
            if own:  # Its fill reaches the others by way of its parent in the elimination tree.
                below[min(own)] |= own - {min(own)}
        counts = np.array([len(own) for own in below], np.int64)
        if (counts * counts // 2).sum() > MOST_UPDATES:
            raise TooDense
        self.size, self._sides, self._counts = size, sides, counts
        self._rows = np.array([row for own in below for row in sorted(own)], np.int64)
        self._columns = np.repeat(np.arange(size), counts)
        self._keys = self._columns * size + self._rows
        # The table has the diagonal, the given entries, the right sides and the fill; then the
        # results, in the order of ``Factor``.
        self._homes = np.full(len(self._keys), -1)
        self._homes[self._place(rows, columns)] = size + np.arange(len(rows))
        self._first_side, is_fill = size + len(rows), self._homes < 0
        self._homes[is_fill] = self._first_side + sides * size + np.arange(is_fill.sum())
        self._first_result = (1 + sides) * size + len(self._keys)
        self.tapes = self._factorization(), self._substitution()

    def factor(self, values: Tensor) -> Factor:
        """From the diagonal, the entries below it and the right sides, in one vector."""
        found = self.tapes[0].apply(self._first_result, values)
        entries, solved = found.split([self.size + len(self._keys), self._sides * self.size])
        return Factor(entries, solved.view(self._sides, self.size))

    def solve_transposed(self, factor: Factor, right: Tensor) -> Tensor:
        """L⁻ᵀ times ``right``."""
        return self.tapes[1].apply(len(factor.entries) + self.size, factor.entries, right)

    def times_transposed(self, factor: Factor, vector: Tensor) -> Tensor:
        """Lᵀ times ``vector``."""
        rows, columns = (torch.from_numpy(p).to(vector.device) for p in (self._rows, self._columns))
        terms = factor.entries[self.size :] * vector[rows]
        return (vector / factor.entries[: self.size]).index_add(0, columns, terms)

    def _place(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._keys, columns * self.size + rows)

    def _alike(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Columns (n, 1) with one count of entries below the diagonal, and those entries'
        places."""
        starts = self._counts.cumsum() - self._counts
        for count in np.unique(self._counts):
            columns = np.flatnonzero(self._counts == count)[:, None]
            yield columns, starts[columns] + np.arange(count)

    def _factorization(self) -> Tape:
        size, first, blocks = self.size, self._first_result, []
        for j, places in self._alike():
            rows, own = self._rows[places], first + size + places
            one, other = np.tril_indices(places.shape[1], -1)
            updated = self._homes[self._place(rows[:, one], rows[:, other])]
            parts = [
                (INVERSE_ROOT, first + j, j, j),
                (ADD, own, self._homes[places], first + j),
                (SUBTRACT, rows, own, own),
                (SUBTRACT, updated, own[:, one], own[:, other]),
            ]
            for side in range(self._sides):
                right = self._first_side + side * size
                solved = first + size + len(self._keys) + side * size + j
                parts += [
                    (ADD, solved, right + j, first + j),
                    (SUBTRACT, right + rows, own, solved),
                ]
            blocks.append((j, parts))
        return _in_order(blocks, 2 * first)

    def _substitution(self) -> Tape:
        right, blocks = self.size + len(self._keys), []
        solution = right + self.size
        for j, places in self._alike():
            rest = (SUBTRACT, right + j, self.size + places, solution + self._rows[places])
            blocks.append((-j, [rest, (ADD, solution + j, right + j, j)]))
        return _in_order(blocks, solution + self.size)


def _in_order(blocks: Sequence[tuple[np.ndarray, Sequence[tuple[object, ...]]]], size: int) -> Tape:
    """Each block has a rank (n, 1) for each of its columns, and the parts of their rows."""
    rows, ranks = [], []
    for rank, parts in blocks:
        own = np.concatenate([np.stack(np.broadcast_arrays(*part), -1) for part in parts], 1)  # type: ignore[arg-type]
        rows.append(own.reshape(-1, 4))
        ranks.append(np.repeat(rank, own.shape[1]))
    return Tape(np.concatenate(rows)[np.concatenate(ranks).argsort(kind="stable")], size)

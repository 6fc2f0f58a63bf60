"""Sparse matrices whose entries are functions of θ, the coordinates outside the block.

Each entry is a sum of numbers times *features*. A feature is a product of *atoms*, and an atom is
one element of a node of the program that depends on θ alone, or its reciprocal. A model has few
distinct ones, such as 1/σ² and φ/σ², however long its series.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._density.program import Node

MOST_ENTRIES = 4 * 10**6
_DIGITS = 9  # in which two elements must be proportional, at the probes, to be one atom


class TooDense(Exception):
    """Whitening this block would cost far too much."""


class QuadraticForm(NamedTuple):
    """Entries in any order, which may repeat."""

    row: np.ndarray
    column: np.ndarray
    feature: np.ndarray  # 0 is the constant 1
    number: np.ndarray

    @staticmethod
    def of(
        row: np.ndarray, column: object, feature: object = 0, number: object = 1.0
    ) -> QuadraticForm:
        parts = np.broadcast_arrays(row, column, feature, np.asarray(number, float))  # type: ignore[arg-type]
        return QuadraticForm(*(part.ravel() for part in parts))

    @staticmethod
    def total(forms: Sequence[QuadraticForm]) -> QuadraticForm:
        if len(forms) == 1:
            return forms[0]
        return QuadraticForm(*map(np.concatenate, zip(EMPTY, *forms, strict=True)))

    def take(self, chosen: np.ndarray) -> QuadraticForm:
        return QuadraticForm(
            self.row[chosen], self.column[chosen], self.feature[chosen], self.number[chosen]
        )

    @property
    def transposed(self) -> QuadraticForm:
        return self._replace(row=self.column, column=self.row)

    def distinct(self) -> tuple[QuadraticForm, np.ndarray]:
        """With each place and feature once, in order; and which of those each entry became."""
        width, depth = (int(part.max(initial=0)) + 1 for part in (self.column, self.feature))
        keys = (self.row * width + self.column) * depth + self.feature
        _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        numbers = np.bincount(inverse, self.number, len(first))
        return self.take(first)._replace(number=numbers), inverse

    def merged(self) -> QuadraticForm:
        """``distinct``, without the entries that cancel."""
        if len(self.row) < 2:
            return self
        form, inverse = self.distinct()
        return form.take(np.abs(form.number) > 1e-12 * np.bincount(inverse, np.abs(self.number)))


EMPTY = QuadraticForm(*[np.zeros(0, np.int64)] * 3, np.zeros(0))  # type: ignore[call-arg, arg-type]


def pairs(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """All the places (i, j) at which ``left[i] == right[j]``."""
    order = right.argsort(kind="stable")
    starts, ends = (right[order].searchsorted(left, side) for side in ("left", "right"))  # type: ignore[call-overload]
    counts = ends - starts
    if (total := int(counts.sum())) > MOST_ENTRIES:
        raise TooDense
    shifts = np.repeat(starts - (counts.cumsum() - counts), counts)
    return np.repeat(np.arange(len(left)), counts), order[np.arange(total) + shifts]


class Atom(NamedTuple):
    node: Node
    place: int  # among its flattened elements
    power: int  # 1 or -1


class Features:
    def __init__(self) -> None:
        self.atoms: list[Atom] = []
        self.factors: list[tuple[int, ...]] = [()]  # the atoms of each feature
        self._numbers: dict[tuple[int, ...], int] = {(): 0}
        self._by_values: dict[bytes, tuple[int, np.ndarray]] = {}
        self._reciprocals: dict[int, int] = {}  # of atoms

    def split(
        self, node: Node, values: np.ndarray, power: int = 1
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each element of ``node**power`` as a feature and a number, from the node's values
        (probes, elements). Elements that are proportional at all the probes share an atom."""
        with np.errstate(all="ignore"):
            values = np.nan_to_num(values**power if power < 0 else values, posinf=0, neginf=0)
            pivot = np.abs(values).argmax(0)
            sizes = np.take_along_axis(values, pivot[None], 0)[0]
            shapes = np.nan_to_num(values / sizes, nan=1).round(_DIGITS) + 0.0
        features, numbers = np.zeros(len(sizes), np.int64), sizes.copy()
        if not len(varying := np.flatnonzero((shapes != 1).any(0))):
            return features, numbers
        codes = np.ascontiguousarray(shapes.T[varying]).view(f"V{8 * len(values)}")[:, 0]
        _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
        found = np.zeros((2, len(first)))
        for kind in first.argsort().tolist():
            place, code = int(varying[first[kind]]), codes[first[kind]].tobytes()
            if code not in self._by_values:
                self.atoms.append(Atom(node, place, power))
                self._by_values[code] = self._numbered((len(self.atoms) - 1,)), values[:, place]
            feature, own = self._by_values[code]
            found[:, kind] = feature, own[pivot[place]]
        features[varying], numbers[varying] = found[0, inverse], sizes[varying] / found[1, inverse]
        return features, numbers

    def one_for_each(self, node: Node, power: int) -> tuple[np.ndarray, np.ndarray]:
        """As ``split``, with no atom shared."""
        first = len(self.atoms)
        self.atoms += [Atom(node, place, power) for place in range(node.size)]
        features = [self._numbered((number,)) for number in range(first, len(self.atoms))]
        return np.array(features), np.ones(node.size)

    def times(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        if not (one.any() and other.any()):
            return one + other
        count = len(self.factors)
        keys, inverse = np.unique(one * count + other, return_inverse=True)
        both = (self.factors[key // count] + self.factors[key % count] for key in keys.tolist())
        return np.array([self._numbered(tuple(sorted(atoms))) for atoms in both])[inverse]

    def reciprocal(self, features: np.ndarray) -> np.ndarray:
        def of_an_atom(number: int) -> int:
            if number not in self._reciprocals:
                self._reciprocals[number], atom = len(self.atoms), self.atoms[number]
                self.atoms.append(atom._replace(power=-atom.power))
            return self._reciprocals[number]

        each = (sorted(map(of_an_atom, self.factors[own])) for own in features.tolist())
        return np.array([self._numbered(tuple(atoms)) for atoms in each])

    def product(self, left: QuadraticForm, right: QuadraticForm) -> QuadraticForm:
        """As matrices."""
        i, j = pairs(left.column, right.row)
        feature = self.times(left.feature[i], right.feature[j])
        return QuadraticForm(
            left.row[i], right.column[j], feature, left.number[i] * right.number[j]
        )

    def _numbered(self, atoms: tuple[int, ...]) -> int:
        if atoms not in self._numbers:
            self._numbers[atoms] = len(self.factors)
            self.factors.append(atoms)
        return self._numbers[atoms]

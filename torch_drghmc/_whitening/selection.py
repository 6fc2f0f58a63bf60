"""Choose the block, from which coordinates each node of the program depends on, and how.

A coordinate may be in it if it enters a square linearly, as under a normal prior. Two coordinates
conflict if one scales the other, as σ scales a random walk. Of those, the one that conflicts with
more is left out, and is then one of the few on which the block is conditioned.
"""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.program import Node, Program, instances
from . import linear

_SHORT_SERIES = 8
_FEWEST_IN_A_FACTOR, _COMPARABLE = 16, 0.25  # coordinates, and a share of the block's


class Reach(NamedTuple):
    """Sets of coordinates, as the bits of an integer."""

    every: int = 0
    linear: int = 0  # those in which the node is linear, given the others
    squared: int = 0  # those in which it is quadratic


def bits_of(mask: np.ndarray) -> int:
    return int.from_bytes(np.packbits(mask, bitorder="little").tobytes(), "little")


def mask_of(bits: int, size: int) -> np.ndarray:
    raw = np.frombuffer(bits.to_bytes(-(-size // 8), "little"), np.uint8)
    return np.unpackbits(raw, count=size, bitorder="little").view(bool)


class Selection:
    """Of a program of the position alone, with one output."""

    def __init__(self, program: Program, values: dict[Node, Any]) -> None:
        """``values`` are those of its nodes at some point, on the host."""
        (position,) = program.inputs
        self._size = size = position.size
        # For the nodes that only rearrange the position: each element's coordinate, from 1.
        self.picks: dict[Node, Any] = {
            position: torch.arange(1.0, size + 1, device="cpu", dtype=torch.float64)
        }
        self.reach = {position: Reach(2**size - 1, 2**size - 1)}
        # The nodes that map coordinates to an interval. A series with bounds is linear in those.
        self.bounded: set[Node] = set()
        self._follow(program, values)
        for node in program.nodes:
            if node.name == "sigmoid" and node.args[0] in self.picks and node.size > _SHORT_SERIES:
                self.bounded |= set() if self.reach[node].every & self._candidates else {node}
            elif node.name == "clamp" and node.args[0] in self.bounded:
                self.bounded.add(node)
        if self.bounded:
            self._follow(program, values)

    def _follow(self, program: Program, values: dict[Node, Any]) -> None:
        self._conflicts: set[tuple[int, int]] = set()
        self._candidates = 0
        self._factors = 0  # the coordinates that enter linearly in a product with others that do
        for node in program.nodes:
            if node.is_data or not linear.is_real(node):
                continue
            reals = [arg for arg in instances((Node, Tensor), node.args) if linear.is_real(arg)]  # type: ignore[arg-type]
            if linear.is_a_move(node) and reals and all(arg in self.picks for arg in reals):
                self._pick(node, values)
            elif node in self.bounded:
                self.reach[node] = self.reach[node.args[0]]
            else:
                self.reach[node] = self._reach(node)

    def _pick(self, node: Node, values: dict[Node, Any]) -> None:
        self.picks[node] = found = linear.moved(node, values.__getitem__, self.picks.__getitem__)
        if node.dtype is None:
            bits = self.reach[node.sources[0]].every
        elif node.size == 1:
            bits = 1 << int(found) >> 1
        else:
            bits = bits_of(np.bincount(found.numpy().ravel().astype(int), minlength=1)[1:] > 0)
        self.reach[node] = Reach(bits, bits)

    def _of(self, value: Any) -> Reach:
        return self.reach.get(value, Reach()) if isinstance(value, Node) else Reach()

    def _reach(self, node: Node) -> Reach:
        parts = [*map(self._of, node.sources)]
        if (both := linear.factors(node)) is not None:
            added = [self._of(node.args[0])] * node.name.startswith("add")
            parts = [
                *added,
                self._product(self._of(both[0]), self._of(both[1]), node.name == "div"),
            ]
        elif not linear.is_linear(node, ()):
            return Reach(functools.reduce(operator.or_, (part.every for part in parts), 0))
        every = squared = other = 0
        for part in parts:
            every, squared = every | part.every, squared | part.squared
            other |= part.every & ~(part.linear | part.squared)
        return Reach(every, every & ~(squared | other), squared & ~other)

    def _product(self, left: Reach, right: Reach, divides: bool) -> Reach:
        right = Reach(right.every) if divides else right
        squared = left.linear & right.linear
        self._candidates |= squared
        if left.linear & ~squared and right.linear & ~squared:
            self._factors |= left.linear ^ right.linear
        for one, other in ((left, right), (right, left)):
            if (own := one.linear | one.squared) and (scales := other.every & ~squared):
                self._conflicts.add((own & ~scales, scales))
        alone = left.every ^ right.every
        return Reach(
            left.every | right.every,
            (left.linear | right.linear) & alone,
            squared | ((left.squared | right.squared) & alone),
        )

    def block(self) -> np.ndarray:
        """A mask of the coordinates. It is empty for a product of two factors of comparable size,
        as in a matrix factorization: whitening one leaves the other as slow."""
        pairs = [(a & self._candidates, b & self._candidates) for a, b in sorted(self._conflicts)]
        pairs = [pair for pair in pairs if all(pair)]
        rivals = np.zeros(self._size)
        for one, other in pairs:
            rivals += mask_of(one, self._size) * other.bit_count()
            rivals += mask_of(other, self._size) * one.bit_count()
        chosen = self._candidates
        for pair in pairs:
            if all(side & chosen for side in pair):
                own, scales = (
                    np.median(rivals[mask_of(side & chosen, self._size)]) for side in pair
                )
                chosen &= ~pair[int(scales >= own)]
        left_out = (self._candidates & self._factors & ~chosen).bit_count()
        is_a_product = left_out >= max(_FEWEST_IN_A_FACTOR, _COMPARABLE * chosen.bit_count())
        return mask_of(0 if is_a_product else chosen, self._size)

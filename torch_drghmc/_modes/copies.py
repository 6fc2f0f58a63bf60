"""Copies of a mode: maps that are proved to change neither the density nor the predictions.

A map swaps two labels along some axes of some sites, or changes some signs, and is its own inverse.
It acts on the *entries* of a point: its unconstrained coordinates, but with each simplex as the
logs of its weights, since stick breaking treats the weights unlike each other.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import simplex
from .._base.layout import Layout
from .._density.density import Density
from .._engine.chains import Tuning
from .._kernel.metric import moved_to
from .._target import Target


class Maps(NamedTuple):
    """Signed permutations of the entries, one in each row."""

    order: Tensor
    sign: Tensor

    def __call__(self, entries: Tensor) -> Tensor:
        """Each row of ``entries`` under the map in the same row."""
        return entries.gather(-1, self.order) * self.sign

    def images(self, entries: Tensor) -> Tensor:
        """(..., maps, entries): each point under every map."""
        return entries[..., self.order] * self.sign

    def undone(self, entries: Tensor) -> Tensor:
        return torch.zeros_like(entries).scatter(-1, self.order, entries * self.sign)

    def take(self, rows: Tensor) -> Maps:
        return Maps(self.order[rows], self.sign[rows])

    def moved(self) -> Tensor:
        """Which entries each map changes."""
        place = torch.arange(self.order.shape[-1], device=self.order.device)
        return (self.order != place) | (self.sign < 0)

    def to(self, like: Tensor) -> Maps:
        return Maps(self.order.to(like.device), moved_to(self.sign, like))


class Copies(NamedTuple):
    """Of a point's copies, the one that is kept is the nearest to a centre. The maps leave lengths
    as they are, so that is the one with the greatest product with ``direction``."""

    maps: Maps
    direction: Tensor  # (entries,): the centre over the variance

    def to(self, like: Tensor) -> Copies:
        return Copies(self.maps.to(like), moved_to(self.direction, like))

    def how_many(self) -> int:
        """The order of the group that the maps generate."""
        from sympy.combinatorics import Permutation, PermutationGroup  # slow to import

        order, size = self.maps.order.cpu(), self.maps.order.shape[1]
        flips = (self.maps.sign.cpu() < 0).long()
        # Each map permutes the entries and their negatives, of which only those that move matter.
        images = torch.cat([order + size * flips, order + size * (1 - flips)], 1)
        moved = self.maps.moved().any(0).cpu().repeat(2)
        images = (moved.cumsum(0) - 1)[images[:, moved]]
        return int(PermutationGroup([*map(Permutation, images.tolist())]).order())

    def way_home(self, entries: Tensor) -> Maps:
        """For each row, the product of maps that takes it to the kept copy."""
        gains = (self.maps.images(self.direction) - self.direction).T
        place = torch.arange(entries.shape[1], device=entries.device)
        way = Maps(place.expand(entries.shape), torch.ones_like(entries))
        for _ in range(2 * len(self.maps.order)):
            gain, best = (way(entries) @ gains).max(-1, keepdim=True)
            if not (gain > 0).any():
                break
            step = self.maps.take(best[:, 0])
            way = Maps(
                torch.where(gain > 0, way.order.gather(-1, step.order), way.order),
                torch.where(gain > 0, step(way.sign), way.sign),
            )
        return way


class Refolded(NamedTuple):
    moved: Tensor  # which points were in another copy
    position: Tensor  # of all points, in the kept one
    log_prob: Tensor
    gradient: Tensor  # of those that moved


class Entries:
    """Between the sampler's coordinates and the entries."""

    def __init__(self, target: Target, tuning: Tuning) -> None:
        self._target, self._tuning = target, tuning
        self.layout = Layout(
            {
                name: (*shape[:-1], shape[-1] + 1) if name in target.simplexes else shape
                for name, shape in target.coordinates.shapes.items()
            }
        )

    def of(self, position: Tensor) -> Tensor:
        own = self._target.in_own_coordinates(position, self._tuning)
        if not self._target.simplexes:
            return own
        sites = self._target.coordinates.split(own)
        logs = {name: simplex.log_weights(sites[name])[0] for name in self._target.simplexes}
        return self.layout.join(sites | logs, (len(own),))

    def own(self, entries: Tensor) -> Tensor:
        """In the model's own coordinates, in which a map has no Jacobian."""
        if not self._target.simplexes:
            return entries
        sites = self.layout.split(entries)
        free = {name: simplex.unconstrained(sites[name]) for name in self._target.simplexes}
        return self._target.coordinates.join(sites | free, (len(entries),))

    def position(self, entries: Tensor) -> Tensor:
        return self._target.in_sampler_coordinates(self.own(entries), self._tuning)

    def folded(self, copies: Copies, position: Tensor) -> tuple[Tensor, Maps]:
        """Each row in the kept copy, and the map that took it there."""
        entries = self.of(position)
        way = copies.way_home(entries)
        if not (is_away := way.moved().any(-1, keepdim=True)).any():
            return position, way
        return torch.where(is_away, self.position(way(entries)), position), way

    def is_kept(self, copies: Copies, position: Tensor) -> Tensor:
        gains = (copies.maps.images(copies.direction) - copies.direction).T
        return ~(self.of(position) @ gains > 0).any(-1)

    def refolded(
        self, copies: Copies, density: Density, position: Tensor, log_prob: Tensor
    ) -> Refolded | None:
        """For any leading shape. None if all points are in the kept copy."""
        folded, way = self.folded(copies, position.flatten(0, -2))
        moved = way.moved().any(-1).view(log_prob.shape)
        if not moved.any():
            return None
        folded = folded.view(position.shape)
        level, gradient = density(folded[moved])
        return Refolded(moved, folded, log_prob.index_put((moved,), level), gradient)

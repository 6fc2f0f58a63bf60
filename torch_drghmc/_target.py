"""What a run is given: a density, and all else that its driver knows of it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ._base.layout import Layout
from ._density.density import Density
from ._engine.chains import Tuning
from ._fitting.hierarchy import Hierarchy

PREDICTIONS = 8  # random projections of the pointwise likelihood


class Prior(NamedTuple):
    median: Tensor  # (coordinates,)
    spread: Tensor
    draws: Tensor  # (n, coordinates)


class Target(NamedTuple):
    """Its functions take rows (n, coordinates) in the model's own unconstrained coordinates."""

    density: Density
    coordinates: Layout  # of the unconstrained vector
    outputs: Layout  # of a kept draw
    output: Callable[[Tensor], Tensor]  # to (n, outputs)
    starts: Callable[[Tensor], Tensor]  # finite starts for chain ids (n,)
    like: Tensor  # has the dtype and device of the draws
    data_digest: Callable[[], str] = str
    hierarchy: Hierarchy | None = None
    prior: Prior | None = None
    # Features that no relabelling or change of sign alters. The first of the two results is the
    # predictions, and the second is of the latents. None without a likelihood.
    invariants: Callable[[Tensor], tuple[Tensor, Tensor]] | None = None
    confirms_output: Callable[[Tensor], bool] = lambda rows: True
    rounded_sites: Callable[[Tensor], list[str]] = lambda rows: []  # onto an edge of their support
    nan_site: Callable[[Tensor], str | None] = lambda point: None

    def in_own_coordinates(self, position: Tensor, tuning: Tuning) -> Tensor:
        return self.hierarchy.moved(position, tuning.centring, None) if self.hierarchy else position

    def in_sampler_coordinates(self, position: Tensor, tuning: Tuning) -> Tensor:
        return self.hierarchy.moved(position, None, tuning.centring) if self.hierarchy else position

    def predictions(self, position: Tensor, tuning: Tuning) -> Tensor:
        """At (..., coordinates) in the sampler's coordinates."""
        assert self.invariants is not None
        rows = self.in_own_coordinates(position.flatten(0, -2), tuning)
        return self.invariants(rows)[0].unflatten(0, position.shape[:-1])

"""What a run is given: a density, and all else that its driver knows of it."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple, Protocol

from torch import Tensor

from ._base.layout import Layout
from ._density.density import Density
from ._density.solvers import Freezer, Steps
from ._engine.chains import Tuning
from ._fitting.hierarchy import Hierarchy
from ._whitening.whitener import Whitener

PREDICTIONS = 8  # random projections of the pointwise likelihood
CENTRING, WHITENING = "centring", "whitening"  # as rewrites that can be turned off


class Prior(NamedTuple):
    median: Tensor  # (coordinates,)
    spread: Tensor
    draws: Tensor  # (n, coordinates)
    wide_draws: (
        Tensor  # Half of these are true draws even of a prior that is too vague to start in.
    )


class Witness(NamedTuple):
    """The sum of each site's terms at one point, by which the model is known again."""

    point: Tensor
    sites: list[str]
    sums: Tensor


class Earlier(NamedTuple):
    """The end of another run, from which this one starts."""

    position: Tensor  # (n, coordinates)
    is_known: Tensor  # (coordinates,): those of the sites that have kept their shapes
    tuning: dict[str, Any] | None  # its keywords, if all sites have, and if it can be trusted


class Judge(Protocol):
    """The model as its own library computes it, at one point in its own coordinates."""

    def log_prob(self, point: Tensor) -> float: ...

    def differing_site(self, point: Tensor) -> str | None:
        """One whose terms we compute differently, and not on purpose."""

    def faulty_rewrites(self, point: Tensor) -> tuple[str, ...]:
        """Those without which no site differs. Empty if no site does, or if that does not help."""

    def turn_off(self, names: Collection[str]) -> None: ...

    def witness(self, point: Tensor) -> Witness | None:
        """At the last point that was judged, or else at this one."""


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
    predictions: Callable[[Tensor], Tensor] | None = None  # to (n, PREDICTIONS), if there are data
    simplexes: Sequence[str] = ()  # the sites whose last axis is mapped by stick breaking
    confirms_output: Callable[[Tensor], bool] = lambda rows: True
    rounded_sites: Callable[[Tensor], list[str]] = lambda rows: []  # onto an edge of their support
    # The site whose probabilities are too near to 0 or 1 at a point. None if no site has any.
    clamped_site: Callable[[Tensor], str | None] | None = None
    # Of one point, as the checkpoints of an earlier format version knew it.
    earlier_log_prob: Callable[[int, Tensor], Tensor] | None = None
    judge: Judge | None = None
    nan_site: Callable[[Tensor], str | None] = lambda point: None
    whitener: Whitener | None = None
    earlier: Earlier | None = None
    freezer: Freezer | None = None
    data_in_any_order: Callable[[], str] = str  # a digest that is the same for keywords

    @property
    def frozen_steps(self) -> Steps | None:
        return self.freezer.steps if self.freezer else None

    def freeze(self, stored: dict[str, Any] | None) -> None:
        """Take up the steps that a file holds."""
        if self.freezer is not None:
            self.freezer.adopt(Steps(**stored) if stored else None)

    def located(self, position: Tensor, tuning: Tuning) -> tuple[Tensor, Tensor | None]:
        """``in_own_coordinates``, and the log Jacobian of the sampler's if they are not the
        same."""
        if self.whitener and tuning.whitening:
            return tuple(self.whitener(tuning.whitening).located(position))  # type: ignore[return-value]
        if self.hierarchy and tuning.centring:
            found = self.hierarchy.locate(position, tuning.centring)
            return found.value, found.log_jacobian
        return position, None

    def in_own_coordinates(self, position: Tensor, tuning: Tuning) -> Tensor:
        return self.located(position, tuning)[0]

    def in_sampler_coordinates(self, position: Tensor, tuning: Tuning) -> Tensor:
        if self.whitener and tuning.whitening:
            return self.whitener(tuning.whitening).inverse(position)
        return self.hierarchy.moved(position, None, tuning.centring) if self.hierarchy else position

    def predictions_at(self, position: Tensor, tuning: Tuning) -> Tensor:
        """At (..., coordinates) in the sampler's coordinates."""
        assert self.predictions is not None
        rows = self.in_own_coordinates(position.flatten(0, -2), tuning)
        return self.predictions(rows).unflatten(0, position.shape[:-1])

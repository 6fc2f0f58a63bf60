"""A few numbers that stand for all that a point predicts of the data."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor

from ..._density.batching import Batched
from ..._density.reuse import BackEnds, Store
from ..._kernel import noise
from ..._target import PREDICTIONS
from .bound import BoundModel
from .observations import observed_sites
from .priors import unwrapped


class Predictions:
    """See ``Target.predictions``. The model is recorded for this only if a run asks."""

    def __init__(
        self, model: BoundModel, points: Tensor, back_ends: BackEnds, store: Store
    ) -> None:
        self._model, self._points, self._back_ends = model, points, back_ends
        self._observed, self._store = list(observed_sites(model.prototype)), store

    def __call__(self, rows: Tensor) -> Tensor:
        return self._batched(rows)[0]

    @functools.cached_property
    def _batched(self) -> Batched:
        def failure(flat: Tensor) -> list[Tensor]:
            return [flat.new_full([PREDICTIONS], torch.nan)]

        return Batched(
            self._projections, self._points[:1], self._back_ends, (), failure, self._store
        )

    def _projections(self, flat: Tensor) -> list[Tensor]:
        with self._model.on_device():
            nodes = self._model.trace_at(flat, discrete={})[0].nodes
            pointwise = torch.cat([self._terms(nodes[name]) for name in self._observed]).to(flat)
            return [noise.fixed_normals(PREDICTIONS, pointwise) @ pointwise]

    def _terms(self, site: Any) -> Tensor:
        """One for each element, within ``to_event`` too. Each is summed over the values of any
        discrete latents, which lie to the left of the plates."""
        distribution, mask = unwrapped(site)
        terms = distribution.log_prob(site["value"])
        terms = terms if mask is True else torch.where(torch.as_tensor(mask), terms, 0.0)
        own = (
            self._model.plate_nesting + len(site["fn"].event_shape) - len(distribution.event_shape)
        )
        enumerated = terms.dim() - own if self._model.discrete else 0
        return (terms.logsumexp(list(range(enumerated))) if enumerated > 0 else terms).flatten()

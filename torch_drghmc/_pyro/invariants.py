"""Features of a point that stay the same when components are relabelled, or a sign is flipped."""

from __future__ import annotations

import functools
from typing import Any

import torch
from torch import Tensor
from torch.distributions import constraints

from .._density.batching import BackEnds, Batched
from .._kernel import noise
from .._target import PREDICTIONS
from .dependence import base_support
from .model import BoundModel
from .observations import observed_sites, unwrapped

_MOST_RANKS = 64  # order statistics of the latents


class Invariants:
    """See ``Target.invariants``. The model is recorded for this only if a run asks."""

    def __init__(self, model: BoundModel, points: Tensor, back_ends: BackEnds) -> None:
        self._model, self._points, self._back_ends = model, points, back_ends
        self._observed = list(observed_sites(model.prototype))

    def __call__(self, rows: Tensor) -> tuple[Tensor, Tensor]:
        predictions, *parts = self._batched(rows)
        ordered = [part.sort().values[:, :: 1 + part.shape[1] // _MOST_RANKS] for part in parts]
        return predictions, torch.cat(ordered, -1)

    @functools.cached_property
    def _batched(self) -> Batched:
        shapes = [part.shape for part in self._features(self._points[0])]

        def failure(flat: Tensor) -> list[Tensor]:
            return [flat.new_full(shape, torch.nan) for shape in shapes]

        return Batched(self._features, self._points[:1], self._back_ends, (), failure)

    def _features(self, flat: Tensor) -> list[Tensor]:
        """Projections of the pointwise likelihood, each site's prior, and the latents' sizes."""
        model = self._model
        with model.on_device():
            nodes, free = (
                model.trace_at(flat, enumerate=True)[0].nodes,
                model.coordinates.split(flat),
            )
            pointwise = torch.cat([self._terms(nodes[name]) for name in self._observed]).to(flat)
            directions = noise.fixed_normals(PREDICTIONS, pointwise)
            priors = torch.stack([self._terms(nodes[name]).sum().to(flat) for name in free])
            # Stick breaking treats the entries of a simplex unlike each other.
            sizes = [
                nodes[name]["value"].log()
                if base_support(nodes[name]["fn"]) is constraints.simplex
                else value
                for name, value in free.items()
            ]
            sizes = [size.abs().flatten().to(flat) for size in sizes]
            return [directions @ pointwise, priors, torch.cat(sizes)]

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

"""What in a model depends on its latent values, read from the data flow.

Trial points cannot show that something does not: a clamped bound looks fixed at all of them.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints

from ..._density.flow import Flow
from ..._density.recording import Recorder
from . import priors


def parameters(support: Any) -> list[Any]:
    """The bounds of a constraint, and of those within it."""
    found = []
    for name, value in vars(support).items() if support is not None else ():
        if isinstance(value, constraints.Constraint):
            found += parameters(value)
        elif isinstance(value, (list, tuple)):
            found += [p for part in value if hasattr(part, "check") for p in parameters(part)]
        elif isinstance(value, Tensor) or "bound" in name:
            found.append(value)
    return found


def support_of(distribution: Any) -> Any:
    try:
        support = distribution.support
    except (AttributeError, NotImplementedError):
        return None
    return None if constraints.is_dependent(support) else support


def base_support(distribution: Any) -> Any:
    support = support_of(priors.innermost(distribution))
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


class Dependents(NamedTuple):
    """Sets of sites."""

    supports: frozenset[str] = frozenset()  # whose support may move
    values: frozenset[str] = frozenset()  # whose observations do
    after_a_read: frozenset[str] = frozenset()  # that a Python branch may change
    hierarchical: frozenset[str] = frozenset()  # with a location or scale that moves
    masks: frozenset[str] = frozenset()  # whose mask does


class Unforeseen(Exception):
    """The model is not as an earlier run found it, so it needs a closer look."""


class Dependence(Messenger):
    """Watches a run of the model, with its discrete latents enumerated. It raises ``Unforeseen`` at
    the first site that is not as ``expected``."""

    def __init__(self, flow: Flow | Recorder, expected: Dependents | None = None) -> None:
        super().__init__()
        self._flow, self._expected = flow, expected
        self._enumerated: set[int] = set()  # dimensions
        self._sites: list[set[str]] = [set() for _ in Dependents._fields]

    @property
    def dependents(self) -> Dependents:
        return Dependents(*map(frozenset, self._sites))

    def _is_enumerated(self, bounds: list[Any], event_dims: int) -> bool:
        """Whether a bound differs between the values of a discrete latent."""
        dims = [dim - event_dims for dim in self._enumerated]
        return any(
            bound.dim() >= -dim and bound.shape[dim] > 1 and bound.stride(dim)
            for bound in bounds
            if isinstance(bound, Tensor)
            for dim in dims
        )

    def _pyro_post_sample(self, msg: Any) -> None:
        flow, name, value = self._flow, msg["name"], msg["value"]
        if site_is_subsample(msg) or not isinstance(msg["fn"], torch.distributions.Distribution):
            return
        if (dim := msg["infer"].get("_enumerate_dim")) is not None:
            self._enumerated.add(dim)
        base, mask = priors.unwrapped(msg)
        bounds, event_dims = parameters(support_of(base)), len(msg["fn"].event_shape)
        # Python's numbers become tensors in a distribution, so only a stock bound is not one.
        chosen = any(isinstance(bound, Tensor) or bound not in (0, 1) for bound in bounds)
        form = None if msg["is_observed"] else priors.location_and_scale(msg["fn"])
        found = (
            any(map(flow.varies, bounds))
            or (flow.escaped and chosen)
            or (has_data(msg) and self._is_enumerated(bounds, event_dims)),
            has_data(msg) and flow.varies(value),
            flow.escaped,
            # A form that depends on a discrete latent has more dimensions than the value.
            form is not None
            and any(map(flow.varies, form[:3]))
            and torch.Size(msg["fn"].batch_shape + msg["fn"].event_shape) == value.shape,
            flow.varies(mask) or self._is_enumerated([mask], event_dims - len(base.event_shape)),
        )
        if self._expected and found != tuple(name in sites for sites in self._expected):
            raise Unforeseen
        for sites in itertools.compress(self._sites, found):
            sites.add(name)


def has_data(site: Any) -> bool:
    """As opposed to latents, factors and deterministic sites."""
    return (
        site["type"] == "sample"
        and site["is_observed"]
        and not site_is_subsample(site)
        and not isinstance(priors.innermost(site["fn"]), (dist.Unit, dist.Delta))
    )

"""What in a model depends on its latent values, read from the data flow.

Trial points cannot show that something does not: a clamped bound looks fixed at all of them.
"""

from __future__ import annotations

from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import constraints

from .._density.flow import Flow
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


class Dependence(Messenger):
    """Watches a run of the model, with its discrete latents enumerated."""

    def __init__(self, flow: Flow) -> None:
        super().__init__()
        self._flow = flow
        self.supports: set[str] = set()  # the sites whose support may move
        self.values: set[str] = set()  # the sites whose value does
        self.after_a_read: set[str] = set()  # the sites that a Python branch may change
        self.hierarchical: list[str] = []  # those with a location or scale that moves

    def _pyro_post_sample(self, msg: Any) -> None:
        flow, name, value = self._flow, msg["name"], msg["value"]
        if site_is_subsample(msg) or not isinstance(msg["fn"], torch.distributions.Distribution):
            return
        bounds = parameters(support_of(priors.innermost(msg["fn"])))
        # Python's numbers become tensors in a distribution, so only a stock bound is not one.
        chosen = any(isinstance(bound, Tensor) or bound not in (0, 1) for bound in bounds)
        if flow.varies(bounds) or (flow.escaped and chosen):
            self.supports.add(name)
        if flow.escaped:
            self.after_a_read.add(name)
        if flow.varies(value):
            self.values.add(name)
        form = None if msg["is_observed"] else priors.location_and_scale(msg["fn"])
        if form is not None and flow.varies(list(form[:3])):
            # A form that depends on a discrete latent has more dimensions than the value.
            if torch.Size(msg["fn"].batch_shape + msg["fn"].event_shape) == value.shape:
                self.hierarchical.append(name)

"""Find a model's latent sites, and refuse by name what this sampler cannot take."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform

from ..._base import alerts
from .supports import bijection


class Latent(NamedTuple):
    shape: tuple[int, ...]  # unconstrained
    dtype: torch.dtype
    device: torch.device


def is_latent(site: Any) -> bool:
    """Not observed, not a plate, and not set by a handler inside the model."""
    return site["value"] is None and not site_is_subsample(site)


def to_support(site: Any, given: Mapping[str, Transform]) -> Transform:
    """From unconstrained space to the site's support, as it is in this run of the model."""
    name, distribution = site["name"], site["fn"]
    if name in given:
        return given[name].inv
    try:
        return bijection(distribution.support)
    except (NotImplementedError, AttributeError) as error:
        raise ValueError(
            f"Site {name!r} has a support with no map from unconstrained space "
            f"({type(distribution).__name__}). Reparameterize it with pyro.poutine.reparam, or "
            "give a map in transforms."
        ) from error


def first_value(distribution: Any) -> Tensor:
    return distribution.enumerate_support()[0]


class Survey(Messenger):
    """Runs the model once, from ``choose(name, latent)`` in unconstrained space.

    Pyro's own set-up samples every prior, which an improper one does not allow.
    """

    def __init__(
        self,
        choose: Callable[[str, Latent], Tensor],
        given: Mapping[str, Transform],
        known: Mapping[str, Latent],
    ) -> None:
        super().__init__()
        self._choose, self._given, self._known = choose, given, known
        self.latents: dict[str, Latent] = {}
        self.transforms: dict[str, Transform] = {}
        self.points: dict[str, Tensor] = {}  # unconstrained
        self.discrete: list[str] = []
        self.plate_nesting = 0

    def _pyro_sample(self, msg: Any) -> None:
        name, distribution = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            if distribution.size == 0:
                raise ValueError(
                    f"Plate {name!r} has size 0, which Pyro does not allow. Skip its block when "
                    "there is nothing in it."
                )
            chosen = distribution.subsample_size if msg["value"] is None else len(msg["value"])
            if msg["value"] is None and chosen is not None and chosen < distribution.size:
                raise ValueError(
                    f"Plate {name!r} is subsampled, which makes the log density random; this "
                    "sampler needs it exact. Remove subsample_size."
                )
            return
        dims = [-frame.dim for frame in msg["cond_indep_stack"] if frame.vectorized]
        self.plate_nesting = max([self.plate_nesting, *dims])
        if not is_latent(msg):
            return
        if getattr(distribution, "has_enumerate_support", False):
            self.discrete.append(name)
            try:
                msg["value"] = first_value(distribution)
            except NotImplementedError as error:
                raise ValueError(
                    f"Site {name!r} is discrete and cannot be enumerated: {error}"
                ) from error
            return
        if _is_discrete(distribution):
            raise ValueError(
                f"Site {name!r} is a discrete latent that cannot be enumerated "
                f"({type(distribution).__name__}), and this sampler moves only continuous ones. "
                "Give it a finite support, with a plate rather than to_event, or sum it out."
            )
        transform = self.transforms[name] = to_support(msg, self._given)
        latent = self.latents[name] = self._known.get(name) or _describe(distribution, transform)
        self.points[name] = self._choose(name, latent)
        msg["value"] = transform(self.points[name])


def _is_discrete(distribution: Any) -> bool:
    try:
        return bool(distribution.support.is_discrete)
    except (AttributeError, NotImplementedError):
        return False


def _describe(distribution: Any, transform: Transform) -> Latent:
    try:
        with alerts.silenced():  # Only the shape and type matter.
            example = distribution.sample()
        return Latent(tuple(transform.inv(example).shape), example.dtype, example.device)
    except (NotImplementedError, RuntimeError, ValueError):
        shape = transform.inverse_shape(distribution.batch_shape + distribution.event_shape)
        example = transform(torch.zeros(shape))
        return Latent(tuple(shape), example.dtype, example.device)

"""Give each latent site its value in one run of a model, from the sampler's coordinates."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform

from .._kernel.centring import Centring, Located
from .._layout import Layout
from . import priors
from .sites import Latent, to_support


class Treatment(NamedTuple):
    """Which sites need more than their usual transform."""

    transforms: Mapping[str, Transform]  # the user's own
    hierarchical: Collection[str] = ()  # their centring can be learned
    imputed: Collection[str] = ()  # made by obs_mask

    def has_exact_edges(self, site: Any) -> bool:
        is_plain = site["name"] not in self.transforms and site["name"] not in self.imputed
        return is_plain and priors.has_exact_edges(site["fn"])


def imputed_sites(trace: Any) -> list[str]:
    return [
        name
        for name, site in trace.nodes.items()
        if name.endswith("_unobserved")
        and name.removesuffix("unobserved") + "observed" in trace.nodes
        and isinstance(site["mask"], Tensor)
    ]


class Placer:
    """Call it with each site in turn. Without ``centring``, the coordinates are the model's own."""

    def __init__(
        self,
        layout: Layout,
        latents: Mapping[str, Latent],
        treatment: Treatment,
        flat: Tensor,
        centring: Centring | None,
    ) -> None:
        self._layout, self._latents, self._treatment, self._flat = layout, latents, treatment, flat
        self._points = layout.split(flat) if latents else {}
        self._centring = [layout.split(part) for part in centring or ()]
        self.jacobians: list[Tensor] = []
        self.stand_ins: dict[str, priors.Computed] = {}  # for the sites' own distributions
        self.located: dict[str, Located] = {}

    def __call__(self, site: Any) -> Tensor:
        name, treatment, log_prob = site["name"], self._treatment, None
        free = self._points[name].to(self._latents[name].dtype)
        if self._centring and name in treatment.hierarchical:
            free, log_prob = self._uncentred(site, free)
        transform = to_support(site, treatment.transforms)
        value = transform(free)
        if treatment.has_exact_edges(site):
            log_prob, jacobian = priors.from_unconstrained(site["fn"], free)
            value = value.clamp(min=torch.finfo(value.dtype).tiny)
        else:
            jacobian = transform.log_abs_det_jacobian(free, value)
        if name in treatment.imputed:
            jacobian = _unused_as_normal(site, free, jacobian)
        self.jacobians.append(jacobian.sum())
        if log_prob is not None:
            self.stand_ins[name] = priors.Computed(site["fn"], log_prob)
        return value

    def _uncentred(self, site: Any, z: Tensor) -> tuple[Tensor, Tensor | None]:
        name, form = site["name"], priors.location_and_scale(site["fn"])
        if form is None:
            raise TypeError(f"Site {name!r} changes its family. Pass reparameterize=False.")
        own = Centring(*(part[name].to(z.dtype) for part in self._centring))
        located = self.located[name] = own.located(z, *form[:3])
        self.jacobians.append(located.log_jacobian)
        free = located.value.to(z.dtype)
        return free, priors.from_standard(site["fn"], form, located.standard, free)

    def all_located(self) -> Located:
        """The other sites count as having a location of 0 and a scale of 1."""
        flat = self._flat
        sites = {
            name: self.located.get(name) or (free, free.new_zeros(()), free.new_ones(()), free)
            for name, free in self._points.items()
        }
        columns = (
            self._layout.join({n: s[k].expand(s[0].shape).to(flat) for n, s in sites.items()})
            for k in range(4)
        )
        log_jacobian = sum(
            (site.log_jacobian for site in self.located.values()), flat.new_zeros(())
        )
        return Located._make([*columns, log_jacobian.to(flat)])


def _unused_as_normal(site: Any, free: Tensor, jacobian: Tensor) -> Tensor:
    """Pyro masks the entries that obs_mask has data for, and never uses them. They would be flat,
    and so improper; a unit normal leaves the posterior as it is."""
    mask = site["mask"].expand(site["fn"].batch_shape)
    normal = -free.square().reshape(*mask.shape, -1).sum(-1) / 2
    return torch.where(mask, jacobian.reshape(*mask.shape, -1).sum(-1), normal)

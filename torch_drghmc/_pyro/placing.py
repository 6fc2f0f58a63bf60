"""Give each latent site its value in one run of a model, from the sampler's coordinates."""

from __future__ import annotations

from collections.abc import Collection, Hashable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform

from .._base.layout import Layout
from .._kernel.centring import Centring, Located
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


class _Member(NamedTuple):
    """A hierarchical site."""

    name: str
    distribution: Any
    form: priors.LocationScale
    z: Tensor
    centring: Centring


class Placer:
    """Call it with each site in turn. Without ``centring``, the coordinates are the model's own.

    A loop over time makes hundreds of like sites. Each needs only its value at once, so the rest of
    their arithmetic waits for the end of the run, and is done for all of them together.
    """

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
        self._jacobians: list[Tensor] = []
        self._stand_ins: dict[str, priors.Computed] = {}
        self._groups: dict[Hashable, list[_Member]] = {}
        self.hierarchical_sites = 0  # placed so far

    def __call__(self, site: Any) -> Tensor:
        name, treatment = site["name"], self._treatment
        free = self._points[name].to(self._latents[name].dtype)
        if self._centring and name in treatment.hierarchical:
            free = self._uncentred(site, free)
        transform = to_support(site, treatment.transforms)
        value = transform(free)
        if treatment.has_exact_edges(site):
            log_prob, jacobian = priors.from_unconstrained(site["fn"], free)
            self._stand_ins[name] = priors.Computed(site["fn"], log_prob)
            value = value.clamp(min=torch.finfo(value.dtype).tiny)
        elif value is free and name not in treatment.imputed:
            return value
        else:
            jacobian = transform.log_abs_det_jacobian(free, value)
        if name in treatment.imputed:
            jacobian = _unused_as_normal(site, free, jacobian)
        self._jacobians.append(jacobian.sum())
        return value

    def _uncentred(self, site: Any, z: Tensor) -> Tensor:
        name, form = site["name"], priors.location_and_scale(site["fn"])
        if form is None:
            raise TypeError(f"Site {name!r} changes its family. Pass reparameterize=False.")
        own = Centring(*(part[name].to(z.dtype) for part in self._centring))
        key = (form.kind, z.shape, z.dtype) if form.kind else name
        self._groups.setdefault(key, []).append(_Member(name, site["fn"], form, z, own))
        self.hierarchical_sites += 1
        if form.lower is None:
            return own.value(z, form.loc, form.scale).to(z.dtype)
        return own.located(z, *form[:3]).value.to(z.dtype)

    def terms(self) -> tuple[dict[str, priors.Computed], list[Tensor]]:
        """After the run: what stands in for the sites' own distributions, and the log Jacobians."""
        stand_ins, jacobians = dict(self._stand_ins), list(self._jacobians)
        for group in self._groups.values():
            located = _located(group)
            jacobians.append(located.log_jacobian)
            log_prob = priors.from_standard(group[0].form, located)
            if log_prob is not None:
                parts = log_prob.unbind() if len(group) > 1 else [log_prob]
                for member, part in zip(group, parts, strict=True):
                    stand_ins[member.name] = priors.Computed(member.distribution, part)
        return stand_ins, jacobians

    def all_located(self) -> Located:
        """The other sites count as having a location of 0 and a scale of 1."""
        flat, groups = self._flat, self._groups.values()
        indices = self._layout.split(torch.arange(len(flat), device=flat.device))
        places = torch.cat([indices[m.name].flatten() for group in groups for m in group])
        found = [_located(group) for group in groups]
        columns = []
        for k, rest in enumerate([flat, torch.zeros_like(flat), torch.ones_like(flat), flat]):
            parts = [part[k].expand(part.value.shape).flatten().to(flat) for part in found]
            columns.append(rest.index_put((places,), torch.cat(parts)))
        log_jacobian = sum((part.log_jacobian for part in found), flat.new_zeros(()))
        return Located._make([*columns, log_jacobian.to(flat)])


def _located(group: list[_Member]) -> Located:
    """Several sites lie along a new first dimension."""
    if len(group) == 1:
        return group[0].centring.located(group[0].z, *group[0].form[:3])
    rows = [torch.broadcast_tensors(m.z, m.form.loc, m.form.scale, *m.centring) for m in group]
    z, loc, scale, *centring = map(torch.stack, zip(*rows, strict=True))
    return Centring(*centring).located(z, loc, scale)


def _unused_as_normal(site: Any, free: Tensor, jacobian: Tensor) -> Tensor:
    """Pyro masks the entries that obs_mask has data for, and never uses them. They would be flat,
    and so improper; a unit normal leaves the posterior as it is."""
    mask = site["mask"].expand(site["fn"].batch_shape)
    normal = -free.square().reshape(*mask.shape, -1).sum(-1) / 2
    return torch.where(mask, jacobian.reshape(*mask.shape, -1).sum(-1), normal)

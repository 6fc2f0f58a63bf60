"""Give each latent site its value in one run of a model, from the sampler's coordinates."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Collection, Hashable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Transform

from ..._base.layout import Layout
from ..._density.memory import storage_key
from ..._kernel.centring import Centring, Located, Standardized
from . import priors
from .sites import Latent, to_support

_STEPS_OF_A_LOOP, _MOST_LOOPS = 3, 16


class Treatment(NamedTuple):
    """Which sites need more than their usual transform."""

    transforms: Mapping[str, Transform]  # the user's own
    hierarchical: Collection[str] = ()  # their centring can be learned
    imputed: Collection[str] = ()  # made by obs_mask
    has_closed_forms: bool = True

    def has_exact_edges(self, site: Any) -> bool:
        is_plain = site["name"] not in self.transforms and site["name"] not in self.imputed
        return self.has_closed_forms and is_plain and priors.has_exact_edges(site["fn"])


def imputed_sites(trace: Any) -> list[str]:
    return [
        name
        for name, site in trace.nodes.items()
        if name.endswith("_unobserved")
        and name.removesuffix("unobserved") + "observed" in trace.nodes
        and isinstance(site["mask"], Tensor)
    ]


class _LikeSites(NamedTuple):
    """Hierarchical sites of one family and shape. Several lie along a new first dimension."""

    names: list[str]
    form: priors.LocationScale
    centring: Centring
    found: Standardized | Located

    @property
    def located(self) -> Located:
        if isinstance(self.found, Located):
            return self.found
        return self.centring.located(self.found, self.form.loc, self.form.scale)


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
        self._centring = centring or ()
        self._jacobians: list[Tensor] = []
        self._stand_ins: dict[str, priors.Computed | None] = {}
        self._groups: list[_LikeSites] = []
        self._waiting: dict[Hashable, dict[str, priors.LocationScale]] = {}
        self._scales: dict[Hashable, list[Tensor]] = {}
        self._affine: dict[Hashable, list[tuple[Tensor, Tensor]]] = {}

    def __call__(self, site: Any) -> Tensor:
        name, treatment = site["name"], self._treatment
        free = self._points[name].to(self._latents[name].dtype)
        if self._centring and name in treatment.hierarchical:
            free = self._uncentred(site, free).to(free.dtype)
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
            jacobian = unused_as_normal(site, free, jacobian)
        self._jacobians.append(jacobian.sum())
        return value

    def _uncentred(self, site: Any, z: Tensor) -> Tensor:
        name, form = site["name"], priors.location_and_scale(site["fn"])
        if form is None:
            raise TypeError(f"Site {name!r} changes its family. Pass reparameterize=False.")
        if form.kind and (affine := self._as_a_step(name, z, form.scale)) is not None:
            self._waiting.setdefault((form.kind, z.shape, z.dtype), {})[name] = form
            return affine[0] + affine[1] * form.loc
        run, index = self._layout.places[name]
        own = Centring(*(part[index].to(z.dtype) for part in self._runs[run]))
        found = (
            own.standardized(z, form.loc, form.scale)
            if form.lower is None
            else own.conditionally(z, form.loc, form.scale, form.lower)
        )
        self._groups.append(_LikeSites([name], form, own, found))
        return found.value

    @functools.cached_property
    def _runs(self) -> list[tuple[Tensor, ...]]:
        """The parts of the centring, for each of the layout's runs."""
        return list(zip(*map(self._layout.runs, self._centring), strict=True))

    def _as_a_step(self, name: str, z: Tensor, scale: Tensor) -> tuple[Tensor, Tensor] | None:
        """The steps of a loop often share their scale. Then each value is affine in its location,
        and the coefficients are found for all the sites of that shape at once."""
        run, index = self._layout.places[name]
        key = (run, z.dtype, _identity(scale), scale.is_inference() or scale._version)
        if key not in self._affine:
            uses = self._scales.setdefault(key, [])
            uses.append(scale)
            if len(uses) < _STEPS_OF_A_LOOP or len(self._affine) == _MOST_LOOPS:
                return None
            centring = Centring(*(part.to(z.dtype) for part in self._runs[run]))
            parts = centring.affine(self._layout.runs(self._flat)[run].to(z.dtype), scale)
            self._affine[key] = list(zip(*(part.unbind() for part in parts), strict=True))
        return self._affine[key][index]

    def _places(self, names: list[str]) -> Tensor:
        shape, device = self._layout.shapes[names[0]], self._flat.device
        starts = torch.tensor([self._layout.starts[name] for name in names], device=device)
        return (starts[:, None] + torch.arange(math.prod(shape), device=device)).view(-1, *shape)

    def _all_groups(self) -> list[_LikeSites]:
        for waiting in self._waiting.values():
            names, forms = list(waiting), list(waiting.values())
            places, dtype = self._places(names), self._latents[names[0]].dtype
            z, *parts = (part[places].to(dtype) for part in (self._flat, *self._centring))
            loc = _stacked([form.loc for form in forms], z.shape[1:])
            scale = _stacked([form.scale for form in forms], z.shape[1:])
            form, own = forms[0]._replace(loc=loc, scale=scale), Centring(*parts)
            self._groups.append(_LikeSites(names, form, own, own.standardized(z, loc, scale)))
        self._waiting = {}
        return self._groups

    def terms(
        self, sites: Mapping[str, Any], is_plain: Callable[[Any], bool]
    ) -> tuple[dict[str, priors.Computed | None], list[Tensor]]:
        """After the run: what stands in for the sites' own distributions, and further terms of the
        log density. Those are the log Jacobians, and the sums over the sites whose stand-in is
        None. ``is_plain`` tells the sites whose log density is just added."""
        stand_ins, terms = dict(self._stand_ins), list(self._jacobians)
        for group in self._all_groups():
            names, form, _, found = group
            if form.log_prob is None:
                terms.append(group.located.log_jacobian)
            elif isinstance(found, Standardized) and all(is_plain(sites[name]) for name in names):
                terms += [priors.from_standard(form, found).sum(), found.log_slope.sum()]
                stand_ins |= dict.fromkeys(names)
            else:
                terms.append(group.located.log_jacobian)
                log_prob = priors.from_standard(form, found) - form.scale.log()
                log_prob = log_prob if form.lower is None else log_prob.sum(-1)
                is_stacked = found.value.dim() > len(self._layout.shapes[names[0]])
                for name, part in zip(names, log_prob if is_stacked else [log_prob], strict=True):
                    stand_ins[name] = priors.Computed(sites[name]["fn"], part)
        return stand_ins, terms

    def all_located(self) -> Located:
        """The other sites count as having a location of 0 and a scale of 1."""
        flat, groups = self._flat, self._all_groups()
        places = torch.cat([self._places(group.names).flatten() for group in groups])
        found = [group.located for group in groups]
        columns = []
        for k, rest in enumerate([flat, torch.zeros_like(flat), torch.ones_like(flat), flat]):
            parts = [part[k].expand(part.value.shape).flatten().to(flat) for part in found]
            columns.append(rest.index_put((places,), torch.cat(parts)))
        log_jacobian = sum((part.log_jacobian for part in found), flat.new_zeros(()))
        return Located._make([*columns, log_jacobian.to(flat)])


def _identity(tensor: Tensor) -> Hashable:
    """The same for views of the same elements, as long as the tensor is held."""
    form = (tensor.shape, tensor.stride(), tensor.storage_offset(), tensor.requires_grad)
    return storage_key(tensor), *form


def _stacked(tensors: list[Tensor], shape: torch.Size) -> Tensor:
    """One that comes many times is taken once, or its gradient would be added up bit by bit."""
    keys = [_identity(tensor) for tensor in tensors]
    distinct = dict(zip(keys, tensors, strict=True))
    rows = torch.stack([t if t.shape == shape else t.expand(shape) for t in distinct.values()])
    if len(rows) in (1, len(tensors)):
        return rows
    order = {key: index for index, key in enumerate(distinct)}
    return rows[torch.tensor([order[key] for key in keys], device=rows.device)]


def unused_as_normal(site: Any, free: Tensor, jacobian: Tensor) -> Tensor:
    """Pyro masks the entries that obs_mask has data for, and never uses them. They would be flat,
    and so improper; a unit normal leaves the posterior as it is."""
    mask = site["mask"].expand(site["fn"].batch_shape)
    normal = -free.square().reshape(*mask.shape, -1).sum(-1) / 2
    return torch.where(mask, jacobian.reshape(*mask.shape, -1).sum(-1), normal)

"""The terms of a model's sites in one run. The density is their sum, and scores, discrete draws and
the evidence are derived from the same terms."""

from __future__ import annotations

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from pyro.distributions.util import scale_and_mask
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from .priors import unwrapped


class Terms(NamedTuple):
    trace: Any
    log_probs: dict[str, Tensor]  # scaled and masked, with a dimension for each enumerated latent
    outside: dict[str, Tensor]  # the observations that a moving support excludes
    rest: list[Tensor]  # log Jacobians, and the sums over like sites that were placed together

    def of(self, name: str) -> Tensor:
        if name not in self.outside:
            return self.log_probs[name]
        return torch.where(self.outside[name], -torch.inf, self.log_probs[name])

    def total(self, plate_nesting: int) -> Tensor:
        """With the enumerated latents summed out."""
        nodes = self.trace.nodes
        if any(is_enumerated(nodes[name]) for name in self.log_probs):
            for name in self.log_probs:
                nodes[name]["log_prob"] = nodes[name]["unscaled_log_prob"] = self.of(name)
            for name in nodes.keys() - self.log_probs.keys():
                self.trace.remove_node(name)  # Pyro fails on the site of a plate inside a mask.
            total = TraceEinsumEvaluator(self.trace, True, plate_nesting).log_prob(self.trace)
            return functools.reduce(torch.add, self.rest, total)
        total = functools.reduce(torch.add, [*map(Tensor.sum, self.log_probs.values()), *self.rest])
        # One test for a whole site leaves its sum in a form that the simplifiers know.
        for outside in self.outside.values():
            total = torch.where(outside.any(), -torch.inf, total)
        return total


def sample_sites(trace: Any) -> dict[str, Any]:
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample" and not site_is_subsample(site)
    }


def site_terms(trace: Any, stand_ins: Mapping[str, Any]) -> dict[str, Tensor]:
    """A stand-in takes the place of a site's distribution. One of None leaves the site out."""
    found = {}
    for name, site in sample_sites(trace).items():
        if (distribution := stand_ins.get(name, site["fn"])) is None:
            continue
        try:
            log_prob = distribution.log_prob(site["value"], *site["args"], **site["kwargs"])
        except ValueError as error:
            raise ValueError(f"The log density of site {name!r} fails: {error}") from error
        found[name] = scale_and_mask(log_prob, site["scale"], site["mask"])
    return found


def has_term(site: Any) -> bool:
    """A deterministic site has none."""
    return unwrapped(site)[1] is not False


def is_scaled(site: Any) -> bool:
    return isinstance(site["scale"], Tensor) or site["scale"] != 1


def is_enumerated(site: Any) -> bool:
    return "_enumerate_dim" in site["infer"]


def plates_of(site: Any) -> frozenset[tuple[str, int]]:
    """The name and the dimension of each plate that the site is vectorized over."""
    return frozenset((f.name, f.dim) for f in site["cond_indep_stack"] if f.vectorized)


def enumerated_dims(terms: Terms) -> dict[str, dict[str, int]]:
    """For each site, the discrete latents that its term depends on, and the dimension of each."""
    nodes, names, found = terms.trace.nodes, {}, {}
    for name, log_prob in terms.log_probs.items():
        infer = nodes[name]["infer"]
        numbers, own = infer.get("_dim_to_id", {}), infer.get("_enumerate_dim")
        if own is not None:
            names[numbers[own]] = name
        found[name] = {
            names[number]: dim
            for dim, number in sorted(numbers.items())
            if dim == own or (-dim <= log_prob.dim() and log_prob.shape[dim] > 1)
        }
    return found


def check_shapes(trace: Any, prototype: Any, latents: Mapping[str, Any]) -> None:
    """Pyro sums out the wrong thing, in silence, where the plates do not say what is
    independent."""
    nodes = trace.nodes
    for name in latents:
        if nodes[name]["value"].shape != prototype.nodes[name]["value"].shape:
            raise ValueError(
                f"The support of site {name!r} depends on a discrete latent, which then cannot "
                "be summed out. Sample the site on a fixed support, and rescale it."
            )
    for name, log_prob in site_terms(prototype, {}).items():
        sizes, dims = log_prob.shape, {dim for _, dim in plates_of(nodes[name])}
        if has_term(nodes[name]) and any(
            sizes[dim] > 1 and dim not in dims for dim in range(-len(sizes), 0)
        ):
            raise ValueError(
                f"Site {name!r} has batch shape {tuple(sizes)} outside its plates, so the "
                "discrete latents cannot be summed out. Put it in a pyro.plate, or use "
                ".to_event()."
            )


def check_plates(terms: Terms) -> None:
    """Outside its plate, Pyro takes a discrete latent as one that all the rows share."""
    nodes = terms.trace.nodes
    for name, parents in enumerated_dims(terms).items():
        for parent in parents if has_term(nodes[name]) else ():
            for plate, dim in plates_of(nodes[parent]) - plates_of(nodes[name]):
                if terms.log_probs[parent].shape[dim] > 1:
                    raise ValueError(
                        f"Site {name!r} depends on the discrete latent {parent!r} outside its "
                        f"plate {plate!r}, so that cannot be summed out. Put both in that plate."
                    )

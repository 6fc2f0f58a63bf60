"""The log likelihood of each observation, with the discrete latents of its own row summed out.

Given its drawn label, a mixture's point is judged by a component that was chosen to suit it, and
leave-one-out estimates then favour the mixture.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from ..._base.alerts import listed, warn
from ..model import priors
from ..model.bound import BoundModel
from ..model.observations import counted, observed_sites
from .derived import over_draws
from .normalizing import factor_sites

_MOST_TOGETHER = 6  # discrete sites of one row


class Row(NamedTuple):
    """Discrete latents that are summed out together, and all the sites that depend on them."""

    latents: set[str]
    sites: list[str]


def likelihood_sites(model: BoundModel, with_factors: bool) -> list[str]:
    """A factor has a term for each row if it is inside a plate."""
    factors = factor_sites(model.prototype) if with_factors else {}
    return [*observed_sites(model.prototype), *(n for n, s in factors.items() if _plates(s))]


def _plates(site: Any) -> frozenset[str]:
    return frozenset(frame.name for frame in site["cond_indep_stack"] if frame.vectorized)


def _log_prob(site: Any) -> Tensor:
    distribution = (site["is_observed"] and priors.of_trials(site)) or site["fn"]
    return scale_and_mask(distribution.log_prob(site["value"]), site["scale"], site["mask"])


def rows_of(model: BoundModel) -> list[Row]:
    """The discrete latents that are in none of these tie several rows together."""
    if not model.discrete:
        return []
    with model.on_device():
        nodes = model.trace_at(model.like.new_zeros(model.coordinates.size), None, True)[0].nodes
        sites = {
            n: s for n, s in nodes.items() if s["type"] == "sample" and not site_is_subsample(s)
        }
        shapes = {n: _log_prob(s).shape for n, s in sites.items() if n not in model.deterministic}
    dims = {name: sites[name]["infer"]["_enumerate_dim"] for name in model.discrete}
    names = {sites[name]["infer"]["_dim_to_id"][dim]: name for name, dim in dims.items()}
    users: dict[str, list[str]] = {name: [name] for name in model.discrete}
    for name, shape in shapes.items():
        for dim, number in sites[name]["infer"].get("_dim_to_id", {}).items():
            if -dim <= len(shape) and shape[dim] > 1:
                users[names[number]].append(name)
    rows: list[Row] = []
    for name, own in users.items():
        if all(_plates(sites[user]) == _plates(sites[name]) for user in own):
            linked = [row for row in rows if not {*own}.isdisjoint(row.sites)]
            members = {*own, *(site for row in linked for site in row.sites)}
            latents = {name}.union(*(row.latents for row in linked))
            rows = [row for row in rows if row not in linked]
            rows.append(Row(latents, [site for site in sites if site in members]))

    def is_one_row(row: Row) -> bool:
        is_short = len({dims[name] for name in row.latents}) == len(row.latents) <= _MOST_TOGETHER
        seen = sum(sites[name]["is_observed"] for name in row.sites)
        return is_short and (seen <= 1 or bool(_plates(sites[row.sites[0]])))

    return [*filter(is_one_row, rows)]


def tied_latents(model: BoundModel, rows: list[Row]) -> list[str]:
    return [name for name in model.discrete if not any(name in row.latents for row in rows)]


def log_likelihood(
    model: BoundModel,
    names: Collection[str],
    samples: Mapping[str, Tensor],
    with_discrete: Callable[[], Mapping[str, Tensor]],
) -> dict[str, Tensor]:
    """Of these sites. Of one with masked observations, only the others, in one dimension. Sites
    that share a discrete latent are each conditional on the earlier ones, so they add up to their
    row."""
    rows = rows_of(model)
    if tied := tied_latents(model, rows):
        samples = with_discrete()
        warn(
            f"The discrete latents {listed(tied)} tie several observations together, so they "
            "cannot be summed out of each. The pointwise log likelihood is conditional on their "
            "draws, as it is on those of the continuous latents. If each has few observations, as "
            "the states of a hidden Markov model do, LOO from it is too hopeful: score held-out "
            "sequences instead."
        )
    with model.on_device():
        masks = {name: counted(model.prototype.nodes[name]) for name in names}
        shapes = {name: _log_prob(model.prototype.nodes[name]).shape for name in names}

    def summed(terms: Tensor) -> Tensor:
        dims = list(range(terms.dim() - model.plate_nesting))
        return terms.logsumexp(dims) if dims else terms

    def pointwise(values: dict[str, Tensor], uniforms: Tensor) -> list[Tensor]:
        call = model.conditioned(values)
        with model.unclamped():
            nodes = model.traced(
                poutine.enum(call, -1 - model.plate_nesting) if rows else call
            ).nodes
            terms = {name: _log_prob(nodes[name]) for name in names}
            for row in rows:
                is_seen = {site: site in likelihoods for site in row.sites}
                total = sum(_log_prob(nodes[site]) for site, seen in is_seen.items() if not seen)
                for site in filter(is_seen.__getitem__, row.sites):
                    before, total = total, total + _log_prob(nodes[site])
                    terms[site] = summed(total) - summed(torch.as_tensor(before))
        found = {name: _shaped(terms[name], shapes[name]) for name in names}
        return [found[name] if mask is None else found[name][mask] for name, mask in masks.items()]

    likelihoods = {*names, *likelihood_sites(model, with_factors=True)}
    return over_draws(model, samples, [*model.latents, *tied], list(names), pointwise)


def _shaped(terms: Tensor, shape: torch.Size) -> Tensor:
    """Enumeration leaves dimensions of size 1 to the left."""
    return terms.reshape(terms.shape[max(0, terms.dim() - len(shape)) :]).expand(shape)


def log_prior(model: BoundModel, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Of each continuous latent, given its parents, with the shape of its batch."""

    def terms(values: dict[str, Tensor], uniforms: Tensor) -> list[Tensor]:
        nodes = model.traced(model.conditioned(values)).nodes
        return [_log_prob(nodes[name]) for name in model.latents]

    return over_draws(model, samples, [*model.latents, *model.discrete], list(model.latents), terms)

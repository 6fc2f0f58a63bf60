"""The pointwise log likelihood and the log prior, from the terms that make up the density.

Given its drawn label, a mixture's point is judged by a component that was chosen to suit it, and
leave-one-out estimates then favour the mixture. So discrete latents are summed out where they can
be.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from ..._base.alerts import warn
from ..._settings import check_names
from ..model.bound import BoundModel
from ..model.observations import counted, factor_sites, observed_sites
from ..model.terms import has_term, plates_of
from .draws import Draws, over_draws
from .elimination import predictive_terms, tables_of

_MASKS_COMPARED = 16  # draws


def likelihood_sites(model: BoundModel, with_factors: bool) -> list[str]:
    """A factor has a term for each row if it is inside a plate."""
    factors = factor_sites(model.prototype) if with_factors else {}
    return [*observed_sites(model.prototype), *(n for n, s in factors.items() if plates_of(s))]


def likelihood_names(model: BoundModel, asked: bool | str | Sequence[str]) -> list[str]:
    """A factor may be a prior, so unless it is named it counts only where no site is observed."""
    possible = likelihood_sites(model, with_factors=True)
    if not isinstance(asked, bool):
        names = [asked] if isinstance(asked, str) else list(asked)
        check_names(names, possible, "site in log_likelihood:", ValueError)
        return names
    if not possible:
        warn(
            "The model has no pointwise log likelihood, since no site is observed and no factor is "
            "inside a plate. Put a factor that has a term for each row inside pyro.plate."
        )
    return likelihood_sites(model, with_factors=False) or possible


def fixed_masks(model: BoundModel, samples: Draws) -> dict[str, Tensor]:
    """Which terms count, for the sites whose mask leaves out the same ones at every draw."""
    nodes, moving = model.prototype.nodes, model.dependents.masks
    with model.on_device():
        found = {n: counted(nodes[n]) for n in likelihood_sites(model, True) if n not in moving}
        masks = {name: mask for name, mask in found.items() if mask is not None}
        # The data flow does not show a mask that Python chose by a latent's value.
        doubtful = masks.keys() & model.after_a_read
        if doubtful and samples.keys() >= model.latents.keys():
            rows = {name: samples[name].flatten(0, 1).to(model.like) for name in model.latents}
            count = len(next(iter(rows.values())))
            for k in range(0, count, -(-count // _MASKS_COMPARED)):
                nodes = model.run(lambda site, k=k: rows[site["name"]][k]).nodes  # type: ignore[misc]
                for name in doubtful & masks.keys():
                    if (mask := counted(nodes[name])) is None or not mask.equal(masks[name]):
                        del masks[name]
    return masks


def log_likelihood(
    model: BoundModel, names: Collection[str], samples: Draws, given: Sequence[str]
) -> dict[str, Tensor]:
    """Of these sites, conditional on the draws of the discrete latents that are ``given``. Of a
    site with a fixed mask, only the terms that count, in one dimension."""
    nodes, masks = model.prototype.nodes, fixed_masks(model, samples)
    with model.on_device():
        shapes = {name: nodes[name]["fn"].log_prob(nodes[name]["value"]).shape for name in names}
    likelihoods = set(likelihood_sites(model, with_factors=True))

    def pointwise(values: dict[str, Tensor]) -> dict[str, Tensor]:
        terms = model.terms_given(values)
        summed = predictive_terms(tables_of(terms, model.plate_nesting), likelihoods)
        found = {n: _shaped(summed[n] if n in summed else terms.of(n), shapes[n]) for n in names}
        return {name: term[masks[name]] if name in masks else term for name, term in found.items()}

    return over_draws(model, samples, [*model.latents, *given], pointwise) if names else {}


def _shaped(terms: Tensor, shape: torch.Size) -> Tensor:
    """Enumeration leaves dimensions of size 1 to the left."""
    return terms.reshape(terms.shape[max(0, terms.dim() - len(shape)) :]).expand(shape)


def log_prior(model: BoundModel, samples: Draws) -> dict[str, Tensor]:
    """Of each continuous latent, given its parents, with the shape of its batch. A reparameterizer
    may have left the prior with the site that it replaced."""
    nodes = model.prototype.nodes
    names = [*model.latents, *(name for name in model.deterministic if has_term(nodes[name]))]

    def priors(values: dict[str, Tensor]) -> dict[str, Tensor]:
        terms = model.terms_given(values)
        return {name: terms.of(name) for name in names}

    return over_draws(model, samples, [*model.latents, *model.discrete], priors)

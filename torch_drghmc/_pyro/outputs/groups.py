"""The groups of an ArviZ export that take further runs of the model."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

from torch import Tensor

from ..._base.alerts import listed, warn
from ..._settings import check_names
from ..model.bound import BoundModel
from ..model.observations import observed_sites
from . import normalizing, scoring
from .simulating import simulate

Draws = Mapping[str, Tensor]
_MOST_PRIOR_DRAWS = 4000


def likelihood_names(model: BoundModel, asked: bool | str | Sequence[str]) -> list[str]:
    """A factor may be a prior, so unless it is named it counts only where no site is observed."""
    possible = scoring.likelihood_sites(model, with_factors=True)
    if not isinstance(asked, bool):
        names = [asked] if isinstance(asked, str) else list(asked)
        check_names(names, possible, "site in log_likelihood:", ValueError)
        return names
    if not possible:
        warn(
            "The model has no pointwise log likelihood, since no site is observed and no factor is "
            "inside a plate. Put a factor that has a term for each row inside pyro.plate."
        )
    return scoring.likelihood_sites(model, with_factors=False) or possible


def posterior_predictive(
    model: BoundModel, samples: Draws, with_discrete: Callable[[], Draws]
) -> Draws:
    """A new row has new discrete latents of its own."""
    tied = scoring.tied_latents(model, scoring.rows_of(model))
    samples, shape = with_discrete() if tied else samples, next(iter(samples.values())).shape[:2]
    return simulate(
        model, samples, [*model.latents, *tied], shape, [*observed_sites(model.prototype)]
    )


def prior(model: BoundModel, count: int, others: Sequence[str]) -> dict[str, Draws]:
    """One chain of independent draws, of the continuous latents and these ``others``."""
    normalizing.check_proper(model, "prior to draw from")
    if factors := [*normalizing.factor_sites(model.prototype)]:
        warn(f"Draws from the prior take no account of the factors {listed(factors)}.")
    latents = [*dict.fromkeys([*model.latents, *others])]
    seen = [*observed_sites(model.prototype)]
    drawn = simulate(model, {}, [], (1, min(count, _MOST_PRIOR_DRAWS)), latents + seen)
    return {
        "prior": {name: drawn[name] for name in latents},
        "prior_predictive": {name: drawn[name] for name in seen},
    }

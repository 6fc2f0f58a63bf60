"""A model with the draws of its finished run, and all that is derived from the two."""

from __future__ import annotations

import functools
from collections.abc import Collection, Sequence
from typing import Any

from torch import Tensor

from ..._base.alerts import listed, warn
from ..._density.solvers import Solvers
from ..._result.result import Result, details_of
from ..model.bound import BoundModel
from ..model.isolation import isolated
from ..model.judge import changed_sites
from ..model.observations import factor_sites, observed_sites
from . import normalizing, scoring
from .discrete import Links, draw_discrete
from .draws import Draws, over_draws
from .predicting import Prediction, Request, seed_of
from .simulating import simulate

_MOST_PRIOR_DRAWS = 4000


class Fitted:
    """Its methods that draw take their random numbers from ``seed``."""

    def __init__(self, model: BoundModel, result: Result, seed: int) -> None:
        model.turned_off = frozenset(details_of(result).turned_off)
        self.model, self._result, self._seed = model.solving_by(Solvers(True)), result, seed

    def changed_sites(self) -> list[str]:
        """Those whose terms the model no longer gives as it did in the run."""
        witness = details_of(self._result).witness
        with isolated(self._seed):
            return changed_sites(self.model, witness) if witness else []

    def warn_of_changes(self) -> None:
        if changed := self.changed_sites():
            warn(
                f"The model or its data have changed since the run, at {listed(changed)}. What "
                "follows is computed from the present model and the run's draws."
            )

    @functools.cached_property
    def with_discrete(self) -> Draws:
        with isolated(self._seed):
            return self._result.samples | draw_discrete(self.model, self._result.samples)

    @functools.cached_property
    def _links(self) -> Links:
        return Links(self.model)

    def _samples(self, discrete: Sequence[str], on_host: bool = False) -> Draws:
        """With draws of the discrete latents, if any are needed."""
        samples = self.with_discrete if discrete else self._result.samples
        return {name: value.cpu() for name, value in samples.items()} if on_host else samples

    def deterministic_sites(self) -> Draws:
        model = self.model

        def replay(values: dict[str, Tensor]) -> dict[str, Tensor]:
            nodes = model.trace_given(values).nodes
            return {name: nodes[name]["value"] for name in model.deterministic}

        if not model.deterministic:
            return {}
        samples = self.with_discrete
        with isolated(self._seed):
            return over_draws(model, samples, [*model.latents, *model.discrete], replay)

    def log_likelihood(self, names: Sequence[str], on_host: bool = False) -> dict[str, Tensor]:
        """Of the run's own data."""
        with isolated(self._seed):
            if tied := self._links.others(self._links.of_rows()):
                warn(
                    f"The discrete latents {listed(tied)} tie several observations together, so "
                    "they cannot be summed out of each. The pointwise log likelihood is "
                    "conditional on their draws, as it is on those of the continuous latents. If "
                    "each has few observations, as the states of a hidden Markov model do, LOO "
                    "from it is too hopeful: score held-out sequences instead."
                )
            return scoring.log_likelihood(self.model, names, self._samples(tied, on_host), tied)

    def held_out_likelihood(self, other: BoundModel, names: Sequence[str]) -> dict[str, Tensor]:
        """``other`` is the model with new arguments."""
        other = other.solving_by(self.model.solvers)
        other.turned_off = self.model.turned_off
        with isolated(self._seed):
            links, nodes = Links(other), self.model.prototype.nodes
            shapes = {name: nodes[name]["value"].shape for name in self.model.discrete}
            if shared := links.others(links.of_new_data(shapes)):
                warn(
                    f"The discrete latents {listed(shared)} are taken as parameters, so the new "
                    "data are scored under their draws. To give new data their own, put them in a "
                    "pyro.plate or under pyro.markov."
                )
            return scoring.log_likelihood(other, names, self._samples(shared), shared)

    def log_prior(self) -> Draws:
        with isolated(self._seed):
            return scoring.log_prior(self.model, self._samples(self.model.discrete, on_host=True))

    def observed_data(self) -> tuple[Draws, list[str]]:
        """Without the observations that are masked. Also the sites that lost some."""
        sites = observed_sites(self.model.prototype)
        if moving := [name for name in sites if name in self.model.dependents.values]:
            warn(
                f"The observations of {listed(moving)} depend on latents, so they are left out of "
                "observed_data. Move those terms into the distribution."
            )
        masks, data = self._masks, {}
        for name in sites.keys() - moving:
            value, mask = sites[name]["value"].detach().cpu(), masks.get(name)
            if mask is not None:
                events = value.shape[value.dim() - len(sites[name]["fn"].event_shape) :]
                value = value.expand(mask.shape + events)[mask.cpu()]
            data[name] = value
        return {name: data[name] for name in sites if name in data}, [*masks]

    @functools.cached_property
    def _masks(self) -> dict[str, Tensor]:
        with isolated(self._seed):
            return scoring.fixed_masks(self.model, self._result.samples)

    def posterior_predictive(self) -> Draws:
        """A new row has new discrete latents of its own."""
        model, masks = self.model, self._masks
        self._warn_of_factors("Predictive draws")
        with isolated(self._seed + 1):
            kept = self._links.others(self._links.of_rows(is_fresh=True))
            samples, names = self._samples(kept, on_host=True), [*observed_sites(model.prototype)]
            return simulate(model, samples, [*model.latents, *kept], names, masks)

    def predictions(
        self, request: Request, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> dict[str, Tensor]:
        """A row's own discrete latents are drawn anew, unless its observations are given again."""
        model, result = self.model, self._result
        count = request.num_samples or len(result.num_iterations) * result.num_samples

        def inputs(discrete: Collection[str]) -> list[str]:
            kept = [name for name in model.discrete if name in (*discrete, *request.extend)]
            return [name for name in (*model.latents, *kept) if name not in request.resample]

        with isolated(self._seed + 3 + seed_of(args, kwargs)):
            prediction = Prediction(model, request, model.called_with(args, kwargs))
            names = inputs(self._links.others(self._links.of_rows(is_fresh=True)))
            if model.discrete:
                told = prediction.unchanged_data(self.with_discrete, names)
                names = inputs(self._links.others(self._links.of_rows(True, told)))
            samples = self._samples([name for name in names if name in model.discrete])
            return prediction(samples, names, count)

    def prior(self, others: Sequence[str]) -> dict[str, Draws]:
        """One chain of independent draws, of the continuous latents and these ``others``."""
        model, result, masks = self.model, self._result, self._masks
        count = min(len(result.num_iterations) * result.num_samples, _MOST_PRIOR_DRAWS)
        latents, seen = [*dict.fromkeys([*model.latents, *others])], observed_sites(model.prototype)
        with isolated(self._seed + 2):
            if flat := normalizing.check_proper(
                model, result.final_position[0], "prior to draw from"
            ):
                raise ValueError(
                    f"Site {flat[0]!r} has an improper prior, which a reparameterizer gave it, so "
                    "it cannot be drawn. Draw from the model without the reparameterizer."
                )
            self._warn_of_factors("Draws from the prior")
            drawn = simulate(model, {}, [], [*latents, *seen], masks, (1, count))
        return {
            "prior": {name: drawn[name] for name in latents},
            "prior_predictive": {name: drawn[name] for name in seen},
        }

    def _warn_of_factors(self, subject: str) -> None:
        if factors := [*factor_sites(self.model.prototype)]:
            warn(f"{subject} take no account of the factors {listed(factors)}.")

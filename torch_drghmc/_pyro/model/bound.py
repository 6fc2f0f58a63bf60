"""A Pyro model with its data, as a function of one flat unconstrained vector."""

from __future__ import annotations

import contextlib
import copy
import functools
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager, suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Transform

from ..._base.capabilities import has_float64
from ..._base.layout import Layout
from ..._density.constructors import Connected
from ..._density.flow import following
from ..._density.mapping import FAILURES, is_numerical
from ..._density.probabilities import FLOOR, TELLING, Unclamped, least_trusted
from ..._density.recording import Recorder
from ..._density.solvers import Solvers
from ..._kernel.centring import Centring, Located
from ..._settings import check_names
from ..._target import CENTRING
from . import multivariate, observations, priors
from .dependence import Dependence, Dependents, Unforeseen, base_support, has_data
from .devices import Colocation, on_device
from .observations import Observations, outside_support
from .placing import Placer, Treatment, imputed_sites
from .sites import Latent, Survey, first_value, is_latent
from .terms import (
    Terms,
    check_plates,
    check_shapes,
    is_enumerated,
    is_scaled,
    sample_sites,
    site_terms,
)

_SURVEY_ATTEMPTS = 50
# What the judge can turn off. Checkpoints and results store these names.
EXACT_LOGS, CLOSED_FORMS, FILLINGS = "exact logs", "closed forms", "fillings of masked values"
REWRITES = (EXACT_LOGS, CLOSED_FORMS, FILLINGS, CENTRING)

_CHANGING_SITES = (
    "The model's latent sites change from run to run ({}). This sampler needs the same sites, with "
    "the same shapes, whatever the latent values."
)


class _Substitute(Messenger):
    """Gives each latent site the value ``choose(site)``, if any, and fills masked observations."""

    def __init__(self, choose: Callable[[Any], Tensor | None], observed: Observations) -> None:
        super().__init__()
        self._choose, self._observed = choose, observed

    def _pyro_sample(self, msg: Any) -> None:
        if is_latent(msg):
            msg["value"] = self._choose(msg)
        else:
            msg["value"] = self._observed.filled(msg["name"], msg["value"])


class _ChangedSites(RuntimeError):
    """Not a ValueError, which would pass for the failure of one proposal."""


class _Enough(Exception):
    """Ends a run of the model early."""


class Expectation(NamedTuple):
    """What a model is taken to be like, to spare the runs that would show it. The recording then
    confirms it. By default, no site depends on another but through its likelihood."""

    dependents: Dependents = Dependents()
    has_clamps: bool = False


class BoundModel:
    """Sites lie in the flat vector in order of name.

    Each transform is made anew in every run of the model, so a support may depend on other latents.
    """

    def __init__(
        self,
        model: Callable[..., Any],
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        transforms: Mapping[str, Transform],
        max_plate_nesting: int | None,
        expected: Expectation | None = None,
    ) -> None:
        self._model, self._as_written = model, functools.partial(model, *args, **kwargs)
        self.call = Connected(self._as_written, watches=expected is None)
        self.turned_off = frozenset[str]()
        self.unclamped = Unclamped(watches=expected is None or expected.has_clamps)
        self.given_transforms, self._expected = transforms, expected
        self.treatment = Treatment(transforms)
        self.is_foreseeable = self.was_misjudged = False  # as the recording showed
        self.latents: dict[str, Latent] = {}
        self.observations = Observations({}, [])
        self._is_summable = False
        self.solvers = Solvers()
        with self.solvers.roughly():
            self._look(max_plate_nesting)

    def _look(self, max_plate_nesting: int | None) -> None:
        expected, transforms, seen = self._expected, self.given_transforms, Colocation()
        with seen if expected is None else contextlib.nullcontext():
            try:
                survey, trace = self._survey()
            except RuntimeError as error:
                if "dtype" not in str(error) and "Double" not in str(error):
                    raise
                # Matrix products do not promote, so float64 data needs float64 latents.
                survey, trace = self._survey(torch.float64)
        check_names(transforms, survey.latents, "site in transforms:", ValueError)
        self.latents = dict(sorted(survey.latents.items()))
        self.discrete = survey.discrete
        self.plate_nesting = max(survey.plate_nesting, max_plate_nesting or 0)
        self.coordinates = Layout({name: latent.shape for name, latent in self.latents.items()})
        self.like = _like_the_data(trace, seen.device)
        if expected and not (self.like.is_cpu and self.latents):
            raise Unforeseen
        self._wide = (
            observations.too_large_for_float32(trace) if has_float64(self.like.device) else []
        )
        with self.on_device():
            self._adopt_type()
            # The first run serves unless the model has since been given other types, or mended.
            is_final = self.latents == survey.latents and not self.call.reads_numbers
            self._inspect(survey, trace if is_final and self.like.is_cpu else None)

    def solving_by(self, solvers: Solvers) -> BoundModel:
        """A copy without the steps that were frozen for the chains."""
        other = copy.copy(self)
        other.solvers = solvers
        return other

    def called_with(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Callable[[], Any]:
        """The model with other arguments, to be run like ``call``."""
        return Connected(functools.partial(self._model, *args, **kwargs))

    def on_device(self) -> AbstractContextManager[None]:
        return on_device(self.like.device)

    def _survey(self, dtype: torch.dtype | None = None) -> tuple[Survey, Any]:
        def choose(name: str, latent: Latent) -> Tensor:
            unit = torch.rand(latent.shape, dtype=dtype or latent.dtype, device="cpu")
            return (unit * 4 - 2).to(latent.device)

        for attempt in range(_SURVEY_ATTEMPTS):
            survey = Survey(choose, self.given_transforms, self.latents)
            try:
                with self.solvers.running():
                    return survey, poutine.trace(survey(self.call)).get_trace()
            except FAILURES as error:
                if not is_numerical(error):
                    raise
                if attempt + 1 == _SURVEY_ATTEMPTS:
                    last = f"after site {[*survey.latents][-1]!r}" if survey.latents else "at once"
                    raise ValueError(
                        f"Found no finite start: the model fails {last}: {error!r}"
                    ) from error
        raise AssertionError

    def _adopt_type(self) -> None:
        """Priors written with Python numbers are float32 on the CPU; the data may be neither."""
        own, (dtype, device) = self.latents, (self.like.dtype, self.like.device)
        self.latents = {name: Latent(latent.shape, dtype, device) for name, latent in own.items()}
        if any(latent.dtype != dtype for latent in own.values()):
            try:
                trace = self._survey()[1]
                observations.make_tensors(trace, self.like, self._wide)
                trace.log_prob_sum()
            except (RuntimeError, ValueError):
                self.latents = {
                    name: latent._replace(device=device) for name, latent in own.items()
                }

    def _inspect(self, first: Survey, trace: Any) -> None:
        survey, self.prototype = (first, trace) if trace else self._survey()
        self._surveyed = survey
        if changed := survey.latents.keys() ^ first.latents.keys():
            raise ValueError(_CHANGING_SITES.format(", ".join(sorted(changed))))
        observations.make_tensors(self.prototype, self.like, self._wide)
        observations.check_real(self.prototype)
        self.deterministic = observations.deterministic_sites(self.prototype)
        self.dependents = dependence = (
            self._expected.dependents if self._expected else self._dependence(survey)
        )
        self.observations = observations.inspect_observations(self.prototype, dependence)
        # To the support of each site whose support does not depend on other latents.
        self.fixed_transforms = {
            name: transform
            for name, transform in survey.transforms.items()
            if name not in dependence.supports or name in self.given_transforms
        }
        families = {
            name: priors.family_of(priors.innermost(site["fn"]))
            for name, site in sample_sites(self.prototype).items()
        }
        self._closed_forms = [
            (name, multivariate.stand_in if family == "MultivariateNormal" else priors.of_trials)
            for name, family in families.items()
            if family == "MultivariateNormal"
            or (family in ("Bernoulli", "Binomial") and has_data(self.prototype.nodes[name]))
        ]
        self.after_a_read = dependence.after_a_read
        imputed = imputed_sites(self.prototype)
        hierarchical = {
            name
            for name in dependence.hierarchical
            if name in self.latents
            and name not in (*self.given_transforms, *imputed)
            and self.prototype.nodes[name]["value"].shape == self.latents[name].shape
        }
        self.treatment = Treatment(self.given_transforms, hierarchical, imputed)

    def _dependence(self, survey: Survey) -> Dependents:
        flat = self.coordinates.join(survey.points).to(self.like) if self.latents else self.like
        try:
            with following(flat) as flow, Dependence(flow) as dependence:
                self.trace_at(flat, discrete={})
        except _ChangedSites as error:
            raise ValueError(str(error)) from None
        return dependence.dependents

    @contextlib.contextmanager
    def confirming(self, recorder: Recorder) -> Iterator[None]:
        """Around the run that is recorded. It raises if the model is not as it was expected."""
        try:
            with Dependence(recorder, self._expected and self._expected.dependents) as dependence:
                yield
            is_odd = recorder.escaped or recorder.drew_random_numbers or recorder.met_torchs_clamp
            self.is_foreseeable = not is_odd and dependence.dependents == self.dependents
            if self._expected and not self.is_foreseeable:
                raise Unforeseen
        except Unforeseen:
            self.was_misjudged = not (recorder.escaped or recorder.drew_random_numbers)
            raise

    def reconsider(self) -> None:
        """Find what depends on what, and look out for clamps, after a wrong expectation."""
        self.observations, self.treatment = Observations({}, []), Treatment(self.given_transforms)
        self._expected = Expectation(self._dependence(self._surveyed), has_clamps=True)
        self.unclamped, self.was_misjudged = Unclamped(), False
        self._inspect(self._surveyed, self.prototype)

    def expectation(self) -> Expectation | None:
        """For the next run. None if that will need the closer look in any case."""
        is_plain = self.is_foreseeable and self.like.is_cpu and not self.call.needs_mending
        return Expectation(self.dependents, self.unclamped.has_clamps) if is_plain else None

    def latents_on(self, support: constraints.Constraint) -> list[str]:
        """The sites that have this support, and the usual transform to it."""
        return [
            name
            for name in self.latents
            if base_support(self.prototype.nodes[name]["fn"]) is support
            and name not in self.given_transforms
        ]

    def ordered_scales(self) -> list[np.ndarray]:
        """For each site of ordered positive values, its coordinates (vectors, length)."""
        layout, names = self.coordinates, self.latents_on(constraints.positive_ordered_vector)
        places = layout.split(torch.arange(layout.size, device="cpu")) if names else {}
        return [places[name].numpy().reshape(-1, places[name].shape[-1]) for name in names]

    def run_latents(self, choose: Callable[[Any], Tensor]) -> None:
        """Run the model only as far as its last continuous latent."""
        left = set(self.latents)

        def until_the_last(site: Any) -> Tensor:
            value = choose(site)
            left.discard(site["name"])
            if not left:
                raise _Enough
            return value

        with suppress(_Enough):
            self.run(until_the_last)

    def run(
        self,
        choose: Callable[[Any], Tensor],
        discrete: Mapping[str, Tensor] | None = None,
        as_written: bool = False,
    ) -> Any:
        """The trace with ``choose(site)`` at each continuous latent. A discrete one has its value
        in ``discrete``, or is enumerated. If that is None, each has its first value."""

        def value(site: Any) -> Tensor | None:
            name = site["name"]
            if name in self.latents:
                return choose(site)
            if name not in self.discrete:
                raise _ChangedSites(_CHANGING_SITES.format(name))
            how = "parallel" if discrete is not None and name not in discrete else None
            site["infer"] = {**site["infer"], "enumerate": how, "expand": False}
            return first_value(site["fn"]) if discrete is None else discrete.get(name)

        # Without fillings the model goes on with what it was given, and only its terms are spared.
        fills = not as_written and FILLINGS not in self.turned_off
        model: Any = _Substitute(value, self.observations if fills else Observations({}, []))(
            self._as_written if as_written else self.call
        )
        if discrete is not None and self.discrete:
            model = poutine.enum(model, first_available_dim=-1 - self.plate_nesting)
        trace = self.traced(model)
        for name in () if fills else self.observations.fillings:
            trace.nodes[name]["value"] = self.observations.filled(name, trace.nodes[name]["value"])
        return trace

    def traced(self, model: Callable[[], Any]) -> Any:
        with self.on_device():
            with self.solvers.running():
                trace = poutine.trace(model).get_trace()
            observations.make_tensors(trace, self.like, self._wide)
        return trace

    def _placer(self, flat: Tensor, centring: Centring | None) -> Placer:
        treatment = self.treatment._replace(has_closed_forms=CLOSED_FORMS not in self.turned_off)
        centring = None if CENTRING in self.turned_off else centring
        return Placer(self.coordinates, self.latents, treatment, flat, centring)

    def trace_at(
        self,
        flat: Tensor,
        centring: Centring | None = None,
        discrete: Mapping[str, Tensor] | None = None,
    ) -> tuple[Any, Placer]:
        """At a point in the sampler's coordinates, which without ``centring`` are the model's."""
        placer = self._placer(flat, centring)
        trace = self.run(placer, discrete)
        if missing := self.latents.keys() - trace.nodes.keys():
            raise _ChangedSites(_CHANGING_SITES.format(", ".join(sorted(missing))))
        return trace, placer

    def trace_given(self, values: Mapping[str, Tensor]) -> Any:
        """Given constrained values. The discrete latents that have none are enumerated."""
        return self.run(lambda site: values[site["name"]], values)

    def locate(self, flat: Tensor, *centring: Tensor) -> Located:
        placer = Placer(self.coordinates, self.latents, self.treatment, flat, Centring(*centring))

        self.run_latents(placer)
        with self.on_device():
            return placer.all_located()

    def terms_at(
        self,
        flat: Tensor,
        centring: Centring | None = None,
        note: Callable[[Placer], None] | None = None,
        floor: float = FLOOR,
    ) -> Terms:
        """As for ``trace_at``, with all discrete latents enumerated. ``note`` is handed what has
        placed the sites, and ``floor`` is the least probability that has no exact log."""
        with self.rewriting(floor):
            trace, placer = self.trace_at(flat, centring, {})
            if note:
                note(placer)
            stand_ins, rest = placer.terms(
                trace.nodes, lambda site: not self.discrete and _is_plain(site)
            )
            return self._terms(trace, stand_ins, rest)

    def terms_given(self, values: Mapping[str, Tensor]) -> Terms:
        """As for ``trace_given``. These have no log Jacobians."""
        with self.rewriting():
            return self._terms(self.trace_given(values), {}, [])

    @contextlib.contextmanager
    def rewriting(self, floor: float = FLOOR) -> Iterator[None]:
        """Around a run of the model, and the use of its distributions."""
        is_clamped = EXACT_LOGS in self.turned_off
        with self.on_device(), contextlib.nullcontext() if is_clamped else self.unclamped(floor):
            yield

    def _terms(self, trace: Any, stand_ins: dict[str, Any], rest: list[Tensor]) -> Terms:
        nodes = trace.nodes
        is_unchecked = not self._is_summable and any(is_enumerated(nodes[n]) for n in self.discrete)
        if is_unchecked:
            check_shapes(trace, self.prototype, self.latents)
        outside = {name: outside_support(nodes[name]) for name in self.observations.moving}
        for name, closed_form in () if CLOSED_FORMS in self.turned_off else self._closed_forms:
            if name not in stand_ins and (stand_in := closed_form(nodes[name])):
                stand_ins[name] = stand_in
        terms = Terms(trace, site_terms(trace, stand_ins), outside, rest)
        if is_unchecked:
            check_plates(terms)
            self._is_summable = all(is_enumerated(nodes[name]) for name in self.discrete)
        return terms

    def log_prob(
        self, flat: Tensor, *centring: Tensor, note: Callable[[Placer], None] | None = None
    ) -> Tensor:
        terms = self.terms_at(flat, Centring(*centring) if centring else None, note)
        with self.on_device():
            return terms.total(self.plate_nesting)

    def potential(self, params: Mapping[str, Tensor]) -> Tensor:
        """The negative log density of the sites' unconstrained values."""
        with poutine.block():
            return -self.solving_by(Solvers()).log_prob(self.coordinates.join(params))

    def failing_site(self, flat: Tensor) -> str | None:
        """The first whose log density is not finite at this point, for any discrete latents."""
        with suppress(*FAILURES), self.on_device():
            terms = self.terms_at(flat)
            for name in terms.log_probs:
                term = terms.of(name)
                enumerated = term.dim() - self.plate_nesting if self.discrete else 0
                term = term.flatten(0, enumerated - 1).amax(0) if enumerated > 0 else term
                if not term.isfinite().all():
                    return name
        return None

    def earlier_log_prob(self, version: int, flat: Tensor) -> Tensor:
        """As checkpoints of this format knew it. Up to 3 that is with torch's clamps, and with
        whole numbers observed in the run's dtype."""
        earlier = copy.copy(self)
        if version <= 3:
            earlier.turned_off, earlier._wide = frozenset([EXACT_LOGS]), None  # type: ignore[assignment]
        else:
            earlier.unclamped = Unclamped(as_in_format_4=True)
        return earlier.log_prob(flat)

    def clamped_site(self, flat: Tensor) -> str | None:
        """The site, if any, that depends most on a probability too near to 0 or 1 to be trusted."""
        usual, raised = (self.terms_at(flat, floor=f) for f in (FLOOR, least_trusted(flat.dtype)))
        change, name = max(
            (float((raised.log_probs[name] - term).nan_to_num(0).abs().sum()), name)
            for name, term in usual.log_probs.items()
        )
        return name if change > TELLING else None

    def blame(self, flat: Tensor) -> str:
        """Why the density is not finite at this point."""
        try:
            self.terms_at(flat)
        except FAILURES as error:
            return f"the model raises {type(error).__name__}: {error}"
        site = self.failing_site(flat)
        return f"the log density{f' of site {site!r}' if site else ''} is not finite"


def _is_plain(site: Any) -> bool:
    return not is_scaled(site) and priors.unwrapped(site)[1] is True


def _like_the_data(trace: Any, device: torch.device | None) -> Tensor:
    """``device`` is one that the model has touched, other than the host."""
    values = [site["value"] for site in trace.nodes.values() if site["type"] == "sample"]
    tensors = [value for value in values if isinstance(value, Tensor)]
    reals = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    device = next((t.device for t in tensors if t.device.type != "cpu"), device)
    dtype = functools.reduce(torch.promote_types, reals, torch.float32)
    return torch.empty(0, dtype=dtype, device=device or "cpu")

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
from pyro.infer.mcmc.util import TraceEinsumEvaluator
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
from ..._kernel.centring import Centring, Located
from ..._settings import check_names
from . import multivariate, observations, priors
from .dependence import Dependence, Dependents, Unforeseen, base_support
from .devices import Colocation, on_device
from .observations import Observations, outside_support
from .placing import Placer, Treatment, imputed_sites
from .sites import Latent, Survey, first_value, is_latent

_SURVEY_ATTEMPTS = 50

_CHANGING_SITES = (
    "The model's latent sites change from run to run ({}). This sampler needs the same sites, with "
    "the same shapes, whatever the latent values."
)


class _Enumerate(Messenger):
    def _pyro_sample(self, msg: Any) -> None:
        if is_latent(msg) and getattr(msg["fn"], "has_enumerate_support", False):
            msg["infer"] = {**msg["infer"], "enumerate": "parallel", "expand": False}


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
        self.call = Connected(functools.partial(model, *args, **kwargs), watches=expected is None)
        self.unclamped = Unclamped(watches=expected is None or expected.has_clamps)
        self.given_transforms, self._expected = transforms, expected
        self.treatment = Treatment(transforms)
        self.is_foreseeable = self.was_misjudged = False  # as the recording showed
        self.latents: dict[str, Latent] = {}
        self.observations = Observations({}, [])
        self._evaluator: TraceEinsumEvaluator | None = None
        seen = Colocation()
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

    def on_device(self) -> AbstractContextManager[None]:
        return on_device(self.like.device)

    def _survey(self, dtype: torch.dtype | None = None) -> tuple[Survey, Any]:
        def choose(name: str, latent: Latent) -> Tensor:
            unit = torch.rand(latent.shape, dtype=dtype or latent.dtype, device="cpu")
            return (unit * 4 - 2).to(latent.device)

        for attempt in range(_SURVEY_ATTEMPTS):
            survey = Survey(choose, self.given_transforms, self.latents)
            try:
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
        self._dependents = dependence = (
            self._expected.dependents if self._expected else self._dependence(survey)
        )
        self.observations = observations.inspect_observations(self.prototype, dependence)
        # To the support of each site whose support does not depend on other latents.
        self.fixed_transforms = {
            name: transform
            for name, transform in survey.transforms.items()
            if name not in dependence.supports or name in self.given_transforms
        }
        self._joint_normals = [
            name
            for name, site in self.prototype.nodes.items()
            if priors.family_of(priors.innermost(site.get("fn"))) == "MultivariateNormal"
        ]
        self._trials = [
            name
            for name, site in observations.observed_sites(self.prototype).items()
            if priors.family_of(priors.innermost(site["fn"])) in ("Bernoulli", "Binomial")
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
                self.trace_at(flat, enumerate=True)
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
            self.is_foreseeable = not is_odd and dependence.dependents == self._dependents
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
        return Expectation(self._dependents, self.unclamped.has_clamps) if is_plain else None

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

    def run(self, choose: Callable[[Any], Tensor], enumerate: bool = False) -> Any:
        """The trace with ``choose(site)`` at each continuous latent. Discrete ones are enumerated
        or given their first value."""

        def value(site: Any) -> Tensor:
            if site["name"] in self.latents:
                return choose(site)
            if site["name"] in self.discrete:
                return first_value(site["fn"])
            raise _ChangedSites(_CHANGING_SITES.format(site["name"]))

        model: Any = self.call
        if enumerate and self.discrete:
            model = poutine.enum(_Enumerate()(model), first_available_dim=-1 - self.plate_nesting)
        return self.traced(_Substitute(value, self.observations)(model))

    def traced(self, model: Callable[[], Any]) -> Any:
        with self.on_device():
            trace = poutine.trace(model).get_trace()
            observations.make_tensors(trace, self.like, self._wide)
        return trace

    def conditioned(self, values: Mapping[str, Tensor]) -> Callable[[], Any]:
        """The model given constrained ``values``, with other discrete sites set to enumerate."""
        filled = _Substitute(lambda site: None, self.observations)(self.call)
        return _Enumerate()(poutine.condition(filled, data=dict(values)))

    def trace_at(
        self, flat: Tensor, centring: Centring | None = None, enumerate: bool = False
    ) -> tuple[Any, Placer]:
        """At a point in the sampler's coordinates, which without ``centring`` are the model's."""
        placer = Placer(self.coordinates, self.latents, self.treatment, flat, centring)
        trace = self.run(placer, enumerate)
        if missing := self.latents.keys() - trace.nodes.keys():
            raise _ChangedSites(_CHANGING_SITES.format(", ".join(sorted(missing))))
        return trace, placer

    def locate(self, flat: Tensor, *centring: Tensor) -> Located:
        placer = Placer(self.coordinates, self.latents, self.treatment, flat, Centring(*centring))

        self.run_latents(placer)
        with self.on_device():
            return placer.all_located()

    def log_prob(
        self, flat: Tensor, *centring: Tensor, note: Callable[[Placer], None] | None = None
    ) -> Tensor:
        """``note`` is handed what has placed the sites."""
        with self.on_device(), self.unclamped():
            trace, placer = self.trace_at(flat, Centring(*centring) if centring else None, True)
            if self.discrete and self._evaluator is None:
                self._check_enumeration(trace)
            nodes = trace.nodes
            if note:
                note(placer)
            stand_ins, terms = placer.terms(
                nodes, lambda site: not self.discrete and _is_plain(site)
            )
            outsides = {name: outside_support(nodes[name]) for name in self.observations.moving}
            for name in self._joint_normals:
                if name not in stand_ins and (closed := multivariate.stand_in(nodes[name])):
                    stand_ins[name] = closed
            for name in self._trials:
                if exact := priors.of_trials(nodes[name]):
                    stand_ins[name] = exact
            for name, stand_in in stand_ins.items():
                nodes[name]["fn"] = stand_in
            for name in [*outsides] if self.discrete else ():
                if outsides[name].dim() > self.plate_nesting:
                    nodes[name]["fn"] = observations.WithinSupport(
                        nodes[name]["fn"], outsides.pop(name)
                    )
            if self.discrete:
                # The evaluator comes after the stand-ins, since it caches the trace's terms.
                self._evaluator = self._evaluator or TraceEinsumEvaluator(
                    trace, True, self.plate_nesting
                )
                total = self._evaluator.log_prob(trace)
            else:
                total = trace.log_prob_sum(lambda name, site: site["fn"] is not None)
            total = functools.reduce(torch.add, terms, total)
            for outside in outsides.values():
                total = torch.where(outside.any(), -torch.inf, total)
        return total

    def potential(self, params: Mapping[str, Tensor]) -> Tensor:
        """The negative log density of the sites' unconstrained values."""
        with poutine.block():
            return -self.log_prob(self.coordinates.join(params))

    def _check_enumeration(self, trace: Any) -> None:
        """Pyro sums out the wrong thing, silently, if a batch dimension has no plate."""
        for name in self.latents:
            if trace.nodes[name]["value"].shape != self.prototype.nodes[name]["value"].shape:
                raise ValueError(
                    f"The support of site {name!r} depends on a discrete latent, which then cannot "
                    "be summed out. Sample the site on a fixed support, and rescale it."
                )
        for name, site in self.prototype.nodes.items():
            if site["type"] == "sample" and hasattr(site["fn"], "batch_shape"):
                plates = {frame.dim for frame in site["cond_indep_stack"] if frame.vectorized}
                sizes = site["fn"].log_prob(site["value"]).shape
                if name not in self.deterministic and any(
                    sizes[dim] > 1 and dim not in plates for dim in range(-len(sizes), 0)
                ):
                    raise ValueError(
                        f"Site {name!r} has batch shape {tuple(sizes)} outside its plates, so the "
                        "discrete latents cannot be summed out. Put it in a pyro.plate, or use "
                        ".to_event()."
                    )

    def failing_site(self, flat: Tensor) -> str | None:
        """The first whose log density is not finite at this point."""
        with suppress(*FAILURES), self.on_device():
            trace, _ = self.trace_at(flat)
            trace.compute_log_prob()
            for name, site in trace.nodes.items():
                is_outside = name in self.observations.moving and outside_support(site).any()
                if is_outside or ("log_prob_sum" in site and not site["log_prob_sum"].isfinite()):
                    return str(name)
        return None

    def clamped_log_prob(self, flat: Tensor) -> Tensor:
        """With torch's clamps on ``probs``, and with whole numbers observed in the run's dtype."""
        plain = copy.copy(self)
        plain.unclamped, plain._wide = contextlib.nullcontext, None  # type: ignore[assignment]
        return plain.log_prob(flat)

    def clamped_site(self, flat: Tensor) -> str | None:
        """The site, if any, that depends most on a probability too near to 0 or 1 to be trusted."""
        sums = []
        for floor in (FLOOR, least_trusted(flat.dtype)):
            with self.on_device(), self.unclamped(floor):
                trace, _ = self.trace_at(flat)
                trace.compute_log_prob()
            sums.append(
                {n: float(s["log_prob_sum"]) for n, s in trace.nodes.items() if "log_prob_sum" in s}
            )
        change, name = max((abs(sums[1][name] - value), name) for name, value in sums[0].items())
        return name if change > TELLING else None

    def blame(self, flat: Tensor) -> str:
        """Why the density is not finite at this point."""
        try:
            with self.on_device():
                self.trace_at(flat)[0].compute_log_prob()
        except FAILURES as error:
            return f"the model raises {type(error).__name__}: {error}"
        site = self.failing_site(flat)
        return f"the log density{f' of site {site!r}' if site else ''} is not finite"


def _is_plain(site: Any) -> bool:
    is_scaled = isinstance(site["scale"], Tensor) or site["scale"] != 1
    return not is_scaled and observations.unwrapped(site)[1] is True


def _like_the_data(trace: Any, device: torch.device | None) -> Tensor:
    """``device`` is one that the model has touched, other than the host."""
    values = [site["value"] for site in trace.nodes.values() if site["type"] == "sample"]
    tensors = [value for value in values if isinstance(value, Tensor)]
    reals = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    device = next((t.device for t in tensors if t.device.type != "cpu"), device)
    dtype = functools.reduce(torch.promote_types, reals, torch.float32)
    return torch.empty(0, dtype=dtype, device=device or "cpu")

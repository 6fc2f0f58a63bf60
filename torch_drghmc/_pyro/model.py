"""A Pyro model with its data, as a function of one flat unconstrained vector."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro import poutine
from pyro.infer.mcmc.util import TraceEinsumEvaluator
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import Transform

from .._density.mapping import NUMERICAL_ERRORS
from .._layout import Layout
from .._settings import check_names
from .observations import inspect_observations, outside_support
from .sites import Latent, Survey, first_value, is_latent, to_support

_SURVEYS = 3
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
    """Gives each latent site the value ``choose(site)``, and fills masked observations."""

    def __init__(self, choose: Callable[[Any], Tensor], filled: Mapping[str, Tensor]) -> None:
        super().__init__()
        self._choose, self._filled = choose, filled

    def _pyro_sample(self, msg: Any) -> None:
        if msg["name"] in self._filled:
            msg["value"] = self._filled[msg["name"]]
        elif is_latent(msg):
            msg["value"] = self._choose(msg)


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
    ) -> None:
        self.call = functools.partial(model, *args, **kwargs)
        self.given_transforms = transforms
        self.latents: dict[str, Latent] = {}
        try:
            first, trace = self._survey()
        except RuntimeError as error:
            if "dtype" not in str(error) and "Double" not in str(error):
                raise
            # Matrix products do not promote, so float64 data needs float64 latents.
            first, trace = self._survey(torch.float64)
        if not first.latents:
            raise ValueError(
                "The model has no continuous latent site, so there is nothing for this sampler to "
                "move. For discrete latents alone, use pyro.infer.infer_discrete."
            )
        check_names(transforms, first.latents, "site in transforms:", ValueError)
        self.latents = dict(sorted(first.latents.items()))
        self.discrete = first.discrete
        self.plate_nesting = max(first.plate_nesting, max_plate_nesting or 0)
        self.like = self._follow_data(trace)
        self.coordinates = Layout({name: latent.shape for name, latent in self.latents.items()})

        surveys, traces = zip(*(self._survey() for _ in range(_SURVEYS)), strict=True)
        for survey in surveys:
            if changed := survey.latents.keys() ^ self.latents.keys():
                raise ValueError(_CHANGING_SITES.format(", ".join(sorted(changed))))
        self.prototype = traces[0]
        self.deterministic = [
            name
            for name, site in self.prototype.nodes.items()
            if site["type"] == "sample" and site["infer"].get("_deterministic")
        ]
        self.observations = inspect_observations(list(traces))
        self.fixed_transforms = self._fixed_transforms(list(surveys))
        self._evaluator: TraceEinsumEvaluator | None = None

    def _survey(self, dtype: torch.dtype | None = None) -> tuple[Survey, Any]:
        def choose(name: str, latent: Latent) -> Tensor:
            unit = torch.rand(latent.shape, dtype=dtype or latent.dtype, device=latent.device)
            return unit * 4 - 2

        for attempt in range(_SURVEY_ATTEMPTS):
            survey = Survey(choose, self.given_transforms, self.latents)
            try:
                return survey, poutine.trace(survey(self.call)).get_trace()
            except (torch.linalg.LinAlgError, ArithmeticError) as error:
                if attempt + 1 == _SURVEY_ATTEMPTS:
                    last = f"after site {[*survey.latents][-1]!r}" if survey.latents else "at once"
                    raise ValueError(
                        f"Found no finite start: the model fails {last}: {error}"
                    ) from error
        raise AssertionError

    def _follow_data(self, trace: Any) -> Tensor:
        """Priors written with Python numbers are float32 on the CPU; the data may be neither."""
        values = [site["value"] for site in trace.nodes.values() if site["type"] == "sample"]
        tensors = [v for v in values if isinstance(v, Tensor) and v.is_floating_point()]
        dtype = functools.reduce(torch.promote_types, [v.dtype for v in tensors], torch.float32)
        device = next((v.device for v in tensors if v.device.type != "cpu"), tensors[0].device)
        own = self.latents
        self.latents = {name: Latent(latent.shape, dtype, device) for name, latent in own.items()}
        if self.latents != own:
            try:
                self._survey()[1].log_prob_sum()
            except (RuntimeError, ValueError):
                self.latents = own
        return torch.empty(0, dtype=dtype, device=device)

    def _fixed_transforms(self, surveys: list[Survey]) -> dict[str, Transform]:
        """To the support of each site whose support does not depend on other latents."""
        fixed = {}
        for name, latent in self.latents.items():
            point = torch.full(latent.shape, 0.3, dtype=latent.dtype, device=latent.device)
            first, *others = (survey.transforms[name](point) for survey in surveys)
            if all(torch.equal(first, other) for other in others):
                fixed[name] = surveys[0].transforms[name]
        return fixed

    def run(self, choose: Callable[[Any], Tensor], enumerate: bool = False) -> Any:
        """The trace with ``choose(site)`` at each continuous latent. Discrete ones are enumerated
        or given their first value."""

        def value(site: Any) -> Tensor:
            if site["name"] in self.latents:
                return choose(site)
            if site["name"] in self.discrete:
                return first_value(site["fn"])
            raise RuntimeError(_CHANGING_SITES.format(site["name"]))

        model: Any = self.call
        if enumerate and self.discrete:
            model = poutine.enum(_Enumerate()(model), first_available_dim=-1 - self.plate_nesting)
        return poutine.trace(_Substitute(value, self.observations.filled)(model)).get_trace()

    def conditioned(self, values: Mapping[str, Tensor]) -> Callable[[], Any]:
        """The model given constrained ``values``, with other discrete sites set to enumerate."""
        data = {**values, **self.observations.filled}
        return _Enumerate()(poutine.condition(self.call, data=data))

    def trace_at(self, flat: Tensor, enumerate: bool = False) -> tuple[Any, Tensor]:
        """The trace at an unconstrained point, and the log Jacobian of its transforms."""
        free, jacobians = self.coordinates.split(flat), []

        def constrain(site: Any) -> Tensor:
            latent, transform = self.latents[site["name"]], to_support(site, self.given_transforms)
            point = free[site["name"]].to(latent.device, latent.dtype)
            value = transform(point)
            jacobian = transform.log_abs_det_jacobian(point, value)
            if self._is_imputed(site):
                # Pyro masks the entries that obs_mask has data for, and never uses them. They
                # would be flat, and so improper; a unit normal leaves the posterior as it is.
                mask = site["mask"].expand(site["fn"].batch_shape)
                jacobian = torch.where(
                    mask,
                    jacobian.reshape(*mask.shape, -1).sum(-1),
                    -point.square().reshape(*mask.shape, -1).sum(-1) / 2,
                )
            jacobians.append(jacobian.sum())
            return value

        trace = self.run(constrain, enumerate)
        if len(jacobians) != len(free):
            raise RuntimeError(_CHANGING_SITES.format(", ".join(free.keys() - trace.nodes.keys())))
        return trace, functools.reduce(torch.add, jacobians)

    def _is_imputed(self, site: Any) -> bool:
        stem, marker, _ = site["name"].rpartition("_unobserved")
        return (
            bool(marker)
            and f"{stem}_observed" in self.prototype.nodes
            and isinstance(site["mask"], Tensor)
            and site["fn"].batch_shape == self.prototype.nodes[site["name"]]["fn"].batch_shape
        )

    def log_prob(self, flat: Tensor) -> Tensor:
        trace, jacobian = self.trace_at(flat, enumerate=True)
        if self.discrete:
            if self._evaluator is None:
                self._check_enumeration(trace)
                self._evaluator = TraceEinsumEvaluator(trace, True, self.plate_nesting)
            total = self._evaluator.log_prob(trace) + jacobian
        else:
            total = trace.log_prob_sum() + jacobian
        for name in self.observations.moving:
            outside = outside_support(trace.nodes[name])
            if not self.discrete or outside.dim() <= self.plate_nesting:
                total = torch.where(outside.any(), -torch.inf, total)
        return total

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

    def blame(self, flat: Tensor) -> str:
        """Which site makes the density or its gradient not finite at this point."""
        try:
            with torch.enable_grad():
                flat = flat.detach().requires_grad_()
                trace, _ = self.trace_at(flat)
                trace.compute_log_prob()
                terms = {
                    n: s["log_prob_sum"] for n, s in trace.nodes.items() if "log_prob_sum" in s
                }
                for name, term in terms.items():
                    moving = name in self.observations.moving
                    if not term.isfinite() or (moving and outside_support(trace.nodes[name]).any()):
                        return f"the log density of site {name!r} is not finite"
                for name, term in terms.items():
                    if term.requires_grad:
                        (gradient,) = torch.autograd.grad(
                            term, flat, retain_graph=True, allow_unused=True
                        )
                        if gradient is not None and not gradient.isfinite().all():
                            return f"the gradient of site {name!r} is not finite"
        except NUMERICAL_ERRORS as error:
            return f"the model raises {type(error).__name__}: {error}"
        return "the log density is not finite"

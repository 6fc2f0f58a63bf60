"""What the form of a prior gives: its location and scale, and a density that rounding spares."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
import torch.nn.functional as F
from pyro.ops.special import log_binomial
from torch import Tensor
from torch.distributions.utils import clamp_probs

from ..._base import simplex
from ..._kernel.centring import Located, Standardized

_LARGEST_JOINT_NORMAL = 128
_WRAPPERS = (
    torch.distributions.Independent,
    dist.MaskedDistribution,
    dist.torch_distribution.ExpandedDistribution,
)


def innermost(distribution: Any) -> Any:
    while isinstance(distribution, _WRAPPERS):
        distribution = distribution.base_dist
    return distribution


def unwrapped(site: Any) -> tuple[Any, Any]:
    """The innermost distribution, and which elements of its batch count."""
    distribution, mask = site["fn"], True if site["mask"] is None else site["mask"]
    while isinstance(distribution, _WRAPPERS):
        if isinstance(distribution, dist.MaskedDistribution):
            mask = distribution._mask is not False and mask & distribution._mask
        elif isinstance(distribution, torch.distributions.Independent) and isinstance(mask, Tensor):
            mask = mask.reshape(mask.shape + (1,) * distribution.reinterpreted_batch_ndims)
        distribution = distribution.base_dist
    return distribution, mask


def family_of(distribution: Any) -> str:
    """A user's subclass may have another density, so it has no family."""
    kind = type(distribution)
    is_stock = kind.__module__.startswith(("torch.distributions", "pyro.distributions"))
    return kind.__name__ if is_stock else ""


class Computed:
    """Stands in for a site's distribution, given the log density of the innermost one."""

    def __init__(self, distribution: Any, log_prob: Tensor) -> None:
        self._log_prob = _wrapped(distribution, log_prob)

    def log_prob(self, value: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        return self._log_prob


def _wrapped(distribution: Any, log_prob: Tensor) -> Tensor:
    if not isinstance(distribution, _WRAPPERS):
        return log_prob
    log_prob = _wrapped(distribution.base_dist, log_prob)
    if isinstance(distribution, dist.MaskedDistribution):
        return torch.where(torch.as_tensor(distribution._mask), log_prob, 0.0)
    summed = getattr(distribution, "reinterpreted_batch_ndims", 0)
    return log_prob.sum(tuple(range(-summed, 0))) if summed else log_prob


class LocationScale(NamedTuple):
    """Of the unconstrained value."""

    loc: Tensor
    scale: Tensor
    lower: Tensor | None = None  # a Cholesky factor below its diagonal, which is ``scale``
    log_prob: Callable[[Tensor], Tensor] | None = None  # of the standardized value
    kind: str = ""  # the family, if ``log_prob`` is the same for all its members


def _standard_normal(standard: Tensor) -> Tensor:
    return -0.5 * standard * standard - 0.5 * math.log(2 * math.pi)


def location_and_scale(distribution: Any) -> LocationScale | None:
    base = innermost(distribution)
    family = family_of(base)
    if family in ("Normal", "LogNormal"):
        return LocationScale(base.loc, base.scale, None, _standard_normal, family)
    if family in ("Cauchy", "Laplace", "StudentT", "Logistic", "SoftLaplace"):
        shape = [base.df] if family == "StudentT" else []
        unit = type(base)(*shape, base.loc.new_zeros(()), base.loc.new_ones(()))
        return LocationScale(base.loc, base.scale, None, unit.log_prob, "" if shape else family)
    if family == "MultivariateNormal" and base.event_shape[0] <= _LARGEST_JOINT_NORMAL:
        factor = base._unbroadcasted_scale_tril
        return LocationScale(
            base.loc, factor.diagonal(0, -2, -1), factor.tril(-1), _standard_normal
        )
    # In logs, the scale of a positive value is a location.
    if family in ("HalfNormal", "HalfCauchy"):
        return LocationScale(base.scale.log(), base.scale.new_ones(()), kind=family)
    if family in ("Exponential", "Gamma"):
        return LocationScale(-base.rate.log(), base.rate.new_ones(()), kind=family)
    return None


def from_standard(form: LocationScale, found: Standardized | Located) -> Tensor:
    """The log density of each element, but for its -log(scale). Deep in a neck,
    (value - loc) / scale would have no digits."""
    assert form.log_prob is not None
    log_prob = form.log_prob(found.standard)
    return log_prob - found.value if form.kind == "LogNormal" else log_prob


def of_trials(site: Any) -> Computed | None:
    """For a Bernoulli or a binomial site whose own log density would lose its digits."""
    return _from_probs(site) or _from_logits(site)


def _from_probs(site: Any) -> Computed | None:
    """For trials that were given ``probs``. Torch goes through the logit, and then subtracts two
    multiples of it, which leaves no digits once the logit is no longer clamped."""
    base, successes = innermost(site["fn"]), site["value"]
    if family_of(base) not in ("Bernoulli", "Binomial") or base._param is not vars(base).get(
        "probs"
    ):
        return None
    probs, trials = clamp_probs(base.probs), getattr(base, "total_count", 1)
    failures = trials - successes
    log_prob = successes * probs.log() + failures * (-probs).log1p()
    if isinstance(trials, Tensor):
        log_prob = log_prob + (
            (trials + 1).lgamma() - (successes + 1).lgamma() - (failures + 1).lgamma()
        )
    return Computed(site["fn"], log_prob)


def _from_logits(site: Any) -> Computed | None:
    """For a binomial that was given ``logits``. Where all its trials succeed, torch subtracts two
    equal multiples of the logit, and far out the rounding of that makes false peaks."""
    base, successes = innermost(site["fn"]), site["value"]
    if family_of(base) != "Binomial" or base._param is not vars(base).get("logits"):
        return None
    is_likely, trials = base.logits > 0, base.total_count
    rarer = torch.where(is_likely, -base.logits, base.logits)
    count = torch.where(is_likely, trials - successes, successes)
    ways = log_binomial(trials, successes, getattr(base, "approx_log_prob_tol", 0.0))
    return Computed(site["fn"], count * rarer - trials * F.softplus(rarer) + ways)


def has_exact_edges(distribution: Any) -> bool:
    return family_of(innermost(distribution)) in ("Beta", "Dirichlet", "Gamma", "Chi2")


def from_unconstrained(distribution: Any, free: Tensor) -> tuple[Tensor, Tensor]:
    """The innermost log density, and the log Jacobian of the usual transform.

    These families can have much of their mass nearer to a boundary than a float can tell.
    """
    base = innermost(distribution)
    if family_of(base) in ("Gamma", "Chi2"):
        shape, rate = base.concentration, base.rate
        return shape * rate.log() - shape.lgamma() + (shape - 1) * free - rate * free.exp(), free
    if family_of(base) == "Beta":
        a, b = base.concentration1, base.concentration0
        low, high = F.logsigmoid(free), F.logsigmoid(-free)
        normalizer = (a + b).lgamma() - a.lgamma() - b.lgamma()
        return (a - 1) * low + (b - 1) * high + normalizer, low + high
    weights, (logs, jacobian) = base.concentration, simplex.log_weights(free)
    normalizer = weights.sum(-1).lgamma() - weights.lgamma().sum(-1)
    return ((weights - 1) * logs).sum(-1) + normalizer, jacobian

"""Whether a model is a normalized density, as the evidence and draws from the prior need."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..._base.alerts import listed, warn
from ..model.bound import BoundModel
from ..model.observations import counted, factor_sites
from ..model.priors import unwrapped
from ..model.sites import to_support
from ..model.terms import has_term, is_scaled, site_terms

_CONSTANT = 0.01  # nats


class _Replaced(NamedTuple):
    distribution: Any
    is_observed: bool
    helpers: list[str]  # the sites that stand for it


class _Replacements(Messenger):
    """Notes each site as it was before ``poutine.reparam`` replaced it. That shows the site to the
    enclosing initializers, and to no other handler."""

    def __init__(self) -> None:
        super().__init__()
        self.sites: dict[str, _Replaced] = {}
        self._open: list[str] = []
        self._is_asked = False

    def _pyro_get_init_messengers(self, msg: Any) -> None:
        msg["value"], self._is_asked = [*(msg["value"] or ()), self], True

    def _pyro_sample(self, msg: Any) -> None:
        if self._is_asked and msg["name"] not in self.sites:
            self.sites[msg["name"]] = _Replaced(msg["fn"], msg["is_observed"], [])
            self._open.append(msg["name"])
        self._is_asked = False

    def _pyro_post_sample(self, msg: Any) -> None:
        self._open = [name for name in self._open if name != msg["name"]]
        for name in self._open:
            self.sites[name].helpers.append(msg["name"])


def _replacements(model: BoundModel, point: Tensor) -> tuple[Any, dict[str, _Replaced]]:
    with _Replacements() as seen:
        return model.trace_at(point.to(model.like))[0], seen.sites


def check_proper(model: BoundModel, point: Tensor, purpose: str) -> list[str]:
    """Raise for an improper prior, and warn of one that is cut. Return the flat sites that only
    stand for the parts of another, which has the prior."""
    trace, replaced = _replacements(model, point)
    parts = [h for n, own in replaced.items() if has_term(trace.nodes[n]) for h in own.helpers]
    flat = []
    for name in model.latents:
        distribution, mask = unwrapped(trace.nodes[name])
        is_masked = name not in model.treatment.imputed and not torch.as_tensor(mask).all()
        is_masked |= name in model.dependents.masks
        if isinstance(distribution, dist.ImproperUniform) and name in parts:
            flat.append(name)
        elif is_masked or isinstance(distribution, dist.ImproperUniform):
            kind = "masked" if is_masked else "ImproperUniform"
            raise ValueError(
                f"Site {name!r} has an improper prior ({kind}), so the model has no {purpose}. "
                "Give the site a proper distribution."
            )
    if cut := [name for name in model.given_transforms if _is_cut(model, trace.nodes[name])]:
        warn(
            f"The transforms of {listed(cut)} reach only a part of the prior's support, which the "
            f"{purpose} takes no account of. Give the site a distribution on that part."
        )
    return flat


def _is_cut(model: BoundModel, site: Any) -> bool:
    try:
        usual = to_support(site, {})
    except ValueError:
        return False
    given, shape = model.given_transforms[site["name"]], usual.inverse_shape(site["value"].shape)
    signs = 1 - 2 * (torch.arange(math.prod(shape)).view(shape) % 2)
    with model.on_device():
        for free in (size * sign for size in (0.5, 8.0, -0.5, -8.0) for sign in (signs, signs**2)):
            value = usual(free.to(site["value"]))
            if not torch.allclose(given.inv(given(value).clone()), value, 0.05, 1e-3):
                return True
    return False


def missing_log_mass(model: BoundModel | None, points: Tensor) -> float:
    """What the evidence has beyond the integral of the sampled density. It must be the same at all
    ``points``. What is taken on trust is warned of."""
    if model is None:
        _warn_of_trust("The potential_fn is")
        return 0.0
    check_proper(model, points[0], "marginal likelihood")
    found = [_replacements(model, point) for point in points]
    nodes, replaced = model.prototype.nodes, found[0][1]
    deltas = [n for n in model.deterministic if has_term(nodes[n]) and n not in replaced]
    if factors := [*factor_sites(model.prototype), *deltas]:
        _warn_of_trust(f"Each factor ({listed(factors)}) is")
    if scaled := [name for name in (*model.latents, *model.discrete) if is_scaled(nodes[name])]:
        _warn_of_trust(f"Each prior with a scale ({listed(scaled)}) is")
    with model.on_device():
        jacobians = [
            _lost_jacobian(name, found)
            for name, own in replaced.items()
            if own.is_observed and any(nodes[helper]["is_observed"] for helper in own.helpers)
        ]
        return sum(jacobians) - sum(_unused_mass(model, name) for name in model.prototype.nodes)


def _warn_of_trust(subject: str) -> None:
    warn(
        f"{subject} taken as normalized. Any constant that it leaves out is missing from the "
        "evidence."
    )


def _lost_jacobian(name: str, found: list[tuple[Any, dict[str, _Replaced]]]) -> float:
    """Pyro gives the density of the transformed observations, and not of the data."""
    gaps = []
    for trace, replaced in found:
        terms = site_terms(trace, {})
        original = site_terms(trace, {name: replaced[name].distribution})[name].sum()
        gaps.append(float(original - sum(terms[n].sum() for n in (name, *replaced[name].helpers))))
    if not max(gaps) - min(gaps) <= _CONSTANT + 1e-5 * abs(gaps[0]):
        raise ValueError(
            f"Site {name!r} is observed and reparameterized by a map that depends on latents. Pyro "
            "leaves out its Jacobian, so the model has no evidence. Leave that site as it is."
        )
    return gaps[0]


def _unused_mass(model: BoundModel, name: str) -> float:
    """A masked entry of a discrete latent counts once for each of its values. One that ``obs_mask``
    never uses has a unit normal's density, less its constant."""
    site = model.prototype.nodes[name]
    if name not in (*model.discrete, *model.treatment.imputed):
        return 0.0
    if name in model.dependents.masks:
        raise ValueError(
            f"Site {name!r} has an improper prior (masked by a latent), so the model has no "
            "marginal likelihood. Move the site out of the mask."
        )
    if (mask := counted(site)) is None:
        return 0.0
    if name in model.discrete:
        return int((~mask).sum()) * math.log(len(site["fn"].enumerate_support(False)))
    entries = int((~mask).sum()) * math.prod(model.latents[name].shape) // mask.numel()
    return entries * math.log(2 * math.pi) / 2

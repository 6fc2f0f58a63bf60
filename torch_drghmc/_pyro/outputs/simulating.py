"""Draws from the prior and of new observations, for many draws in one run of the model."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import pyro.distributions as dist
import torch
from pyro.distributions.hmm import HiddenMarkovModel
from pyro.poutine.messenger import Messenger
from torch import Tensor

from ..model import priors
from ..model.bound import BoundModel
from ..model.dependence import base_support, has_data
from ..model.sites import is_latent
from .draws import Draws, over_draws

_PROPOSALS = 32  # of a von Mises draw. Each is accepted at least 65% of the time.


def simulate(
    model: BoundModel,
    samples: Draws,
    inputs: Sequence[str],
    names: Sequence[str],
    masks: Mapping[str, Tensor],
    shape: tuple[int, ...] | None = None,
) -> dict[str, Tensor]:
    """The sites ``names`` for each draw of the sites ``inputs``. Of those in ``masks``, only the
    observations that count, as in the likelihood."""

    def one(values: dict[str, Tensor]) -> dict[str, Tensor]:
        with model.rewriting():
            nodes = model.traced(_Simulate(values, model.prototype)(model.call)).nodes
        return {n: nodes[n]["value"][masks[n]] if n in masks else nodes[n]["value"] for n in names}

    return over_draws(model, samples, inputs, one, True, shape) if names else {}


class _Simulate(Messenger):
    """Draws every site that has no value among ``values``, and also those with observations."""

    def __init__(self, values: Mapping[str, Tensor], prototype: Any) -> None:
        super().__init__()
        self._values, self._prototype = values, prototype

    def _pyro_sample(self, msg: Any) -> None:
        name, distribution, given = msg["name"], msg["fn"], msg["value"]
        if name in self._values:
            msg["value"] = self._values[name]
        elif has_data(msg) or is_latent(msg):
            data = self._prototype.nodes[name]["value"] if msg["is_observed"] else None
            value = drawn(name, distribution, data)
            is_whole = isinstance(given, Tensor) and not given.is_floating_point()
            is_whole &= getattr(base_support(distribution), "is_discrete", False)
            msg["value"] = value.to(given.dtype) if is_whole else value  # It may serve as an index.


def drawn(name: str, distribution: Any, data: Tensor | None) -> Tensor:
    """The data may be larger than the distribution, which is then broadcast to them."""
    base, shape = priors.innermost(distribution), distribution.shape()
    shape = shape if data is None else torch.broadcast_shapes(shape, data.shape)
    if (family := priors.family_of(base)) == "VonMises":
        return _von_mises(base.loc.expand(shape), base.concentration.expand(shape))
    if family == "Multinomial" and data is not None:
        if ((totals := data.expand(shape).sum(-1)) != base.total_count).any():
            return _multinomial(base.probs.expand(shape), totals)
    try:
        value = _expanded(base, shape).sample()
    except NotImplementedError as error:
        raise NotImplementedError(
            f"Site {name!r} cannot be simulated, since {type(base).__name__} has no sample method."
        ) from error
    if value.shape != shape:
        raise ValueError(
            f"Site {name!r} cannot be simulated, since its distribution draws the shape "
            f"{tuple(value.shape)} and its data have {tuple(shape)}. Expand its parameters."
        )
    return value


def _expanded(base: Any, shape: torch.Size) -> Any:
    if isinstance(base, dist.IndependentHMM):
        return dist.IndependentHMM(
            _expanded(base.base_dist, torch.Size([*shape[:-2], shape[-1], shape[-2], 1]))
        )
    dims = len(shape) - base.event_dim if isinstance(base, HiddenMarkovModel) else None
    if dims is not None and base.duration is None:  # It has taken its length from the data.
        base = copy.copy(base)
        base._duration, base._event_shape = shape[dims], shape[dims:]
    batch = shape[: len(shape) - len(base.event_shape)]
    return base if batch == base.batch_shape else base.expand(batch)


def _multinomial(probs: Tensor, totals: Tensor) -> Tensor:
    """The density ignores ``total_count``, so the model is conditional on each row's own total."""
    counts, left = [], totals.nan_to_num(0).to(probs.dtype)
    shares = (probs / probs.flip(-1).cumsum(-1).flip(-1)).nan_to_num(0).clamp(max=1)
    for share in shares.unbind(-1)[:-1]:
        counts.append(torch.binomial(left, share))
        left = left - counts[-1]
    return torch.stack([*counts, left], -1)


def _von_mises(loc: Tensor, concentration: Tensor) -> Tensor:
    """The rejection sampler of Best and Fisher (1979). Torch's loops until all are accepted, which
    cannot be batched, so this makes a fixed number of proposals."""
    kappa = concentration.clamp(min=1e-5)
    root = (1 + 4 * kappa * kappa).sqrt()
    r = (1 + root) / (2 * kappa)
    turn, level = torch.rand(2, _PROPOSALS, *loc.shape, dtype=loc.dtype, device=loc.device)
    z = (2 * math.pi * turn).cos()
    cosine = ((1 + r * z) / (r + z)).clamp(-1, 1)
    c = kappa * (r - cosine)
    first = ((c / level).log() + 1 >= c).to(loc.dtype).argmax(0, keepdim=True)
    angle = (cosine.acos() * (0.5 - turn).sign()).gather(0, first)[0]
    return (loc + angle + math.pi).remainder(2 * math.pi) - math.pi

"""Draws from the prior and of new observations, for many draws in one run of the model."""

from __future__ import annotations

import sys
from collections.abc import Callable, Mapping
from typing import Any

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._base.alerts import PACKAGE, PYRO, TORCH
from ..._density.mapping import without_fallback_warning
from ..model import priors
from ..model.bound import BoundModel
from ..model.dependence import base_support, has_data
from ..model.observations import counted, observed_sites
from ..model.sites import is_latent
from .derived import check_inputs, check_room

_FILLS = {"normal_", "uniform_", "exponential_", "cauchy_", "bernoulli_", "log_normal_"}
_CHUNK_ELEMENTS = 2**22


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
            if msg["is_observed"]:  # Without a plate, the data can be larger than the batch.
                shape = self._prototype.nodes[name]["value"].shape
                shape = shape[: len(shape) - len(distribution.event_shape)]
                distribution = distribution.expand(
                    torch.broadcast_shapes(shape, distribution.batch_shape)
                )
            value = _drawn(name, distribution)
            is_whole = isinstance(given, Tensor) and not given.is_floating_point()
            is_whole &= getattr(base_support(distribution), "is_discrete", False)
            msg["value"] = value.to(given.dtype) if is_whole else value  # It may serve as an index.


def _drawn(name: str, distribution: Any) -> Tensor:
    base = priors.innermost(distribution)
    shape = distribution.batch_shape + distribution.event_shape
    # Torch's own way to these two is one that vmap refuses.
    if (family := priors.family_of(base)) == "Dirichlet":
        return torch._sample_dirichlet(base.concentration.expand(shape))
    if family == "Beta":
        return torch._sample_dirichlet(base._dirichlet.concentration.expand(*shape, 2))[..., 0]
    try:
        return distribution.sample()
    except NotImplementedError as error:
        raise NotImplementedError(
            f"Site {name!r} cannot be simulated, since {type(base).__name__} has no sample method."
        ) from error


class _OwnNoise(TorchFunctionMode):
    """Torch fills a new tensor with noise, which under vmap must first be made one for each
    draw."""

    def __init__(self, zero: Tensor) -> None:
        super().__init__()
        self._zero = zero

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        is_torchs = sys._getframe(1).f_code.co_filename.startswith((TORCH, PYRO, PACKAGE))
        name = getattr(func, "__name__", "")
        if is_torchs and name == "new" and isinstance(args[-1], torch.Size):
            func = Tensor.new_empty  # Torch 2.4 has no ``new`` under vmap.
        elif is_torchs and name in _FILLS:
            args = (args[0] + self._zero.to(args[0]), *args[1:])
        return func(*args, **(kwargs or {}))


def simulate(
    model: BoundModel,
    samples: Mapping[str, Tensor],
    inputs: list[str],
    shape: tuple[int, ...],
    names: list[str],
) -> dict[str, Tensor]:
    """The sites ``names``, on the host, for each of the (chains, draws) of the sites ``inputs``.
    Masked observations are left out, as they are of the likelihood."""
    if not names:
        return {}
    check_inputs(model, samples, inputs)
    nodes, device = model.prototype.nodes, model.like.device
    with model.on_device():
        masks = {name: counted(site) for name, site in observed_sites(model.prototype).items()}
    places = {name: mask.nonzero().unbind(1) for name, mask in masks.items() if mask is not None}

    def one(zero: Tensor, *values: Tensor) -> list[Tensor]:
        with _OwnNoise(zero):
            drawn = model.traced(
                _Simulate(dict(zip(inputs, values, strict=True)), model.prototype)(model.call)
            )
        return [drawn.nodes[name]["value"][places.get(name, ...)] for name in names]

    zeros = model.like.new_zeros(shape).flatten()
    columns = [samples[name].flatten(0, 1).to(nodes[name]["value"].dtype) for name in inputs]
    examples = one(zeros[0], *(column[0].to(device) for column in columns))
    check_room(names, len(zeros), examples, torch.device("cpu"))
    results = [torch.empty(len(zeros), *e.shape, dtype=e.dtype, device="cpu") for e in examples]
    step = max(
        1,
        _CHUNK_ELEMENTS
        // sum(max(1, s["value"].numel()) for s in nodes.values() if s["type"] == "sample"),
    )
    for start in range(0, len(zeros), step):
        chunk = [part[start : start + step].to(device) for part in (zeros, *columns)]
        for result, part in zip(results, _for_each(one, chunk), strict=True):
            result[start : start + step] = part
    return {name: result.unflatten(0, shape) for name, result in zip(names, results, strict=True)}


def _for_each(function: Callable[..., list[Tensor]], columns: list[Tensor]) -> list[Tensor]:
    """One at a time, if the model does something that vmap cannot, such as a branch on a draw."""
    try:
        with without_fallback_warning():
            return torch.vmap(function, randomness="different")(*columns)
    except (RuntimeError, ValueError, TypeError):
        return [*map(torch.stack, zip(*map(function, *columns), strict=True))]

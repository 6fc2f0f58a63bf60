"""What follows from finished draws: discrete latents, deterministic sites and log likelihoods."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pyro import poutine
from pyro.distributions.util import scale_and_mask
from pyro.infer import infer_discrete
from torch import Tensor

from .._density.batching import map_rows
from .._layout import Layout
from .._run.storage import available_bytes
from .model import BoundModel
from .observations import observed_sites

_CHUNK_ELEMENTS = 2**22


def _require_all(model: BoundModel, samples: Mapping[str, Tensor]) -> None:
    if missing := [name for name in model.latents if name not in samples]:
        raise ValueError(
            f"This needs draws of every latent site, but save_params left out {missing}."
        )


def _batch_shape(samples: Mapping[str, Tensor]) -> tuple[int, ...]:
    return tuple(next(iter(samples.values())).shape[:2])


def draw_discrete(model: BoundModel, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """One exact draw of the discrete latents given each continuous draw (chains, draws, ...)."""
    _require_all(model, samples)
    if not model.discrete:
        return {}

    def one(values: dict[str, Tensor]) -> dict[str, Tensor]:
        conditioned = model.conditioned(values)
        sampler: Any = infer_discrete(conditioned, first_available_dim=-1 - model.plate_nesting)
        nodes = poutine.trace(sampler).get_trace().nodes
        shapes = {name: model.prototype.nodes[name]["value"].shape for name in model.discrete}
        return {name: nodes[name]["value"].reshape(shape) for name, shape in shapes.items()}

    def looped(rows: dict[str, Tensor]) -> dict[str, Tensor]:
        count = len(next(iter(rows.values())))
        each = [one({name: value[row] for name, value in rows.items()}) for row in range(count)]
        return {name: torch.stack([draw[name] for draw in each]) for name in model.discrete}

    shape = _batch_shape(samples)
    flat = {name: samples[name].flatten(0, 1).to(model.like.device) for name in model.latents}
    size = sum(model.prototype.nodes[name]["value"].numel() for name in model.discrete)
    step = max(1, _CHUNK_ELEMENTS // (16 * size))
    parts = []
    for start in range(0, math.prod(shape), step):
        rows = {name: value[start : start + step] for name, value in flat.items()}
        try:
            parts.append(torch.vmap(one, randomness="different")(rows))
        except (RuntimeError, ValueError):
            parts.append(looped(rows))
    device = next(iter(samples.values())).device
    return {
        name: torch.cat([part[name] for part in parts]).unflatten(0, shape).to(device)
        for name in model.discrete
    }


def deterministic_sites(model: BoundModel, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return _over_draws(model, samples, model.deterministic, lambda site: site["value"])


def log_likelihood(model: BoundModel, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Pointwise, on the host, and given the discrete latents in ``samples`` if there are any."""

    def pointwise(site: Any) -> Tensor:
        return scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])

    on_host = {name: value.cpu() for name, value in samples.items()}
    return _over_draws(model, on_host, list(observed_sites(model.prototype)), pointwise)


def _over_draws(
    model: BoundModel,
    samples: Mapping[str, Tensor],
    names: Sequence[str],
    read: Callable[[Any], Tensor],
) -> dict[str, Tensor]:
    """``read(site)`` at every draw, a chunk at a time."""
    _require_all(model, samples)
    if not names:
        return {}
    inputs = {name: samples[name] for name in (*model.latents, *model.discrete)}
    layout = Layout({name: value.shape[2:] for name, value in inputs.items()})
    dtypes = {name: model.prototype.nodes[name]["value"].dtype for name in inputs}
    shape = _batch_shape(samples)
    rows = layout.join(inputs, shape).flatten(0, 1)

    def one(flat: Tensor) -> list[Tensor]:
        values = {name: value.to(dtypes[name]) for name, value in layout.split(flat).items()}
        nodes = poutine.trace(model.conditioned(values)).get_trace().nodes
        return [read(nodes[name]) for name in names]

    device = model.like.device
    examples = one(rows[0].to(device))
    needed = len(rows) * sum(example.numel() * example.element_size() for example in examples)
    free = available_bytes(rows.device)
    if free is not None and needed > 0.9 * free:
        raise MemoryError(
            f"Sites {list(names)} need {needed / 1e9:,.1f} GB for {len(rows)} draws, and "
            f"{free / 1e9:,.1f} GB is free. Run fewer chains or draws."
        )
    mapped = map_rows(one, rows[:: max(1, len(rows) // 3)].to(device))
    results = [rows.new_empty(len(rows), *e.shape, dtype=e.dtype) for e in examples]
    step = max(1, _CHUNK_ELEMENTS // max(1, sum(example.numel() for example in examples)))
    for start in range(0, len(rows), step):
        for result, part in zip(
            results, mapped(rows[start : start + step].to(device)), strict=True
        ):
            result[start : start + step] = part
    return {name: result.unflatten(0, shape) for name, result in zip(names, results, strict=True)}

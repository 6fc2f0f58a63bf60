"""What follows from finished draws: discrete latents, deterministic sites and log likelihoods."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pyro.distributions.util import scale_and_mask
from pyro.infer import infer_discrete
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._base.layout import Layout
from .._density.batching import Batched
from .._density.mapping import TorchRunner
from .._run.storage import available_bytes
from .model import BoundModel
from .observations import counted, observed_sites

_CHUNK_ELEMENTS = 2**22


class _GivenUniforms(TorchFunctionMode):
    """Makes categorical draws a function of the given uniforms, so that they can be traced."""

    def __init__(self, uniforms: Tensor) -> None:
        super().__init__()
        self._uniforms, self._used = uniforms, 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not torch.multinomial:
            return func(*args, **(kwargs or {}))
        cumulative = args[0].cumsum(-1)
        start, self._used = self._used, self._used + len(cumulative)
        level = self._uniforms[start : self._used, None] * cumulative[:, -1:]
        return (cumulative[:, :-1] <= level).sum(-1, keepdim=True)


def draw_discrete(model: BoundModel, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """One exact draw of the discrete latents given each continuous draw (chains, draws, ...)."""
    shapes = {name: model.prototype.nodes[name]["value"].shape for name in model.discrete}

    def draw(values: dict[str, Tensor], uniforms: Tensor) -> list[Tensor]:
        first = -1 - model.plate_nesting
        sampler = infer_discrete(model.conditioned(values), first_available_dim=first)
        with _GivenUniforms(uniforms):
            nodes = model.traced(sampler).nodes
        return [_fitted(nodes[name]["value"], shape) for name, shape in shapes.items()]

    uniforms = sum(shape.numel() for shape in shapes.values())
    return _over_draws(model, samples, list(model.latents), model.discrete, draw, uniforms)


def _fitted(value: Tensor, shape: torch.Size) -> Tensor:
    """Pyro leaves out the plates of a site that has only one possible value."""
    return value.reshape(shape) if value.numel() == shape.numel() else value.squeeze().expand(shape)


def deterministic_sites(model: BoundModel, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return _read_sites(model, samples, model.deterministic, lambda site: site["value"])


def _masks(model: BoundModel) -> dict[str, Tensor | None]:
    with model.on_device():
        return {name: counted(site) for name, site in observed_sites(model.prototype).items()}


def observed_data(model: BoundModel) -> tuple[dict[str, Tensor], list[str]]:
    """As in ``log_likelihood``. Also the sites that lost observations to a mask."""
    data, masks = {}, _masks(model)
    for name, mask in masks.items():
        site = model.prototype.nodes[name]
        value = site["value"].cpu()
        if mask is not None:
            value = value.expand(mask.shape + site["fn"].event_shape)[mask.cpu()]
        data[name] = value
    return data, [name for name, mask in masks.items() if mask is not None]


def log_likelihood(model: BoundModel, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Pointwise, on the host, and given the discrete latents in ``samples`` if there are any.

    Of a site with masked observations, only the others, in one dimension.
    """

    def pointwise(site: Any) -> Tensor:
        terms = scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])
        return terms if masks[site["name"]] is None else terms[masks[site["name"]]]

    masks = _masks(model)
    on_host = {name: value.cpu() for name, value in samples.items()}
    return _read_sites(model, on_host, list(observed_sites(model.prototype)), pointwise)


def _read_sites(
    model: BoundModel,
    samples: Mapping[str, Tensor],
    names: Sequence[str],
    read: Callable[[Any], Tensor],
) -> dict[str, Tensor]:
    def replay(values: dict[str, Tensor], uniforms: Tensor) -> list[Tensor]:
        nodes = model.traced(model.conditioned(values)).nodes
        return [read(nodes[name]) for name in names]

    return _over_draws(model, samples, [*model.latents, *model.discrete], names, replay, 0)


def _over_draws(
    model: BoundModel,
    samples: Mapping[str, Tensor],
    inputs: Sequence[str],
    names: Sequence[str],
    function: Callable[[dict[str, Tensor], Tensor], list[Tensor]],
    num_uniforms: int,
) -> dict[str, Tensor]:
    """The sites ``names`` as ``function`` of each draw of ``inputs``, a chunk at a time."""
    if not names:
        return {}
    if missing := [name for name in inputs if name not in samples]:
        raise ValueError(f"This needs every latent site, but save_params left out {missing}.")
    layout = Layout({name: samples[name].shape[2:] for name in inputs})
    dtypes = {name: model.prototype.nodes[name]["value"].dtype for name in inputs}
    shape = tuple(samples[inputs[0]].shape[:2])
    rows = layout.join(samples, shape).flatten(0, 1)

    def one(flat: Tensor) -> list[Tensor]:
        values = layout.split(flat[: layout.size])
        values = {name: value.to(dtypes[name]) for name, value in values.items()}
        with model.on_device():
            return function(values, flat[layout.size :])

    def completed(part: Tensor) -> Tensor:
        part = part.to(model.like.device)
        return torch.cat(
            [
                part,
                torch.rand(len(part), num_uniforms, dtype=part.dtype, device="cpu").to(part.device),
            ],
            1,
        )

    points = completed(rows[:: max(1, len(rows) // 3)])
    examples = one(points[0])
    needed = len(rows) * sum(example.numel() * example.element_size() for example in examples)
    free = available_bytes(rows.device)
    if free is not None and needed > 0.9 * free:
        raise MemoryError(
            f"Sites {list(names)} need {needed / 1e9:,.1f} GB for {len(rows)} draws, and "
            f"{free / 1e9:,.1f} GB is free. Run fewer chains or draws."
        )
    mapped = Batched(one, points, [TorchRunner])
    results = [rows.new_empty(len(rows), *e.shape, dtype=e.dtype) for e in examples]
    step = max(1, _CHUNK_ELEMENTS // max(1, sum(example.numel() for example in examples)))
    for start in range(0, len(rows), step):
        parts = mapped(completed(rows[start : start + step]))
        for result, part in zip(results, parts, strict=True):
            result[start : start + step] = part
    return {name: result.unflatten(0, shape) for name, result in zip(names, results, strict=True)}

"""What follows from finished draws: discrete latents and deterministic sites."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from pyro.infer import infer_discrete
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._base.layout import Layout
from ..._density.batching import Batched
from ..._density.mapping import TorchRunner
from ..._run.storage import available_bytes
from ..model.bound import BoundModel
from ..model.observations import counted, observed_sites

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
    return over_draws(model, samples, list(model.latents), model.discrete, draw, uniforms)


def _fitted(value: Tensor, shape: torch.Size) -> Tensor:
    """Pyro leaves out the plates of a site that has only one possible value."""
    return value.reshape(shape) if value.numel() == shape.numel() else value.squeeze().expand(shape)


def deterministic_sites(model: BoundModel, samples: Mapping[str, Tensor]) -> dict[str, Tensor]:
    def replay(values: dict[str, Tensor], uniforms: Tensor) -> list[Tensor]:
        nodes = model.traced(model.conditioned(values)).nodes
        return [nodes[name]["value"] for name in model.deterministic]

    return over_draws(
        model, samples, [*model.latents, *model.discrete], model.deterministic, replay
    )


def observed_data(model: BoundModel) -> tuple[dict[str, Tensor], list[str]]:
    """Without the observations that are masked. Also the sites that lost some."""
    data = {}
    with model.on_device():
        masks = {name: counted(site) for name, site in observed_sites(model.prototype).items()}
    for name, mask in masks.items():
        site = model.prototype.nodes[name]
        value = site["value"].cpu()
        if mask is not None:
            value = value.expand(mask.shape + site["fn"].event_shape)[mask.cpu()]
        data[name] = value
    return data, [name for name, mask in masks.items() if mask is not None]


def check_inputs(model: BoundModel, samples: Mapping[str, Tensor], inputs: Sequence[str]) -> None:
    if missing := [name for name in inputs if name not in samples]:
        raise ValueError(
            f"This needs draws of every latent site, and has none of {missing}. Either save_params "
            "left them out, or the run had no such sites."
        )
    for name in inputs:
        if (own := model.prototype.nodes[name]["value"].shape) != samples[name].shape[2:]:
            raise ValueError(
                f"Site {name!r} has the shape {tuple(own)} for these arguments, and had "
                f"{tuple(samples[name].shape[2:])} in the run. New rows cannot be scored with the "
                "latents of old ones: keep the site's shape, and give each row an index into it."
            )


def check_room(
    names: Sequence[str], count: int, examples: Sequence[Tensor], device: torch.device
) -> None:
    needed = count * sum(example.numel() * example.element_size() for example in examples)
    free = available_bytes(device)
    if free is not None and needed > 0.9 * free:
        raise MemoryError(
            f"Sites {list(names)} need {needed / 1e9:,.1f} GB for {count} draws, and "
            f"{free / 1e9:,.1f} GB is free. Run fewer chains or draws."
        )


def over_draws(
    model: BoundModel,
    samples: Mapping[str, Tensor],
    inputs: Sequence[str],
    names: Sequence[str],
    function: Callable[[dict[str, Tensor], Tensor], list[Tensor]],
    num_uniforms: int = 0,
) -> dict[str, Tensor]:
    """The sites ``names`` as ``function`` of each draw of ``inputs``, a chunk at a time."""
    if not names:
        return {}
    check_inputs(model, samples, inputs)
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
    check_room(names, len(rows), examples, rows.device)
    mapped = Batched(one, points, [TorchRunner])
    results = [rows.new_empty(len(rows), *e.shape, dtype=e.dtype) for e in examples]
    step = max(1, _CHUNK_ELEMENTS // max(1, sum(example.numel() for example in examples)))
    for start in range(0, len(rows), step):
        parts = mapped(completed(rows[start : start + step]))
        for result, part in zip(results, parts, strict=True):
            result[start : start + step] = part
    return {name: result.unflatten(0, shape) for name, result in zip(names, results, strict=True)}

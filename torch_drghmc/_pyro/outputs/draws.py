"""Evaluate a function of the model for every draw, as a batch and a chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._base.layout import Layout
from ..._density.batching import Batched
from ..._density.mapping import TorchRunner
from ..._density.noisy import Noisy
from ..._density.recording import active_recorder
from ..._run.storage import available_bytes
from ..model.bound import BoundModel

Draws = Mapping[str, Tensor]  # by site, (chains, draws, ...)
_CHUNK_ELEMENTS = 2**22


def over_draws(
    model: BoundModel,
    samples: Draws,
    inputs: Sequence[str],
    function: Callable[[dict[str, Tensor]], Mapping[str, Tensor]],
    is_random: bool = False,
    shape: tuple[int, ...] | None = None,
) -> dict[str, Tensor]:
    """``function`` of each draw of the sites ``inputs``. A ``shape`` asks for that many results,
    from draws that are spread evenly over all. They are computed in float64 wherever a run could
    be, and stored in the dtype that the model gives."""
    _check_inputs(model, samples, inputs)
    layout = Layout({name: samples[name].shape[2:] for name in inputs})
    dtypes = {name: model.prototype.nodes[name]["value"].dtype for name in inputs}
    chains, draws = samples[inputs[0]].shape[:2] if inputs else (1, 1)
    shape, names = shape or (chains, draws), list[str]()
    count = math.prod(shape)
    device = next(iter(samples.values())).device if samples else torch.device("cpu")

    def rows(start: int, stop: int, step: int = 1) -> Tensor:
        index = (
            torch.arange(start, min(stop, count), step, device=device) * (chains * draws) // count
        )
        chosen = {name: samples[name][index // draws, index % draws] for name in inputs}
        flat = layout.join(chosen, index.shape) if inputs else torch.zeros_like(index[:, None])
        return flat.to(model.like.dtype).to(model.like.device)

    def one(flat: Tensor) -> list[Tensor]:
        with model.on_device(), _WholeIndices():
            values = layout.split(flat) if inputs else {}
            found = function({name: value.to(dtypes[name]) for name, value in values.items()})
        names[:] = found
        return [*found.values()]

    points = rows(0, count, max(1, count // 2))[:2]
    noisy = Noisy(one)
    if not (examples := (noisy.of_one if is_random else one)(points[0])):
        return {}
    _check_room(names, count, examples, device)
    mapped = noisy if is_random else _in_float64(Batched(one, points, [TorchRunner]), points)
    results = [torch.empty(count, *e.shape, dtype=e.dtype, device=device) for e in examples]
    step = max(1, _CHUNK_ELEMENTS // (1 + layout.size + sum(e.numel() for e in examples)))
    for start in range(0, count, step):
        parts = mapped(rows(start, start + step))
        for result, part in zip(results, parts, strict=True):
            result[start : start + step] = part.to(result.dtype)
    return {name: result.unflatten(0, shape) for name, result in zip(names, results, strict=True)}


def _in_float64(batched: Batched, points: Tensor) -> Callable[[Tensor], Sequence[Tensor]]:
    is_wide = batched.in_float64(points[:1]) is not None
    return lambda rows: batched(rows.double() if is_wide else rows)


class _WholeIndices(TorchFunctionMode):
    """Torch reads an index with no dimensions in Python, as in ``transitions[state]``. That would
    take a recording for every path through the states, so it becomes a lookup."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not Tensor.__getitem__ or (recorder := active_recorder()) is None:
            return func(*args, **(kwargs or {}))
        table, index = args[0], list(args[1]) if isinstance(args[1], tuple) else [args[1]]
        widths, dim = [*map(_dims_taken, index)], 0
        for place, part in enumerate(index):
            if recorder.varies(part) and not part.dim() and part.dtype is not torch.bool:
                table = table.index_select(dim, part.long().remainder(table.shape[dim])[None])
                index[place] = 0
            dim += table.dim() - sum(widths) if part is Ellipsis else widths[place]
        return func(*args) if table is args[0] else table[tuple(index)]


def _dims_taken(index: Any) -> int:
    if isinstance(index, Tensor) and index.dtype is torch.bool:
        return index.dim()
    return int(index is not None and index is not Ellipsis)


def _check_inputs(model: BoundModel, samples: Draws, inputs: Sequence[str]) -> None:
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


def _check_room(
    names: Sequence[str], count: int, examples: Sequence[Tensor], device: torch.device
) -> None:
    needed = count * sum(example.numel() * example.element_size() for example in examples)
    free = available_bytes(device)
    if free is not None and needed > 0.9 * free:
        raise MemoryError(
            f"Sites {list(names)} need {needed / 1e9:,.1f} GB for {count} draws, and "
            f"{free / 1e9:,.1f} GB is free. Run fewer chains or draws."
        )

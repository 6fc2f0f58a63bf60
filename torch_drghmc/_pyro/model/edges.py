"""Mass that lies nearer to the edge of a support than its transform can tell."""

from __future__ import annotations

from torch import Tensor
from torch.distributions import Transform, constraints

from ..._density.batching import Batched
from ..._density.mapping import TorchRunner
from .bound import BoundModel
from .dependence import base_support, parameters
from .sites import to_support

_LOST = 0.1  # of an unconstrained value, on its way to the support and back
_TELLING_SHARE = 0.004


def rounded_edges(model: BoundModel, rows: Tensor) -> list[str]:
    """The sites that have such mass, from draws (n, dim) in the model's unconstrained
    coordinates."""
    sites = model.prototype.nodes
    names = [
        name
        for name in model.latents
        if not model.treatment.has_exact_edges(sites[name]) and _is_bounded(sites[name]["fn"])
    ]
    if not names:
        return []

    def lost(flat: Tensor) -> list[Tensor]:
        nodes, free = model.trace_at(flat)[0].nodes, model.coordinates.split(flat)
        with model.on_device():
            return [is_lost(free[n], to_support(nodes[n], model.given_transforms)) for n in names]

    if all(name in model.fixed_transforms for name in names):
        free = model.coordinates.split(rows)
        with model.on_device():
            marks = [is_lost(free[name], model.fixed_transforms[name]) for name in names]
    else:
        marks = list(Batched(lost, rows[:1], [TorchRunner])(rows))
    return [
        name
        for name, mark in zip(names, marks, strict=True)
        if mark.numel() and mark.float().mean(0).max() > _TELLING_SHARE
    ]


def is_lost(free: Tensor, transform: Transform, tolerance: float = _LOST) -> Tensor:
    back = transform.inv(transform(free).clone())  # A transform may have cached its input.
    return ~((back - free).abs() < tolerance)


def _is_bounded(distribution: object) -> bool:
    """By numbers or as a simplex. A matrix can fail to invert merely for being ill-conditioned."""
    support = base_support(distribution)
    return bool(parameters(support)) or support is constraints.simplex

"""Regions that the chains press against, and in which the log density is not finite."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._density.density import Density
from .._density.mapping import TorchRunner
from .evidence import Evidence, final_check
from .problems import ALL_BUT_CAUSES, Finding
from .tails import strides

_PROBES, _BISECTIONS = 256, 8
_PRESSING = 1e-3  # the share of all proposals that fail
_TELLING = 0.02  # the share of the strides that meet a wall with 1% of a normal mass beyond
# If one of these gives zero or infinity from arguments that are neither, the float has run out.
_SCALING = {
    "mul", "div", "reciprocal", "pow", "prod", "cumprod", "exp", "exp2", "expm1", "sinh", "cosh",
    "i0", "special_i1", "erfc", "special_erfc", "sigmoid",
}  # fmt: skip


def nan_wall(run: Evidence) -> str | None:
    """A note. The chains are right for a density that is zero there, which may or may not be what
    the model means."""
    if (sides := _wall(run, 0, Tensor.isnan)) is None:
        return None
    site = run.target.nan_site(run.target.in_own_coordinates(sides[1:], run.tuning)[0])
    return (
        f"The log density{f' of site {site!r}' if site else ''} is NaN in a region that the chains "
        "press against, and was taken to be zero there. If that is not what the model means, "
        "constrain its parameters or mend the formula."
    )


@final_check("overflow", ALL_BUT_CAUSES)
def overflow_wall(run: Evidence) -> Finding | None:
    """The formula goes on beyond such a wall, and so does the mass."""
    if run.density.runner is None or run.density.runner.program.has_tapes:
        return None
    sides = _wall(run, _TELLING, lambda level: ~level.isfinite())
    if sides is None or not _overflows_between(run.density, sides):
        return None
    return None, (
        "A step of the log density overflows or underflows where the posterior still has mass, so "
        "that is cut off. Compute it in logs, as with softplus, logsumexp or log_prob, or narrow "
        "the priors."
    )


def _overflows_between(density: Density, sides: Tensor) -> bool:
    assert density.runner is not None
    value = density.runner.program.part([0])
    nodes = [node for node in value.nodes if node.name in _SCALING and not node.is_data]
    watched = [*{part: None for node in nodes for part in (node, *node.sources)}]
    if not watched:
        return False
    found = TorchRunner(value.rebuilt(value.nodes, watched))(sides, *density.shared)
    counts = torch.stack([(part.isinf() | (part == 0)).reshape(2, -1).sum(1) for part in found])
    grows = dict(zip(watched, (counts[:, 1] > counts[:, 0]).tolist(), strict=True))
    return any(grows[node] and not any(map(grows.get, node.sources)) for node in nodes)


def _wall(run: Evidence, share: float, is_beyond: Callable[[Tensor], Tensor]) -> Tensor | None:
    """(2, dim): a point just inside, and one just beyond, if over this ``share`` of the strides
    from the draws meet a wall. A wild stride that overflows has a very low density before it."""
    # Beside redraws, the kernel's steps may be too short to meet a wall.
    if (
        not run.has_redraws
        and run.counts.nonfinite.sum() < _PRESSING * run.counts.gradients.sum() + 1
    ):
        return None
    density = run.density
    inside, outside = strides(run.recent, 16 if density.rowwise else _PROBES)
    floor, least = density(inside)[0].sort().values[len(inside) // 50], share * len(inside)
    hits = is_beyond(density(outside)[0])
    inside, outside = inside[hits], outside[hits]
    if not len(inside):
        return None
    for _ in range(_BISECTIONS):
        middle = (inside + outside) / 2
        is_out = is_beyond(density(middle)[0])[:, None]
        inside, outside = torch.where(is_out, inside, middle), torch.where(is_out, middle, outside)
    level = density(inside)[0]
    if (level > floor).sum() <= least:
        return None
    return torch.stack([inside, outside])[:, level.argmax()]

"""Look for mass where the chains are not. R-hat cannot see that all are in one wrong place."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._density.density import Density
from .._density.mapping import blockwise
from .._density.rounding import false_rise, roughness
from .._engine import cost
from .._engine.chains import Tuning
from .._fitting import climbing
from .._fitting.valleys import has_valleys
from .._kernel.metric import HOST, moved_to
from .._target import Target
from .scouts import TOLERABLE, scouts

# Of each kind: as many as take these seconds for a gradient each, but four unless that is dear.
_MOST_SCOUTS, _SCOUT_SECONDS, _DEAR_SECONDS = 96, 2e-4, 1e-4
_GRADIENTS_A_PAIR = 200  # of scouts, about
_MOST_LEGS = 20
_AT_REST = 0.1  # nats gained in a leg
_MOST_SPIKES, _SPIKE_HEIGHT = 8, 2.0  # nats
_MOST_ZEROED, _ZEROED_ELEMENTS = 256, 2**19  # coordinates, and the size of a batch of such points
_NEGLIGIBLE = 12  # nats of local mass


def other_summits(
    target: Target,
    density: Density,
    tuning: Tuning,
    visited: Tensor,
    log_prob: Tensor,
    peaks: Tensor,
    canonical: Callable[[Tensor], Tensor],
    is_one_basin: bool,
    seed: int,
    attempt: int,
    allowance: int,
) -> tuple[Tensor, Tensor]:
    """The summits that may be outside the basin of the chains, which have ``visited`` (n, dim), and
    their widths, with the heaviest first. All are on the host.

    Climbs start from scouts, landmarks and ``peaks``. ``canonical`` maps a point to the one that
    stands for it, among copies. The scouts may take about ``allowance`` gradients.
    """
    like = tuning.metric.scale
    dim, best = len(like), moved_to(visited[log_prob.argmax()], like)
    seconds = cost.gradient_seconds(density, like.device)
    affordable = max(_SCOUT_SECONDS / seconds, allowance / _GRADIENTS_A_PAIR)
    count = max(1, min(_MOST_SCOUTS, int(affordable)), 4 * (seconds < _DEAR_SECONDS))
    ids = torch.arange(count, device=like.device) + attempt * count
    points, scale = scouts(target, density, tuning, -1 - ids, seed)
    typical = log_prob.argsort()[len(log_prob) // 2]
    marks = _landmarks(
        target, density, tuning, moved_to(visited[typical], like), float(log_prob[typical])
    )
    marks = torch.cat([best[None], marks, moved_to(peaks, like)])
    scale = torch.cat([like.expand_as(marks), scale])
    climb = climbing.begin(density, torch.cat([marks, points]), scale)
    cloud = [moved_to(edge, like) for edge in visited.aminmax(dim=0)]
    # No point of a normal density is much higher than this above the typical ones.
    ceiling = float(log_prob.median()) + dim / 2 + _SPIKE_HEIGHT

    def is_known(climb: climbing.Climb) -> Tensor:
        inside = ((climb.position >= cloud[0]) & (climb.position <= cloud[1])).all(-1)
        return (
            is_one_basin
            & inside
            & (climb.log_prob < ceiling)
            & (climb.log_prob > float(log_prob.median()))
        )

    reach = _NEGLIGIBLE + dim
    floor = float(climb.log_mass[0]) - reach
    position, width, log_mass, known = _summits(density, climb, is_known)
    candidates = (~known & (log_mass > floor)).nonzero()[:, 0]
    if len(candidates):
        moved = canonical(position[candidates])
        is_moved = (moved != position[candidates]).any(-1, keepdim=True)
        position = position.index_copy(0, candidates, moved)
        width = width.index_copy(0, candidates, torch.where(is_moved, like, width[candidates]))
        # The chains' own basin need not be measured, unless it rises far above where they are.
        level = density(position)[0]
        # Their best point may be a brief visit to a spike, which does not stand for that basin.
        own = float(level[0] if level[0] < ceiling else log_prob.quantile(0.9))
        is_higher = (level > own + _SPIKE_HEIGHT + dim / 4) | (log_mass > floor + 2 * reach)
        is_apart = has_valleys(density, position[candidates], position[:1], like).to(like.device)
        # From inside a spike, the way to the slab around it has hardly a valley.
        is_far = ((position - best).abs() > 2 * (cloud[1] - cloud[0])).any(-1)
        is_rival = is_far & (log_mass > log_mass[0] - _SPIKE_HEIGHT)
        candidates = candidates[(is_higher | is_rival)[candidates] | is_apart]
    if len(candidates):
        score = log_mass[candidates] - TOLERABLE * roughness(density, position[candidates])
        score -= false_rise(density, position[candidates], best).to(like.device)
        candidates = candidates[score.argsort(descending=True)][: int((score > floor).sum())]
    return moved_to(position[candidates], HOST), moved_to(width[candidates], HOST)


def _landmarks(
    target: Target, density: Density, tuning: Tuning, point: Tensor, height: float
) -> Tensor:
    """The origin and the prior's median. Also a typical ``point`` of the chains with one
    coordinate at zero, if the density is far higher there: the spike of a sparse prior."""
    own = target.in_own_coordinates(point[None], tuning)
    centres = [torch.zeros_like(point), *([target.prior.median.to(point)] if target.prior else [])]
    # Only a coordinate that is near zero already can have much of its mass there.
    nearest = (own[0].abs() / tuning.metric.scale).argsort()[:_MOST_ZEROED]

    def zeroed(coordinates: Tensor) -> Tensor:
        return own * (torch.arange(len(point), device=point.device) != coordinates[:, None])

    def level(coordinates: Tensor) -> tuple[Tensor]:
        return density(target.in_sampler_coordinates(zeroed(coordinates), tuning))[:1]

    (levels,) = blockwise(level, nearest, max(1, _ZEROED_ELEMENTS // len(point)))
    rise, order = (levels - height).nan_to_num(0, 0).topk(min(_MOST_SPIKES, len(levels)))
    spikes = zeroed(nearest[order[rise > _SPIKE_HEIGHT]])
    return target.in_sampler_coordinates(torch.cat([torch.stack(centres), spikes]), tuning)


def _summits(
    density: Density, climb: climbing.Climb, is_known: Callable[[climbing.Climb], Tensor]
) -> list[Tensor]:
    """Position, width, local mass and ``is_known`` where each climb had the most mass."""
    found = [climb.position, climb.width, climb.log_mass, is_known(climb)]
    rows = torch.arange(len(found[0]), device=found[0].device)
    idle = torch.zeros_like(rows)
    for _ in range(_MOST_LEGS):
        before, climb = climb.log_prob, climbing.leg(density, climb)
        now = [climb.position, climb.width, climb.log_mass, is_known(climb)]
        # Down a funnel's neck the density grows and the mass does not.
        gained = now[2] > found[2][rows] + _AT_REST
        kept = (gained | now[3]).nonzero()[:, 0]
        found = [
            old.index_copy(0, rows[kept], new[kept]) for old, new in zip(found, now, strict=True)
        ]
        idle = (idle + 1) * ~(gained & (climb.log_prob > before + _AT_REST))
        going = ((idle < 3) & ~now[3]).nonzero()[:, 0]
        if not len(going):
            break
        climb, rows, idle = climb.take(going), rows[going], idle[going]
    return found

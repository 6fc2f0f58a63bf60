"""Advance the chains with exact moves between short stretches: jumps and redraws.

With copies, the chains themselves are free to wander from one to another, and only their draws are
folded into the kept one. So no chain meets a wall, and the draws are exact.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._engine.chains import Chains, Tuning
from .._engine.engine import Engine, Stretch
from .._fitting.gaussians import Gaussian
from .._kernel import noise
from .._kernel.state import Counts
from .._target import Target
from . import jumps, redraws
from .copies import Copies, Entries
from .redraws import Redraw

_FEWEST_ITERATIONS, _MOST_HOPS = 3, 8  # between hops, and between draws
MOST_TOGETHER = 4  # coordinates that are also redrawn all at once

Move = Callable[[Tensor, Tensor], Tensor]  # from the positions and a counter for each


class Hops(NamedTuple):
    modes: Sequence[Gaussian]
    redraws: Sequence[Redraw]
    copies: Copies | None


def advance(
    target: Target,
    engine: Engine,
    hops: Hops,
    chains: Chains,
    tuning: Tuning,
    counters: Tensor,
    spacing: int,
    draws: int = 0,
    expected: int = 0,
    report: Callable[[float], None] | None = None,
    with_forces: bool = False,
) -> Stretch:
    """``Engine.advance``, with the hops."""
    if not (hops.modes or hops.redraws):
        return engine.advance(
            chains, tuning, counters, spacing, draws, expected, report, with_forces
        )
    density = engine.density_under(tuning)
    moves, gradients = _moves(target, density, hops, tuning)
    pieces = min(-(-spacing // _FEWEST_ITERATIONS), _MOST_HOPS // (1 + len(hops.redraws)) or 1)
    kept, counted = [], []
    for _ in range(max(draws, 1)):
        parts = []
        for piece in range(pieces):
            counters, length = noise.mix(counters + 1), (spacing + piece) // pieces
            chains, counts = engine.advance(chains, tuning, counters, length, 0, expected)[:2]
            position = chains.position
            for number, move in enumerate(moves, 2):
                position = move(position, noise.mix(counters + number))
            chains = chains._replace(position=position).evaluated(density, tuning.metric)
            parts.append(counts._replace(gradients=counts.gradients + gradients + 1))
        counted.append(counts := _total(parts))
        # A draw's own count shows its retries, so it leaves out the hops.
        ticks = counts.gradients - pieces * (gradients + 1)
        statistics = [s.to(chains.log_prob) for s in (chains.log_prob, counts.divergences, ticks)]
        kept.append((chains.position, torch.stack(statistics, -1)))
    positions, table = (torch.stack(part, 1)[:, :draws] for part in zip(*kept, strict=True))
    return Stretch(chains, _total(counted), positions, table)


def _moves(target: Target, density: Density, hops: Hops, tuning: Tuning) -> tuple[list[Move], int]:
    """Also the evaluations of the density that they take for each chain."""
    entries, copies = Entries(target, tuning), hops.copies

    def log_prob(rows: Tensor) -> Tensor:
        level = density.raw(rows)[0]
        return level if copies is None else level.where(entries.is_kept(copies, rows), -torch.inf)

    sets = [[redraw] for redraw in hops.redraws]
    sets += [list(hops.redraws)] * (1 < len(hops.redraws) <= MOST_TOGETHER)
    count = redraws.tries(density, tuning.metric.scale.device)
    moves: list[Move] = [
        functools.partial(redraws.redrawn, log_prob, own, count=count) for own in sets
    ]
    if hops.modes:
        moves.append(functools.partial(jumps.jumped, log_prob, jumps.Atlas(hops.modes)))
    if copies is not None:
        moves = [functools.partial(_in_any_copy, entries, copies, move) for move in moves]
    return moves, len(sets) * (count + 1) + 2 * bool(hops.modes)


def _in_any_copy(
    entries: Entries, copies: Copies, move: Move, position: Tensor, counters: Tensor
) -> Tensor:
    """A move that is made for the kept copy: fold, move, and unfold. It stays reversible, since a
    result that would be folded in another way is refused."""
    folded, way = entries.folded(copies, position)
    moved = move(folded, counters)
    if folded is position:
        return moved
    result = way.undone(entries.of(moved))
    back = copies.way_home(result)
    is_valid = ((back.order == way.order) & (back.sign == way.sign)).all(-1) & (
        moved != folded
    ).any(-1)
    return torch.where(is_valid[:, None], entries.position(result), position)


def _total(parts: Sequence[Counts]) -> Counts:
    return Counts(*(torch.stack(p).sum(0, dtype=torch.int32) for p in zip(*parts, strict=True)))

"""Advance the chains with exact moves between short stretches. A *hop* is one round of these: each
redraw, and a jump.

With copies, the chains themselves are free to wander from one to another, and only their draws are
folded into the kept one. So no chain meets a wall, and the draws are exact.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._density.density import Density
from .._density.rounding import false_rise
from .._engine.chains import Chains, Tuning
from .._engine.engine import Engine, Stretch
from .._fitting.gaussians import Gaussian
from .._kernel import noise
from .._kernel.state import Counts
from .._target import Target
from .copies import Copies, Entries
from .jumps import Atlas, jumped
from .redraws import FEWEST_TRIES, Redraw, redrawn, tries

_MOST_HOPS = 8  # between draws
# Iterations between hops. The redraw of a whole block needs no help from them, and no repeats.
_GAP, _GAP_IF_WHOLE = 3, 12
_SUSPECT_RISE = 5  # nats in one hop, besides one for each coordinate

Move = Callable[[Tensor, Tensor], Tensor]  # from the positions and a counter for each


class Hopper:
    def __init__(
        self,
        target: Target,
        density: Density,
        tuning: Tuning,
        modes: Sequence[Gaussian],
        redraws: Sequence[Redraw],
        copies: Copies | None,
    ) -> None:
        self._density, self._metric, self._copies = density, tuning.metric, copies
        self._entries = Entries(target, tuning)
        count = tries(density, tuning.metric.scale.device)
        self.moves: list[Move] = [
            functools.partial(redrawn, self._log_prob, r, count) for r in redraws
        ]
        if modes:
            self.moves.append(functools.partial(jumped, self._log_prob, Atlas(modes)))
        self.gradients = len(redraws) * (count + 1) + 2 * bool(modes) + 1  # for each chain
        self.gap = _GAP_IF_WHOLE if any(r.is_whole for r in redraws) else _GAP
        if (
            count == FEWEST_TRIES
        ):  # Gradients are dear, so hops may take no more than iterations do.
            self.gap = max(self.gap, self.gradients)

    def __call__(self, chains: Chains, counters: Tensor) -> Chains:
        position = chains.position
        for number, move in enumerate(self.moves, 2):
            position = self._in_any_copy(move, position, noise.mix(counters + number))
        moved = chains._replace(position=position).evaluated(self._density, self._metric)
        rise = moved.log_prob - chains.log_prob
        rows = (rise > _SUSPECT_RISE + position.shape[1]).nonzero()[:, 0]
        if not len(rows):
            return moved
        # A proposal's tail can reach a false summit, which no chain would leave. Refusing such
        # moves is exact for the density without it.
        sound = chains.position[chains.log_prob.argsort()[len(position) // 2]]
        is_false = (false_rise(self._density, position[rows], sound) > 0).to(rows.device)
        position = position.index_copy(0, rows[is_false], chains.position[rows[is_false]])
        return chains._replace(position=position).evaluated(self._density, self._metric)

    def _log_prob(self, rows: Tensor) -> Tensor:
        """Of the kept copy."""
        level = self._density.raw(rows)[0]
        if self._copies is None:
            return level
        return level.where(self._entries.is_kept(self._copies, rows), -torch.inf)

    def _in_any_copy(self, move: Move, position: Tensor, counters: Tensor) -> Tensor:
        """Fold, move, and unfold. That stays reversible, since a result that would be folded in
        another way is refused."""
        entries, copies = self._entries, self._copies
        if copies is None:
            return move(position, counters)
        folded, way = entries.folded(copies, position)
        moved = move(folded, counters)
        if folded is position:
            return moved
        result = way.undone(entries.of(moved))
        back = copies.way_home(result)
        is_valid = ((back.order == way.order) & (back.sign == way.sign)).all(-1)
        return torch.where(
            (is_valid & (moved != folded).any(-1))[:, None], entries.position(result), position
        )


def advance(
    engine: Engine,
    hop: Hopper | None,
    chains: Chains,
    tuning: Tuning,
    counters: Tensor,
    spacing: int,
    draws: int = 0,
    expected: int = 0,
    report: Callable[[float], None] | None = None,
    with_forces: bool = False,
) -> Stretch:
    """``Engine.advance``, with hops if there is a ``hop``."""
    if hop is None:
        return engine.advance(
            chains, tuning, counters, spacing, draws, expected, report, with_forces
        )
    pieces = min(-(-spacing // hop.gap), -(-_MOST_HOPS // len(hop.moves)))
    kept, counted = [], []
    for _ in range(max(draws, 1)):
        parts = []
        for piece in range(pieces):
            counters, length = noise.mix(counters + 1), (spacing + piece) // pieces
            chains, counts = engine.advance(chains, tuning, counters, length, 0, expected)[:2]
            chains = hop(chains, counters)
            parts.append(counts)
        counts = _total(parts)
        counted.append(counts._replace(gradients=counts.gradients + pieces * hop.gradients))
        # A draw's own count of gradients shows its retries, so it leaves out the hops.
        statistics = [
            s.to(chains.log_prob) for s in (chains.log_prob, counts.divergences, counts.gradients)
        ]
        kept.append((chains.position, torch.stack(statistics, -1)))
    positions, table = (torch.stack(part, 1)[:, :draws] for part in zip(*kept, strict=True))
    return Stretch(chains, _total(counted), positions, table)


def _total(parts: Sequence[Counts]) -> Counts:
    return Counts(*(torch.stack(p).sum(0, dtype=torch.int32) for p in zip(*parts, strict=True)))

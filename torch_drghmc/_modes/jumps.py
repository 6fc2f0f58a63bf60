"""Exact jumps between modes (Pompe, Holmes and Łatuszyński 2020, arXiv:1812.02609).

A jump from mode i to mode j is x′ = μⱼ + Lⱼ Lᵢ⁻¹ (x − μᵢ). It is its own inverse if x′ falls to
mode j, and is refused otherwise. So poor approximations cost acceptances, and never exactness.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.density import Density
from .._engine.chains import Chains, Tuning
from .._engine.engine import Engine, Stretch
from .._fitting.gaussians import Gaussian
from .._kernel import noise
from .._kernel.metric import Metric
from .._kernel.state import Counts

_LEAST_CHANCE = 0.05  # that a mode is proposed, times the number of modes
_FEWEST_ITERATIONS, _MOST_JUMPS = 3, 8  # between jumps, and between draws
_FAR_OUT = 10  # sds


class Visits(NamedTuple):
    draws: Tensor  # (chains, modes)
    changes: Tensor  # (chains,): of the mode, from one draw to the next


def weights(modes: Sequence[Gaussian]) -> Tensor:
    """As their approximations estimate them, on the host."""
    return torch.tensor([m.log_mass for m in modes], dtype=torch.float64, device="cpu").softmax(0)


def mode_of(modes: Sequence[Gaussian], position: Tensor) -> Tensor:
    # Masses are taken from the first's, or a large log density would cost the digits.
    relative = [mode._replace(log_mass=mode.log_mass - modes[0].log_mass) for mode in modes]
    return torch.stack([mode.log_density(position) for mode in relative]).argmax(0)


def strays(modes: Sequence[Gaussian], kept: int, position: Tensor) -> Tensor:
    """The rows that are in none of the first ``kept`` modes, or too far out in one to jump."""
    own, each = mode_of(modes, position), torch.arange(len(position), device=position.device)
    reach = torch.stack([m.metric.whiten(position - m.center).abs().amax(-1) for m in modes])
    return (own >= kept) | (reach[own, each] > _FAR_OUT)


def jump(
    density: Density, metric: Metric, modes: Sequence[Gaussian], chains: Chains, counters: Tensor
) -> Chains:
    position = chains.position
    chance = weights(modes).clamp(min=_LEAST_CHANCE / len(modes))
    chance = (chance / chance.sum()).to(position.dtype).to(position.device)
    choice, test = noise.uniforms(counters, noise.offsets(2, position.device)).unbind(-1)
    origin, goal = mode_of(modes, position), (choice[:, None] > chance.cumsum(0)[:-1]).sum(-1)
    each = torch.arange(len(position), device=position.device)
    white = torch.stack([m.metric.whiten(position - m.center) for m in modes])[origin, each]
    proposal = torch.stack([m.center + m.metric.velocity(white) for m in modes])[goal, each]

    log_prob, gradient = density(proposal)
    # The Jacobian, over the chance of the proposal.
    bonus = torch.stack([mode.metric.log_volume() for mode in modes]) - chance.log()
    log_odds = log_prob - chains.log_prob + bonus[goal] - bonus[origin]
    accept = (test.log() < log_odds) & (goal != origin) & (mode_of(modes, proposal) == goal)
    return chains._replace(
        position=torch.where(accept[:, None], proposal, position),
        force=torch.where(accept[:, None], metric.force(gradient), chains.force),
        log_prob=torch.where(accept, log_prob, chains.log_prob),
    )


def advance(
    engine: Engine,
    modes: Sequence[Gaussian],
    chains: Chains,
    tuning: Tuning,
    counters: Tensor,
    spacing: int,
    draws: int = 0,
    expected: int = 0,
    report: Callable[[float], None] | None = None,
    with_forces: bool = False,
) -> Stretch:
    """``Engine.advance``, in short stretches with a jump after each if there are ``modes``."""
    if not modes:
        return engine.advance(
            chains, tuning, counters, spacing, draws, expected, report, with_forces
        )
    density, pieces = (
        engine.density_under(tuning),
        min(-(-spacing // _FEWEST_ITERATIONS), _MOST_JUMPS),
    )
    kept, counted = [], []
    for _ in range(max(draws, 1)):
        parts = []
        for piece in range(pieces):
            counters, length = noise.mix(counters + 1), (spacing + piece) // pieces
            chains, counts = engine.advance(chains, tuning, counters, length, 0, expected)[:2]
            chains = jump(density, tuning.metric, modes, chains, noise.mix(counters + 2))
            parts.append(counts._replace(gradients=counts.gradients + 1))
        counted.append(counts := _total(parts))
        statistics = [
            s.to(chains.log_prob) for s in (chains.log_prob, counts.divergences, counts.gradients)
        ]
        kept.append((chains.position, torch.stack(statistics, -1)))
    positions, table = (torch.stack(part, 1)[:, :draws] for part in zip(*kept, strict=True))
    return Stretch(chains, _total(counted), positions, table)


def visited(
    modes: Sequence[Gaussian], before: Tensor, draws: Tensor, visits: Visits | None
) -> Visits:
    """``visits`` and the ``draws`` (chains, n, dim) of chains that were at ``before``."""
    path = torch.cat([before[:, None], draws], 1)
    labels = mode_of(modes, path.flatten(0, 1)).view(path.shape[:2])
    counts = (labels[:, 1:, None] == torch.arange(len(modes), device=labels.device)).sum(1)
    new = Visits(counts, (labels.diff(dim=1) != 0).sum(1))
    return new if visits is None else Visits(*map(torch.add, visits, new))


def _total(parts: Sequence[Counts]) -> Counts:
    return Counts(*(torch.stack(p).sum(0, dtype=torch.int32) for p in zip(*parts, strict=True)))

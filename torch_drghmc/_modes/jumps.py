"""Exact jumps between modes (Pompe, Holmes and Łatuszyński 2020, arXiv:1812.02609).

A jump from mode i to mode j is x′ = μⱼ + Lⱼ Lᵢ⁻¹ (x − μᵢ). It is its own inverse if x′ falls to
mode j, and is refused otherwise. So poor approximations cost acceptances, and never exactness.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._fitting.gaussians import Gaussian
from .._kernel import noise
from .._kernel.metric import HOST, moved_to

_LEAST_CHANCE = 0.05  # that a mode is proposed, times the number of modes


class Visits(NamedTuple):
    draws: Tensor  # (chains, modes)
    changes: Tensor  # (chains,): of the mode, from one draw to the next


def weights(modes: Sequence[Gaussian]) -> Tensor:
    """As the warm-up estimated them, on the host."""
    return torch.tensor([m.log_mass for m in modes], dtype=torch.float64, device="cpu").softmax(0)


def chances(modes: Sequence[Gaussian]) -> Tensor:
    """That each is proposed. A light mode gets more than its weight, which may be underrated."""
    chance = weights(modes).clamp(min=_LEAST_CHANCE / len(modes))
    return chance / chance.sum()


class Atlas:
    """The modes' approximations side by side, each as a low-rank metric of one rank."""

    def __init__(self, modes: Sequence[Gaussian]) -> None:
        like, metrics = modes[0].center, [mode.metric.to(HOST) for mode in modes]
        pairs = []
        for scale, dense, directions, stretch in metrics:
            if dense is not None:
                variances, axes = torch.linalg.eigh(dense @ dense.T)
                directions, stretch = axes.T, variances.clamp(min=1e-16).sqrt()
            elif directions is None or stretch is None:
                directions, stretch = 0 * scale[None], scale.new_ones(1)
            pairs.append((directions, stretch))
        pad = torch.nn.utils.rnn.pad_sequence
        directions = pad([pair[0] for pair in pairs], batch_first=True)
        stretch = pad([pair[1] for pair in pairs], batch_first=True, padding_value=1)
        scale = torch.stack([metric.scale for metric in metrics])
        log_volume = scale.log().sum(-1) + stretch.log().sum(-1)
        self._center = torch.stack([mode.center for mode in modes])[:, None]
        self._scale, self._stretch = (moved_to(part[:, None], like) for part in (scale, stretch))
        self._directions = moved_to(directions, like)
        # Masses are taken from the greatest, or a large log density would cost the digits.
        log_mass = HOST.new_tensor([mode.log_mass for mode in modes])
        self._log_height = moved_to(log_mass - log_mass.max() - log_volume, like)[:, None]
        self.log_volume, self.chance = moved_to(log_volume, like), moved_to(chances(modes), like)

    def _stretched(self, rows: Tensor, power: int) -> Tensor:
        return rows + ((rows @ self._directions.mT) * (self._stretch**power - 1)) @ self._directions

    def locate(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """The mode that each row falls to, and (modes, rows, dim) the row as each whitens it."""
        white = self._stretched((position - self._center) / self._scale, -1)
        return (self._log_height - white.square().sum(-1) / 2).argmax(0), white

    def placed(self, white: Tensor) -> Tensor:
        """(modes, rows, dim): the inverse of the whitening, in each mode."""
        return self._center + self._stretched(white, 1) * self._scale


def mode_of(modes: Sequence[Gaussian], position: Tensor) -> Tensor:
    atlas, size = Atlas(modes), max(1, 2**22 // (len(modes) * position.shape[1]))
    return torch.cat([atlas.locate(rows)[0] for rows in position.split(size)])


def jumped(
    log_prob: Callable[[Tensor], Tensor], atlas: Atlas, position: Tensor, counters: Tensor
) -> Tensor:
    """The positions after one proposal each."""
    choice, test = noise.uniforms(counters, noise.offsets(2, position.device)).unbind(-1)
    goal = (choice[:, None] > atlas.chance.cumsum(0)[:-1]).sum(-1)
    each, (origin, white) = (
        torch.arange(len(position), device=position.device),
        atlas.locate(position),
    )
    proposal = atlas.placed(white[origin, each])[goal, each]
    before, after = log_prob(torch.cat([position, proposal])).chunk(2)
    bonus = atlas.log_volume - atlas.chance.log()  # The Jacobian, over the chance of the proposal.
    log_odds = after - before + bonus[goal] - bonus[origin]
    accept = (test.log() < log_odds) & log_odds.isfinite() & (goal != origin)
    return torch.where((accept & (atlas.locate(proposal)[0] == goal))[:, None], proposal, position)


def visited(
    modes: Sequence[Gaussian], before: Tensor, draws: Tensor, visits: Visits | None
) -> Visits:
    """``visits`` and the ``draws`` (chains, n, dim) of chains that were at ``before``."""
    path = torch.cat([before[:, None], draws], 1)
    labels = mode_of(modes, path.flatten(0, 1)).view(path.shape[:2])
    counts = (labels[:, 1:, None] == torch.arange(len(modes), device=labels.device)).sum(1)
    new = Visits(counts, (labels.diff(dim=1) != 0).sum(1))
    return new if visits is None else Visits(*map(torch.add, visits, new))

"""Starting points: helper chains, and the search for finite ones."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._density.density import Density
from .._engine import cost

# Tuning pools the chains, so a run with fewer than this borrows helpers for its warm-up.
# Where a gradient takes longer than these seconds, half as many and then a quarter.
_ENSEMBLE, _DEAR_SECONDS = 64, (5e-6, 1e-4)
_LEAST_ON_A_RANK = 16
_FIRST_HELPER = 2**40
ATTEMPTS = 100


def chains_needed(ids: Tensor, density: Density, ranks: Ranks) -> int:
    """On this rank, for a warm-up. Any helpers among the ``ids`` come last."""
    seconds = cost.gradient_seconds(density, ids.device)
    ensemble = _ENSEMBLE >> sum(seconds > dear for dear in _DEAR_SECONDS)
    return max(-(-ensemble // ranks.size), _LEAST_ON_A_RANK, int((ids < _FIRST_HELPER).sum()))


def with_helpers(ids: Tensor, density: Density, ranks: Ranks) -> Tensor:
    helpers = torch.arange(chains_needed(ids, density, ranks) - len(ids), device=ids.device)
    return torch.cat([ids, _FIRST_HELPER + ranks.rank * _ENSEMBLE + helpers])


def search(
    density: Density, position: Tensor, propose: Callable[[int, Tensor], Tensor], attempts: int
) -> tuple[Tensor, Tensor]:
    """Replace starts that are not finite by ``propose(attempt, rows)``. Also returns the rows
    that are still not finite. If the density underflows at every start, they are in float64."""
    found, rows = _search(density, position, propose, attempts)
    if len(rows) == len(position) and position.dtype == torch.float32:
        if density.in_float64(position[:1]):
            wide = _search(density, position.double(), propose, attempts)
            return wide if len(wide[1]) < len(rows) else (found, rows)
    return found, rows


def _search(
    density: Density, position: Tensor, propose: Callable[[int, Tensor], Tensor], attempts: int
) -> tuple[Tensor, Tensor]:
    position = position.clone()
    rows = (~density(position)[0].isfinite()).nonzero()[:, 0]
    for attempt in range(1, attempts + 1):
        if not len(rows):
            break
        # While there is no finite start at all, a few chains can look for the first.
        tried = rows if len(rows) < len(position) else rows[: 4 if density.rowwise else 256]
        position[tried] = propose(attempt, tried).to(position.dtype)
        rows = torch.cat([tried[~density(position[tried])[0].isfinite()], rows[len(tried) :]])
    return position, rows


def borrow(position: Tensor, rows: Tensor) -> Tensor:
    """Give ``rows`` the starts of other chains."""
    others = torch.ones(len(position), dtype=torch.bool, device=rows.device).index_fill(
        0, rows, False
    )
    donors = position[others]
    return position.index_copy(
        0, rows, donors[torch.arange(len(rows), device=rows.device) % len(donors)]
    )

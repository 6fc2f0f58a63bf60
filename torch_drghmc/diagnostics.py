"""Convergence diagnostics for many short chains.

Each function takes draws of shape (chains, draws, *shape) and returns a float64 tensor of shape
``shape``. NaN means that the diagnostic cannot be computed: too few draws or chains, or a constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

__all__ = ["ess", "mcse", "nested_rhat", "rhat"]

_MANY_CHAINS = 128
_CHUNK_ELEMENTS = 2**22


def ess(draws: Tensor, method: str = "auto") -> Tensor:
    """The effective sample size of the mean.

    ``"chains"`` is chains · Var(draws) / Var(chain means). It assumes nothing about the
    autocorrelation, which persistent momentum makes oscillate, and its relative error is
    √(2 / chains). ``"autocorrelation"`` is Geyer's estimate on split chains, as in Stan.
    ``"auto"`` takes the first from 128 chains on.
    """
    if method not in ("auto", "chains", "autocorrelation"):
        raise ValueError(f"method must be 'auto', 'chains' or 'autocorrelation', got {method!r}.")
    if method == "chains" or (method == "auto" and len(draws) >= _MANY_CHAINS):
        return _by_column(_ess_from_chains, draws, least_chains=2, least_draws=1)
    return _by_column(_ess_from_autocorrelation, draws, least_chains=1, least_draws=8)


def mcse(draws: Tensor, method: str = "auto") -> Tensor:
    """The Monte Carlo standard error of the mean; ``method`` is as for ``ess``."""
    sd = _by_column(lambda x: x.std((1, 2)), draws, least_chains=1, least_draws=1)
    return sd / ess(draws, method).sqrt()


def rhat(draws: Tensor) -> Tensor:
    """Rank-normalized split R-hat (Vehtari et al. 2021), the larger of bulk and folded.

    Healthy short chains exceed 1: with n draws a chain and τ draws for each effective draw,
    expect √(1 + 2(τ - 1)/n).
    """

    def both(x: Tensor) -> Tensor:
        halves = _split(x)
        flat = halves.flatten(1)
        median = (flat.median(1).values - (-flat).median(1).values) / 2
        folded = (halves - median[:, None, None]).abs()
        return torch.fmax(_plain_rhat(_normal_scores(halves)), _plain_rhat(_normal_scores(folded)))

    return _by_column(both, draws, least_chains=1, least_draws=4)


def nested_rhat(draws: Tensor, num_superchains: int) -> Tensor:
    """Nested R-hat (Margossian et al., arXiv:2110.13017), which works from one draw a chain.

    Consecutive chains form each superchain. It is valid only if the chains of a superchain had
    the same start, and none was restarted from another.
    """
    if num_superchains < 2 or len(draws) % num_superchains:
        raise ValueError(
            f"num_superchains must be at least 2 and divide the {len(draws)} chains, "
            f"got {num_superchains}."
        )

    def nested(x: Tensor) -> Tensor:
        groups = x.unflatten(1, (num_superchains, -1))
        means = groups.mean(-1)
        within = means.new_zeros(means.shape[:2])
        if groups.shape[2] > 1:
            within = within + means.var(-1)
        if groups.shape[3] > 1:
            within = within + groups.var(-1).mean(-1)
        within = torch.where(within.mean(-1) > 0, within.mean(-1), math.nan)
        return (1 + means.mean(-1).var(-1) / within).sqrt()

    return _by_column(nested, draws, least_chains=2, least_draws=1)


def _by_column(
    statistic: Callable[[Tensor], Tensor], draws: Tensor, least_chains: int, least_draws: int
) -> Tensor:
    """Apply ``statistic`` to (columns, chains, draws), a bounded number of columns at a time."""
    draws = torch.as_tensor(draws).detach()
    if draws.dim() < 2:
        raise ValueError(f"Expected draws of shape (chains, draws, ...), got {tuple(draws.shape)}.")
    chains, count, *shape = draws.shape
    if chains < least_chains or count < least_draws or chains * count < 2 or not draws.numel():
        return torch.full(shape, math.nan, dtype=torch.float64, device=draws.device)
    columns = draws.reshape(chains, count, -1).permute(2, 0, 1)
    parts = columns.split(max(1, _CHUNK_ELEMENTS // (chains * count)))
    return torch.cat([statistic(part.contiguous().double()) for part in parts]).reshape(shape)


def _split(x: Tensor) -> Tensor:
    half = x.shape[-1] // 2
    return torch.cat([x[..., :half], x[..., -half:]], 1)


def _ess_from_chains(x: Tensor) -> Tensor:
    return x.shape[1] * x.var((1, 2)) / x.mean(-1).var(-1)


def _ess_from_autocorrelation(x: Tensor) -> Tensor:
    x = _split(x)
    _, chains, count = x.shape
    means = x.mean(-1, keepdim=True)
    power = torch.view_as_real(torch.fft.rfft(x - means, 2 * count)).square().sum(-1).mean(1)
    covariance = torch.fft.irfft(power, 2 * count)[:, :count] / count
    within = covariance[:, :1] * count / (count - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1))
    correlation[:, 0] = 1

    # Geyer's initial monotone sequence, on sums of adjacent lags.
    pairs = correlation[:, : 2 * ((count - 1) // 2)].unflatten(1, (-1, 2))
    sums = pairs.sum(-1)
    kept = (sums > 0).cummin(1).values
    kept[:, -1] = False
    following = pairs[..., 0].gather(1, kept.sum(1, keepdim=True))[:, 0].clamp(min=0)
    time = -1 + 2 * torch.where(kept, sums.cummin(1).values, 0.0).sum(1) + following
    size = chains * count
    constant = covariance[:, 0] + means.var(1)[:, 0] == 0
    return torch.where(constant, math.nan, size / time.clamp(min=1 / math.log10(size)))


def _normal_scores(x: Tensor) -> Tensor:
    """Blom's scores of the ranks in each column; ties share their mean rank."""
    values, order = x.flatten(1).sort()
    size = values.shape[1]
    index = torch.arange(size, device=x.device)
    changes = values.diff() != 0
    edge = changes.new_ones(len(values), 1)
    first = torch.where(torch.cat([edge, changes], 1), index, 0).cummax(1).values
    last = torch.where(torch.cat([changes, edge], 1), index, size).flip(1).cummin(1).values.flip(1)
    half_ranks = torch.arange(2 * size, dtype=x.dtype, device=x.device)
    table = torch.special.ndtri((half_ranks / 2 + 5 / 8) / (size + 1 / 4))
    return torch.empty_like(values).scatter_(1, order, table[first + last]).view(x.shape)


def _plain_rhat(x: Tensor) -> Tensor:
    count = x.shape[-1]
    return ((count - 1) / count + x.mean(-1).var(-1) / x.var(-1).mean(-1)).sqrt()

"""Convergence diagnostics for many short chains.

Each function takes draws of shape (chains, draws, *shape) and returns a float64 tensor of shape
``shape``, on the host if their device has no float64.
NaN means that the diagnostic cannot be computed: too few draws or chains, or a constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

__all__ = ["ess", "mcse", "nested_rhat", "rhat"]

_MANY_CHAINS = 128
_CHUNK_ELEMENTS = 2**20
_FIRST_LAGS = 25


def ess(draws: Tensor, method: str = "auto") -> Tensor:
    """The effective sample size of the mean.

    ``"chains"`` is chains · Var(draws) / Var(chain means). It assumes nothing about the
    autocorrelation, which persistent momentum makes oscillate, and its relative error is
    √(2 / chains). ``"autocorrelation"`` is Geyer's estimate on split chains, as in Stan.
    ``"auto"`` takes the first from 128 chains on. ``"bulk"`` and ``"tail"`` are not of the mean:
    they are those that Stan and ArviZ print (Vehtari et al. 2021).
    """
    methods = ("auto", "chains", "autocorrelation", "bulk", "tail")
    if method not in methods:
        raise ValueError(f"method must be one of {methods}, got {method!r}.")
    if method in ("bulk", "tail"):
        return _by_ranks(draws)[..., methods.index(method) - 3]
    if method == "chains" or (method == "auto" and len(draws) >= _MANY_CHAINS):
        return _by_column(_ess_from_chains, draws, least_chains=2, least_draws=1)
    return _by_column(_ess_from_autocorrelation, draws, least_chains=1, least_draws=8)


def mcse(draws: Tensor, method: str = "auto") -> Tensor:
    """The Monte Carlo standard error of the mean; ``method`` is as for ``ess``."""
    sd = _by_column(lambda x: x.std((1, 2)), draws, least_chains=1, least_draws=1)
    return sd / ess(draws, method).sqrt()


def rhat(draws: Tensor) -> Tensor:
    """Rank-normalized split R-hat (Vehtari et al. 2021), the larger of bulk and folded.

    It needs long chains: with n draws a chain and τ draws for each effective draw, healthy ones
    give √(1 + 2(τ - 1)/n).
    """
    return _by_column(lambda x: _ranked(x)[0], draws, least_chains=1, least_draws=4)


def _ranked(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """R-hat, the normal scores of the split chains, and each column's values in order."""
    halves = _split(x)
    scores, ordered = _scores_and_order(halves)
    size = ordered.shape[1]
    median = (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2
    folded = _normal_scores((halves - median[:, None, None]).abs())
    return torch.fmax(_plain_rhat(scores), _plain_rhat(folded)), scores, ordered


def _by_ranks(draws: Tensor) -> Tensor:
    """(*shape, 3): bulk ESS, tail ESS and R-hat, which share their sorting."""

    def statistics(x: Tensor) -> Tensor:
        count = x.shape[-1]
        if count < 4:
            rhat, (scores, ordered) = x.new_full((len(x),), math.nan), _scores_and_order(x)
        else:
            rhat, scores, ordered = _ranked(x)
        if count % 2 and count >= 4:
            ordered = _sorted(x.flatten(1))[0]  # The split leaves the middle draw out.
        places = [int(share * (ordered.shape[1] - 1)) for share in (0.05, 0.95)]
        tails = [(x <= ordered[:, place, None, None]).to(x.dtype) for place in places]
        if count >= 8:
            sizes = [_geyer(series) for series in (scores, *map(_split, tails))]
        else:
            # Too short for autocorrelations, so by the spread of the chains' means.
            sizes = [_ess_from_chains(series) for series in (_normal_scores(x), *tails)]
        return torch.stack([sizes[0], torch.fmin(*sizes[1:]), rhat], -1)

    draws = _as_tensor(draws)
    least_chains = 1 if draws.dim() < 2 or draws.shape[1] >= 8 else 2
    return _by_column(statistics, draws, least_chains, least_draws=1, results=(3,))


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
    statistic: Callable[[Tensor], Tensor],
    draws: Tensor,
    least_chains: int,
    least_draws: int,
    results: tuple[int, ...] = (),
) -> Tensor:
    """Apply ``statistic`` to (columns, chains, draws), a bounded number of columns at a time."""
    draws = _as_tensor(draws).detach()
    if draws.dim() < 2:
        raise ValueError(f"Expected draws of shape (chains, draws, ...), got {tuple(draws.shape)}.")
    chains, count, *shape = draws.shape
    shape += results
    try:
        device = draws.new_empty(1, dtype=torch.float64).device
    except (TypeError, RuntimeError):
        device = torch.device("cpu")
    if chains < least_chains or count < least_draws or chains * count < 2 or not draws.numel():
        return torch.full(shape, math.nan, dtype=torch.float64, device=device)
    columns = draws.reshape(chains, count, -1).permute(2, 0, 1)
    parts = columns.split(max(1, _CHUNK_ELEMENTS // (chains * count)))
    return torch.cat([statistic(part.to(device).contiguous().double()) for part in parts]).reshape(
        shape
    )


def _as_tensor(draws: Tensor) -> Tensor:
    """``torch.as_tensor`` alone would move a tensor to the default device."""
    return draws if isinstance(draws, Tensor) else torch.as_tensor(draws, device="cpu")


def _split(x: Tensor) -> Tensor:
    half = x.shape[-1] // 2
    return torch.cat([x[..., :half], x[..., -half:]], 1)


def _ess_from_chains(x: Tensor) -> Tensor:
    return x.shape[1] * x.var((1, 2)) / x.mean(-1).var(-1)


def _ess_from_autocorrelation(x: Tensor) -> Tensor:
    return _geyer(_split(x))


def _geyer(x: Tensor, lags: int = _FIRST_LAGS) -> Tensor:
    """Most sequences end within a few lags, which are cheaper one by one than all by an FFT."""
    _, chains, count = x.shape
    means = x.mean(-1, keepdim=True)
    centered, is_whole = x - means, count <= 4 * lags
    if is_whole:
        power = torch.view_as_real(torch.fft.rfft(centered, 2 * count)).square().sum(-1).mean(1)
        covariance = torch.fft.irfft(power, 2 * count)[:, :count] / count
    else:
        padded = torch.nn.functional.pad(centered, (0, lags)).flatten(1)
        products = [
            torch.stack([row[lag:] @ row[: len(row) - lag] for lag in range(lags)])
            for row in padded
        ]
        covariance = torch.stack(products) / (chains * count)
    within = covariance[:, :1] * count / (count - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(1))
    correlation[:, 0] = 1

    # Geyer's initial monotone sequence, on sums of adjacent lags.
    pairs = correlation[:, : 2 * ((covariance.shape[1] - 1) // 2)].unflatten(1, (-1, 2))
    sums = pairs.sum(-1)
    kept = (sums > 0).cummin(1).values
    unfinished = kept[:, -1].clone()
    kept[:, -1] = False
    following = pairs[..., 0].gather(1, kept.sum(1, keepdim=True))[:, 0].clamp(min=0)
    time = -1 + 2 * torch.where(kept, sums.cummin(1).values, 0.0).sum(1) + following
    size = chains * count
    constant = covariance[:, 0] + means.var(1)[:, 0] == 0
    found = torch.where(constant, math.nan, size / time.clamp(min=1 / math.log10(size)))
    if not is_whole and unfinished.any():
        found[unfinished] = _geyer(x[unfinished], count)
    return found


def _sorted(x: Tensor) -> tuple[Tensor, Tensor]:
    """NumPy's vectorized sort is several times as fast as torch's."""
    order = torch.from_numpy(x.numpy().argsort()) if x.is_cpu else x.argsort()
    return x.gather(1, order), order


def _normal_scores(x: Tensor) -> Tensor:
    return _scores_and_order(x)[0]


def _scores_and_order(x: Tensor) -> tuple[Tensor, Tensor]:
    """Blom's scores of the ranks in each column, where ties share their mean rank; and the
    columns in order."""
    values, order = _sorted(x.flatten(1))
    size = values.shape[1]
    index = torch.arange(size, device=x.device)
    changes = values.diff() != 0
    edge = changes.new_ones(len(values), 1)
    first = torch.where(torch.cat([edge, changes], 1), index, 0).cummax(1).values
    last = torch.where(torch.cat([changes, edge], 1), index, size).flip(1).cummin(1).values.flip(1)
    half_ranks = torch.arange(2 * size, dtype=x.dtype, device=x.device)
    scores = torch.special.ndtri((half_ranks / 2 + 5 / 8) / (size + 1 / 4))[first + last]
    return torch.empty_like(values).scatter_(1, order, scores).view(x.shape), values


def _plain_rhat(x: Tensor) -> Tensor:
    count = x.shape[-1]
    return ((count - 1) / count + x.mean(-1).var(-1) / x.var(-1).mean(-1)).sqrt()

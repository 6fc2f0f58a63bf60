"""Convergence diagnostics for many short chains.

Each function takes draws of shape (chains, draws, *shape) and returns a float64 tensor of shape
``shape``, on the host if their device has no float64.
NaN means that the diagnostic cannot be computed: too few draws or chains, or a constant.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from ._base import threads
from ._base.normal_scores import Ranking

__all__ = ["ess", "mcse", "nested_rhat", "rhat"]

_MANY_CHAINS = 128
_CHUNK_ELEMENTS, _CACHED_ELEMENTS = 2**20, 2**16
_FIRST_LAGS = 24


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
    return _by_ranks(draws, with_ess=False)[..., 0]


def _by_ranks(draws: Tensor, with_ess: bool = True) -> Tensor:
    """(*shape, 3): bulk ESS, tail ESS and R-hat, which share their sorting."""
    draws = _as_draws(draws)
    chains, count = draws.shape[:2]
    of_halves = Ranking(2 * chains * (count // 2))

    def statistics(x: Tensor) -> Tensor:
        rhat = x.new_full((len(x),), math.nan)
        if count >= 4:
            halves = _split(x)
            scores, ordered = of_halves(halves)
            size = ordered.shape[1]
            median = (ordered[:, (size - 1) // 2] + ordered[:, size // 2]) / 2
            folded = of_halves((halves - median[:, None, None]).abs_())[0]
            rhat = torch.fmax(_plain_rhat(scores), _plain_rhat(folded))
        if not with_ess:
            return rhat[:, None]
        if count < 8:
            scores, ordered = Ranking(chains * count)(x)
        elif count % 2:
            ordered = torch.from_numpy(np.sort(x.flatten(1).numpy()))  # with the middle draws
        places = [int(share * (ordered.shape[1] - 1)) for share in (0.05, 0.95)]
        tails = [(x <= ordered[:, place, None, None]).float() for place in places]
        if count >= 8:
            sizes = [_geyer(series) for series in (scores, *map(_split, tails))]
        else:
            # Too short for autocorrelations, so by the spread of the chains' means.
            sizes = [_ess_from_chains(series) for series in (scores, *tails)]
        return torch.stack([sizes[0], torch.fmin(*sizes[1:]), rhat], -1)

    least_chains = 2 if with_ess and count < 8 else 1
    results = (3 if with_ess else 1,)
    return _by_column(statistics, draws, least_chains, 1, results, on_host=True)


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
    on_host: bool = False,
) -> Tensor:
    """Apply ``statistic`` to (columns, chains, draws), a bounded number of columns at a time.

    They are float64 or, if ``on_host``, as they come, and then each thread takes its own.
    """
    draws = _as_draws(draws)
    chains, count, *shape = draws.shape
    shape += results
    try:
        device = draws.new_empty(1, dtype=torch.float64).device
    except (TypeError, RuntimeError):
        device = torch.device("cpu")
    if chains < least_chains or count < least_draws or chains * count < 2 or not draws.numel():
        return torch.full(shape, math.nan, dtype=torch.float64, device=device)
    columns = draws.reshape(chains, count, -1).permute(2, 0, 1)
    size = max(1, (_CACHED_ELEMENTS if on_host else _CHUNK_ELEMENTS) // (chains * count))
    if on_host:
        dtype = torch.float32 if draws.dtype == torch.float32 else torch.float64
        found = threads.mapped(
            lambda part: statistic(part.contiguous().cpu().to(dtype)), columns.split(size)
        )
    else:
        found = [statistic(part.to(device).contiguous().double()) for part in columns.split(size)]
    return torch.cat(found).double().to(device).reshape(shape)


def _as_draws(draws: Tensor) -> Tensor:
    # torch.as_tensor alone would move a tensor to the default device.
    draws = draws if isinstance(draws, Tensor) else torch.as_tensor(draws, device="cpu")
    if draws.dim() < 2:
        raise ValueError(f"Expected draws of shape (chains, draws, ...), got {tuple(draws.shape)}.")
    return draws.detach()


def _split(x: Tensor) -> Tensor:
    half = x.shape[-1] // 2
    return torch.cat([x[..., :half], x[..., -half:]], 1)


def _ess_from_chains(x: Tensor) -> Tensor:
    return x.shape[1] * x.var((1, 2)) / x.mean(-1).var(-1)


def _ess_from_autocorrelation(x: Tensor) -> Tensor:
    return _geyer(_split(x))


def _first_products(x: Tensor) -> Tensor:
    """Sums of products at the first lags, as matrix products of blocks of that many draws."""
    lags = _FIRST_LAGS
    blocks = torch.nn.functional.pad(x, (0, lags + -x.shape[-1] % lags)).view(len(x), -1, lags)
    pairs = torch.cat([blocks.mT @ blocks, blocks[:, :-1].mT @ blocks[:, 1:]], -1)
    return pairs.as_strided((len(x), lags, lags), (2 * lags * lags, 2 * lags + 1, 1)).sum(1)


def _geyer(x: Tensor, is_whole: bool = False) -> Tensor:
    """Most sequences end within a few lags, which are cheaper than all of them by an FFT."""
    _, chains, count = x.shape
    means = x.mean(-1, keepdim=True)
    centered, is_whole = x - means, is_whole or count <= _FIRST_LAGS
    if is_whole:
        spectrum = torch.fft.rfft(centered, 2 * count)
        power = (spectrum.real.square() + spectrum.imag.square()).mean(1)
        covariance = torch.fft.irfft(power, 2 * count)[:, :count] / count
    else:
        covariance = _first_products(centered) / (chains * count)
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
        found[unfinished] = _geyer(x[unfinished], is_whole=True)
    return found


def _plain_rhat(x: Tensor) -> Tensor:
    count, means = x.shape[-1], x.mean(-1, keepdim=True)
    within = (x - means).square_().mean((1, 2)) * count / (count - 1)
    return ((count - 1) / count + means.var((1, 2)) / within).sqrt()

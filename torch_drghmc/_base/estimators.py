"""Effective sample sizes and R-hats, for the public diagnostics and for a run's own use."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from . import threads
from .capabilities import has_float64
from .normal_scores import Ranking
from .ranks import Ranks
from .statistics import chance_variance

_CHUNK_ELEMENTS, _CACHED_ELEMENTS = 2**20, 2**16
_FIRST_LAGS = 24


def by_ranks(draws: Tensor, with_ess: bool = True) -> Tensor:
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
            sizes = list(_geyer(torch.cat([scores, *map(_split, tails)])).view(3, -1))
        else:
            # Too short for autocorrelations, so by the spread of the chains' means.
            sizes = [ess_from_chains(series) for series in (scores, *tails)]
        return torch.stack([sizes[0], torch.fmin(*sizes[1:]), rhat], -1)

    least_chains = 2 if with_ess and count < 8 else 1
    results = (3 if with_ess else 1,)
    return by_column(statistics, draws, least_chains, 1, results, on_host=True)


def nested_rhat_of_moments(
    means: Tensor, variances: Tensor, groups: Tensor, ranks: Ranks, error_rate: float | None = None
) -> Tensor:
    """From each chain's mean, variance and superchain, all (chains, values).

    A superchain of M chains has a mean that varies by chance, which adds about 1/M to R-hat². With
    an ``error_rate``, as much is left out as chance could add to any of the values.
    """
    count = max(ranks.each(int(groups.max()))) + 1

    def by_group(values: Tensor) -> Tensor:
        totals = values.new_zeros(count, values.shape[1]).scatter_add_(0, groups.long(), values)
        return ranks.sum(totals).to(values.device)

    sizes = by_group(torch.ones_like(means))
    filled, sizes = sizes > 0, sizes.clamp(min=1)

    def average(values: Tensor) -> Tensor:
        return (values * filled).sum(0) / filled.sum(0)

    centres = by_group(means) / sizes
    of_means = by_group((means - centres.gather(0, groups.long())).square()) / (sizes - 1).clamp(
        min=1
    )
    within = average(of_means + by_group(variances) / sizes)
    between = ((centres - average(centres)).square() * filled).sum(0) / (filled.sum(0) - 1)
    if error_rate is not None:
        chance = chance_variance(max(count - 1, 1), means.shape[1], error_rate)
        between = (between - chance * average(of_means) * average(1 / sizes)).clamp(min=0)
    return (1 + between / torch.where(within > 0, within, math.nan)).sqrt()


def by_column(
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
    device = draws.device if has_float64(draws.device) else torch.device("cpu")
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
    values = torch.cat(found).double().to(device).view(len(columns), -1)
    # Ranks would hide a NaN.
    values[draws.amax((0, 1)).isnan().reshape(-1).to(device)] = math.nan
    return values.reshape(shape)


def _as_draws(draws: Tensor) -> Tensor:
    # torch.as_tensor alone would move a tensor to the default device.
    draws = draws if isinstance(draws, Tensor) else torch.as_tensor(draws, device="cpu")
    if draws.dim() < 2:
        raise ValueError(f"Expected draws of shape (chains, draws, ...), got {tuple(draws.shape)}.")
    return draws.detach()


def _split(x: Tensor) -> Tensor:
    half = x.shape[-1] // 2
    return torch.cat([x[..., :half], x[..., -half:]], 1)


def ess_from_chains(x: Tensor) -> Tensor:
    return x.shape[1] * x.var((1, 2)) / x.mean(-1).var(-1)


def ess_from_autocorrelation(x: Tensor) -> Tensor:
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

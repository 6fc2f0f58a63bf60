"""Reasons not to trust a run. Thresholds allow for the number of coordinates that are tested."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .._base.alerts import separate_modes
from .._base.ranks import Ranks
from .._base.statistics import critical_z, separated, significant_means
from .._kernel.state import Counts
from .monitor import Moments, Monitor

_FALSE_ALARMS = 1e-4  # for each kind of test, over all coordinates
_DIVERGENT_SHARE = 2e-4
_SLOWEST_HEALTHY = 10  # draws for each effective draw; tuning aims at about 2.5
_LEAST_ESS = 50
_STUCK_ITERATIONS = 100
_STIRRING = 0.5  # squared steps over the variance, which is 2 for independent draws
_SHORTEST_STAY = 10  # draws
_SPOILING_SHARE = 0.1  # of a variance, from one chain

_LONGER = "Raise warmup_steps and steps_per_sample, or leave both unset"


def find_problems(
    monitor: Monitor, counts: Counts, ranks: Ranks, name: Callable[[int], str]
) -> list[str]:
    """Over the chains of all ranks."""
    sums = ranks.rows(monitor.sums.transpose(0, 1)).transpose(0, 1)
    low, high = (ranks.rows(part[: -(-8192 // ranks.size)]) for part in (monitor.low, monitor.high))
    stuck = (counts.accepted.sum(-1) == 0) & (counts.iterations >= _STUCK_ITERATIONS)
    tallies = [torch.ones_like(stuck), stuck, counts.iterations, counts.divergences]
    chains, stuck_chains, iterations, divergences = ranks.sum(
        torch.stack([tally.sum() for tally in tallies])
    ).tolist()

    problems = []
    if divergences > max(2, _DIVERGENT_SHARE * iterations):
        problems.append(
            f"{divergences} of {iterations} iterations diverged: even the smallest step failed, so "
            "a region of high curvature may be missing. Raise max_proposals or leave it and "
            "step_size unset, reparameterize, or use float64."
        )
    if stuck_chains:
        problems.append(
            f"{stuck_chains} of {chains} chains are stuck: they accepted no proposal. Lower "
            "step_size, raise max_proposals, or start them elsewhere."
        )
    # A chain or two may just be far out in a tail, so they must be clear of the rest by more.
    split = separated(low, high, 3) or separated(2 * low - high, 2 * high - low)
    if (
        split
        and not stuck_chains
        and monitor.length >= 20
        and monitor.length * (len(low) - 1) >= 200
        and _stir(sums[..., split[0]], monitor.length)
    ):
        problems.append(separate_modes(name(split[0])))
    if monitor.length >= 4:
        problems += _mixing_problems(sums, monitor.length, chains, name)
    return problems


def _stir(sums: Tensor, count: int) -> bool:
    """Whether chains go to and fro in their ranges. Those that crawl leave gaps in one mode too."""
    return bool(sums[3].sum() > _STIRRING * (sums[1] - sums[0] ** 2 / count).sum())


def lone_chain(moments: Moments, ranks: Ranks, name: Callable[[int], str]) -> list[str]:
    """One chain that stays far out in a tail. A brief visit, however far, is only a heavy tail."""
    count, (mean, deviation) = moments.length, moments[1:]
    chains = int(ranks.sum(torch.tensor(len(mean), device="cpu")))
    if count < 10 or chains < 8 or not mean.numel():
        return []
    offset = (mean - ranks.sum(mean.sum(0)) / chains).square()
    squares = offset + deviation / count
    total = ranks.sum(squares.sum(0))
    # Healthy chains are within a fraction of an sd of the mean, and this one is beyond three.
    is_far = offset * chains > 9 * (total - squares)
    stays = offset / squares > min(0.5, _SHORTEST_STAY / count)  # the share of its draws out there
    own = torch.where(is_far & stays, squares / total, 0.0).amax(0).max(0)
    share, index = max(ranks.each((float(own.values), int(own.indices))))
    if share < _SPOILING_SHARE:
        return []
    return [
        f"One chain stayed far out in a tail of {name(index)}, and makes up {share:.0%} of its "
        "variance. Its mean and sd are not to be trusted, though its quantiles are. Take more "
        "draws from each chain."
    ]


def _mixing_problems(
    sums: Tensor, count: int, chains: int, name: Callable[[int], str]
) -> list[str]:
    watched, width = sums.shape[1:]
    mean = sums[0] / count
    within = ((sums[1] - count * mean**2) / (count - 1)).mean(0).clamp(min=0)
    between = mean.var(0) if watched > 1 else torch.zeros_like(within)
    total = within + between
    varies = total > 1e-10

    def worst(scores: Tensor) -> tuple[float, str]:
        score, index = torch.where(varies, scores, 0.0).max(0)
        return float(score), name(int(index) % (width // 2))

    problems = []
    if watched >= 8:
        time_variance = (count**2 - 1) / 12
        slope = (sums[2] / count - mean * (count - 1) / 2) / time_variance
        drift, where = worst(significant_means(slope * count, _FALSE_ALARMS).abs() / total.sqrt())
        if drift > 0.15:
            problems.append(
                f"The chains were still drifting while draws were kept: {where} moved by "
                f"{drift:.2g} sd. {_LONGER}, and check that the posterior is proper."
            )
    if watched > 1:
        # How far chance can inflate a variance of chain means (Wilson and Hilferty).
        spread = 2 / (9 * (watched - 1))
        chance = (1 - spread + critical_z(width, _FALSE_ALARMS) * math.sqrt(spread)) ** 3
        ratio, where = worst(between / within.clamp(min=1e-12))
        if ratio > max(0.1, chance * _SLOWEST_HEALTHY / count):
            problems.append(
                f"The chains disagree about {where} (R-hat {math.sqrt(1 + ratio):.3g}): they mix "
                f"too slowly, or sit in different modes. {_LONGER}, or reparameterize."
            )
    # Draws for each effective draw, were each series autoregressive.
    decay = (sums[3].mean(0) / (2 * (count - 1) * total)).clamp(1e-9, 1)
    slowness, where = worst((2 - decay) / decay)
    if not problems and chains * count < _LEAST_ESS * slowness:
        problems.append(
            f"There are only about {chains * count / slowness:.0f} effective draws of {where}. "
            "Raise num_samples or the number of chains."
        )
    return problems

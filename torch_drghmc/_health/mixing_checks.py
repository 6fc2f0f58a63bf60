"""Checks of the counts and the draws. Thresholds allow for the number of coordinates."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.statistics import chance_variance, separated, significant_means
from .endings import jumps_message, separate_groups_message
from .evidence import Evidence, final_check
from .problems import SYMPTOMS, Finding

_FALSE_ALARMS = 1e-4  # for each kind of test, over all coordinates
_STUCK_ITERATIONS = 100
_LONGER = {"warmup_steps": "raise", "steps_per_sample": "raise"}
_FINER = {"step_size": "lower", "max_proposals": "raise"}
# A right run fails these now and then, and more draws then clear it.
BY_CHANCE = ("drifting", "disagree", "few draws", "lone chain")


@final_check("diverged")
def diverged(run: Evidence) -> Finding | None:
    divergences, iterations = int(run.totals.divergences), int(run.totals.iterations)
    if divergences <= max(2, 2e-4 * iterations):
        return None
    return None, (
        f"{divergences} of {iterations} iterations diverged: even the smallest step failed, so a "
        "region of high curvature may be missing. " + run.advice("reparameterize", **_FINER)
    )


def _num_stuck(run: Evidence) -> int:
    counts = run.counts
    is_stuck = (counts.accepted.sum(-1) == 0) & (counts.iterations >= _STUCK_ITERATIONS)
    return int(run.ranks.sum(is_stuck.sum()))


@final_check("stuck")
def stuck(run: Evidence) -> Finding | None:
    if not (count := _num_stuck(run)):
        return None
    return None, (
        f"{count} of {run.num_chains} chains are stuck: they accepted no proposal. "
        + run.advice("start them elsewhere", **_FINER)
    )


@final_check("never moved")
def never_moved(run: Evidence) -> Finding | None:
    """Such a coordinate has no variance, so every other check would pass it."""
    low, high = run.ranges
    still = ~(low < high).any(0) if run.monitor.length >= 4 else ~(low.amin(0) < high.amax(0))
    if len(low) * run.monitor.length < 20 or not still.any():
        return None
    name = run.name(int(still.nonzero()[0]))
    return name, (
        f"{name} never moved, so nothing is known of its posterior. "
        + run.advice("rescale it", step_size="change", metric="change", warmup_steps="raise")
    )


@final_check("separate groups", SYMPTOMS)
def separate_groups(run: Evidence) -> Finding | None:
    (low, high), count, sums = run.ranges, run.monitor.length, run.sums
    # A chain or two may just be far out in a tail, so they must be clear of the rest by more.
    split = separated(low, high, 3) or separated(2 * low - high, 2 * high - low)
    if _num_stuck(run) or not split or count < 20 or count * (len(low) - 1) < 200:
        return None
    # Chains that crawl leave gaps in one mode too. These must go to and fro in their ranges.
    total, squares, _, steps = sums[..., split[0]]
    if run.mode_weights or steps.sum() <= (squares - total**2 / count).sum() / 2:
        return None
    return separate_groups_message(run.name(split[0]))


@final_check("few jumps", SYMPTOMS)
def few_jumps(run: Evidence) -> Finding | None:
    """Beside the changes of mode that independent draws would make."""
    weights, draws = run.mode_weights, run.num_chains * run.monitor.length
    ideal = draws * (1 - sum(weight**2 for weight in weights)) if weights else 0
    return jumps_message(weights) if ideal > 20 and run.mode_changes < ideal / 20 else None


class _Spread(NamedTuple):
    """Of each feature of the monitor."""

    means: Tensor  # (watched, features)
    within: Tensor
    between: Tensor

    @classmethod
    def of(cls, run: Evidence) -> _Spread:
        sums, count = run.sums, run.monitor.length
        means = sums[0] / count
        within = ((sums[1] - count * means**2) / max(count - 1, 1)).mean(0).clamp(min=0)
        return cls(means, within, means.var(0) if len(means) > 1 else torch.zeros_like(within))

    @property
    def total(self) -> Tensor:
        return self.within + self.between

    def worst(self, run: Evidence, scores: Tensor) -> tuple[float, str]:
        """A constant feature, as the log density of a uniform is, has no say. NaN is the worst."""
        score, index = torch.where(self.total <= 1e-10, 0.0, scores.nan_to_num(math.inf)).max(0)
        return float(score), run.name(int(index) % (len(scores) // 2))


@final_check("drifting", ("few draws", "thin neck", "lone chain"))
def drifting(run: Evidence) -> Finding | None:
    spread, count = _Spread.of(run), run.monitor.length
    if count < 4 or len(spread.means) < 8:
        return None
    slope = (run.sums[2] / count - spread.means * (count - 1) / 2) / ((count**2 - 1) / 12)
    change = significant_means(slope * count, _FALSE_ALARMS).abs() / spread.total.sqrt()
    drift, name = spread.worst(run, change)
    if drift <= 0.15:
        return None
    return name, (
        f"The chains were still drifting while draws were kept: {name} moved by {drift:.2g} sd. "
        + run.advice("take more draws, and check that the posterior is proper", **_LONGER)
    )


@final_check("disagree", ("few draws", "thin neck", "lone chain"))
def disagree(run: Evidence) -> Finding | None:
    """Chain means vary as if ten draws were worth less than one. Tuning aims at about 2.5."""
    spread, count = _Spread.of(run), run.monitor.length
    watched, features = spread.means.shape
    if count < 4 or watched < 2:
        return None
    ratio, name = spread.worst(run, spread.between / spread.within.clamp(min=1e-12))
    if ratio <= max(0.1, chance_variance(watched - 1, features, _FALSE_ALARMS) * 10 / count):
        return None
    return name, (
        f"The chains disagree about {name} (R-hat {math.sqrt(1 + ratio):.3g}): they mix too "
        "slowly, or sit in different modes. " + run.advice("reparameterize", **_LONGER)
    )


@final_check("few draws")
def few_draws(run: Evidence) -> Finding | None:
    spread, count, chains = _Spread.of(run), run.monitor.length, run.num_chains
    if count < 4:
        return None
    # Draws for each effective draw, were each series autoregressive.
    decay = (run.sums[3].mean(0) / (2 * (count - 1) * spread.total)).clamp(1e-9, 1)
    slowness, name = spread.worst(run, (2 - decay) / decay)
    if chains * count >= 50 * slowness:
        return None
    return name, (
        f"There are only about {chains * count / slowness:.0f} effective draws of {name}. Raise "
        "num_samples or the number of chains."
    )


@final_check("lone chain", ())
def lone_chain(run: Evidence) -> Finding | None:
    """One chain that stays far out in a tail. A brief visit, however far, is only a heavy tail."""
    chains, ranks = run.num_chains, run.ranks
    if run.moments is None or run.moments.length < 10 or chains < 8 or not run.moments.mean.numel():
        return None
    count, mean, deviation = run.moments
    offset = (mean - ranks.sum(mean.sum(0)) / chains).square()
    squares = offset + deviation / count
    total = ranks.sum(squares.sum(0))
    # Healthy chains are within a fraction of an sd of the mean, and this one is beyond three.
    is_far = offset * chains > 9 * (total - squares)
    stays = offset / squares > min(0.5, 10 / count)  # for ten draws, or half of them
    own = torch.where(is_far & stays, squares / total, 0.0).amax(0).max(0)
    share, index = max(ranks.each((float(own.values), int(own.indices))))
    if share < 0.1:
        return None
    name = run.target.outputs.label(index)
    return name, (
        f"One chain stayed far out in a tail of {name}, and makes up {share:.0%} of its variance. "
        "Its mean and sd are not to be trusted, though its quantiles are. Take more draws from "
        "each chain."
    )

"""The verdict on a window of warm-up, from a panel of chains: new tuning, and whether to stop."""

from __future__ import annotations

import math
from collections.abc import Callable
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine.chains import Tuning
from .._engine.engine import SLICE_STAGES
from .._kernel.metric import Metric
from .._settings import Settings
from .._statistics import separated
from .metric import Sample, choose_metric, widest_scale
from .mixing import Mixing, measure_mixing

TARGET_ACCEPTANCE = 0.82
_LEAST_DAMPING = 0.02
_VAST = 1e10
_COSTLY_STAGES = 5  # the most where an iteration's cost can grow exponentially with K


class Panel(NamedTuple):
    """Snapshots of a few hundred chains through a window, on the host."""

    position: Tensor  # (chains, time, dim)
    force: Tensor  # (chains, time, dim)
    log_prob: Tensor  # (chains, time)


class Review(NamedTuple):
    tuning: Tuning  # for the next window
    gain: float  # expected of its metric
    mixing: Mixing | None
    split: int | None  # a coordinate in which the chains form two groups
    runaway: int | None  # a coordinate that is heading for infinity


def next_step_size(step_size: float, acceptance: float) -> float:
    """Leapfrog accepts 2Φ(-c ε²) of the time; the cube root allows for its stability limit."""

    def error(rate: float) -> float:
        return -NormalDist().inv_cdf(min(max(rate, 1e-3), 0.995) / 2)

    factor = (error(TARGET_ACCEPTANCE) / error(acceptance)) ** (1 / 3)
    return min(max(step_size * (0.25 if acceptance < 0.02 else factor), 1e-20), 1e20)


def next_max_proposals(settings: Settings, current: int, accepted: Tensor, failed: bool) -> int:
    """``failed`` says that a proposal diverged or was not finite."""
    if settings.max_proposals is not None:
        return settings.max_proposals
    if settings.acceptance == "paper" or settings.num_steps > 1:
        return min(current + failed, _COSTLY_STAGES)
    # Under the slice rule a stage costs nothing until it is needed, so there are some to spare.
    deepest = int(accepted.nonzero().max()) + 1 if accepted.any() else 0
    return SLICE_STAGES if failed else min(max(deepest + 3, current), SLICE_STAGES)


def review(
    panel: Panel, tuning: Tuning, settings: Settings, cost: Callable[[Metric], float], judge: bool
) -> Review:
    """``tuning`` has its metric on the host in float64, and so has the result."""
    chains, length, dim = panel.position.shape
    extent = panel.position.abs().amax((0, 1)).nan_to_num(math.inf)
    if extent.max() > 1e17:
        return Review(tuning, 1.0, None, None, int(extent.argmax()))

    # The later snapshots are nearer equilibrium. About 2,000 rows estimate any metric here.
    first = length // 3 if judge else length // 2
    times = torch.arange(length - 1, first - 1, -max(1, (length - first) * chains // 2048))
    position, force = (part[:, times].flatten(0, 1).double() for part in panel[:2])
    metric, gain = tuning.metric, 1.0
    if isinstance(settings.metric, str) and settings.metric != "identity":
        sample = Sample(position, metric.gradient(force))
        metric, gain = choose_metric(sample, metric, settings.metric, cost)
    # A flat direction widens in every window, without end.
    widening = (metric.scale > _VAST) & (metric.scale > 5 * tuning.metric.scale)
    if judge and widening.any():
        return Review(tuning, 1.0, None, None, int(widening.nonzero()[0]))
    tuning = tuning._replace(metric=metric)
    if settings.damping is None:
        # Friction matched to the widest direction (Hoffman and Sountsov 2022).
        travel = tuning.step_size * settings.num_steps / max(widest_scale(position, metric), 1e-30)
        damping = max(-math.expm1(-1.5 * travel), _LEAST_DAMPING)
        tuning = tuning._replace(damping=damping)
    if not judge:
        return Review(tuning, gain, None, None, None)

    mixing = measure_mixing(torch.cat([panel.position, panel.log_prob[..., None]], -1))
    split = separated(panel.position.amin(1), panel.position.amax(1), max(2, chains // 20))
    return Review(tuning, gain, mixing, split[0] if split else None, None)

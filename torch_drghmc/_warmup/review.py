"""The verdict on a window of warm-up, from a panel of chains: new tuning, and whether to stop."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._base.statistics import separated
from .._engine import cost
from .._engine.chains import Tuning
from .._engine.engine import SLICE_STAGES, Engine
from .._fitting.hierarchy import WORTH_RECENTRING, Hierarchy, learn
from .._fitting.inverse_mass import Sample, choose_metric, widest_scale
from .._health.mixing import Mixing, measure_mixing
from .._kernel.centring import Centring, Located
from .._settings import Settings
from .windows import Window

TARGET_ACCEPTANCE = 0.82
_LEAST_DAMPING = 0.02
_VAST, _ENDLESS = 1e10, 1e17  # a scale, and a position
_METRIC_ROWS = 2048
_CENTRING_ROWS, _CENTRING_ELEMENTS = (256, 1024), 2**16
_COSTLY_STAGES = 5  # the most where an iteration's cost can grow exponentially with K


class Review(NamedTuple):
    tuning: Tuning  # for the next window
    gain: float  # expected of its metric or its centring
    mixing: Mixing | None
    split: int | None  # a coordinate in which the chains form two groups
    runaway: int | None  # a coordinate that is heading for infinity
    gradients: int = 0  # that the review took, for each chain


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


class Reviewer:
    def __init__(self, engine: Engine, hierarchy: Hierarchy | None, ranks: Ranks) -> None:
        self._engine, self._hierarchy, self._ranks = engine, hierarchy, ranks

    def review(self, tuning: Tuning, window: Window, learning: bool) -> Review:
        ranks, like = self._ranks, tuning.metric.scale
        # (chains, time, ...)
        position, force, log_prob = (torch.stack(p, 1) for p in zip(*window.snapshots, strict=True))
        panel = ranks.rows(torch.cat([position, log_prob[..., None]], -1))
        extent = panel[..., :-1].abs().amax((0, 1)).nan_to_num(math.inf)
        if extent.max() > _ENDLESS:
            return Review(tuning, 1.0, None, None, int(extent.argmax()))

        # The later snapshots are nearer equilibrium.
        chains, length = panel.shape[:2]
        first = length // 3 if window.judged else length // 2
        times = list(
            range(length - 1, first - 1, -max(1, (length - first) * chains // _METRIC_ROWS))
        )
        rows = position[:, times].flatten(0, 1)
        on_host = tuning.metric.to(torch.empty(0, dtype=torch.float64, device="cpu"))
        gradient = on_host.gradient(force[:, times].flatten(0, 1).cpu().double())
        centring, gain = tuning.centring, 1.0
        if learning and self._hierarchy:
            centring, gain = self._centring(self._hierarchy, rows, gradient, tuning.centring)
            if centring is not tuning.centring:
                rows = self._hierarchy.moved(rows, tuning.centring, centring)
                gradient = self._engine.density_under(tuning._replace(centring=centring))(rows)[1]
        sample = Sample(*(ranks.rows(part).double() for part in (rows, gradient)))
        plain = tuning._replace(metric=on_host, centring=None)
        found = ranks.first(lambda: self._on_the_host(panel, sample, plain, window.judged))
        return found._replace(
            tuning=found.tuning._replace(metric=found.tuning.metric.to(like), centring=centring),
            gain=found.gain if centring is tuning.centring else gain,
            gradients=len(times) * (centring is not tuning.centring),
        )

    def _centring(
        self, hierarchy: Hierarchy, rows: Tensor, gradient: Tensor, current: Centring | None
    ) -> tuple[Centring | None, float]:
        fewest, most = _CENTRING_ROWS
        wanted = min(max(_CENTRING_ELEMENTS // rows.shape[1], fewest), most)
        ranks, every = self._ranks, max(1, len(rows) * self._ranks.size // wanted)
        points = Located(*map(ranks.rows, hierarchy.locate(rows[::every], current)))
        gradient = ranks.rows(gradient[::every]).to(points.value)
        old = (current or Centring.as_written(rows[0])).to(gradient)
        learned = ranks.first(lambda: learn(points, gradient, old, hierarchy.movable))
        if learned.gain < WORTH_RECENTRING:
            return current, 1.0
        return learned.centring.to(rows), learned.gain

    def _on_the_host(self, panel: Tensor, sample: Sample, tuning: Tuning, judge: bool) -> Review:
        settings, density = self._engine.settings, self._engine.density
        usable = sample.gradient.isfinite().all(-1)
        sample = (
            sample if usable.all() or not usable.any() else Sample(*(p[usable] for p in sample))
        )
        metric, gain = tuning.metric, 1.0
        if isinstance(settings.metric, str) and settings.metric != "identity":
            metric, gain = choose_metric(
                sample, metric, settings.metric, lambda m: cost.chain_seconds(density, m)
            )
        # A flat direction widens in every window, without end.
        widening = (metric.scale > _VAST) & (metric.scale > 5 * tuning.metric.scale)
        if judge and widening.any():
            return Review(tuning, 1.0, None, None, int(widening.nonzero()[0]))
        tuning = tuning._replace(metric=metric)
        if settings.damping is None:
            # Friction matched to the widest direction (Hoffman and Sountsov 2022).
            widest = max(widest_scale(sample.position, metric), 1e-30)
            travel = tuning.step_size * settings.num_steps / widest
            tuning = tuning._replace(damping=max(-math.expm1(-1.5 * travel), _LEAST_DAMPING))
        if not judge:
            return Review(tuning, gain, None, None, None)

        position = panel[..., :-1]
        split = separated(position.amin(1), position.amax(1), max(2, len(panel) // 20))
        return Review(tuning, gain, measure_mixing(panel), split[0] if split else None, None)

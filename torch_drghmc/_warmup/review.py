"""From a window's panel, the tuning for the next window."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .._engine import cost
from .._engine.chains import Tuning
from .._engine.engine import SLICE_STAGES, Engine
from .._fitting.hierarchy import WORTH_RECENTRING, Hierarchy, learn
from .._fitting.inverse_mass import (
    Sample,
    choose_metric,
    widest_scale,
    with_jumps_smoothed,
    with_short_steps,
    within_peaks,
)
from .._fitting.panel import Panel
from .._kernel.centring import Centring, Located
from .._kernel.metric import HOST, moved_to
from .._modes.jumps import mode_of
from .._settings import Settings
from .windows import WarmupState, Window

TARGET_ACCEPTANCE = 0.82
_FRICTION, _LEAST_DAMPING = 1.5, 0.02  # the first for each width travelled
_CENTRING_ROWS, _CENTRING_ELEMENTS = (96, 512), 2**15
_COSTLY_STAGES = 5  # the most where an iteration's cost can grow exponentially with K
_SPARE_STAGES = 3


class Review(NamedTuple):
    tuning: Tuning  # on the host; without a centring if the present one stays
    gain: float  # expected of its metric or its centring
    gradients: int  # that the review took


def next_step_size(step_size: float, acceptance: float) -> float:
    """Leapfrog accepts 2Φ(-c ε²) of the time; the cube root allows for its stability limit."""

    def error(rate: float) -> float:
        return -NormalDist().inv_cdf(min(max(rate, 1e-3), 0.995) / 2)

    factor = (error(TARGET_ACCEPTANCE) / error(acceptance)) ** (1 / 3)
    return min(max(step_size * (0.25 if acceptance < 0.02 else factor), 1e-20), 1e20)


def next_max_proposals(settings: Settings, state: WarmupState, window: Window) -> int:
    assert window.totals is not None
    current, accepted = state.tuning.max_proposals, window.totals[2:]
    failed = state.hops or (window.judged and bool(window.totals[1] > 0))
    if settings.max_proposals is not None:
        return settings.max_proposals
    if settings.acceptance == "paper" or settings.num_steps > 1:
        return min(current + failed, _COSTLY_STAGES)
    # Under the slice rule a stage costs nothing until it is needed, so there are some to spare.
    deepest = int(accepted.nonzero().max()) + 1 if accepted.any() else 0
    return SLICE_STAGES if failed else min(max(deepest + _SPARE_STAGES, current), SLICE_STAGES)


def review(engine: Engine, hierarchy: Hierarchy | None, state: WarmupState, panel: Panel) -> Review:
    settings, tuning, like = engine.settings, state.tuning, state.chains.position
    sample, centring, gain = panel.late_rows()[0], None, 1.0
    if state.learning and hierarchy:
        centring, gain = _better_centring(hierarchy, sample, tuning.centring, like)
    if hierarchy and centring:
        rows = hierarchy.moved(moved_to(sample.position, like), tuning.centring, centring.to(like))
        gradient = engine.density_under(tuning._replace(centring=centring.to(like)))(rows)[1]
        sample = Sample(moved_to(rows, HOST), moved_to(gradient, HOST))
    sample = sample._replace(position=panel.within_basins(sample.position))
    usable = sample.position.isfinite().all(-1)
    sample = sample if usable.all() or not usable.any() else Sample(*(p[usable] for p in sample))
    if state.redraws:
        sample = _within_peaks(sample, state)
    elif state.modes:  # The heaviest sets the metric, and retries serve those that are narrower.
        heaviest = state.modes[0].to(HOST)
        rows = heaviest.draws(max(len(usable), 2 * len(heaviest.center) + 8))
        force = -heaviest.metric.whiten(rows - heaviest.center)
        sample = Sample(rows, heaviest.metric.gradient(force))
    if state.discontinuous:
        sample = with_jumps_smoothed(sample)

    metric, damping = panel.metric, tuning.damping
    if isinstance(settings.metric, str) and settings.metric != "identity":
        metric, of_metric = choose_metric(
            sample, metric, settings.metric, lambda m: cost.chain_seconds(engine.density, m)
        )
        gain = gain if centring else of_metric
    if settings.damping is None:
        # Friction matched to the widest direction (Hoffman and Sountsov 2022).
        widest = max(widest_scale(sample, metric), 1e-30)
        travel = tuning.step_size * settings.num_steps / widest
        damping = max(-math.expm1(-_FRICTION * travel), _LEAST_DAMPING)
    retuned = tuning._replace(metric=metric, damping=damping, centring=centring)
    return Review(retuned, gain, len(usable) * (centring is not None))


def _within_peaks(sample: Sample, state: WarmupState) -> Sample:
    if state.modes:
        modes = [mode.to(HOST) for mode in state.modes]
        centres = torch.stack([mode.center for mode in modes])[mode_of(modes, sample.position)]
        sample = sample._replace(position=sample.position - centres)
    redrawn = sorted({index for redraw in state.redraws for index in redraw.coordinates})
    whole = sorted({index for r in state.redraws if r.is_whole for index in r.coordinates})
    sample = within_peaks(sample, redrawn)
    return with_short_steps(sample, whole) if whole else sample


def _better_centring(
    hierarchy: Hierarchy, sample: Sample, current: Centring | None, like: Tensor
) -> tuple[Centring | None, float]:
    """None if the current one is good enough."""
    fewest, most = _CENTRING_ROWS
    rows, dim = sample.position.shape
    every = max(1, rows // min(max(_CENTRING_ELEMENTS // dim, fewest), most))
    located = hierarchy.locate(moved_to(sample.position[::every], like), current)
    points = Located(*(part.cpu() for part in located))
    gradient = sample.gradient[::every].to(points.value)
    old = (current or Centring.as_written(like[0])).to(gradient)
    learned = learn(points, gradient, old, hierarchy.movable)
    return (None, 1.0) if learned.gain < WORTH_RECENTRING else learned

"""From the panel of a window that has ended, the centring, metric and damping for the next."""

from __future__ import annotations

import functools

import torch
from torch import Tensor

from .._engine import cost
from .._fitting.adjustments import with_discontinuities_smoothed, with_short_steps, within_peaks
from .._fitting.hierarchy import WORTH_RECENTRING, Hierarchy, learn
from .._fitting.inverse_mass import Sample, choose_metric, widest_scale
from .._kernel.centring import Centring, Located
from .._kernel.metric import HOST, moved_to
from .._modes.jumps import mode_of
from .adaptation import next_damping
from .checkup import Checkup, Review
from .windows import WarmupState

_CENTRING_ROWS, _CENTRING_ELEMENTS = (96, 512), 2**15


def review(checkup: Checkup) -> Review:
    fit, settings = checkup.fit, checkup.fit.settings
    sample, (tuning, gain) = _with_centring(checkup)
    if fit.tunes_metric:
        seconds = functools.partial(cost.chain_seconds, fit.engine.density)
        metric, of_metric = choose_metric(sample, tuning.metric, str(settings.metric), seconds)
        tuning, gain = tuning._replace(metric=metric), gain if tuning.centring else of_metric
    length = tuning.step_size * settings.num_steps
    damping = settings.damping or next_damping(
        tuning.integrator, length, widest_scale(sample, tuning.metric)
    )
    return Review(tuning._replace(damping=damping), gain)


def _with_centring(checkup: Checkup) -> tuple[Sample, Review]:
    """The sample is in the coordinates of the centring that is proposed."""
    fit, state, panel = checkup[:3]
    tuning, like, hierarchy = state.tuning, state.chains.position, fit.target.hierarchy
    sample, centring, gain = panel.late_rows()[0], None, 1.0
    if state.learning and hierarchy:
        centring, gain = _better_centring(hierarchy, sample, tuning.centring, like)
    if hierarchy and centring:
        rows = hierarchy.moved(moved_to(sample.position, like), tuning.centring, centring.to(like))
        gradient = fit.engine.density_under(tuning._replace(centring=centring.to(like)))(rows)[1]
        sample = Sample(moved_to(rows, HOST), moved_to(gradient, HOST))
    sample = _for_the_metric(sample._replace(position=panel.within_basins(sample.position)), state)
    tuning = tuning._replace(metric=panel.metric, centring=centring)
    return sample, Review(tuning, gain)


def _for_the_metric(sample: Sample, state: WarmupState) -> Sample:
    """The kernel's steps need only suit one basin, since hops cross between basins."""
    usable = sample.position.isfinite().all(-1)
    sample = sample if usable.all() or not usable.any() else Sample(*(p[usable] for p in sample))
    if state.redraws:
        sample = _within_peaks(sample, state)
    elif state.modes:  # The heaviest sets the metric, and retries serve those that are narrower.
        heaviest = state.modes[0].to(HOST)
        rows = heaviest.draws(max(len(usable), 2 * len(heaviest.center) + 8))
        force = -heaviest.metric.whiten(rows - heaviest.center)
        sample = Sample(rows, heaviest.metric.gradient(force))
    return with_discontinuities_smoothed(sample) if state.discontinuous else sample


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

"""Measure a window that has ended."""

from __future__ import annotations

import math

import torch

from .._base.statistics import separated, stirs
from .._engine import cost
from .._health.mixing import Mixing, measure_mixing
from .._kernel.metric import moved_to
from .adaptation import next_max_proposals
from .checkup import Checkup, Findings
from .judging import LATE_SPACING, SETTLED_LAG, STEADY_DRIFT
from .review import review

_VAST = 1e10  # A flat direction has a scale beyond this, and widens in every window.

# Parameters count as not identified if they are this many times slower than the predictions, and
# sampling them would take, by the model of run time, longer than this.
_FAR_SLOWER, _TOO_LONG_SECONDS = 10, 3.0
_FEWEST_SLOW = 8  # coordinates of one site, and at least half of it. A slow scale or mean is not.
_MEMORIES_A_RUN = 4000  # of one chain: those of the warm-up, and enough for an ESS of 1,000


def measure(checkup: Checkup) -> Checkup:
    """The first rank measures, so that rounding cannot make the ranks disagree."""
    if checkup.is_void:
        return checkup
    return _noted(checkup, checkup.fit.ranks.first(lambda: _findings(checkup)))


def _findings(checkup: Checkup) -> Findings:
    """Where a judged window has not mixed, they include the cause."""
    proposed = review(checkup)
    if not checkup.window.judged:
        return Findings(proposed)
    mixing = measure_mixing(checkup.panel.series())
    scale = proposed.tuning.metric.scale
    if (widens := (scale > _VAST) & (scale > 5 * checkup.panel.metric.scale)).any():
        return Findings(proposed, runaway=int(widens.nonzero()[0]))
    if mixing.lag <= SETTLED_LAG:
        return Findings(proposed, mixing)
    return Findings(proposed, mixing, None, _apart(checkup), _unidentified(checkup))


def _noted(checkup: Checkup, found: Findings) -> Checkup:
    """Put into the state what holds whatever is decided: the stages, and the chains' memory."""
    state, window, settings = checkup.state, checkup.window, checkup.fit.settings
    assert window.totals is not None and found.review is not None
    _, failures, *accepted = window.totals.tolist()
    stages = settings.max_proposals or next_max_proposals(
        state.tuning.max_proposals,
        accepted,
        failed=state.hops or (window.judged and failures > 0),
        is_costly=settings.acceptance == "paper" or settings.num_steps > 1,
    )
    checkup = checkup._replace(findings=found).with_state(
        tuning=state.tuning._replace(max_proposals=stages)
    )
    if found.mixing is None:
        return checkup
    lag = found.mixing.lag
    return spaced_by(found.mixing, checkup).with_state(
        memory=max(lag, 1) * window.spacing if lag < math.inf else 0, slowest=found.mixing.slowest
    )


def spaced_by(mixing: Mixing, checkup: Checkup) -> Checkup:
    """Space the draws as far apart as the chains take to forget."""
    fit, window = checkup.fit, checkup.window
    spacing = math.ceil(min(mixing.lag, window.rounds) * window.spacing * fit.length.thinning)
    tuning = checkup.state.tuning._replace(
        steps_per_sample=fit.settings.steps_per_sample or spacing
    )
    return checkup.with_state(tuning=tuning)


def _apart(checkup: Checkup) -> int | None:
    position = checkup.panel.position
    split = separated(position.amin(1), position.amax(1), max(2, len(position) // 20))
    return split[0] if split and stirs(position[..., split[0], None])[0] else None


def _unidentified(checkup: Checkup) -> tuple[Mixing, list[str]] | None:
    (fit, state, panel), window = checkup[:3], checkup.window
    if fit.target.predictions is None or window.spacing < LATE_SPACING:
        return None
    # A coordinate with a long memory covers this share of its variance within a window.
    share = panel.position.var(1).mean(0) / panel.position.flatten(0, 1).var(0)
    memory = float((window.rounds * window.spacing / (3 * share)).max())
    seconds = _MEMORIES_A_RUN * cost.chain_seconds(fit.engine.density, state.tuning.metric)
    by_site = fit.target.coordinates.split(share < 1 / 2)
    is_widespread = any(s.sum() >= max(_FEWEST_SLOW, s.numel() / 2) for s in by_site.values())
    if not is_widespread or memory * seconds < _TOO_LONG_SECONDS:
        return None
    position = moved_to(panel.position, state.chains.position)
    found = fit.target.predictions_at(position, state.tuning).cpu()
    mixing = measure_mixing(torch.cat([found, panel.log_prob[..., None].to(found)], -1))
    has_settled = mixing.lag <= SETTLED_LAG and mixing.drift < STEADY_DRIFT
    if not has_settled or memory < _FAR_SLOWER * max(mixing.lag, 1) * window.spacing:
        return None
    return mixing, [name for name, slow in by_site.items() if slow.any()]

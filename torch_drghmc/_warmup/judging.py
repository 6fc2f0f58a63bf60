"""What a judged window must show for the warm-up to end. Lags are in rounds."""

from __future__ import annotations

import math
from enum import Enum

import torch

from .._engine import cost
from .._engine.engine import Engine
from .._fitting.panel import Panel
from .._health.mixing import Mixing, measure_mixing
from .._kernel.metric import moved_to
from .._target import Target
from .review import TARGET_ACCEPTANCE, Review
from .windows import WarmupState, Window

SETTLED_LAG, LAST_CHANCE_LAG = 4, 8
STEADY_DRIFT = 0.05  # in sds
_ACCEPTANCE_SLACK = 0.08
WORTH_A_WINDOW = 1.4  # the gain expected of a new metric or centring
_BRISK_DAMPING = 0.25  # under which chains forget within a few iterations
_LATE_SPACING = 16  # from here on, imperfect tuning is not worth another window
_VAST, _ENDLESS = 1e10, 1e17  # a scale, and a position

# Parameters count as not identified if they are this many times slower than the predictions, and
# sampling them would take, by the model of run time, longer than this.
_FAR_SLOWER, _TOO_LONG_SECONDS = 10, 3.0
_FEWEST_SLOW = 8  # coordinates of one site, and at least half of it. A slow scale or mean is not.
_MEMORIES_A_RUN = 4000  # of one chain: those of the warm-up, and enough for an ESS of 1,000


class Shortfall(Enum):
    REPAIRED = "a repair spoiled the window"
    DRIFT = "the chains are still drifting"
    MEMORY = "the chains still remember where they were"
    STEP_SIZE = "the acceptance rate is off"
    METRIC = "a better metric or centring is in sight"


def shortfall(window: Window, mixing: Mixing, review: Review, tunes_step: bool) -> Shortfall | None:
    """None if the window has settled."""
    if mixing.lag > SETTLED_LAG:
        return Shortfall.MEMORY
    if mixing.drift >= STEADY_DRIFT:
        return Shortfall.DRIFT
    if window.spacing > _LATE_SPACING:
        return None
    if tunes_step and abs(window.acceptance - TARGET_ACCEPTANCE) >= _ACCEPTANCE_SLACK:
        return Shortfall.STEP_SIZE
    return Shortfall.METRIC if review.gain >= WORTH_A_WINDOW else None


def is_tuned(window: Window, review: Review, damping: float) -> bool:
    """Whether an opening window has left the others nothing to do."""
    accepts = abs(window.acceptance - TARGET_ACCEPTANCE) < 2 * _ACCEPTANCE_SLACK
    return (
        accepts
        and review.gain < WORTH_A_WINDOW
        and min(review.tuning.damping, damping) > _BRISK_DAMPING
    )


def endless_coordinate(panel: Panel) -> int | None:
    extent = panel.position.abs().amax((0, 1)).nan_to_num(math.inf)
    return int(extent.argmax()) if extent.max() > _ENDLESS else None


def widening_coordinate(panel: Panel, review: Review) -> int | None:
    """A flat direction widens in every window, without end."""
    scale = review.tuning.metric.scale
    widening = (scale > _VAST) & (scale > 5 * panel.metric.scale)
    return int(widening.nonzero()[0]) if widening.any() else None


def unidentified(
    target: Target, engine: Engine, state: WarmupState, window: Window, panel: Panel
) -> tuple[Mixing, list[str]] | None:
    """If the predictions have settled and the parameters are far from it: how the first mix, and
    the sites of the second."""
    if target.predictions is None or window.spacing < _LATE_SPACING:
        return None
    # A coordinate with a long memory covers this share of its variance within a window.
    share = panel.position.var(1).mean(0) / panel.position.flatten(0, 1).var(0)
    memory = window.rounds * window.spacing / (3 * share)
    is_slow = share < 1 / 2
    seconds = _MEMORIES_A_RUN * cost.chain_seconds(engine.density, state.tuning.metric)
    by_site = target.coordinates.split(is_slow)
    is_widespread = any(s.sum() >= max(_FEWEST_SLOW, s.numel() / 2) for s in by_site.values())
    if not is_widespread or float(memory.max()) * seconds < _TOO_LONG_SECONDS:
        return None
    found = target.predictions_at(
        moved_to(panel.position, state.chains.position), state.tuning
    ).cpu()
    mixing = measure_mixing(torch.cat([found, panel.log_prob[..., None].to(found)], -1))
    has_settled = mixing.lag <= SETTLED_LAG and mixing.drift < STEADY_DRIFT
    if not has_settled or memory.max() < _FAR_SLOWER * max(mixing.lag, 1) * window.spacing:
        return None
    return mixing, [name for name, slow in by_site.items() if slow.any()]

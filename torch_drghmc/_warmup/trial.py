"""Whiten a Gaussian block where the chains are slow, and go back if that does not pay.

Both choices compare the time in which a chain forgets where it was: the iterations that the window
shows, times the modelled cost of one.
"""

from __future__ import annotations

import math

import torch
from torch import Tensor

from .._base.statistics import center_and_spread
from .._engine import cost
from .._engine.chains import Tuning
from .._engine.engine import runs_natively
from .._kernel import noise
from .._kernel.centring import Centring
from .._kernel.metric import HOST, Metric, moved_to
from .._kernel.whitening import Whitening
from .._start.search import chains_needed
from .._whitening.whitener import FEWEST_IN_A_BLOCK
from .checkup import Checkup
from .ledger import without_helpers
from .report import Effect
from .ruling import Showing, TrialRuling, rule, upsets_after
from .windows import FIRST_JUDGED, Rival

_ANCHORS = 16
_MEMORIES_A_RUN = 4000  # of one chain: those of the warm-up, and enough for an ESS of 1,000
_WHITENED_MEMORY = 6  # iterations that are expected, in a hundred dimensions
_FORGOTTEN = 0.6  # one less the correlation at which a chain counts as having forgotten
_UNSEEN = 10  # times the variance that the chains have spread over, which a neck may hold
_BULK = 3  # robust sds
_DEAREST = 20  # times an iteration. Beyond this, a trial that failed would cost more than the run.
_LAST_REFIT = FIRST_JUDGED + 2  # window


def whiten(checkup: Checkup) -> Checkup:
    fit, state = checkup[:2]
    is_plain = not (state.hops or state.copies or state.discontinuous)
    is_plain &= checkup.effect <= Effect.REPAIRED
    if not (is_plain and state.may_whiten) or checkup.panel.basin is not None:
        return checkup
    if len(state.tuning.metric.scale) < FEWEST_IN_A_BLOCK or checkup.density.runner is None:
        return checkup
    least, most = fit.ranks.first(lambda: _memory(checkup))
    each = _iteration_seconds(checkup)
    centring = state.tuning.centring and state.tuning.centring.to(HOST)
    own = Rival(most * each, centring, state.learning)
    if rival := state.rival:
        # The loser of a trial is itself the rival, so it comes back if the winner proves slower.
        showing = Showing(least * each, checkup.window.judged, _share_restarted(checkup))
        upsets = upsets_after(rival.upsets, showing) if state.tuning.whitening else 0
        checkup = checkup.with_state(rival=rival._replace(upsets=upsets))
        ruling = rule(rival.seconds, rival.upsets, showing)
        if ruling in (TrialRuling.WAIT, TrialRuling.KEEP):
            return checkup
        if state.tuning.whitening:
            checkup = checkup.with_state(may_whiten=ruling is not TrialRuling.BAN)
            return _given_up(checkup, rival, own)
    hoped = _WHITENED_MEMORY * (len(state.tuning.metric.scale) / 100) ** 0.25
    if _MEMORIES_A_RUN * (least - 2 * hoped) * each < cost.whitening_seconds(checkup.density):
        return checkup
    whitener, anchors = fit.target.whitener, _anchors(checkup)
    assert whitener is not None
    whitening = fit.ranks.first(lambda: whitener.propose(anchors))
    if whitening is None or leaves_a_funnel(whitening, state.tuning.centring):
        return checkup.with_state(may_whiten=False)
    rows, steps = whitener.work(whitening)
    rows += 2 * whitener.num_terms(whitening)
    more = cost.tape_seconds(rows, steps, len(state.origin), state.origin.device)
    if more > _DEAREST * each:
        return checkup.with_state(may_whiten=False)
    if hoped * (each + more) > least * each:  # A later window may show that it is worth it.
        return checkup
    own = own._replace(
        position=moved_to(state.chains.position, HOST), metric=state.tuning.metric.to(HOST)
    )
    return _tried(checkup, whitening, own)


def _share_restarted(checkup: Checkup) -> float:
    """At the end of this window. The panel has lost those chains."""
    watched = sum(checkup.fit.ranks.each(len(checkup.window.snapshots[0][0])))
    return 1 - len(checkup.panel.position) / watched


def leaves_a_funnel(whitening: Whitening, centring: Centring | None) -> bool:
    """A whitening replaces the centring, so a hierarchy outside its block would lose it."""
    if centring is None:
        return False
    return int(((centring.moved.cpu() > 0) & ~whitening.block).sum()) >= FEWEST_IN_A_BLOCK


def _memory(checkup: Checkup) -> tuple[float, float]:
    """Bounds on the iterations in which the slowest coordinate forgets, from how far the chains got
    in half of the window. They are for a chain that flies straight, and for one that diffuses."""
    # A few chains that lag or lie in another mode would make all look slow.
    center, spread = center_and_spread(checkup.panel.position.flatten(0, 1))
    position = checkup.panel.position.clamp(center - _BULK * spread, center + _BULK * spread)
    lag = position.shape[1] // 2
    moved = (position[:, lag:] - position[:, :-lag]).square().mean((0, 1))
    shares = (moved / (2 * position.flatten(0, 1).var(0))).nan_to_num(1)
    # The least of many estimates is too small by about this factor.
    chance = math.exp(math.sqrt(2 * math.log(len(shares)) / len(position)))
    share, span = max(float(shares.min()) * chance, 1e-6), lag * checkup.window.spacing
    if known := checkup.state.memory:  # from the last window
        return known, known
    if share > _FORGOTTEN:
        return 1, span
    return span * _FORGOTTEN / math.sqrt(share), _UNSEEN * span * _FORGOTTEN / share


def _iteration_seconds(checkup: Checkup) -> float:
    """For each chain."""
    chains = len(checkup.state.origin)
    return checkup.fit.engine.iteration_seconds(checkup.state.tuning, chains) / chains


def _anchors(checkup: Checkup) -> Tensor:
    """Where the chains of middling density are, of all ranks."""
    fit, state = checkup[:2]
    count = -(-2 * _ANCHORS // fit.ranks.size)
    own = fit.target.in_own_coordinates(state.chains.position[:count], state.tuning)
    rows, level = fit.ranks.rows(own).double(), fit.ranks.rows(state.chains.log_prob[:count])
    return rows[
        (level - level.nanmedian()).abs().nan_to_num(torch.inf).argsort(stable=True)[:_ANCHORS]
    ]


def _tried(checkup: Checkup, whitening: Whitening, rival: Rival) -> Checkup:
    (fit, state), like = checkup[:2], checkup.state.chains.position
    tuning = state.tuning._replace(centring=None, whitening=whitening)
    density, block = fit.engine.density_under(tuning), whitening.block.to(like.device)
    position = _moved(checkup, tuning)
    # The block's slow directions are far from equilibrium, and fresh noise is near to it.
    counters = noise.streams(fit.seed, noise.Purpose.JITTER, state.chains.ids, 1)
    fresh = noise.normals(counters, noise.salts(len(block), like.device), len(block)).to(like)
    fresh = torch.where(block, fresh, position)
    old, new = density(position)[0], density(fresh)[0]
    position = torch.where(
        (new > old.nan_to_num(-torch.inf) - len(block))[:, None], fresh, position
    )
    is_as_fast = density.runner is not None and runs_natively(density) >= runs_natively(
        checkup.density
    )
    if fit.ranks.any(not (is_as_fast and bool(density(position)[0].isfinite().all()))):
        return checkup.with_state(may_whiten=False)
    scale = torch.where(block, 1.0, state.tuning.metric.scale)
    checkup = checkup.with_state(rival=rival, learning=False)
    checkup = _begun_again(checkup, tuning, position, Metric(scale), "whitened a Gaussian block")
    # A gradient is now dearer, and so calls for fewer helpers.
    count, state = chains_needed(state.chains.ids, density, fit.ranks), checkup.state
    kept = {name: getattr(state, name)[:count] for name in ("restarts", "origin")}
    kept["gradients"] = without_helpers(state.gradients, count)
    return checkup.with_state(chains=state.chains.take(slice(count)), **kept)


def _given_up(checkup: Checkup, rival: Rival, own: Rival) -> Checkup:
    checkup = checkup.with_state(rival=own, learning=rival.learning)
    centring = rival.centring and rival.centring.to(checkup.state.origin)
    what, like = "gave up the whitening, which did not pay", checkup.state.chains.position
    if rival.position is None or rival.metric is None:  # An older checkpoint has not kept them.
        return unwhitened(checkup, centring, what)
    tuning = checkup.state.tuning._replace(centring=centring, whitening=None)
    position = moved_to(rival.position[: len(like)], like)
    return _begun_again(checkup, tuning, position, rival.metric.to(like), what)


def unwhitened(checkup: Checkup, centring: Centring | None, what: str) -> Checkup:
    """The same points under this centring, with a metric from their gradients."""
    fit, tuning = checkup.fit, checkup.state.tuning._replace(centring=centring, whitening=None)
    position = _moved(checkup, tuning)
    slopes = fit.ranks.rows(fit.engine.density_under(tuning)(position[:_ANCHORS])[1])
    scale = slopes.square().mean(0).rsqrt().nan_to_num(1, 1).to(position.device)
    return _begun_again(checkup, tuning, position, Metric(scale), what)


def _moved(checkup: Checkup, tuning: Tuning) -> Tensor:
    """The chains' points, in the coordinates of this tuning."""
    target, state = checkup.fit.target, checkup.state
    own = target.in_own_coordinates(state.chains.position, state.tuning)
    return target.in_sampler_coordinates(own, tuning)


def _begun_again(
    checkup: Checkup, tuning: Tuning, position: Tensor, metric: Metric, what: str
) -> Checkup:
    if checkup.fit.tunes_metric:
        tuning = tuning._replace(metric=metric)
    chains = checkup.state.chains._replace(position=position)
    checkup = checkup.with_state(tuning=tuning, chains=chains, replaced=False)
    return checkup.after(Effect.RELOCATED, what)


def refitted(checkup: Checkup) -> Checkup:
    """With anchors where the chains now are. Hops are fitted in the present coordinates."""
    fit, state = checkup[:2]
    old, whitener = state.tuning.whitening, fit.target.whitener
    is_early = checkup.window.number <= _LAST_REFIT and not (state.hops or state.copies)
    if not (old and whitener and state.rival and is_early) or whitener.is_exact(old):
        return checkup
    tuning = state.tuning._replace(whitening=old._replace(anchors=_anchors(checkup)))
    # The chains keep their places in the whitened coordinates, which suit the better fit.
    level = fit.engine.density_under(tuning)(state.chains.position)[0]
    return (
        checkup
        if fit.ranks.any(not bool(level.isfinite().all()))
        else checkup.with_state(tuning=tuning)
    )

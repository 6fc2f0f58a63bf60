"""Advance the chains through a window. A round is a few iterations and a snapshot of the chains."""

from __future__ import annotations

import math
from collections.abc import Callable

import torch

from .._engine import cost
from .._engine.engine import runs_natively
from .._kernel import noise
from .._modes import hops
from .adaptation import acceptance_gap, next_step_size
from .fit import Fit
from .windows import EXTRA, WarmupState, Window, observe

_CALL_SECONDS, _CALL_ELEMENTS = 1.0, 2**21  # the most, of the rounds that share a call
_CORRECTIONS = (3, 6)  # the rounds of a judged window after which its step size may change
_CLEARLY, _WORTH_CORRECTING = 3, 0.04  # standard errors, and a gap in the acceptance rate


def advance(fit: Fit, state: WarmupState, progress: Callable[[float], None] | None) -> WarmupState:
    """Run one call of the engine, after which the step size may adapt."""
    window = state.window
    assert window is not None
    after, acceptance = _called(fit, state, window, progress)
    if not fit.tunes_step(state) or window.number == EXTRA:
        return after
    return _corrected(after) if window.judged else _with_next_step(after, acceptance)


def _with_next_step(state: WarmupState, acceptance: float) -> WarmupState:
    step_size = next_step_size(state.tuning, acceptance)
    return state._replace(tuning=state.tuning._replace(step_size=step_size))


def _corrected(state: WarmupState) -> WarmupState:
    """A new metric calls for another step size. If that is clear early in a judged window, the step
    changes there and the counts begin again, which spares a whole window."""
    window = state.window
    assert window is not None and window.totals is not None
    if len(window.snapshots) not in _CORRECTIONS:
        return state
    chance = _CLEARLY * math.sqrt(window.acceptance * (1 - window.acceptance) / window.totals[0])
    if acceptance_gap(state.tuning, window.acceptance) < max(chance, _WORTH_CORRECTING):
        return state
    return _with_next_step(state._replace(window=window._replace(totals=None)), window.acceptance)


def _called(
    fit: Fit, state: WarmupState, window: Window, progress: Callable[[float], None] | None
) -> tuple[WarmupState, float]:
    """Return the new state, and how often the first proposal was accepted in these rounds."""
    tuning, rounds = state.tuning, _rounds_at_once(fit, state, window)
    counters = noise.streams(fit.seed, noise.Purpose.WARMUP, state.chains.ids, state.rounds)
    # On a device, a call without draws would need a graph of its own.
    draws = rounds if rounds > 1 or not (state.origin.is_cpu or state.hops) else 0
    chains, counts, path, statistics, forces = hops.advance(
        fit.engine, state.hopper(fit.target, fit.engine),
        state.chains, tuning, counters, window.spacing, draws, state.iterations,
        progress, with_forces=True,
    )  # fmt: skip
    snapshots = chains.position[:, None], chains.force[:, None], chains.log_prob[:, None]
    if rounds > 1:
        if forces is None:  # Only the native engine keeps them.
            forces = tuning.metric.force(fit.density(state)(path.flatten(0, 1))[1]).view_as(path)
        snapshots = path, forces, statistics[..., 0]
    failures = counts.divergences + counts.nonfinite
    columns = [counts.iterations[:, None], failures[:, None], counts.accepted]
    totals = fit.ranks.sum(torch.cat(columns, 1).sum(0))
    window = observe(window, *snapshots, totals, fit.ranks)
    state = state._replace(
        chains=chains,
        window=None if window.number == EXTRA and window.is_over else window,
        rounds=state.rounds + rounds,
        iterations=state.iterations + rounds * window.spacing,
        gradients=state.gradients + counts.gradients,
    )
    return state, float(totals[2] / totals[0])


def _rounds_at_once(fit: Fit, state: WarmupState, window: Window) -> int:
    """Several rounds share a call, so that no chain waits for another's retries, and a device
    has few syncs. An opening window begins with few, since the step size adapts between calls."""
    done = len(window.snapshots)
    density, device = fit.density(state), state.origin.device
    seconds = len(state.origin) * cost.chain_seconds(density, state.tuning.metric)
    if device.type != "cpu":
        seconds = len(state.origin) * cost.gradient_seconds(density, device)
    most = min(_CALL_SECONDS / seconds / window.spacing, _CALL_ELEMENTS / state.origin.numel())
    if not window.judged:
        most = min(most, 3 * done if seconds < cost.CALL_SECONDS / 2 else 1)
    elif done < _CORRECTIONS[-1]:
        most = min(most, next(end for end in _CORRECTIONS if end > done) - done)
    is_cheap_device = device.type != "cpu" and seconds < cost.CALL_SECONDS
    if state.hops or not (runs_natively(density) or is_cheap_device):
        most = 1
    room = (state.budget - state.iterations) // window.spacing
    return max(1, min(*fit.ranks.each(int(most)), window.rounds - done, room))

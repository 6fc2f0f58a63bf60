"""Compare the density with the model where the chains are, and turn off a rewrite that differs."""

from __future__ import annotations

from torch import Tensor

from .._base.alerts import listed, warn
from .._density.density import Density
from .._density.solvers import NATS, Steps
from .._engine.engine import runs_natively
from .._health import faithfulness
from .._target import CENTRING, WHITENING
from . import trial
from .checkup import Checkup
from .fit import Fit
from .precision import late_rows, reachable
from .report import Effect
from .windows import WarmupState

_MOST_REFREEZINGS = 6
_GROSS = 1.0  # nats of error, beyond which the chains may be in the wrong place


def recheck(checkup: Checkup) -> Checkup:
    """The set-up could check only near the starts."""
    (fit, state), density = checkup[:2], checkup.density
    position, log_prob = late_rows(checkup)
    if position.dtype != state.chains.position.dtype:  # The window ran in float32.
        return checkup
    target, tuning, floor = fit.target, state.tuning, reachable(position, log_prob)
    points, own = faithfulness.doubted(target, density, tuning, _beyond(position, density), floor)
    faulty = [name for point in own if target.judge for name in target.judge.faulty_rewrites(point)]
    if names := sorted({name for found in fit.ranks.each(faulty) for name in found}):
        return _without(checkup, names)
    if fit.ranks.any(not _recording_holds(density, points, floor)):
        return checkup.with_state(replaced=True).after(Effect.REPAIRED, "replaced the recording")
    reached = points[density(points)[0] > floor] if len(points) else points
    is_true = faithfulness.agrees_in_own_coordinates(target, density, tuning, reached)
    is_true &= faithfulness.has_true_jacobian(target, density, tuning, position[:1])
    if fit.ranks.any(not is_true):
        return _without(checkup, [WHITENING if tuning.whitening else CENTRING])
    return checkup


def refreeze(checkup: Checkup) -> Checkup:
    """A solver's steps were chosen where the chains were not. In the opening only a gross error
    counts, since the chains are still moving."""
    (fit, state), freezer = checkup[:2], checkup.fit.target.freezer
    position, log_prob = late_rows(checkup)
    if freezer is None or freezer.steps is None or position.dtype != state.chains.position.dtype:
        return checkup

    def review() -> tuple[Steps | None, float]:
        found = faithfulness.frozen_beside_adaptive(fit.target, position, log_prob, state.tuning)
        if freezer.holds(found, 1 if checkup.window.judged else _GROSS / NATS):
            return freezer.steps, 0
        may_try_again = state.refreezings < _MOST_REFREEZINGS
        return freezer.better(found) if may_try_again else None, freezer.error

    steps, error = fit.ranks.first(review)
    if steps == freezer.steps:
        return checkup
    checkup = checkup.with_state(refreezings=state.refreezings + 1, replaced=False)
    if steps is None:
        warn(
            "No frozen steps of the model's solver serve wherever the chains are, so the run goes "
            "on with the adaptive one, which is much slower. Its stiffness may vary too much, or a "
            "latent may set the time of a jump. Tighter priors or a fixed-step method would help."
        )
    if error > _GROSS or steps is None or state.tuning.whitening:
        checkup = _forgotten(checkup, "froze the solver's steps anew")
    else:
        checkup = checkup.after(Effect.REPAIRED, "froze the solver's steps anew")
    freezer.adopt(steps)
    chains = checkup.state.chains.evaluated(checkup.density, checkup.state.tuning.metric)
    is_lost = ~chains.log_prob.isfinite()  # They lagged, where the new steps are unstable.
    checkup = checkup.with_state(chains=chains)
    if is_lost.any() and not is_lost.all():
        return checkup.restarted(is_lost, chains.position[~is_lost])
    return checkup


def restore(fit: Fit, state: WarmupState) -> None:
    """After a checkpoint is read, go back to the recording that the run had arrived at."""
    if state.guarded:
        fit.target.density.clean_gradient()
    if state.replaced:
        density, position = fit.density(state), state.chains.position
        floor = reachable(position, state.chains.log_prob)
        _recording_holds(density, _beyond(position, density), floor)


def _beyond(position: Tensor, density: Density) -> Tensor:
    """The chains would stop short of a region in which the recording overflows."""
    center = position.mean(0)
    return center + faithfulness.BEYOND * (faithfulness.compared_points(position, density) - center)


def _without(checkup: Checkup, names: list[str]) -> Checkup:
    turned_off, judge = tuple(sorted({*checkup.state.turned_off, *names})), checkup.fit.target.judge
    checkup = _forgotten(
        checkup.with_state(turned_off=turned_off), f"turned off the {listed(names)}"
    )
    if judge is not None:
        judge.turn_off(names)
    warn(
        f"Where the chains now are, the density differs from the model's. The run goes on without "
        f"the {listed(names)}, which caused that. Please report this."
    )
    return checkup


def _forgotten(checkup: Checkup, what: str) -> Checkup:
    """All that was fitted to a faulty density goes with it, and the opening begins again."""
    fit, turned_off = checkup.fit, checkup.state.turned_off
    may_learn = fit.settings.learns_centring(fit.length.steps)
    return trial.unwhitened(checkup, None, what).with_state(
        learning=may_learn and bool(fit.target.hierarchy) and CENTRING not in turned_off,
        may_whiten=may_learn and WHITENING not in turned_off,
        rival=None,
        modes=(),
        redraws=(),
        copies=None,
        relabelled=False,
        challenges=0,
        tails=(),
    )


def _recording_holds(density: Density, points: Tensor, floor: float) -> bool:
    """If it does not, a plainer recording takes over."""
    was_native = runs_natively(density)
    if not len(points) or density.batched.recheck(points, *density.shared, floor=floor):
        return True
    if density.runner is None or (was_native and not runs_natively(density)):
        route = "the model itself" if density.runner is None else "the torch route"
        warn(
            "Where the chains now are, the recording of the model differs from the model. The run "
            f"goes on with {route}, which is slower."
        )
    return False

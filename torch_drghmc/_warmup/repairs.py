"""What is mended at the end of a window, before it is measured.

For each row of the table, ``tests/warmup/test_repairs.py`` has a case that fails without it.
"""

from __future__ import annotations

from collections.abc import Callable

from torch import Tensor

from .._base.statistics import stirs
from .._fitting import turns
from . import exploring, precision, rechecking, trial
from .checkup import Checkup
from .laggards import laggards, stragglers
from .report import Effect
from .windows import FIRST_JUDGED, FIRST_REPAIRED, panel_size

_WINDOWS_A_RECHECK = 3  # A run of a long model in Python can cost more than a window.


def repair(checkup: Checkup) -> Checkup:
    for mend, is_due in REPAIRS.items():
        if not checkup.is_void and is_due(checkup.window.number):
            checkup = mend(checkup)
    return checkup


def fold_angles(checkup: Checkup) -> Checkup:
    """Bring chains that are whole turns apart, in a density of period 2π, into one turn."""
    (fit, state, panel), density = checkup[:3], checkup.density
    position = state.chains.position
    found = fit.ranks.first(
        lambda: [
            angle
            for angle in turns.scattered_turns(panel.position[:, -1])
            if turns.repeats(density, position, angle[0])
        ]
    )
    if not found:
        return checkup
    chains = state.chains._replace(position=turns.in_one_turn(position, found))
    panel = panel._replace(position=turns.in_one_turn(panel.position, found))
    checkup = checkup._replace(panel=panel).with_state(chains=chains)
    return checkup.after(Effect.REPAIRED, "brought an angle into one turn")


def restart_laggards(checkup: Checkup) -> Checkup:
    (fit, state, panel), window = checkup[:3], checkup.window
    if state.modes:  # Jumps take the chains to where the mass is.
        return checkup
    mixes = window.judged and bool(stirs(panel.series()).all())
    lags = laggards(checkup.density, state.chains, state.tuning.metric, window, mixes, fit.ranks)
    if lags is None:
        return checkup
    what = f"restarted {int(fit.ranks.sum(lags.sum()))} laggards"
    checkup = _without(checkup, lags).after(Effect.REPAIRED, what)
    return precision.look_for_lasting_flaws(checkup) if window.judged else checkup


def restart_stragglers(checkup: Checkup) -> Checkup:
    """Stragglers are few, and join chains that have settled, so the window still counts."""
    fit, state, panel = checkup[:3]
    if state.hops or checkup.effect or panel.basin is not None:
        return checkup
    lags = stragglers(checkup.density, state, checkup.window, panel, fit.ranks)
    return checkup if lags is None else _without(checkup, lags)


def _without(checkup: Checkup, lags: Tensor) -> Checkup:
    """Restart these chains where others are, and drop them from the panel."""
    ranks = checkup.fit.ranks
    in_panel = lags[: panel_size(checkup.state.origin.shape[1], ranks)]
    panel = checkup.panel.of(~ranks.rows(in_panel))
    return checkup.restarted(lags, panel.position[:, -1])._replace(panel=panel)


# Each repair, in order, and the numbers of the windows after which it is tried.
REPAIRS: dict[Callable[[Checkup], Checkup], Callable[[int], bool]] = {
    precision.clean_gradient: lambda number: True,
    precision.widen: lambda number: number >= FIRST_JUDGED or number % 2 == 0,
    rechecking.refreeze: lambda number: (
        number == FIRST_REPAIRED + 1 or (number >= FIRST_JUDGED and number % 2 == 0)
    ),
    rechecking.recheck: lambda number: (
        number >= FIRST_JUDGED and (number - FIRST_JUDGED) % _WINDOWS_A_RECHECK == 0
    ),
    fold_angles: lambda number: number >= FIRST_REPAIRED,
    restart_laggards: lambda number: number >= FIRST_REPAIRED,
    exploring.group: lambda number: number >= FIRST_REPAIRED,
    restart_stragglers: lambda number: number >= FIRST_JUDGED,
    trial.whiten: lambda number: number >= FIRST_REPAIRED,
}

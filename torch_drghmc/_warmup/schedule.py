"""The main loop of the warm-up.

The chains advance through a window. It is then measured, the report is decided on, and the
decision is applied. ``docs/tuning.md`` says what is tuned and repaired, and by which function.
"""

from __future__ import annotations

from .actions import apply
from .checkup import Checkup, report_of
from .deciding import decide
from .fit import Fit
from .ledger import charged
from .measuring import measure
from .repairs import repair
from .rounds import advance
from .windows import WarmupState


def step(fit: Fit, state: WarmupState) -> WarmupState:
    """Advance by a few rounds, and close the window if it is then over."""
    return close_window(fit, advance(fit, state, None))


def close_window(fit: Fit, state: WarmupState) -> WarmupState:
    """A window that is not yet over is left as it is."""
    if not state.awaits_decision:
        return state
    meter = fit.target.density.meter
    before = meter.evaluations
    outcome: Checkup | WarmupState = measure(repair(Checkup.of(fit, state)))
    # An audit or a search adds to the report, which is then decided on again.
    while isinstance(outcome, Checkup):
        outcome = apply(decide(report_of(outcome)), outcome)
    return outcome._replace(gradients=charged(outcome.gradients, meter.evaluations - before))

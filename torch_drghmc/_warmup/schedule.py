"""The main loop of the warm-up, over a batch of fits. A single run is a batch of one.

The chains advance through a window. It is then measured, the report is decided on, and the
decision is applied. ``docs/tuning.md`` lists the decisions, and the function that takes each.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from .actions import apply
from .checkup import Checkup, report_of
from .deciding import decide
from .fit import Fit
from .measuring import measure
from .repairs import repair
from .rounds import advance
from .windows import WarmupState


def step(
    fits: Sequence[Fit],
    states: Sequence[WarmupState],
    progress: Callable[[float], None] | None = None,
) -> list[WarmupState]:
    """Advance each fit by a few rounds, and close the windows that are then over. A fit whose
    warm-up has ended stays as it is."""
    states = advance(fits, states, progress)
    due = [place for place, state in enumerate(states) if state.awaits_decision]
    checkups = [repair(Checkup.of(fits[place], states[place])) for place in due]
    waiting = dict(zip(due, measure(checkups), strict=True))
    # An audit or a search adds to a fit's report, so that fit is decided on again.
    while waiting:
        decisions = decide(report_of([*waiting.values()]))
        for place, decision in zip([*waiting], decisions, strict=True):
            outcome = apply(decision, waiting.pop(place))
            if isinstance(outcome, Checkup):
                waiting[place] = outcome
            else:
                states[place] = outcome
    return states

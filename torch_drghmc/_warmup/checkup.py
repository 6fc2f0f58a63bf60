"""A fit between the end of a window and the decision on it."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .._base import trees
from .._density.density import Density
from .._engine.chains import Tuning
from .._fitting.panel import Panel
from .._health.mixing import Mixing
from .._kernel.metric import moved_to
from .adaptation import acceptance_gap
from .fit import Fit
from .report import Effect, Report
from .windows import WarmupState, Window

_ENDLESS = 1e17  # A position beyond this is on its way to an overflow.


class Review(NamedTuple):
    """The tuning that a window proposes for the next."""

    tuning: Tuning  # on the host; without a centring if the present one stays
    gain: float  # expected of its metric or its centring


class Findings(NamedTuple):
    review: Review | None = None
    mixing: Mixing | None = None  # of a judged window
    runaway: int | None = None  # a coordinate that goes off to infinity
    apart: int | None = None  # a coordinate in which two groups of chains never overlapped
    # How the predictions mix, and the sites that are far slower than they.
    unidentified: tuple[Mixing, list[str]] | None = None


class Checkup(NamedTuple):
    fit: Fit
    state: WarmupState
    panel: Panel  # without the chains that were restarted
    findings: Findings
    effect: Effect = Effect.NONE
    what: str = ""  # had that effect, for the log
    is_audited: bool = False
    is_searched: bool = False
    misses_mass: bool = False

    @staticmethod
    def of(fit: Fit, state: WarmupState) -> Checkup:
        assert state.window is not None
        panel = state.window.panel(state.tuning, fit.ranks)
        extent = panel.position.abs().amax((0, 1)).nan_to_num(torch.inf)
        runaway = int(extent.argmax()) if extent.max() > _ENDLESS else None
        return Checkup(fit, state, panel, Findings(runaway=runaway))

    @property
    def window(self) -> Window:
        assert self.state.window is not None
        return self.state.window

    @property
    def density(self) -> Density:
        return self.fit.density(self.state)

    @property
    def is_void(self) -> bool:
        """Whether there is nothing in the window to repair or to measure."""
        has_left = self.effect is Effect.RELOCATED or self.findings.runaway is not None
        return has_left or not self.window.is_over

    def with_state(self, **fields: object) -> Checkup:
        return self._replace(state=self.state._replace(**fields))  # type: ignore[arg-type]

    def after(self, effect: Effect, what: str) -> Checkup:
        return self._replace(effect=effect, what=what)

    def restarted(self, lags: Tensor, donors: Tensor) -> Checkup:
        """The chains that ``lags`` marks take the positions of ``donors``, in turn."""
        chains = self.state.chains
        chosen = moved_to(donors, chains.position)[(lags.cumsum(0) - 1) % len(donors)]
        # The speed that a chain gathered on its way down would throw it out again.
        calm = torch.nn.functional.normalize(chains.momentum, dim=-1) * chosen.shape[1] ** 0.5
        position, momentum = trees.mapped(
            lambda new, old: torch.where(lags[:, None], new, old), (chosen, calm), tuple(chains[:2])
        )
        chains = chains._replace(position=position, momentum=momentum)
        return self.with_state(chains=chains, restarts=self.state.restarts + lags)


def report_of(checkup: Checkup) -> Report:
    state, window, found = checkup.state, checkup.window, checkup.findings
    review = found.review or Review(state.tuning, 1.0)
    report = Report(
        number=window.number,
        spacing=window.spacing,
        iterations_left=state.budget - state.iterations,
        acceptance_gap=acceptance_gap(state.tuning, window.acceptance),
        is_cut_short=not window.is_over,
        tunes_step=checkup.fit.tunes_step(state),
        gain=review.gain,
        damping=min(review.tuning.damping, state.tuning.damping),
        effect=checkup.effect,
        has_groups=checkup.panel.basin is not None,
        has_jumps=bool(state.modes),
        has_redraws=bool(state.redraws),
        searches=state.challenges,
        is_audited=checkup.is_audited or state.discontinuous,
        is_searched=checkup.is_searched,
        runs_away=found.runaway is not None,
        stays_apart=found.apart is not None,
        predicts_alike=found.unidentified is not None,
        misses_mass=checkup.misses_mass,
    )
    if found.mixing is None:
        return report
    return report._replace(lag=found.mixing.lag, drift=found.mixing.drift)

"""Every way in which a warm-up can end."""

from __future__ import annotations

from typing import NamedTuple

from .._base.ranks import Ranks
from .._base.statistics import separated, stirs
from .._engine.engine import Engine
from .._fitting.panel import Panel
from .._health import endings
from .._health.mixing import Mixing, measure_mixing
from .._health.problems import Problem
from .._modes import jumps
from .._target import Target
from .judging import LAST_CHANCE_LAG, SETTLED_LAG, STEADY_DRIFT, Shortfall, unidentified
from .pacing import CAP_ROWWISE, is_last
from .windows import WarmupState, Window

_SPLIT_SPACING = 40  # groups that stay apart through a window this slow will not meet
_FAR_BRISKER = 2


class Ending(NamedTuple):
    reason: str  # for the log
    problem: Problem | None = None
    is_mixed: bool = True  # whether some affordable spacing makes the draws independent
    mixing: Mixing | None = None  # that sets that spacing, if not that of the whole window


MASS_ELSEWHERE = Ending("there is mass that the chains cannot reach", is_mixed=False)


def _latest(panel: Panel, mixing: Mixing) -> Mixing | None:
    """That of the window's second half, if it is far brisker. A chain that arrived late would
    otherwise set a spacing of the draws that no longer fits."""
    if mixing.lag < _FAR_BRISKER:
        return None
    late = measure_mixing(panel.series()[:, panel.position.shape[1] // 2 :])
    return late if _FAR_BRISKER * late.lag < mixing.lag else None


class Stopper:
    def __init__(self, target: Target, engine: Engine, ranks: Ranks, steps: int | None) -> None:
        self._target, self._engine, self._ranks, self._steps = target, engine, ranks, steps
        self._name = target.coordinates.label

    def after_judging(
        self,
        state: WarmupState,
        window: Window,
        panel: Panel,
        mixing: Mixing,
        short: Shortfall | None,
    ) -> Ending | None:
        """None if the warm-up goes on."""
        if not short:
            return Ending("settled", mixing=self._ranks.first(lambda: _latest(panel, mixing)))
        last, is_near = is_last(state, window), mixing.lag <= LAST_CHANCE_LAG
        if last and is_near and mixing.drift < STEADY_DRIFT and short is not Shortfall.REPAIRED:
            return Ending("nearly settled, and out of iterations")
        if mixing.lag > SETTLED_LAG:
            found = self._ranks.first(
                lambda: unidentified(self._target, self._engine, state, window, panel)
            )
            if found is not None:
                return Ending(
                    "predictions settled", endings.not_identified(found[1]), True, found[0]
                )
        if short is Shortfall.MEMORY and (window.spacing >= _SPLIT_SPACING or last):
            if (problem := self._apart(state, panel)) is not None:
                return Ending("the chains stay apart", problem, is_mixed=False)
        if not last:
            return None
        if is_near:
            return self.unsettled(state, None, Shortfall.DRIFT.value)._replace(is_mixed=True)
        name = self._name(mixing.slowest)
        return self.unsettled(state, name, f"{name} still remembers where it started")

    def runaway(self, index: int) -> Ending:
        return Ending("a coordinate runs away", endings.runaway(self._name(index)))

    def unsettled(self, state: WarmupState, name: str | None, reason: str) -> Ending:
        is_short = state.budget < CAP_ROWWISE and self._steps is not None
        problem = endings.unsettled(name, reason, state.iterations, state.budget, is_short)
        return Ending(f"out of iterations: {reason}", problem, is_mixed=False)

    def _apart(self, state: WarmupState, panel: Panel) -> Problem | None:
        position = panel.position
        split = separated(position.amin(1), position.amax(1), max(2, len(position) // 20))
        if split is None or not stirs(position[..., split[0], None])[0]:
            return None
        if state.modes:
            return endings.jumps_fail(jumps.weights(state.modes).tolist())
        return endings.groups_stay_apart(self._name(split[0]))

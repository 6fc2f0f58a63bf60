"""How long the warm-up may be, and how long each of its windows and steps is."""

from __future__ import annotations

import math
from typing import NamedTuple

from torch import Tensor

from .._base.ranks import Ranks
from .._engine import cost
from .._engine.engine import Engine, runs_natively
from .._health import necks
from .._health.endings import LONGEST_STEP
from .._health.mixing import Mixing
from .._kernel.metric import Metric
from .judging import LAST_CHANCE_LAG, SETTLED_LAG, STEADY_DRIFT, WORTH_A_WINDOW
from .review import Review
from .windows import CLOSING, OPENING_ROUNDS, OPENING_SPACINGS, WarmupState, Window

# In iterations. Chain by chain, an iteration is a thousand times dearer.
_CAP, CAP_ROWWISE = 64_000, 8_000
_GROWTH, _FAST_GROWTH, _LEAP = 1.5, 2, 4  # of the spacing, from one judged window to the next
# The least. A chain far out in its mode has its jumps refused, until the kernel has brought it in.
_SPACING_WITH_REDRAWS, _SPACING_WITH_JUMPS = 3, 6
_CALL_SECONDS, _CALL_ELEMENTS = 1.0, 2**21  # the most, of the rounds that share a call
_MOST_STRETCHED, _ROOMY_BUDGET = 4, 1000  # times an opening, and iterations for each such time


class Length(NamedTuple):
    """What the user has asked for."""

    steps: int | None  # warmup_steps
    least_iterations: int  # a warm-up that settles early goes on to this
    draws: int  # of each chain, about
    ess: float  # of all of them, about
    thinning: int = 1  # times the usual spacing of the draws


class Pace:
    """The first rank decides whatever depends on the cost of its chains."""

    def __init__(self, engine: Engine, ranks: Ranks, length: Length) -> None:
        self._engine, self._ranks, self._length = engine, ranks, length

    def budget(self) -> int:
        steps, rowwise = self._length.steps, self._engine.density.rowwise
        if steps is None:
            return CAP_ROWWISE if rowwise else _CAP
        # Chain by chain, every helper costs a run of the model, so a short warm-up stays short.
        return steps * min(max(1, steps // 10) if rowwise else steps, LONGEST_STEP)

    def opening(self, number: int, position: Tensor) -> Window:
        """Or the first judged one. Where reviews are dear beside iterations, windows are longer."""
        chains, diagonal = sum(self._ranks.each(len(position))), Metric(position[0])
        seconds = OPENING_ROUNDS * chains * cost.chain_seconds(self._engine.density, diagonal)
        times = int(cost.review_seconds(position.shape[1]) / seconds / 2)
        times = max(1, min(times, _MOST_STRETCHED, self.budget() // _ROOMY_BUDGET))
        return Window(number, self._ranks.first(lambda: times) * (*OPENING_SPACINGS, 1)[number])

    def rounds_at_once(self, state: WarmupState, window: Window) -> int:
        """On the native engine several rounds share a call, so that no chain waits for another's
        retries. An opening window begins with few, for the step to adapt; and where a round costs
        more than a call, the step adapts after each."""
        density, done = self._engine.density, len(window.snapshots)
        seconds = len(state.origin) * cost.chain_seconds(density, state.tuning.metric)
        most = min(_CALL_SECONDS / seconds / window.spacing, _CALL_ELEMENTS / state.origin.numel())
        if not window.judged:
            most = min(most, 3 * done if seconds < cost.CALL_SECONDS / 2 else 1)
        if state.hops or not runs_natively(self._engine.density_under(state.tuning)):
            most = 1
        room = (state.budget - state.iterations) // window.spacing
        return max(1, min(*self._ranks.each(int(most)), window.rounds - done, room))

    def closing(self, state: WarmupState, last: Window) -> Window | None:
        """Enough iterations that the bias left is small beside the run's error bars."""
        assert last.totals is not None
        length, totals = self._length, last.totals
        neck = necks.Neck.of(totals[2:], float(totals[0]), self._engine.settings.reduction_factor)
        # The neck goes on filling while the draws are taken.
        done = state.iterations + length.draws * state.tuning.steps_per_sample / 2
        enough, least = (
            state.neck_memory * neck.times_until(errors / math.sqrt(length.ess)) - done
            for errors in (necks.TOLERATED, necks.ALARMING)
        )
        left = state.budget - state.iterations
        for_the_neck = min(enough, left) if least <= left else 0  # Otherwise the run will warn.
        owed = max(length.least_iterations - state.iterations, math.ceil(for_the_neck))
        return Window(CLOSING, -(-owed // OPENING_ROUNDS)) if owed > 0 else None


def is_last(state: WarmupState, window: Window) -> bool:
    return state.budget - state.iterations < window.rounds * window.spacing


def after_new_moves(state: WarmupState, window: Window) -> Window:
    room = (state.budget - state.iterations) // window.rounds
    least = _SPACING_WITH_REDRAWS if state.redraws else _SPACING_WITH_JUMPS
    return Window(window.number + 1, min(max(window.spacing // 4, least), room))


def next_judged(state: WarmupState, window: Window, mixing: Mixing, review: Review) -> Window:
    lag, growth = mixing.lag, _FAST_GROWTH if mixing.lag > LAST_CHANCE_LAG else _GROWTH
    if lag == math.inf and review.gain < WORTH_A_WINDOW and window.spacing < _LEAP:
        growth = _LEAP  # Twice as long would fail too, and cost another review.
    elif lag <= SETTLED_LAG and mixing.drift < STEADY_DRIFT:
        growth = max(lag, 1) / (SETTLED_LAG / 2)  # It was long enough, and failed otherwise.
    # The least grows, so that the windows are few whatever happens.
    least = min(_GROWTH ** (window.number + 1 - len(OPENING_SPACINGS)), _GROWTH * window.spacing)
    spacing = math.ceil(max(window.spacing * growth, least))
    # A window that would leave too little for another takes all that is left.
    room = (state.budget - state.iterations) // window.rounds
    return Window(window.number + 1, room if room < 2.2 * spacing else spacing)

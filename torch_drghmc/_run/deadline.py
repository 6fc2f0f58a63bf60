"""A limit on a call's wall time. It is the only clock that can change the draws, and does so only
where the run would otherwise overrun it."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager

from .._base import heartbeat
from .._base.ranks import Ranks
from .progress import Progress

_OF_THE_WARM_UP, _OF_THE_DRAWS = 0.75, 0.95  # shares of the limit, by which each must end
_DRAWS_AFTER_A_CUT = 20


class Deadline:
    """The first rank's clock decides."""

    def __init__(self, seconds: float | None, progress: Progress, ranks: Ranks) -> None:
        self._seconds, self._progress, self._ranks = seconds, progress, ranks
        self._timed_seconds, self._timed_iterations = 0.0, 0

    @property
    def _pace(self) -> float:
        """The seconds of an iteration of all the chains."""
        return self._timed_seconds / max(self._timed_iterations, 1)

    def set_pace(self, seconds: float, iterations: int) -> None:
        self._timed_seconds, self._timed_iterations = seconds, iterations

    def add_to_pace(self, seconds: float, iterations: int) -> None:
        """For steps that are too short to be believed one by one."""
        self.set_pace(self._timed_seconds + seconds, self._timed_iterations + iterations)

    def seconds_for(self, iterations: float) -> float:
        return self._pace * iterations

    def _left(self, share: float) -> float:
        assert self._seconds is not None
        return share * self._seconds - self._progress.elapsed

    def ends_the_warm_up(self) -> bool:
        if self._seconds is None:
            return False
        return self._ranks.first(lambda: self._left(_OF_THE_WARM_UP) <= 0)

    def iterations_left(self) -> float:
        """For the draws."""
        if self._seconds is None:
            return math.inf
        return self._ranks.first(lambda: max(0, self._left(_OF_THE_DRAWS)) / (self._pace + 1e-9))

    def spacing_after_a_cut(self, usual: int) -> int:
        return max(1, int(min(usual, self.iterations_left() / _DRAWS_AFTER_A_CUT)))

    @contextmanager
    def enforced(self, is_warming_up: bool) -> Iterator[None]:
        """Work in this block raises ``OutOfTime`` when its share is spent. Ranks cannot leave a
        step one by one, so they stop only between steps."""
        share = _OF_THE_WARM_UP if is_warming_up else 1.0
        is_kept = self._seconds is not None and self._ranks.size == 1
        with heartbeat.limited_to(self._left(share) if is_kept else math.inf):
            yield

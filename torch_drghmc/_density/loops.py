"""End a run of the model in which a ``while`` loop does not end.

A solver that adapts its step can loop for ever at absurd values of the latents, and the search for
other mass visits such values. The run then fails as it would on an overflow.
"""

from __future__ import annotations

import functools
import sys
import sysconfig
from collections import deque
from collections.abc import Callable
from types import CodeType, FrameType
from typing import Any

from .._base.alerts import PACKAGE
from .lines import while_loops

# Of the lines that are executed inside loops. The limit follows the median of the latest runs, so
# it gives way where the chains go, and not where a search sends a few points.
_TIMES_THE_USUAL, _LEAST_LIMIT, _LATEST_RUNS = 50, 20_000, 65
_NOT_THE_USERS = (PACKAGE, sysconfig.get_path("stdlib"), "<frozen")


class Bounded:
    """``function``, with a limit on the user's own loops. If its first call has none, the later
    ones are not watched."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._executed = function, 0
        self._limit: int | None = None  # 0 if there is no loop
        self._latest = deque[int](maxlen=_LATEST_RUNS)

    def __call__(self, *args: Any) -> Any:
        if self._limit == 0 or sys.gettrace() is not None:  # A debugger must keep its tracer.
            return self._function(*args)
        tracer, self._executed = self._on_call, 0
        try:
            sys.settrace(tracer)
            result = self._function(*args)
        finally:
            if sys.gettrace() is tracer:
                sys.settrace(None)
        self._latest.append(self._executed)
        usual = sorted(self._latest)[len(self._latest) // 2]
        self._limit = (self._limit or usual) and max(_LEAST_LIMIT, _TIMES_THE_USUAL * usual)
        return result

    @property
    def has_loops(self) -> bool:
        return self._limit != 0

    def _on_call(self, frame: FrameType, event: str, argument: Any) -> Any:
        file = frame.f_code.co_filename
        return self._on_line if _is_the_users(file) and _looped_lines(file, frame.f_code) else None

    def _on_line(self, frame: FrameType, event: str, argument: Any) -> Any:
        code = frame.f_code
        if event == "line" and frame.f_lineno in _looped_lines(code.co_filename, code):
            self._executed += 1
            if self._limit and self._executed > self._limit:
                raise OverflowError(
                    f"the while loop at {code.co_filename}:{frame.f_lineno} does not end"
                )
        return self._on_line


def is_in_a_users_loop(frame: FrameType) -> bool:
    file = frame.f_code.co_filename
    return _is_the_users(file) and frame.f_lineno in _looped_lines(file, frame.f_code)


def _is_the_users(file: str) -> bool:
    return "-packages" not in file and not file.startswith(_NOT_THE_USERS)


@functools.lru_cache(1024)
def _looped_lines(file: str, code: CodeType) -> frozenset[int]:
    """The file is part of the key, since equal code in two files compares equal."""
    own = {line for *_, line in code.co_lines()}
    return frozenset(line for loop in while_loops(file) for line in loop if line in own)

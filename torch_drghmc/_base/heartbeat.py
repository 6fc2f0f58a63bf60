"""Lets long work deep in a run tell the progress bar that it is under way, and stop in time."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

OPERATIONS_A_BEAT = 2048
_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("heartbeat", default=None)
_END: ContextVar[float] = ContextVar("end", default=math.inf)


class OutOfTime(BaseException):
    """Like Ctrl-C, it must pass the handlers that are meant for a model's errors."""


def check_time() -> None:
    """Call it only where nothing that outlives the work is half updated."""
    if time.monotonic() > _END.get():
        raise OutOfTime


@contextmanager
def limited_to(seconds: float) -> Iterator[None]:
    token = _END.set(time.monotonic() + seconds)
    try:
        yield
    finally:
        _END.reset(token)


def beat(note: str) -> None:
    if (listener := _LISTENER.get()) is not None:
        listener(note)


@contextmanager
def heard_by(listener: Callable[[str], None]) -> Iterator[None]:
    token = _LISTENER.set(listener)
    try:
        yield
    finally:
        _LISTENER.reset(token)

"""Lets long work deep in a set-up tell the progress bar that it is under way."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

OPERATIONS_A_BEAT = 2048
_LISTENER: ContextVar[Callable[[str], None] | None] = ContextVar("heartbeat", default=None)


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

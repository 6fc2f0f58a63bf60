"""A run's own bookkeeping takes one of torch's threads, and its back end takes them all.

Torch's sums and products round differently for each number of threads, which would change the
draws. Its idle threads also spin, at the native engine's expense.
"""

from __future__ import annotations

import multiprocessing
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from typing import Any

import torch

LENT: ContextVar[int | None] = ContextVar("threads", default=None)
_is_forked, _lock = False, threading.RLock()


def _after_a_fork() -> None:
    global _is_forked, _lock
    _is_forked, _lock = True, threading.RLock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_a_fork)


def alone() -> AbstractContextManager[object]:
    """For work on state that the whole process shares."""
    return _lock


def available() -> int:
    """The number of threads that the user has given torch."""
    return LENT.get() or torch.get_num_threads()


@contextmanager
def limited(threads: int) -> Iterator[None]:
    before = torch.get_num_threads()
    if threads != before:
        torch.set_num_threads(threads)
    try:
        yield
    finally:
        if threads != before:
            torch.set_num_threads(before)


@contextmanager
def one_thread() -> Iterator[None]:
    token = LENT.set(available())
    try:
        with limited(1):
            yield
    finally:
        LENT.reset(token)


@contextmanager
def all_threads() -> Iterator[None]:
    """But one in a child process: OpenMP hangs after a fork, if the parent had used it."""
    is_child = _is_forked or multiprocessing.parent_process() is not None
    with limited(1 if is_child else available()):
        yield


def mapped(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
    """On the user's threads. Each item is one thread's, so their number changes no result."""
    threads = min(available(), len(items))
    with one_thread():
        if threads < 2:
            return list(map(function, items))
        # Torch's count of threads is one for each of Python's.
        with ThreadPoolExecutor(threads, initializer=torch.set_num_threads, initargs=(1,)) as pool:
            return list(pool.map(function, items))

"""Run many fits so that their like steps are computed in one batch.

A fit is ordinary code for one posterior. Where a step has a batched form, the fit calls
``together``. On its own, that is a batch of one. Under a ``Lockstep`` the fit waits there while the
others catch up, and the step is then computed for all that wait at it.

Each fit has a thread, but only as a way to be suspended: one runs at a time, and in an order that
no clock affects. So fits need no locks, and may share Pyro's stack of handlers.
"""

from __future__ import annotations

import contextvars
import threading
import time
from collections import deque
from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import torch

T = TypeVar("T")
R = TypeVar("R")

_CURRENT: contextvars.ContextVar[Member | None] = contextvars.ContextVar("member", default=None)


class _Cancelled(BaseException):
    """Unwinds a fit that is given up."""


def together(compute: Callable[[list[T]], Sequence[R]], item: T, key: Hashable = None) -> R:
    """``compute([item])[0]``, perhaps in a batch with the items of other fits that have the same
    ``compute`` and ``key``. No item's result may depend on the rest of the batch."""
    member = _CURRENT.get()
    return compute([item])[0] if member is None else member.wait_for((compute, key), item)


def has_company() -> bool:
    return _CURRENT.get() is not None


def stop_if_cancelled() -> None:
    """For a fit that may go a long way without a batched step."""
    if (member := _CURRENT.get()) is not None and member.is_cancelled:
        raise _Cancelled


class Member:
    """One fit. When it is done, it has a ``value`` or an ``error``."""

    def __init__(self, label: Any, work: Callable[[], Any], seconds: float = 0) -> None:
        self.label, self._work = label, work
        self.value: Any = None
        self.error: BaseException | None = None
        self.is_done = self.is_cancelled = False
        self.request: tuple[Any, Any] = None, None  # the step that it waits at, and its item
        self._seconds, self._resumed = seconds, time.monotonic()
        self._may_run, self._has_paused = threading.Lock(), threading.Lock()
        self._may_run.acquire()
        self._has_paused.acquire()
        self.is_running = False
        context = contextvars.copy_context()
        settings = torch.is_grad_enabled(), torch.get_num_threads()
        self._thread = threading.Thread(
            target=context.run, args=(self._run, *settings), daemon=True
        )

    @property
    def elapsed(self) -> float:
        """Its own seconds, with its share of each batch."""
        return self._seconds + (time.monotonic() - self._resumed) * self.is_running

    def _run(self, has_gradients: bool, threads: int) -> None:
        self._may_run.acquire()
        try:
            _CURRENT.set(self)
            torch.set_grad_enabled(has_gradients)  # Torch keeps these for each thread.
            torch.set_num_threads(threads)
            stop_if_cancelled()
            self.value = self._work()
        except BaseException as error:
            self.error = error
        self.is_done, self._work = True, bool
        self._pause()

    def wait_for(self, step: Hashable, item: Any) -> Any:
        stop_if_cancelled()
        self.request = step, item
        self._pause()
        self._may_run.acquire()
        stop_if_cancelled()
        answer, error, self.value, self.error = self.value, self.error, None, None
        if error is not None:
            raise error
        return answer

    def _pause(self) -> None:
        self._seconds, self.is_running = self.elapsed, False
        self._has_paused.release()

    def resume(self, seconds: float = 0) -> None:
        """Let it run until it waits or is done. It is charged these further seconds."""
        if self._thread.ident is None:
            self._thread.start()
        self._seconds, self._resumed = self._seconds + seconds, time.monotonic()
        self.is_running = True
        self._may_run.release()
        # With a timeout, Ctrl-C is seen on Windows too.
        while not self._has_paused.acquire(timeout=0.1):
            pass

    def cancel(self) -> None:
        """From whatever state Ctrl-C has left it in."""
        self.is_cancelled = True
        while self._thread.is_alive():
            if self._may_run.locked():
                self._may_run.release()
            self._has_paused.acquire(blocking=False)
            self._thread.join(0.01)


class Lockstep:
    """Use it in a ``with`` block, which gives up any fits that are left."""

    def __init__(self) -> None:
        self.members: list[Member] = []
        self._ready: deque[tuple[Member, float]] = deque()
        self._waiting: dict[Any, list[Member]] = {}

    def __enter__(self) -> Lockstep:
        return self

    def __exit__(self, *error: object) -> None:
        for member in self.members:
            member.is_cancelled = True
        # The one that is running must stop before another may unwind.
        for member in sorted(self.members, key=lambda member: not member.is_running):
            member.cancel()

    def add(self, member: Member) -> None:
        self.members.append(member)
        self._ready.append((member, 0.0))

    def advance(self) -> Member | None:
        """Run one fit as far as it goes, after the step that most wait at if all are waiting.
        Returns the fit if it is then done."""
        if not self._ready:
            self._compute(max(self._waiting, key=lambda step: len(self._waiting[step])))
        member, seconds = self._ready.popleft()
        member.resume(seconds)
        if member.is_done:
            self.members.remove(member)
            return member
        self._waiting.setdefault(member.request[0], []).append(member)
        return None

    def _compute(self, step: tuple[Callable[..., Sequence[Any]], Hashable]) -> None:
        members, began = self._waiting.pop(step), time.monotonic()
        _answer(step[0], members)
        share = (time.monotonic() - began) / len(members)
        self._ready += [(member, share) for member in members]


def _answer(compute: Callable[..., Sequence[Any]], members: list[Member]) -> None:
    """A failure is narrowed down to the fits that cause it."""
    try:
        answers = compute([member.request[1] for member in members])
    except Exception as error:
        if len(members) == 1:
            members[0].error = error
            return
        half = len(members) // 2
        _answer(compute, members[:half])
        _answer(compute, members[half:])
    else:
        for member, answer in zip(members, answers, strict=True):
            member.value, member.request = answer, (None, None)

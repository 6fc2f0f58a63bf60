"""The package's warnings."""

from __future__ import annotations

import contextlib
import importlib.util
import inspect
import logging
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextvars import ContextVar

LOG = logging.getLogger("torch_drghmc")
_PLAIN = str.maketrans({"×": "x", "π": "pi"})


def folder_of(package: str) -> str:
    """With a separator at its end. A user's own folder may have a package's name."""
    spec = importlib.util.find_spec(package)
    return os.path.dirname(spec.origin) + os.sep if spec and spec.origin else os.devnull


PACKAGE, TORCH, PYRO = map(folder_of, ("torch_drghmc", "torch", "pyro"))
_INTERNAL = (PACKAGE, PYRO, contextlib.__file__)


HELD: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("held", default=None)


class ConvergenceWarning(UserWarning):
    """The draws should not be trusted. The message says why, and what to do."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep the call."""
    if (held := HELD.get()) is not None:
        return held.append((message, category))
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_code.co_filename.startswith(_INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def held_back() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Collect the package's warnings, for a caller that will sum them up."""
    held: list[tuple[str, type[Warning]]] = []
    token = HELD.set(held)
    try:
        yield held
    finally:
        HELD.reset(token)


def listed(names: Sequence[str]) -> str:
    """The first few, for a message."""
    return ", ".join(names[:6]) + f" and {len(names) - 6} more" * (len(names) > 6)


def say(text: str) -> None:
    """Print, even where the console or a pipe has a narrow encoding, as on Windows."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        text.encode(encoding)
    except UnicodeEncodeError:
        text = text.translate(_PLAIN).encode(encoding, "backslashreplace").decode(encoding)
    print(text)


@contextlib.contextmanager
def silenced(message: str = "") -> Iterator[None]:
    """Ignore the warnings that start so. ``catch_warnings`` swaps the whole list of filters, which
    two threads can leave swapped; this adds one entry and takes it out again."""
    entry, filters = ("ignore", re.compile(message), Warning, None, 0), warnings.filters
    filters.insert(0, entry)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        with contextlib.suppress(ValueError):
            filters.remove(entry)  # type: ignore[attr-defined]

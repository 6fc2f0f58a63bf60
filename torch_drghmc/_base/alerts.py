"""The package's warnings."""

from __future__ import annotations

import inspect
import logging
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress

LOG = logging.getLogger("torch_drghmc")
_INTERNAL = (
    os.path.dirname(os.path.dirname(__file__)) + os.sep,
    os.sep + "pyro" + os.sep,
    "contextlib.py",
)


class ConvergenceWarning(UserWarning):
    """The draws should not be trusted. The message says why, and what to do."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the user's line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame and any(part in frame.f_code.co_filename for part in _INTERNAL):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced(message: str = "") -> Iterator[None]:
    """Ignore the warnings that start so. ``catch_warnings`` swaps the whole list of filters, which
    two threads can leave swapped; this adds one entry and takes it out again."""
    entry, filters = ("ignore", re.compile(message), Warning, None, 0), warnings.filters
    filters.insert(0, entry)  # type: ignore[attr-defined]
    try:
        yield
    finally:
        with suppress(ValueError):
            filters.remove(entry)  # type: ignore[attr-defined]

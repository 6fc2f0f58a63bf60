"""The package's warnings."""

from __future__ import annotations

import inspect
import os
import warnings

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


def separate_modes(name: str) -> str:
    return (
        f"The chains form separate groups in {name} and do not move between them. The posterior "
        "may have several modes, whose weights in the draws are then arbitrary. If the modes are "
        "relabellings, order the components; otherwise sample each mode from its own start."
    )


def runaway(name: str) -> str:
    return (
        f"{name} runs off to infinity, so the posterior is probably improper. Give it a proper "
        "prior."
    )


def is_about_modes(problem: str) -> bool:
    return problem.startswith(separate_modes("\0").partition("\0")[0])


def is_about_a_runaway(problem: str) -> bool:
    return problem.endswith(runaway(""))

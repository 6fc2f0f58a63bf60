"""Name the line of the user's code that is at fault."""

from __future__ import annotations

import inspect
import linecache
import sysconfig
import traceback
from types import TracebackType

from .._base.alerts import PACKAGE, PYRO, TORCH, folder_of

_FRAMEWORKS = (TORCH, PYRO, folder_of("opt_einsum"))
_IN_A_LIBRARY = "inside a library"


def user_line(failure: TracebackType | None = None) -> str:
    """The innermost line of the user's own code that is running, or that failed.

    If that line called a library in which the cause lies, the library's line follows.
    """
    if failure is None:
        walked = list(traceback.walk_stack(inspect.currentframe()))[::-1]
    else:
        walked = list(traceback.walk_tb(failure))
    places = [(frame.f_code.co_filename, line) for frame, line in walked]
    first = next((i for i, (file, _) in enumerate(places) if file.startswith(PACKAGE)), 0)
    called = [place for place in places[first:] if not place[0].startswith(PACKAGE)] or places
    standard = sysconfig.get_path("stdlib")
    own = [
        (file, line)
        for file, line in called
        if "-packages" not in file
        and not file.startswith(standard)
        and not file.startswith(_FRAMEWORKS)
    ]
    # Torch's own frames only pass a call on.
    deepest = [
        place
        for place in called
        if not place[0].startswith(TORCH)
        and ("-packages" in place[0] or not place[0].startswith(standard))
    ] or called
    if own and own[-1] == deepest[-1]:
        return _describe(*own[-1])
    caller = f", called from {_describe(*own[-1])}," if own else ""
    return f"{_describe(*deepest[-1])}, {_IN_A_LIBRARY}{caller}"


def advice(line: str) -> str:
    """What the user can do about a read of a latent at a ``user_line``."""
    if _IN_A_LIBRARY in line:
        return (
            "That line is not yours to change: look for an option of the library that avoids it, "
            "such as a fixed-step solver, or write that part with torch functions. Otherwise use "
            "few chains."
        )
    return (
        "Keep latent values in tensors: write torch.where(x > 0, a, b) for a branch, and torch "
        "functions for .item(), float(), math and NumPy."
    )


def _describe(file: str, line: int) -> str:
    text = linecache.getline(file, line).strip()
    return f"{file}:{line}" + (f" (`{text}`)" if text else "")

"""Name the line of the user's code that is at fault."""

from __future__ import annotations

import ast
import functools
import inspect
import linecache
import sysconfig
import traceback
from collections.abc import Callable
from contextlib import suppress
from types import TracebackType
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._base.alerts import PACKAGE, PYRO, TORCH, folder_of
from .program import instances
from .reads import DispatchMode

_FRAMEWORKS = (TORCH, PYRO, folder_of("opt_einsum"))
_IN_A_LIBRARY, _IN_A_LOOP = "inside a library", "in a while loop"
NO_LINE = "an operation"
_GRADIENTS_A_RUN = 10_000  # on an easy posterior, with the warm-up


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
        if not place[0].startswith((TORCH, PACKAGE))
        and ("-packages" in place[0] or not place[0].startswith(standard))
    ]
    if not deepest:
        return NO_LINE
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
    if _IN_A_LOOP in line:
        return (
            "Give the loop a fixed number of passes, enough for any plausible latent values. For "
            "an ODE, that is a solver with a fixed step, such as Runge-Kutta."
        )
    return (
        "Keep latent values in tensors: write torch.where(x > 0, a, b) for a branch, and torch "
        "functions for .item(), float(), math and NumPy."
    )


def time_ahead(seconds: float) -> str:
    """Of a run in which each gradient is a run of the model that takes these seconds."""
    total = seconds * _GRADIENTS_A_RUN
    span = f"{total / 60:,.0f} minutes" if total >= 120 else f"{total:.0f} s"
    return (
        f"A gradient takes {1e3 * seconds:,.1f} ms, so a run on defaults will take about {span}, "
        "and longer if the posterior is hard."
    )


def _describe(file: str, line: int) -> str:
    text = linecache.getline(file, line).strip()
    is_looped = any(line in loop for loop in while_loops(file))
    return f"{file}:{line}" + f" (`{text}`)" * bool(text) + f" {_IN_A_LOOP}" * is_looped


def while_loops(file: str) -> list[range]:
    """The lines of each."""
    return _while_loops("".join(linecache.getlines(file)))


@functools.lru_cache(8)
def _while_loops(source: str) -> list[range]:
    try:
        nodes = ast.walk(ast.parse(source if "while" in source else ""))
    except (SyntaxError, ValueError):
        return []
    loops = [node for node in nodes if isinstance(node, ast.While)]
    return [range(loop.lineno, (loop.end_lineno or 0) + 1) for loop in loops]


def line_of(function: Callable[[], object], matches: Callable[[Any], bool]) -> str | None:
    """The last line of ``function`` that issues an aten operation which ``matches``."""
    lines: list[str | None] = [None]

    class Watcher(DispatchMode):
        def __torch_dispatch__(
            self, op: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            if matches(op):
                lines.append(user_line())
            return op(*args, **(kwargs or {}))

    with Watcher():
        function()
    return lines[-1]


def random_line(function: Callable[[], object]) -> str | None:
    return line_of(function, lambda op: torch.Tag.nondeterministic_seeded in op.tags)


def line_without_a_derivative(function: Callable[[Tensor], Tensor], point: Tensor) -> str:
    """The line that autograd has reached when the gradient of ``function`` fails."""
    reached = [NO_LINE]

    class Marker(TorchFunctionMode):
        def __torch_function__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            result, line = func(*args, **(kwargs or {})), user_line()
            for tensor in instances(Tensor, [result]):
                if tensor.grad_fn is not None:
                    tensor.grad_fn.register_prehook(lambda _: reached.append(line))
            return result

    with torch.enable_grad(), suppress(NotImplementedError):
        leaf = point.detach().clone().requires_grad_()
        with Marker():
            value = function(leaf)
        torch.autograd.grad(value.sum(), leaf)
    return reached[-1]

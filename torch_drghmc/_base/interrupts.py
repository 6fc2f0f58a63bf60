"""Leave the process as it was after Ctrl-C.

A ``with`` block does not: the interrupt can land inside its ``__enter__`` or ``__exit__``, in
torch's and Pyro's as in ours. So the state is noted at each entry point, and put back as a whole.
"""

from __future__ import annotations

import functools
import gc
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, ParamSpec, TypeVar

import torch

from . import alerts, generators, threads

P = ParamSpec("P")
R = TypeVar("R")


def restoring(function: Callable[P, R]) -> Callable[P, R]:
    @functools.wraps(function)
    def guarded(*args: P.args, **kwargs: P.kwargs) -> R:
        restorers = [save() for save in SAVERS]
        try:
            with unmasked():
                return function(*args, **kwargs)
        except KeyboardInterrupt as caught:
            interrupt = caught
        # The tracebacks hold any context manager that was left suspended, and it must exit now.
        interrupt.__traceback__ = interrupt.__context__ = None
        gc.collect()
        for restore in restorers:
            restore()
        raise interrupt

    return guarded


@contextmanager
def unmasked() -> Iterator[None]:
    """An interrupt can make an ``__exit__`` fail. Its error must not pass for the model's."""
    earlier = _with_contexts(sys.exc_info()[1])
    try:
        yield
    except Exception as error:
        own = [link for link in _with_contexts(error) if link not in earlier]
        if any(isinstance(link, KeyboardInterrupt) for link in own):
            raise KeyboardInterrupt from None
        raise


@contextmanager
def ignoring_ctrl_c() -> Iterator[None]:
    """For short work that ends a run anyway. Only the main thread hears Ctrl-C."""
    before = signal.getsignal(signal.SIGINT)
    if before is None or threading.current_thread() is not threading.main_thread():
        yield
        return
    try:
        signal.signal(signal.SIGINT, lambda *_: None)
        yield
    finally:
        signal.signal(signal.SIGINT, before)


def _with_contexts(error: BaseException | None) -> list[BaseException]:
    chain = []
    while error is not None and error not in chain:
        chain.append(error)
        error = error.__context__
    return chain


def _saved_torch() -> Callable[[], None]:
    core, distribution = torch._C, torch.distributions.Distribution
    has_gradients, num_threads = torch.is_grad_enabled(), torch.get_num_threads()
    validates, broadcast = distribution._validate_args, torch.broadcast_shapes
    function_modes, dispatch_modes = (
        core._len_torch_function_stack(),
        core._len_torch_dispatch_stack(),
    )
    transforms = len(core._functorch.get_interpreter_stack() or ())  # type: ignore[attr-defined]
    dispatch = vars(torch.utils._python_dispatch)
    flags = {name: flag for name, flag in dispatch.items() if name.startswith("_is_in_")}

    def restore() -> None:
        dispatch.update(flags)
        while core._len_torch_function_stack() > function_modes:
            core._pop_torch_function_stack()
        # Torch 2.4 frees a mode that it pops, and then returns it, unless something else holds it.
        held = torch.utils._python_dispatch._get_current_dispatch_mode_stack()
        for _ in held[dispatch_modes:]:
            core._pop_torch_dispatch_stack(None)
        while len(core._functorch.get_interpreter_stack() or ()) > transforms:  # type: ignore[attr-defined]
            core._functorch._vmap_decrement_nesting()
        torch.set_grad_enabled(has_gradients)
        torch.set_num_threads(num_threads)
        distribution._validate_args, torch.broadcast_shapes = validates, broadcast

    return restore


def _saved_python() -> Callable[[], None]:
    collects, filters = gc.isenabled(), [*warnings.filters]
    lent, held, tracer = threads.LENT.get(), alerts.HELD.get(), sys.gettrace()

    def restore() -> None:
        (gc.enable if collects else gc.disable)()
        warnings.filters[:] = filters  # type: ignore[index]
        threads.LENT.set(lent)
        alerts.HELD.set(held)
        sys.settrace(tracer)

    return restore


# Each notes some state, and gives a function that puts it back. Higher layers add their own.
SAVERS = [_saved_torch, _saved_python, generators.saved]


@contextmanager
def patched(owner: type, name: str, replacement: Any) -> Iterator[None]:
    """Another attribute for a class, for the length of a block."""
    inherited = object()
    before = vars(owner).get(name, inherited)
    try:
        setattr(owner, name, replacement)
        yield
    finally:
        if before is not inherited:
            setattr(owner, name, before)
        elif name in vars(owner):
            delattr(owner, name)

"""Torch's global random generators: the host's, and each device's own."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import torch


def _back_ends() -> list[Any]:
    """The modules, such as ``torch.cuda``, whose devices may be in use."""
    names = "cuda", "xpu", torch._C._get_privateuse1_backend_name()
    modules = [getattr(torch, name) for name in names if hasattr(torch, name)]
    started = [module for module in modules if getattr(module, "is_initialized", bool)()]
    # MPS does not tell whether it has started.
    has_mps = torch.backends.mps.is_available() and not torch.mps._is_in_bad_fork()
    return started + [torch.mps] * has_mps


def saved() -> Callable[[], None]:
    """A function that puts the generators back as they are now."""
    host = torch.get_rng_state()
    others = [
        (module, index, module.get_rng_state(index))
        for module in _back_ends()
        for index in range(module.device_count())
    ]

    def restore() -> None:
        torch.set_rng_state(host)
        for module, index, state in others:
            module.set_rng_state(state, index)

    return restore


@contextmanager
def forked(seed: int | None = None) -> Iterator[None]:
    """Draws in this block leave the user's streams alone, and start from ``seed`` if given."""
    restore = saved()
    try:
        if seed is not None:
            # torch.manual_seed would also seed a device that starts later, beyond our restoring.
            torch.default_generator.manual_seed(seed % 2**63)
            for module in _back_ends():
                (getattr(module, "manual_seed_all", None) or module.manual_seed)(seed % 2**63)
        yield
    finally:
        restore()

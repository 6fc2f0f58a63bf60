"""Run a model apart from the handlers, flags and random streams of the program around it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.poutine import runtime

from ..._base import generators, threads
from ..._base.interrupts import SAVERS
from .validation import WhereCaught


def _saved_handlers_and_flags() -> Callable[[], None]:
    modules = pyro.distributions.util, pyro.infer.util, pyro.poutine.util
    validates = [module._VALIDATION_ENABLED for module in modules]
    handlers, plates = [*runtime._PYRO_STACK], [*runtime._DIM_ALLOCATOR._stack]

    def restore() -> None:
        runtime._PYRO_STACK[:], runtime._DIM_ALLOCATOR._stack[:] = handlers, plates
        for module, flag in zip(modules, validates, strict=True):
            module._VALIDATION_ENABLED = flag

    return restore


SAVERS.append(_saved_handlers_and_flags)


@contextmanager
def isolated(seed: int | None = None) -> Iterator[None]:
    """Hide the model from outer handlers, and restore validation and the global random streams."""
    with threads.alone():  # Pyro has one stack of handlers for the whole process.
        torch_validation = torch.distributions.Distribution._validate_args
        try:
            with (
                poutine.block(),
                pyro.validation_enabled(False),
                generators.forked(seed),
                torch.inference_mode(False),
                torch.no_grad(),
                threads.one_thread(),
                _light_broadcasting(),
            ):
                torch.distributions.Distribution._validate_args = WhereCaught()  # type: ignore[assignment]
                yield
        finally:
            torch.distributions.Distribution._validate_args = torch_validation


@contextmanager
def _light_broadcasting() -> Iterator[None]:
    """Torch's ``broadcast_shapes``, which many distributions call, takes a second to import
    sympy."""
    usual = torch.broadcast_shapes

    def light(*shapes: Any) -> torch.Size:
        try:
            return torch.Size(np.broadcast_shapes(*shapes))
        except (TypeError, ValueError):
            return usual(*shapes)

    torch.broadcast_shapes = usual if "sympy" in sys.modules else light
    try:
        yield
    finally:
        torch.broadcast_shapes = usual

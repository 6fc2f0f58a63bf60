"""One fit of ``run_many``, in this process or in a worker."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import pyro
import torch

from ..._base.alerts import held_back, listed
from ..._density.reuse import Store
from ..._result.result import Result, details_of
from ..._run.driver import Run
from ..model.bound import BoundModel
from ..model.isolation import isolated
from ..model.judge import changed_sites
from .fits import Arguments

_FITS_A_TRIM = 256  # of the kernel's store


class ModelFitter:
    """See ``Fitter``. Its pickle takes along the global state that a model may read."""

    def __init__(
        self,
        set_up: Callable[[Arguments, int], Run | Result],
        bind: Callable[[Arguments], BoundModel],
        store: Store,
    ) -> None:
        self._set_up, self._bind, self._store, self._begun = set_up, bind, store, 0
        self._globals: tuple[Any, ...] | None = None

    def __getstate__(self) -> dict[str, Any]:
        parameters = pyro.get_param_store().get_state()
        defaults = torch.get_default_dtype(), torch.get_default_device()
        settings = {k: v for k, v in pyro.settings.get().items() if not k.startswith("validate")}
        # A worker knows a call by its pickle, and a later one must not get this one's model.
        return self.__dict__ | {
            "_globals": (parameters, *defaults, settings),
            "_call": uuid.uuid4(),
        }

    @contextmanager
    def set_up(self, call: Arguments, seed: int) -> Iterator[Run | Result]:
        with isolated(seed), self._with_globals():
            if not self._begun % _FITS_A_TRIM:
                self._store.trim()
            self._begun += 1
            yield self._set_up(call, seed)

    @contextmanager
    def _with_globals(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self._globals is not None:
                parameters, dtype, device, settings = self._globals
                stack.enter_context(pyro.get_param_store().scope(parameters))
                stack.enter_context(pyro.settings.context(**settings))
                stack.callback(torch.set_default_dtype, torch.get_default_dtype())
                torch.set_default_dtype(dtype)
                if device != torch.get_default_device():
                    stack.enter_context(device)
            yield

    def check(self, call: Arguments, seed: int, result: Result) -> None:
        """A worker imports the model's module anew, and so misses what was set in it since."""
        witness = details_of(result).witness
        with isolated(seed), held_back():
            changed = changed_sites(self._bind(call), witness) if witness else []
        if changed:
            raise ValueError(
                f"The model gives other terms in the workers than here, at {listed(changed)}. It "
                "probably reads a global that was set after its module was imported. Pass that "
                "value as an argument, or bind it with functools.partial."
            )

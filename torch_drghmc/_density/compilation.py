"""``torch.compile`` for a flat tensor function of fixed shapes."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor

from .._base import alerts, generators

FlatFunction = Callable[..., Sequence[Tensor]]


@contextmanager
def _quietly() -> Iterator[None]:
    """Torch's tracers warn about their internals, draw random numbers and turn validation off."""
    distribution = torch.distributions.Distribution
    validation = distribution._validate_args
    try:
        with alerts.silenced(), generators.forked():
            yield
    finally:
        # In a run it is no bool, which the setter refuses.
        distribution._validate_args = validation


def traced(function: FlatFunction, inputs: Sequence[Tensor]) -> torch.fx.GraphModule:
    """On fake tensors, so that a large batch takes no memory."""
    from torch.fx.experimental.proxy_tensor import make_fx

    with _quietly():
        return make_fx(function, tracing_mode="fake", _allow_non_fake_inputs=True)(*inputs)


def compiled(
    function: FlatFunction, inputs: Sequence[Tensor]
) -> tuple[FlatFunction, Sequence[Tensor]]:
    """Also its results for ``inputs``: compilation is lazy, and only a call shows that it works.

    The inputs must not share memory, or the compiler would take that for granted.
    """
    graph = traced(function, inputs)
    with _quietly():
        fast = torch.compile(graph, fullgraph=True, dynamic=False)
        return fast, fast(*inputs)

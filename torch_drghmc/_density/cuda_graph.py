"""Replay a tick as a CUDA graph, so that one launch stands for many."""

from __future__ import annotations

from collections.abc import Sequence

import torch
from torch import Tensor

from .._warnings import warn
from .compilation import FlatFunction

TICKS_PER_REPLAY = 8


def repeat(
    tick: FlatFunction, carry: Sequence[Tensor], context: Sequence[Tensor], ticks: int
) -> Sequence[Tensor]:
    for _ in range(ticks):
        carry = tick(*carry, *context)
    return carry


class Replayer:
    """``repeat`` through one captured graph for each batch size; plain launches if capture fails.

    A graph holds the addresses of the context, so new values must be copied into those tensors.
    Ticks are rounded up to whole replays, which is harmless because a finished chain rests.
    """

    def __init__(self) -> None:
        self._graphs: dict[int, tuple[torch.cuda.CUDAGraph, list[Tensor]]] = {}
        self._owner: tuple[object, ...] = ()
        self._context: Sequence[Tensor] = ()
        self._failed = False

    def __call__(
        self, tick: FlatFunction, carry: Sequence[Tensor], context: Sequence[Tensor], ticks: int
    ) -> Sequence[Tensor]:
        owner = (tick, *map(id, context))
        if owner != self._owner:
            self._graphs, self._owner, self._context = {}, owner, context
        size = carry[0].numel()
        if size not in self._graphs and not self._failed:
            try:
                self._graphs[size] = _capture(tick, carry, context)
            except RuntimeError as error:
                self._failed = True
                warn(f"CUDA graph capture failed, so ticks are launched one by one: {error}")
        if self._failed:
            return repeat(tick, carry, context, ticks)

        graph, static = self._graphs[size]
        torch._foreach_copy_(static, list(carry))
        for _ in range(-(-ticks // TICKS_PER_REPLAY)):
            graph.replay()
        return [tensor.clone() for tensor in static]


def _capture(
    tick: FlatFunction, carry: Sequence[Tensor], context: Sequence[Tensor]
) -> tuple[torch.cuda.CUDAGraph, list[Tensor]]:
    static = [tensor.clone() for tensor in carry]
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.device(static[0].device):
        # Compilation and library set-up must happen before capture, on a side stream. The real
        # tick then rewrites the one row of draws that this tick writes.
        stream = torch.cuda.Stream()
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            tick(*static, *context)
        torch.cuda.current_stream().wait_stream(stream)
        with torch.cuda.graph(graph):
            torch._foreach_copy_(static, list(repeat(tick, static, context, TICKS_PER_REPLAY)))
    return graph, static

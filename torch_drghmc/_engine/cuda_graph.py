"""Replay ticks as a CUDA graph, so that one launch stands for many."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.alerts import warn
from .._density.compilation import FlatFunction
from .._density.recording import collector_paused

TICKS_PER_REPLAY = 8


def repeat(
    tick: FlatFunction,
    carry: Sequence[Tensor],
    fixed: Sequence[Tensor],
    draws: Tensor | None,
    row: int,
    ticks: int,
) -> Sequence[Tensor]:
    """Each tick overwrites the pending rows of ``draws``, ``carry[row]``; a due draw moves on."""
    for _ in range(ticks):
        pending = carry[row]
        *carry, draw = tick(*carry, *fixed)
        if draws is not None:
            draws.index_copy_(0, pending, draw)
    return carry


class _Captured(NamedTuple):
    graph: torch.cuda.CUDAGraph
    carry: list[Tensor]
    draws: Tensor | None  # held, since the graph has its address


class Replayer:
    """``repeat`` through one captured graph for each batch size; plain launches if capture fails.

    ``fixed`` must always be the same tensors. Ticks are rounded up to whole replays, which is
    harmless because a finished chain rests.
    """

    def __init__(self) -> None:
        self._captured: dict[Hashable, _Captured] = {}
        self._failed = False

    def __call__(
        self,
        tick: FlatFunction,
        carry: Sequence[Tensor],
        fixed: Sequence[Tensor],
        draws: Tensor | None,
        row: int,
        ticks: int,
    ) -> Sequence[Tensor]:
        # A bound method would keep its owner, and so these graphs, alive in a cycle.
        key = (getattr(tick, "__func__", tick), len(carry[0]))
        known = self._captured.get(key)
        if not self._failed and (known is None or known.draws is not draws):
            self._captured = {k: c for k, c in self._captured.items() if c.draws is draws}
            # No graph leaves anything in its pool between replays, so all can share one.
            pool = next((c.graph.pool() for c in self._captured.values()), None)
            if pool is None:  # A capture cannot take memory from the allocator's cache.
                torch.cuda.empty_cache()
                pool = torch.cuda.graph_pool_handle()
            try:
                known = self._captured[key] = _capture(tick, carry, fixed, draws, row, pool)
            except RuntimeError as error:  # Running out of memory is one.
                self._failed, self._captured, known = True, {}, None
                warn(f"CUDA graph capture failed, so ticks are launched one by one: {error}")
        if self._failed or known is None:
            return repeat(tick, carry, fixed, draws, row, ticks)

        for static, part in zip(known.carry, carry, strict=True):
            static.copy_(part)
        with torch.cuda.device(carry[0].device):
            for _ in range(-(-ticks // TICKS_PER_REPLAY)):
                known.graph.replay()
        return [part.clone() for part in known.carry]


def _capture(
    tick: FlatFunction,
    carry: Sequence[Tensor],
    fixed: Sequence[Tensor],
    draws: Tensor | None,
    row: int,
    pool: Any,
) -> _Captured:
    device = carry[0].device
    static = [part.clone(memory_format=torch.contiguous_format) for part in carry]
    # The collector could destroy a dead graph, which spoils a capture (pytorch/pytorch#161037).
    with torch.cuda.device(device), collector_paused():
        # torch.cuda.graph would use one stream of the first device for all, and would leave it
        # current after a failure. It also empties the allocator's cache at every capture.
        graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream(device)
        stream.wait_stream(torch.cuda.current_stream(device))
        try:
            with torch.cuda.stream(stream):
                tick(*static, *fixed)  # Libraries set themselves up on a stream's first use.
                stream.synchronize()
                # Other threads, such as NCCL's watchdog, may go on calling CUDA.
                graph.capture_begin(pool=pool, capture_error_mode="thread_local")
                try:
                    after = repeat(tick, static, fixed, draws, row, TICKS_PER_REPLAY)
                    for part, value in zip(static, after, strict=True):
                        part.copy_(value)
                finally:
                    _end_capture(graph, static[0], pool)
        finally:
            torch.cuda.current_stream(device).wait_stream(stream)
    return _Captured(graph, static, draws)


def _end_capture(graph: torch.cuda.CUDAGraph, like: Tensor, pool: Any) -> None:
    """If this fails, some versions of torch leave the allocator and the generator in the state of a
    capture, and the user's next random number would raise (pytorch/pytorch#171263)."""
    try:
        graph.capture_end()
    except RuntimeError:
        for name in ("_cuda_endAllocateToPool", "_cuda_endAllocateCurrentStreamToPool"):
            with suppress(AttributeError, RuntimeError):  # The name depends on the version.
                getattr(torch._C, name)(like.device.index, pool)
        with suppress(RuntimeError):  # Only a capture that succeeds releases the generator.
            spare, trivial = torch.zeros_like(like), torch.cuda.CUDAGraph()
            trivial.capture_begin(pool=None, capture_error_mode="thread_local")
            spare.zero_()
            trivial.capture_end()
        raise

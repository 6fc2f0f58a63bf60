"""Run a function that draws random numbers for many rows at once, with fresh noise for each.

The function is recorded, so it may write in place and test its values, which ``vmap`` alone
refuses.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from .._base.capabilities import has_float64
from .agreement import Outputs
from .foreign import with_foreign_functions
from .mapping import block_size, blockwise, joined, without_fallback_warning
from .program import Node, Program, aten, instances, replaced
from .reads import DispatchMode
from .recording import Recorder, Untraceable, collector_paused, record, traits
from .staging import as_untraceable
from .widening import widened

_MOST_PATHS = 16
_VAST_RATE = 1e18  # beside which the noise of a count is nothing


class _Draw:
    """One random operation of a program. It is its own object, so no two are taken for one. It
    keeps its dtypes in a widened program, since a draw that is rounded later can land on an
    edge."""

    __name__ = "draw"

    def __init__(self, op: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> None:
        self._operation, self._kwargs = op, kwargs
        self._dtypes = [tensor.dtype for tensor in instances(Tensor, args)]

    def __call__(self, *args: Any) -> Tensor:
        dtypes = iter(self._dtypes)
        first, *rest = replaced(Tensor, lambda tensor: tensor.to(next(dtypes)), args)
        if self._operation is aten.bernoulli.default:  # This is several times as fast as torch's.
            level = torch.rand(first.shape, dtype=first.dtype, device=first.device)
            return (level < first).to(first.dtype).masked_fill(first.isnan(), torch.nan)
        if traits(self._operation).mutates:
            # Under vmap, only noise gives each row a tensor to fill.
            first = torch.rand(first.shape, device=first.device).to(first.dtype)
        elif self._operation is aten.binomial.default:
            # It would warn of counts that all rows share.
            first = first + 0 * torch.rand((), device=first.device)
        elif self._operation is aten.poisson.default:
            # A vague prior has rates that overflow torch's integers, or that are NaN.
            is_vast = ~(first < _VAST_RATE)
            return torch.where(
                is_vast, first, self._operation(first.masked_fill(is_vast, 0), *rest)
            )
        return self._operation(first, *rest, **self._kwargs)


class _Drawing(DispatchMode):
    """Gives a plain run of the function the counts that its program would draw."""

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if op is aten.poisson.default:
            return _Draw(op, args, {})(*args)
        return op(*args, **(kwargs or {}))


class _NoiseRecorder(Recorder):
    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not traits(op).is_random:
            return super().__torch_dispatch__(op, types, args, kwargs)
        draw = _Draw(op, args, kwargs or {})
        self.opaque(draw, args, result := draw(*args))
        with self:
            return args[0].copy_(result) if traits(op).mutates else result


class Noisy:
    """``function`` of one row, over rows. If it branches on its own noise, they go one at a
    time."""

    def __init__(self, function: Callable[[Tensor], Outputs]) -> None:
        self._function = function
        self._paths: list[Program] = []
        self._recordings_left = _MOST_PATHS

    def of_one(self, row: Tensor) -> Outputs:
        with _Drawing():
            return self._function(row)

    def __call__(self, rows: Tensor, tried: int = 0) -> Outputs:
        if (tried == len(self._paths) and not self._record(rows[0])) or (
            outputs := self._batched(self._paths[tried], rows)
        ) is None:
            return joined([[part[None] for part in self.of_one(row)] for row in rows])
        if not self._paths[tried].guards:
            return outputs
        *outputs, is_off = outputs
        if not len(left := is_off.nonzero()[:, 0]):
            return outputs
        mended = self(rows[left], tried + 1)
        return [a.index_copy(0, left, b.to(a.dtype)) for a, b in zip(outputs, mended, strict=True)]

    def _record(self, row: Tensor) -> bool:
        if self._recordings_left:
            with suppress(Untraceable), as_untraceable(), collector_paused():
                # The first output becomes NaN where a factorization fails.
                program = with_foreign_functions(
                    lambda: record(
                        lambda row: [torch.zeros_like(row[0]), *self._function(row)],
                        [row.clone()],
                        _NoiseRecorder,
                    )
                )
                if not _branches_on_noise(program):
                    self._paths.append(widened(program) if has_float64(row.device) else program)
                    self._recordings_left -= 1
                    return True
        self._recordings_left = 0
        return False

    def _batched(self, program: Program, rows: Tensor) -> list[Tensor] | None:
        def apply(node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
            if node.op is aten.index.Tensor and args[0].dim() == 1:
                (index,), table = args[1], args[0]
                if index.dim() == 1 and index.dtype is torch.int64:  # A gather is faster.
                    return table.gather(0, index + len(table) * (index < 0))
            result = node.op(*args, **kwargs)
            return result.to(node.dtype) if isinstance(node.op, _Draw) else result

        def of_one(row: Tensor) -> list[Tensor]:
            failure, *outputs = program.run(row, apply=apply)
            return [part + failure if part.is_floating_point() else part for part in outputs]

        each = torch.vmap(of_one, randomness="different")
        size = block_size(program.work.widest, rows.device)
        with suppress(RuntimeError), without_fallback_warning():  # vmap lacks some operations.
            return blockwise(each, rows.to(program.inputs[0].dtype), size)
        return None


def _branches_on_noise(program: Program) -> bool:
    """Drawing a row again because of its noise would change its distribution."""
    noisy: set[Node] = set()
    for node in program.nodes:
        if isinstance(node.op, _Draw) or not noisy.isdisjoint(node.sources):
            noisy.add(node)
    return bool(program.guards) and program.outputs[-1] in noisy

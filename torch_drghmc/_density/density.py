"""The log density and its gradient for a batch of chains, by the fastest route that is right."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base.heartbeat import check_time
from .agreement import Outputs, agree
from .batching import Batched, RowFunction
from .gradients import WithGradient
from .mapping import FAILURES, Runner, block_size, blockwise, joined
from .program import Work
from .reuse import BackEnds

LogProb = Callable[..., Tensor]


class Meter:
    """Counts the points at which a density and its copies have been evaluated."""

    evaluations = 0


class Density:
    """Maps (chains, dim) to log densities and gradients. A numerical failure is one row's NaN.

    A gradient's entries that are not finite become zero, as in the kernel.
    """

    def __init__(
        self,
        one: WithGradient,
        points: Tensor,
        back_ends: BackEnds,
        shared: Sequence[Tensor] = (),
        whole: WithGradient | None = None,
        **keywords: Any,
    ) -> None:
        """``one`` takes a row and ``shared``, and is checked at ``points`` (n, dim). ``whole``
        takes all the rows at once, and serves where there is no recording. ``keywords`` are
        those of ``Batched``."""
        self.batched = Batched(one, points, back_ends, shared, _failure, **keywords)
        self._one, self._whole, self.dim = one, whole, points.shape[1]
        self.shared, self._dtype, self._is_search = tuple(shared), points.dtype, False
        self.device, self.meter = points.device, Meter()

    def given(self, *shared: Tensor, dtype: torch.dtype | None = None) -> Density:
        """With other further arguments, if any are given, and for chains of ``dtype``."""
        other = copy.copy(self)
        other._dtype = dtype or self._dtype
        other.shared = tuple(part.to(other._dtype) for part in shared or self.shared)
        return other

    def for_a_search(self) -> Density:
        """It may give NaN on branches that are dear to evaluate: see ``OtherPaths``."""
        other = copy.copy(self)
        other._is_search = True
        return other

    def in_float64(self, rows: Tensor) -> Outputs | None:
        """See ``Batched``, for this and the next."""
        self.meter.evaluations += len(rows)
        return self.batched.in_float64(rows, *self.shared)

    def with_error(self, rows: Tensor) -> tuple[Tensor, Tensor] | None:
        self.meter.evaluations += 2 * len(rows)
        return self.batched.with_error(rows, *self.shared)

    def clean_gradient(self) -> None:
        """From now on: see ``WithGradient``."""
        if not self._one.is_cleaned:
            for function in filter(None, (self._one, self._whole)):
                function.is_cleaned = True
            self.batched.record()

    @property
    def is_cleaned(self) -> bool:
        return self._one.is_cleaned

    @property
    def runner(self) -> Runner | None:
        return self.batched.runner(self._dtype)

    @property
    def rowwise(self) -> bool:
        """Whether each chain takes a call of the user's function."""
        return self.runner is None and self._whole is None

    @property
    def work(self) -> Work:
        guess = Work(300, 100 * self.dim, 0, max(self.dim, 1024))
        return self.runner.program.work if self.runner else guess

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        log_prob, gradient = self.raw(position)
        return log_prob, gradient.nan_to_num(0, 0, 0)

    def raw(self, position: Tensor) -> tuple[Tensor, Tensor]:
        """With the gradient as autograd gives it."""
        check_time()
        self.meter.evaluations += len(position)
        if self.runner is None and self._whole is not None:
            whole, size = self._whole, block_size(self.work.widest, position.device)
            log_prob, gradient = blockwise(lambda block: _halving(whole, block), position, size)
        else:
            log_prob, gradient = self.batched(position, *self.shared, is_search=self._is_search)
        return log_prob, gradient


def _halving(function: RowFunction, rows: Tensor) -> Sequence[Tensor]:
    """Narrow a failure down to its rows."""
    try:
        return function(rows)
    except FAILURES:
        if len(rows) == 1:
            return _failure(rows)
    return joined([_halving(function, half) for half in rows.chunk(2)])


def _failure(position: Tensor) -> tuple[Tensor, Tensor]:
    return position.new_full(position.shape[:-1], torch.nan), torch.full_like(position, torch.nan)


def from_one_chain(log_prob: LogProb, points: Tensor, back_ends: BackEnds) -> Density:
    """From a function of (dim,), checked at ``points`` (n, dim)."""
    return Density(WithGradient(log_prob), points, back_ends)


def from_batched(log_prob: LogProb, points: Tensor, back_ends: BackEnds) -> Density:
    """From a function of (chains, dim), checked at ``points`` (n, dim), n > 2."""
    _check_batched(log_prob, points)
    one = WithGradient(lambda row: log_prob(row[None]).reshape(()))
    whole = WithGradient(lambda rows: log_prob(rows).reshape(len(rows)))
    return Density(one, points, back_ends, (), whole)


def _check_batched(log_prob: LogProb, points: Tensor) -> None:
    def evaluate(rows: Tensor) -> Tensor:
        try:
            value = log_prob(rows.clone())
        except RuntimeError as error:
            if "device" not in str(error):
                raise
            raise ValueError(
                f"init is on {rows.device}, but log_prob's data is not: {error}"
            ) from error
        if not isinstance(value, Tensor):
            raise TypeError(f"log_prob must return a tensor, got {type(value).__name__}.")
        if value.shape != (len(rows),):
            raise ValueError(
                f"log_prob must map (chains, dim) to (chains,): for {tuple(rows.shape)} expected "
                f"shape {(len(rows),)}, got {tuple(value.shape)}."
            )
        if value.device != rows.device:
            raise ValueError(f"init is on {rows.device}, but log_prob returned {value.device}.")
        return value.detach()

    whole = evaluate(points)
    if not torch.allclose(whole, evaluate(points), rtol=1e-5, atol=1e-5, equal_nan=True):
        raise ValueError(
            "log_prob gave two values at the same point. It must be deterministic: no dropout, "
            "minibatches or random numbers."
        )
    if not all(map(agree, evaluate(points[1:].flip(0)).flip(0), whole[1:])):
        raise ValueError(
            "log_prob mixes rows: expected each chain's value to depend on its own row alone, "
            "but it changed with the other rows. Reduce over dim=-1, never over the chains."
        )

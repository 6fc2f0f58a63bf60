"""The log density and its gradient for a batch of chains, by the fastest route that is right."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .batching import BackEnds, Batched, RowFunction, agree
from .mapping import FAILURES, Runner, block_size, joined
from .program import Work

LogProb = Callable[..., Tensor]


class Density:
    """Maps (chains, dim) to log densities and gradients. A numerical failure is one row's NaN."""

    def __init__(self, batched: Batched, dim: int, whole: RowFunction | None = None) -> None:
        """``whole`` takes all the rows at once, and serves where there is no recording."""
        self.batched, self._dim, self._whole = batched, dim, whole
        self.shared: tuple[Tensor, ...] = ()  # the function's further arguments

    def given(self, *shared: Tensor) -> Density:
        other = copy.copy(self)
        other.shared = shared
        return other

    @property
    def runner(self) -> Runner | None:
        return self.batched.runner

    @property
    def rowwise(self) -> bool:
        """Whether each chain takes a call of the user's function."""
        return self.runner is None and self._whole is None

    @property
    def work(self) -> Work:
        guess = Work(300, 100 * self._dim, 0, max(self._dim, 1024))
        return self.runner.program.work if self.runner else guess

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        if self.runner is None and self._whole is not None:
            blocks = position.split(block_size(self.work.widest, position.device))
            log_prob, gradient = joined([_halving(self._whole, block) for block in blocks])
        else:
            log_prob, gradient = self.batched(position, *self.shared)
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


def _with_gradient(log_prob: LogProb) -> RowFunction:
    def both(position: Tensor, *shared: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            if not position.requires_grad:
                position = position.detach().requires_grad_()
            value = log_prob(position, *shared).to(position.dtype)
            gradient = None
            if value.requires_grad:
                # The graph is retained because data may carry a history of its own.
                (gradient,) = torch.autograd.grad(
                    value.sum(), position, allow_unused=True, retain_graph=True
                )
        return value.detach(), torch.zeros_like(position) if gradient is None else gradient

    return both


def from_one_chain(
    log_prob: LogProb, points: Tensor, back_ends: BackEnds, shared: Sequence[Tensor] = ()
) -> Density:
    """From a function of (dim,) and of ``shared``, checked at ``points`` (n, dim)."""
    batched = Batched(_with_gradient(log_prob), points, back_ends, shared, _failure)
    return Density(batched, points.shape[1]).given(*shared)


def from_batched(log_prob: LogProb, points: Tensor, back_ends: BackEnds) -> Density:
    """From a function of (chains, dim), checked at ``points`` (n, dim), n > 2."""
    _check_batched(log_prob, points)
    one = _with_gradient(lambda row: log_prob(row[None]).reshape(()))
    whole = _with_gradient(lambda rows: log_prob(rows).reshape(len(rows)))
    return Density(Batched(one, points, back_ends, (), _failure), points.shape[1], whole)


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

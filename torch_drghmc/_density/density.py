"""The log density and its gradient for a batch of chains, by the fastest route that is right."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .batching import NUMERICAL_ERRORS, Batched, RowFunction, Work, agree, batch
from .recording import Untraceable

LogProb = Callable[[Tensor], Tensor]

# Elements of the widest intermediate in one block of chains: a core's cache, or a device's memory.
_BLOCK_ELEMENTS_THREAD = 2**17
_BLOCK_ELEMENTS_DEVICE = 2**27
# Smaller blocks would read a large data set too often; this many may take up to 2²⁴ elements.
_FEWEST_IN_BLOCK = 64


class Density:
    """Maps (chains, dim) to log densities and gradients. A numerical failure is one row's NaN."""

    def __init__(
        self,
        evaluate: Callable[[Tensor], Sequence[Tensor]],
        work: Work,
        obstacle: str | None = None,
        rowwise: bool = False,
    ) -> None:
        self._evaluate = evaluate
        self.work = work
        self.obstacle = obstacle  # why there is no trace
        self.rowwise = rowwise  # whether each chain takes a call of the user's function
        self.traced = evaluate if isinstance(evaluate, Batched) else None
        fragile = self.traced is not None and self.traced.fragile
        self._errors = NUMERICAL_ERRORS + ((RuntimeError, IndexError) if fragile else ())
        if self.traced is not None and (fragile or self.traced.graph is None):
            self.traced = None
            self.obstacle = "it has an operation that cannot run in a compiled batch"

    def block_size(self, device: torch.device, threads: int | None = None) -> int:
        """How many chains to evaluate at once."""
        widest, threads = self.work.widest, threads or torch.get_num_threads()
        if device.type != "cpu":
            return max(1, _BLOCK_ELEMENTS_DEVICE // widest)
        fewest = max(2, min(_FEWEST_IN_BLOCK, 2**24 // widest))
        return max(fewest, min(4096, threads * _BLOCK_ELEMENTS_THREAD // widest))

    def __call__(self, position: Tensor) -> tuple[Tensor, Tensor]:
        size = 1 if self.rowwise else self.block_size(position.device)
        if position.shape[0] > size:
            return self._joined(position.split(size))
        try:
            log_prob, gradient = self._evaluate(position)
        except self._errors as error:
            if isinstance(error, torch.OutOfMemoryError):
                raise
            if len(position) > 1:
                return self._joined(position.chunk(2))
            return position.new_full((1,), torch.nan), torch.full_like(position, torch.nan)
        return log_prob, gradient

    def _joined(self, parts: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        log_probs, gradients = zip(*map(self, parts), strict=True)
        return torch.cat(log_probs), torch.cat(gradients)


def _with_gradient(log_prob: LogProb) -> RowFunction:
    def both(position: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            if not position.requires_grad:
                position = position.detach().requires_grad_()
            value = log_prob(position).to(position.dtype)
            gradient = None
            if value.requires_grad:
                # The graph is retained because data may carry a history of its own.
                (gradient,) = torch.autograd.grad(
                    value.sum(), position, allow_unused=True, retain_graph=True
                )
        return value.detach(), torch.zeros_like(position) if gradient is None else gradient

    return both


def _guessed_work(dim: int) -> Work:
    return Work(operations=300, elements=100 * dim, products=0, widest=max(dim, 1024))


def from_one_chain(log_prob: LogProb, points: Tensor) -> Density:
    """From a function of (dim,), checked at ``points`` (n, dim)."""
    both = _with_gradient(log_prob)
    try:
        traced = batch(both, points)
    except Untraceable as obstacle:
        return Density(
            lambda rows: [part[None] for part in both(rows[0])],
            _guessed_work(points.shape[1]),
            str(obstacle),
            rowwise=True,
        )
    return Density(traced, traced.work)


def from_batched(log_prob: LogProb, points: Tensor) -> Density:
    """From a function of (chains, dim), checked at ``points`` (n, dim), n > 2."""
    _check_batched(log_prob, points)
    try:
        traced = batch(_with_gradient(lambda row: log_prob(row[None]).reshape(())), points)
    except Untraceable as obstacle:
        both = _with_gradient(lambda rows: log_prob(rows).reshape(len(rows)))
        return Density(both, _guessed_work(points.shape[1]), str(obstacle))
    return Density(traced, traced.work)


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

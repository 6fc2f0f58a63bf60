"""Torch's stick-breaking map, in logs, so that no weight rounds to 0 or 1."""

from __future__ import annotations

import torch
import torch.nn.functional as F
from torch import Tensor


def _offsets(count: int, like: Tensor) -> Tensor:
    return torch.arange(count, 0, -1, dtype=like.dtype, device=like.device).log()


def log_weights(free: Tensor) -> tuple[Tensor, Tensor]:
    """From (..., K - 1) to (..., K). Also the log Jacobian of the weights, in K - 1 terms."""
    shifted = free - _offsets(free.shape[-1], free)
    taken, left = F.logsigmoid(shifted), F.logsigmoid(-shifted)
    logs = F.pad(taken, (0, 1)) + F.pad(left.cumsum(-1), (1, 0))
    return logs, logs[..., :-1] + left


def unconstrained(logs: Tensor) -> Tensor:
    """The inverse of ``log_weights``."""
    place = torch.arange(logs.shape[-1], device=logs.device)
    later = logs[..., None, :].masked_fill(place <= place[:-1, None], -torch.inf)
    return logs[..., :-1] - later.logsumexp(-1) + _offsets(len(place) - 1, logs)

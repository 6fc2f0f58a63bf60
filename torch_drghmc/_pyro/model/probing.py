"""First calls of a log density: where it can be recorded, and whether it is a function at all."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..._density.lines import random_line
from ..._density.mapping import FAILURES, is_numerical
from ..._engine.chains import probe_points
from .strategies import Starts


def candidates(starts: Starts, attempt: int) -> Tensor:
    """Points at which to record and check the density."""
    return probe_points(starts.propose(torch.arange(3, device=starts.device), attempt), 3)


def points_to_trace_at(log_prob: Callable[[Tensor], Tensor], starts: Starts) -> Tensor:
    """``candidates``, with a finite one first if there is any."""
    failure = fallback = None
    for attempt in range(30 if starts.can_vary else 1):
        points = candidates(starts, attempt)
        for index, point in enumerate(points):
            try:
                value = log_prob(point)
            except FAILURES as error:
                if not is_numerical(error):
                    raise
                failure = error
                continue
            fallback = points.roll(-index, 0)
            if value.isfinite():
                _check_deterministic(log_prob, point, value)
                return fallback
    if fallback is None:
        raise ValueError(f"Found no finite start: {failure}") from failure
    return fallback


def _check_deterministic(
    log_prob: Callable[[Tensor], Tensor], point: Tensor, first: Tensor
) -> None:
    noise = 16 * torch.finfo(first.dtype).eps  # Sums on a GPU may differ in their order.
    # Noise that is discrete can give one value twice, so a model that draws any gets more runs.
    state = torch.get_rng_state()
    others = [log_prob(point)]
    if not point.is_cpu or not torch.equal(state, torch.get_rng_state()):
        others += [log_prob(point) for _ in range(2)]
    if not all(torch.isclose(first, other, rtol=noise, atol=0) for other in others):
        line = random_line(lambda: log_prob(point))
        raise ValueError(
            "The log density is random: two runs at the same latent values differ"
            + (f", and {line} draws random numbers" if line else "")
            + ". This sampler needs it exact. Turn dropout off with .eval(), and make any other "
            "noise a pyro.sample site."
        )

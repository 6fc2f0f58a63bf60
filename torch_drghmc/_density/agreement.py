"""Whether a recording gives what its function does, up to rounding."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

Outputs = Sequence[Tensor]

_NOISE_MARGIN = 10
# A log density is held to an absolute error, since a small term can hide in a large sum.
_NATS, _ULPS_OF_A_SUM = 0.02, 256


def nudged(point: Tensor, steps: int) -> Tensor:
    """Moved by about the rounding error, to see how far rounding can move a function."""
    return point + steps * 4 * torch.finfo(point.dtype).eps * (1 + point.abs())


def agree(got: Tensor, expected: Tensor) -> bool:
    """On the scale of the largest entry, wherever ``expected`` is finite."""
    if not expected.is_floating_point() or not expected.numel():
        return torch.equal(got, expected)
    expected = expected.cpu()
    eps, size = torch.finfo(expected.dtype).eps, float(expected.nan_to_num(0, 0, 0).abs().max())
    tolerance = 3 * eps**0.5 * (1 + size)
    if not expected.dim():
        tolerance = min(tolerance, _NATS + _ULPS_OF_A_SUM * eps * size)
    return _distance(got, expected) <= tolerance


def agree_but_for_rounding(
    got: Outputs,
    expected: Outputs,
    nearby: Callable[[], Sequence[Outputs]],
    recomputed: Callable[[], tuple[Outputs, Outputs] | None],
) -> bool:
    """Where a function is ill-conditioned, it disagrees just as much with itself ``nearby``, or
    the recording does when it is ``recomputed`` by torch, as it is and in float64."""
    left = [k for k, pair in enumerate(zip(got, expected, strict=True)) if not agree(*pair)]

    def beyond(k: int, noise: float) -> bool:
        return not _distance(got[k], expected[k]) <= _NOISE_MARGIN * noise

    if left:
        others = nearby()
        left = [k for k in left if beyond(k, max(_distance(o[k], expected[k]) for o in others))]
    if left and all(got[k].isfinite().all() for k in left) and (both := recomputed()) is not None:
        plain, wide = both
        left = [k for k in left if beyond(k, max(_distance(o[k], wide[k]) for o in (got, plain)))]
    return not left


def _distance(got: Tensor, expected: Tensor) -> float:
    got, expected = (part.detach().cpu().double() for part in (got, expected))
    gaps = torch.where(expected.isfinite(), (got - expected).abs(), 0.0)
    return float(gaps.nan_to_num(torch.inf, torch.inf).max())

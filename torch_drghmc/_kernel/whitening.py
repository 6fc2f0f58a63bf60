"""What fixes the change of coordinates that whitens a Gaussian block. ``_whitening`` makes it."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Whitening(NamedTuple):
    """On the host, and with points in the model's own coordinates, in float64. The map itself is
    worked out from these and the model, so they also serve for other data."""

    block: Tensor  # (dim,): which coordinates are whitened
    order: Tensor  # in which the factorization eliminates them
    probes: Tensor  # (n, dim): points that show which terms vary alike. The first is the centre.
    anchors: Tensor  # (n, dim): where the terms that are not Gaussian are fitted

"""A model of run time made of counts. A clock would decide better, but a seed must fix the draws.

The constants are seconds on a slow two-core machine. Only their ratios decide anything but the
length of a stretch.
"""

from __future__ import annotations

from torch import Tensor

from .._density.density import Density
from .._kernel.metric import Metric

USUAL_PACE = 1.3  # ticks an iteration
_KERNEL_OPERATIONS = 250
_DEVICE_SPEEDUP = 100  # assumed, for the work that grows with the chains


def chain_seconds(density: Density, metric: Metric, compiled: bool = True) -> float:
    """What one more chain adds to a tick on a CPU."""
    work, dim = density.work, len(metric.scale)
    products = work.products
    if metric.dense is not None:
        products += 2 * dim * dim
    if metric.directions is not None:
        products += 4 * metric.directions.numel()
    if compiled:
        return 2e-7 + 1e-10 * work.elements + 5e-9 * dim + 3e-11 * products
    return 5e-7 + 1.5e-9 * work.elements + 5e-8 * dim + 3e-11 * products


def iteration_seconds(
    density: Density, metric: Metric, position: Tensor, pace: float, compiled: bool
) -> float:
    """For chains at ``position``, of which the slowest takes ``pace`` ticks an iteration."""
    chains = len(position)
    if density.rowwise:
        return 2e-3 * (pace + USUAL_PACE * chains)
    fixed = 1.2e-4 if compiled else 4e-6 * (_KERNEL_OPERATIONS + density.work.operations)
    speedup = 1 if position.device.type == "cpu" else _DEVICE_SPEEDUP
    return pace * fixed + USUAL_PACE * chains * chain_seconds(density, metric, compiled) / speedup


def compile_seconds(density: Density) -> float:
    """Long graphs, as from Python loops, take the C++ compiler more than linear time."""
    operations = density.work.operations
    return 20 + operations / 30 + (operations / 150) ** 2

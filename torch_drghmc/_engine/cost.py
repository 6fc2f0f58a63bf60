"""A model of run time made of counts. A clock would decide better, but a seed must fix the draws.

The constants are seconds on one slow core. Those for a device are assumptions, not measurements.
"""

from __future__ import annotations

import torch

from .._density.density import Density
from .._kernel.metric import Metric

USUAL_PACE = 1.3  # ticks an iteration
CALL_SECONDS = 1e-3  # that a stretch takes in Python
LOWERING_SECONDS = 0.03  # of a tick
_KERNEL_OPERATIONS = 250
_OPERATION_SECONDS = 5e-6  # of torch's, however small its tensors
_ROW_SECONDS = 4e-10  # of a tape, with its share of the copies around it
_MODEL_RUN_SECONDS = 2e-3
_TORCH_SLOWDOWN, _DEVICE_SPEEDUP = 5, 200  # of the work that grows with the chains


def chain_seconds(density: Density, metric: Metric) -> float:
    """What a tick of one chain takes in the native engine."""
    work, dim = density.work, len(metric.scale)
    products = work.products
    if metric.dense is not None:
        products += 2 * dim * dim
    if metric.directions is not None:
        products += 4 * metric.directions.numel()
    return 1e-7 + 5e-10 * work.operations + 2e-10 * work.elements + 1e-8 * dim + 7e-11 * products


def gradient_seconds(density: Density, device: torch.device) -> float:
    """What one more chain adds to a tick, by whichever route the density takes."""
    if density.rowwise:
        return _MODEL_RUN_SECONDS
    seconds = chain_seconds(density, Metric(torch.empty(density.dim, device="meta")))
    return seconds if device.type == "cpu" else seconds * _TORCH_SLOWDOWN / _DEVICE_SPEEDUP


def tick_seconds(density: Density, metric: Metric, chains: int, device: torch.device) -> float:
    """What a tick of the batch takes in plain torch operations."""
    if density.rowwise:
        return _MODEL_RUN_SECONDS * (chains + 1)
    slowdown = _TORCH_SLOWDOWN / (1 if device.type == "cpu" else _DEVICE_SPEEDUP)
    fixed = _OPERATION_SECONDS * (_KERNEL_OPERATIONS + density.work.operations)
    return fixed + slowdown * chains * chain_seconds(density, metric)


def free_chains(density: Density, device: torch.device) -> float:
    """The number of chains whose work takes as long as a tick's launches."""
    launches = _OPERATION_SECONDS * (_KERNEL_OPERATIONS + density.work.operations)
    return launches / gradient_seconds(density, device)


def hop_iterations(density: Density, metric: Metric, tries: int) -> float:
    """The iterations that take as long as one redraw does, in a batch of the usual size."""
    return tries + CALL_SECONDS / 8 / chain_seconds(density, metric)


def tape_seconds(rows: int, steps: int, chains: int, device: torch.device) -> float:
    """What tapes add to a tick of each chain. Torch takes ``steps`` for them, and the engine
    none."""
    slowdown = _TORCH_SLOWDOWN / (1 if device.type == "cpu" else _DEVICE_SPEEDUP) if steps else 1
    return slowdown * _ROW_SECONDS * rows + 5 * _OPERATION_SECONDS * steps / chains


def whitening_seconds(density: Density) -> float:
    """Of finding a Gaussian block, recording the model again, and tuning anew."""
    return 0.3 + 1e-3 * density.work.operations + 1e-4 * density.dim


def review_seconds(dim: int) -> float:
    """What grows with the dimension in the review of a window."""
    return 1e-4 * min(dim, 1000) + 1e-5 * dim


def compile_seconds(density: Density) -> float:
    """Long graphs, as from Python loops, take the compiler more than linear time."""
    operations = density.work.operations
    return 30 + operations / 30 + (operations / 150) ** 2

"""Random numbers as a pure function of a counter that each chain carries.

A torch generator deals from one stream, so a chain's numbers would depend on which other chains
are still in the batch, and it cannot be fused into the tick. This is SplitMix64 (Steele, Lea and
Flood 2014), whose n-th output is a hash of n. A tick's normals come from one such output, through
a 32-bit hash for each coordinate, since 64-bit products are slow in vectors and on GPUs.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from enum import IntEnum
from typing import Any

import numpy as np
import torch
from torch import Tensor

_GOLDEN = 0x9E3779B97F4A7C15
# MurmurHash3's two final multipliers (Appleby), and the golden ratio, as int32.
_MULTIPLIERS = (0x85EBCA6B - 2**32, 0xC2B2AE35 - 2**32, 0x9E3779B1 - 2**32)


class Purpose(IntEnum):
    """Each use of random numbers has streams of its own."""

    START = 0
    JITTER = 1
    MOMENTUM = 2
    WARMUP = 3
    SAMPLING = 4
    PROBE = 5
    SCOUT = 6
    SCAN = 7
    SPREAD = 8
    ESCAPE = 9
    BRIDGE = 10


def _signed(value: int) -> int:
    return (value + 2**63) % 2**64 - 2**63


def _shift(bits: Tensor, by: int) -> Tensor:
    """An unsigned right shift, which torch's integers lack."""
    return (bits >> by) & ((1 << (8 * bits.itemsize - by)) - 1)


def mix(counter: Tensor) -> Tensor:
    bits = (counter ^ _shift(counter, 30)) * _signed(0xBF58476D1CE4E5B9)
    bits = (bits ^ _shift(bits, 27)) * _signed(0x94D049BB133111EB)
    return bits ^ _shift(bits, 31)


def offsets(count: int, device: torch.device) -> Tensor:
    """What to add to a counter to reach each of its next ``count`` outputs."""
    return torch.arange(1, count + 1, device=device) * _signed(_GOLDEN)


def advanced(counter: Tensor) -> Tensor:
    """By a tick: one output for the normals, and one for the paper rule's uniform."""
    return counter + _signed(2 * _GOLDEN)


def salts(dim: int, device: torch.device) -> Tensor:
    """(2, pairs): what tells apart the two words of each pair of normals."""
    return (
        (_on_the_host(mix, offsets(2 * ((dim + 1) // 2), device)) >> 32).to(torch.int32).view(2, -1)
    )


def streams(seed: int, purpose: Purpose, chain_ids: Tensor, index: int = 0) -> Tensor:
    """A counter for each chain, at a random place on the generator's cycle of 2⁶⁴."""
    sequence = np.random.SeedSequence(seed, spawn_key=(int(purpose), index))
    key = int(sequence.generate_state(1, np.uint64)[0])
    return _on_the_host(lambda ids: mix(ids * _signed(_GOLDEN) + _signed(key)), chain_ids)


def _on_the_host(function: Callable[[Any], Any], integers: Tensor) -> Tensor:
    """NumPy has the same integers, and takes a quarter of the time for a small array."""
    if not (integers.is_cpu and integers.dim()) or torch._C._len_torch_dispatch_stack():
        return function(integers)
    return torch.from_numpy(function(integers.numpy()))


def _unit(bits: Tensor) -> Tensor:
    """The low 23 bits as a float32 strictly between 0 and 1."""
    return ((bits & (2**23 - 1)).to(torch.int32).float() + 0.5) * 2.0**-23


def uniforms(counter: Tensor, steps: Tensor) -> Tensor:
    """(..., len(steps)) uniforms from counters of shape (...)."""
    return _unit(_on_the_host(mix, counter[..., None] + steps))


def uniform(counter: Tensor) -> Tensor:
    """The tick's own, of the counter's shape."""
    return _unit(mix(counter + _signed(_GOLDEN)))


def fixed_normals(rows: int, like: Tensor, index: int = 0) -> Tensor:
    """(rows, dim) for ``like`` (..., dim), the same in every run: directions in which to probe."""
    dim, ids = like.shape[-1], torch.arange(rows, device=like.device)
    counters = streams(0, Purpose.PROBE, ids, index)
    return normals(counters, salts(dim, like.device), dim).to(like.dtype)


def normals(counter: Tensor, salts: Tensor, dim: int) -> Tensor:
    """(..., dim) float32 normals by Box and Muller's method; the tails reach 6.6 sd."""
    key = mix(counter)[..., None]
    low, high = ((key << 32) >> 32).to(torch.int32), (key >> 32).to(torch.int32)

    def words(salt: Tensor) -> Tensor:
        bits = (low ^ salt) * _MULTIPLIERS[0]
        bits = ((bits ^ _shift(bits, 16)) + high) * _MULTIPLIERS[1]
        return (bits ^ _shift(bits, 15)) * _MULTIPLIERS[2]

    radius = (-2 * (_shift(words(salts[0]), 1).float() * 2.0**-31 + 2.0**-32).log()).sqrt()
    angle = words(salts[1]).float() * (math.pi * 2.0**-31)
    return torch.cat([radius * angle.cos(), (radius * angle.sin())[..., : dim // 2]], -1)

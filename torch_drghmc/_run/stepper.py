"""The tick with its random numbers and its storage of draws, as one flat tensor function."""

from __future__ import annotations

import hashlib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from .._density import compilation
from .._density.density import Density
from .._kernel.state import Parameters, State
from .._kernel.tick import ValueAndGradient, tick
from . import noise, packing
from .packing import Packing, leaves

# Up to this many elements, a chain's vector or a constant is stacked with its like.
_SMALL = 32


class Carry(NamedTuple):
    """What changes from tick to tick. Every tensor leads with the chains."""

    state: State
    counter: Tensor  # of the chain's random stream
    row: Tensor  # where its next draw goes


class Context(NamedTuple):
    """What a stretch holds fixed."""

    parameters: Parameters
    noise_steps: Tensor
    steps_per_sample: Tensor  # ()
    positions: Tensor  # (rows, dim), written in place
    statistics: Tensor  # (rows, 3): log density, and divergences and gradients so far
    constants: tuple[Tensor, ...]  # of the traced density


def step(density: ValueAndGradient, rule: str, carry: Carry, context: Context) -> Carry:
    dtype, dim = context.positions.dtype, len(context.parameters.metric.scale)
    steps = context.noise_steps
    normal = noise.normals(carry.counter, steps, dim).to(dtype)
    uniform = noise.uniforms(carry.counter, steps[-1:])[:, 0].to(dtype) if rule == "paper" else None
    state = tick(density, rule, context.parameters, carry.state, normal, uniform)
    # A draw is kept by the chain's own count of iterations; a snapshot at a fixed tick would
    # favour costly regions.
    iterations = state.counts.iterations
    due = (iterations > carry.state.counts.iterations) & (
        iterations % context.steps_per_sample == 0
    )
    return Carry(state, carry.counter + steps[-1], carry.row + due)


def store(state: State, row: Tensor, context: Context) -> None:
    """Each tick overwrites the pending row, and a due draw moves past it."""
    current, counts, dtype = state.frames[0], state.counts, context.positions.dtype
    statistics = [current.log_prob, counts.divergences.to(dtype), counts.gradients.to(dtype)]
    context.positions.index_put_((row,), current.position)
    context.statistics.index_put_((row,), torch.stack(statistics, -1))


class Packings(NamedTuple):
    carry: Packing
    context: Packing

    @classmethod
    def of(cls, carry: Carry, context: Context) -> Packings:
        def narrow(leaf: Tensor) -> bool:
            return leaf.shape[1:].numel() <= _SMALL

        def small(leaf: Tensor) -> bool:
            return leaf.dim() < 2 and leaf.numel() <= _SMALL and id(leaf) not in resized

        resized = _resized(context)
        return cls(Packing(carry, narrow), Packing(context, small))

    def pack(self, carry: Carry, context: Context) -> list[Tensor]:
        return self.carry.pack(carry) + self.context.pack(context)


def _resized(context: Context) -> dict[int, tuple[str, ...]]:
    """By id, the tensors whose length changes from stretch to stretch, and its name."""
    metric = context.parameters.metric
    return {
        id(context.positions): ("rows",),
        id(context.statistics): ("rows",),
        id(metric.directions): ("rank",),
        id(metric.stretch): ("rank",),
    }


def flat_step(density: Density, rule: str, packings: Packings) -> compilation.FlatFunction:
    """``step`` from the packed carry and context to the packed carry."""
    graph = density.traced.graph if density.traced else None
    count = len(packings.carry.groups)

    def evaluate(constants: tuple[Tensor, ...], position: Tensor) -> tuple[Tensor, Tensor]:
        return graph.forward(position, *constants) if graph else density(position.contiguous())

    def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
        carry = packings.carry.unpack(tensors[:count])
        context = packings.context.unpack(tensors[count:])
        after = step(partial(evaluate, context.constants), rule, carry, context)
        packed = tuple(part.contiguous() for part in packings.carry.pack(after))
        # Stored before packing, the position would be written once more.
        store(packings.carry.unpack(packed).state, carry.row, context)
        return packed

    return flat


def build(
    density: Density, rule: str, carry: Carry, context: Context, compile: bool
) -> compilation.FlatFunction:
    """``flat_step`` for any number of chains, made as fast as the density allows."""
    packings = Packings.of(carry, context)
    flat = flat_step(density, rule, packings)
    if density.traced is None or density.traced.graph is None:
        return flat

    def examples(size: int) -> list[Tensor]:
        return packings.pack(*_resampled(carry, context, size))

    if not compile:
        return compilation.interpreted(flat, examples(2), examples(3))

    free: list[compilation.Names] = [
        (None, "chains") if stacked else ("chains",) for stacked in packings.carry.stacked
    ]
    free += [_resized(context).get(id(tensor), ()) for tensor in packings.context.pack(context)]
    # The size only guides the compiler; one that ignores this run's lets all runs share a cache.
    size = min(1021, density.block_size(carry.row.device, threads=8))
    groups = [part.groups for part in packings]
    identity = repr((density.traced.graph.code, rule, groups, size, _source_digest()))
    function = compilation.compiled(flat, examples(size), free, identity)

    # Rounding may flip a rare decision.
    got, expected = (
        packings.carry.unpack(f(*examples(8))).state.frames[0].momentum for f in (function, flat)
    )
    if (~torch.isclose(got, expected, rtol=0.02, atol=0.02, equal_nan=True)).float().mean() > 0.25:
        raise RuntimeError("the compiled tick disagrees with the uncompiled one")
    return function


def _resampled(carry: Carry, context: Context, size: int) -> tuple[Carry, Context]:
    """``size`` chains that share no memory with each other or with the draws."""
    own = torch.arange(size, device=carry.row.device)
    unstacked = Packing(carry, lambda leaf: False)
    example = unstacked.unpack([part[own % len(part)] for part in leaves(carry)])
    example = example._replace(row=own, counter=noise.mix(example.counter + own))
    return example, context._replace(
        positions=context.positions.new_zeros(2 * size + 1, context.positions.shape[1]),
        statistics=context.statistics.new_zeros(2 * size + 1, 3),
    )


def _source_digest() -> str:
    """Compiled ticks are stale once the code that they came from changes."""
    files = [Path(name) for name in (__file__, noise.__file__, packing.__file__)]
    files += sorted((files[0].parent.parent / "_kernel").glob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()

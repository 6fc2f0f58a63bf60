"""The tick with its random numbers and its storage of draws, as one flat tensor function."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.utils._pytree import tree_flatten, tree_unflatten

from .._density import compilation
from .._density.density import Density
from .._kernel.state import Parameters, State
from .._kernel.tick import ValueAndGradient, tick
from . import noise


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
    # favour costly regions. Each tick overwrites the pending row, and a due draw moves past it.
    current, counts = state.frames[0], state.counts
    statistics = [current.log_prob, counts.divergences.to(dtype), counts.gradients.to(dtype)]
    context.positions.index_put_((carry.row,), current.position)
    context.statistics.index_put_((carry.row,), torch.stack(statistics, -1))
    ended = counts.iterations > carry.state.counts.iterations
    due = ended & (counts.iterations % context.steps_per_sample == 0)
    return Carry(state, carry.counter + steps[-1], carry.row + due)


def flatten(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_flatten(tree)[0] if leaf is not None]


def unflattener(tree: Any) -> Callable[[Sequence[Any]], Any]:
    """The inverse of ``flatten`` for trees shaped like ``tree``."""
    leaves, spec = tree_flatten(tree)
    present = [leaf is not None for leaf in leaves]

    def unflatten(tensors: Sequence[Any]) -> Any:
        supply = iter(tensors)
        return tree_unflatten([next(supply) if there else None for there in present], spec)

    return unflatten


def flat_step(
    density: Density, rule: str, carry: Carry, context: Context
) -> compilation.FlatFunction:
    """``step`` from the flattened carry and context to the flattened carry."""
    unflatten = unflattener((carry, context))
    graph = density.traced.graph if density.traced else None

    def flat(*tensors: Tensor) -> tuple[Tensor, ...]:
        carry, context = unflatten(tensors)

        def evaluate(position: Tensor) -> tuple[Tensor, Tensor]:
            return graph.forward(position, *context.constants) if graph else density(position)

        return tuple(part.contiguous() for part in flatten(step(evaluate, rule, carry, context)))

    return flat


def build(
    density: Density, rule: str, carry: Carry, context: Context, compile: bool
) -> compilation.FlatFunction:
    """``flat_step`` for any number of chains, made as fast as the density allows."""
    flat = flat_step(density, rule, carry, context)
    if density.traced is None or density.traced.graph is None:
        return flat
    if not compile:
        return compilation.interpreted(flat, *(_examples(carry, context, n) for n in (2, 3)))

    free: dict[int, tuple[str, ...]] = {
        id(context.positions): ("rows",),
        id(context.statistics): ("rows",),
    }
    metric = context.parameters.metric
    if metric.directions is not None:
        free |= {id(metric.directions): ("rank",), id(metric.stretch): ("rank",)}
    names: list[tuple[str, ...]] = [("chains",) for _ in flatten(carry)]
    names += [free.get(id(tensor), ()) for tensor in flatten(context)]
    # The size only guides the compiler; one that ignores this run's lets all runs share a cache.
    size = min(1021, density.block_size(carry.row.device))
    identity = repr((density.traced.graph.code, rule, metric.kind, size, _source_digest()))
    function = compilation.compiled(flat, _examples(carry, context, size), names, identity)

    got, expected = (_moved(f, carry, context) for f in (function, flat))
    if (~torch.isclose(got, expected, rtol=0.02, atol=0.02, equal_nan=True)).float().mean() > 0.25:
        raise RuntimeError("the compiled tick disagrees with the uncompiled one")
    return function


def _moved(function: compilation.FlatFunction, carry: Carry, context: Context) -> Tensor:
    """The current momenta of a few chains after a tick. Rounding may flip a rare decision."""
    outputs = function(*_examples(carry, context, 8))
    return unflattener(carry)(outputs).state.frames[0].momentum


def _examples(carry: Carry, context: Context, size: int) -> list[Tensor]:
    """Inputs for ``size`` chains that share no memory with each other or with the draws."""
    own = torch.arange(size, device=carry.row.device)
    parts = [part[own % len(part)] for part in flatten(carry)]
    example = unflattener(carry)(parts)
    example = example._replace(row=own, counter=noise.mix(example.counter + own))
    scratch = context._replace(
        positions=context.positions.new_zeros(2 * size + 1, context.positions.shape[1]),
        statistics=context.statistics.new_zeros(2 * size + 1, 3),
    )
    return flatten((example, scratch))


def _source_digest() -> str:
    """Compiled ticks are stale once the code that they came from changes."""
    here = Path(__file__)
    files = [here, Path(noise.__file__), *sorted((here.parent.parent / "_kernel").glob("*.py"))]
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()

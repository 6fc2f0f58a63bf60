"""Run a stretch on the native interpreter."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base import trees
from .._density.density import Density
from .._density.recording import Recorder
from .._density.reuse import Store
from .._native.machine import DrawSink, Machine, NativeRunner
from .._native.routine import Routine, call
from . import cost, stepper
from .detours import Detours
from .stepper import Carry, Constants, Stepper


class NativeBackEnd:
    route = "native"

    def __init__(
        self, step: Stepper, runner: NativeRunner, carry: Carry, constants: Constants, store: Store
    ) -> None:
        """For carries and contexts of these shapes, and any number of chains."""
        forms = trees.mapped(lambda part: (part.shape[1:], part.dtype), carry)
        key = step.rule, forms, trees.mapped(lambda p: (p.shape, p.dtype), constants)
        if (tick := store.get((key, runner.routine.interface))) is None:
            tick = _lowered(step, runner, carry, constants)
            store.put((key, runner.routine.interface), tick)
        self._density, self._machine = runner.routine, Machine(tick.given(callee=runner.routine))
        self._places = places = trees.rebuilt(carry, itertools.count())
        state = places.state
        self._results: list[Any] = trees.leaves((state.frames[0], state.slice_level, state.counts))

    def run(
        self,
        density: Density,
        carry: Carry,
        constants: Constants,
        draws: Tensor | None,
        forces: Tensor | None,
        detours: Detours,
        report: Callable[[float], None] | None,
    ) -> Carry:
        """Only the chains' points, slice levels and counts are sure to be brought up to date."""
        machine, goal = self._machine, int(constants.parameters.iterations)
        self._density.share(density.shared)
        machine.routine.share(trees.leaves(constants))
        parts = trees.leaves(carry)
        done, due, row, draw = range(len(parts), len(parts) + 4)
        arrays: dict[Any, Any] = {draw: draws, self._places.state.frames[0].force: forces}
        arrays = {place: array for place, array in arrays.items() if array is not None}
        sink = DrawSink(due, row, arrays) if arrays else None
        if carry.detour is None:
            passes = cost.USUAL_PACE * goal * int(constants.parameters.num_steps[0])
            found = machine.run(parts, self._results, done, passes, sink, report)
            new = {place: part[:, 0] for place, part in zip(self._results, found, strict=True)}
            return trees.mapped(lambda place, old: new.get(place, old), self._places, carry)
        while True:
            left = goal - int(carry.state.counts.iterations.min())
            found = machine.run(trees.leaves(carry), range(len(parts)), done, left, sink)
            carry = trees.rebuilt(carry, (f[:, 0] for f in found))
            if stepper.finished(carry, constants).all():
                return carry
            carry = detours.answered(density, carry)
            if report:
                report(float(carry.state.counts.iterations.float().mean()) / goal)


def _lowered(step: Stepper, runner: NativeRunner, carry: Carry, constants: Constants) -> Routine:
    """The tick, with a call of the density in its midst."""
    own = [part[:1].clone() for part in trees.leaves(carry)]
    shared = [part.clone() for part in trees.leaves(constants)]
    results = [
        torch.zeros(1, *output.shape, dtype=output.dtype, device="cpu")
        for output in runner.program.outputs
    ]
    carry, constants = trees.rebuilt(carry, own), trees.rebuilt(constants, shared)
    with Recorder(own + shared) as recorder:

        def density(position: Tensor) -> list[Tensor]:
            recorder.opaque(call, [position], results)
            return results

        after = step(density, carry, constants)
        done = stepper.finished(after, constants)
        done = done if after.detour is None else done | (after.detour.guard > 0)
        extras = [done, after.row != carry.row, carry.row, stepper.draw(after.state)]
    program = recorder.program([*trees.leaves(after), *extras])
    return Routine(program, len(own), carried=True, callee=runner.routine)

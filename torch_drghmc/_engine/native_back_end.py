"""Run a stretch on the native interpreter."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import _trees
from .._density.density import Density
from .._density.recording import Recorder
from . import cost, stepper
from .detours import Detours
from .native.machine import Machine, NativeRunner, Recording
from .native.routine import Routine, call
from .stepper import Carry, Context, Stepper


class NativeBackEnd:
    route = "native"

    def __init__(self, step: Stepper, runner: NativeRunner, carry: Carry, context: Context) -> None:
        """For carries and contexts of these shapes, and any number of chains."""
        own = [part[:1].clone() for part in _trees.leaves(carry)]
        shared = [part.clone() for part in _trees.leaves(context)]
        results = [
            torch.zeros(1, *output.shape, dtype=output.dtype, device="cpu")
            for output in runner.program.outputs
        ]
        carry, context = _trees.rebuilt(carry, own), _trees.rebuilt(context, shared)
        with Recorder(own + shared) as recorder:

            def density(position: Tensor) -> list[Tensor]:
                recorder.opaque(call, [position], results)
                return results

            after = step(density, carry, context)
            done = stepper.finished(after, context)
            done = done if after.detour is None else done | (after.detour.guard > 0)
            extras = [done, after.row != carry.row, carry.row, stepper.draw(after.state)]
        program = recorder.program([*_trees.leaves(after), *extras])
        self._density = runner.routine
        self._machine = Machine(Routine(program, len(own), carried=True, callee=runner.routine))
        self._places = places = _trees.rebuilt(carry, range(len(own)))
        state = places.state
        self._results: list[Any] = _trees.leaves((state.frames[0], state.slice_level, state.counts))

    def run(
        self,
        density: Density,
        carry: Carry,
        context: Context,
        draws: Tensor | None,
        detours: Detours,
        report: Callable[[float], None] | None,
    ) -> Carry:
        """Only the chains' points, slice levels and counts are sure to be brought up to date."""
        machine, goal = self._machine, int(context.parameters.iterations)
        self._density.share(density.shared)
        machine.routine.share(_trees.leaves(context))
        parts = _trees.leaves(carry)
        done, due, row, draw = range(len(parts), len(parts) + 4)
        recording = None if draws is None else Recording(due, row, {draw: draws})
        if carry.detour is None:
            passes = cost.USUAL_PACE * goal * int(context.parameters.num_steps[0])
            found = machine.run(parts, self._results, done, passes, recording, report)
            new = {place: part[:, 0] for place, part in zip(self._results, found, strict=True)}
            return _trees.mapped(lambda place, old: new.get(place, old), self._places, carry)
        while True:
            left = goal - int(carry.state.counts.iterations.min())
            found = machine.run(_trees.leaves(carry), range(len(parts)), done, left, recording)
            carry = _trees.rebuilt(carry, (f[:, 0] for f in found))
            if stepper.finished(carry, context).all():
                return carry
            carry = detours.answered(density, carry)
            if report:
                report(float(carry.state.counts.iterations.float().mean()) / goal)

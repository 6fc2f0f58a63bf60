"""Run a stretch with torch: plain or compiled, and on CUDA as a replayed graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._base import threads, trees
from .._density import compilation
from .._density.compilation import FlatFunction
from .._density.density import Density, Meter
from . import cost, stepper
from .cuda_graph import TICKS_PER_REPLAY, Replayer, repeat
from .detours import Detours
from .stepper import Carry, Constants, Stepper

# Ticks between looks at the chains' progress. On a device a look is a host sync.
_FEWEST_ON_A_DEVICE = TICKS_PER_REPLAY
_LONGEST_BURST, _SECONDS_A_BURST = 1024, 0.3
_SMALLEST_DEVICE_BATCH = 1024  # A device is not faster with fewer chains.


class TorchBackEnd:
    def __init__(self, step: Stepper, density: Density, carry: Carry, constants: Constants) -> None:
        """For carries and contexts of these shapes, and any number of chains."""
        self._step, self._density, self._places = step, density.given(), trees.mapped(id, carry)
        self._density.meter = Meter()  # The tick counts its own gradients.
        # A CUDA graph holds the addresses of these, so new values are copied in.
        self._fixed = trees.mapped(_own, (constants, density.shared))
        self._compiled: dict[int, FlatFunction] = {}  # by the number of chains
        self._replayer = Replayer() if _can_capture(density, carry.row.device) else repeat
        self.route = "chain by chain" if density.rowwise else "torch"

    def tick(self, *tensors: Tensor) -> list[Tensor]:
        """From the leaves of a carry, a constants and the density's further arguments, to those of
        the next carry and then its draw."""
        carry, (constants, shared) = trees.rebuilt((self._places, self._fixed), tensors)
        runner = self._density.runner
        density = (lambda rows: runner(rows, *shared)) if runner else self._density.given(*shared)
        after = self._step(density, carry, constants)
        return [part.contiguous() for part in (*trees.leaves(after), stepper.draw(after.state))]

    def is_compiled(self, chains: int) -> bool:
        return chains in self._compiled

    def compile(self, carry: Carry) -> None:
        """For this number of chains. Raises if it fails, or gives another result."""
        density = self._density
        if density.runner is None or density.runner.program.fragile:
            raise RuntimeError(density.batched.obstacle or "an operation can raise on a NaN")
        inputs = [*map(_own, trees.leaves(carry)), *trees.leaves(self._fixed)]
        with threads.all_threads():
            function, results = compilation.compiled(self.tick, inputs)
        got, expected = (
            trees.rebuilt(carry, found).state.frames[0].momentum
            for found in (results, self.tick(*inputs))
        )
        differs = ~torch.isclose(got, expected, rtol=0.02, atol=0.02, equal_nan=True)
        # Rounding may flip a rare decision.
        if differs.any(-1).sum() > 1 + len(differs) // 20:
            raise RuntimeError("the compiled tick disagrees with the plain one")
        self._compiled[len(carry.row)] = function

    def load(self, density: Density, constants: Constants) -> None:
        trees.mapped(Tensor.copy_, self._fixed, (constants, density.shared))

    def run(
        self,
        density: Density,
        carry: Carry,
        goal: int,
        draws: Tensor | None,
        detours: Detours,
        report: Callable[[float], None] | None,
    ) -> Carry:
        """Finished chains rest, and are set aside once there are enough of them."""
        whole, ticking = carry, None
        size, device, left, waited = len(carry.row), carry.row.device, goal, False
        self.route = "torch.compile" if self.is_compiled(size) else self.route
        seconds = cost.tick_seconds(density, self._fixed[0].parameters.metric, size, device)
        with threads.all_threads():
            while True:
                fewest = 1 if device.type == "cpu" or waited else _FEWEST_ON_A_DEVICE
                most = 1 if waited else min(_LONGEST_BURST, int(_SECONDS_A_BURST / seconds))
                carry = self._ticks(carry, draws, max(fewest, min(left, most)))
                if carry.detour is not None:
                    asked, carry = carry, detours.answered(density, carry)
                    waited = carry is not asked
                remaining = goal - carry.state.counts.iterations.cpu()
                waiting = remaining[remaining > 0].sort().values
                smaller = self._smaller(len(remaining), len(waiting), size, device)
                if ticking is not None and (smaller < len(remaining) or not len(waiting)):
                    whole = trees.mapped(_written_at(ticking), whole, carry)
                if not len(waiting):
                    return carry if ticking is None else whole
                if smaller < len(remaining):
                    kept = (remaining == 0).int().argsort(stable=True)[:smaller].to(device)
                    whole = carry if ticking is None else whole
                    ticking = kept if ticking is None else ticking[kept]
                    carry = trees.mapped(lambda part, kept=kept: part[kept], carry)
                # No more than a tenth of the chains can finish, and then idle, in the next burst.
                left = int(waiting[len(waiting) // 10])
                if report:
                    report(1 - float(waiting.sum()) / (goal * size))

    def _ticks(self, carry: Carry, draws: Tensor | None, count: int) -> Carry:
        parts: Sequence[Tensor] = trees.leaves(carry)
        function = self._compiled.get(len(carry.row), self.tick)
        if self.is_compiled(len(carry.row)):
            parts = [_own(part) for part in parts]
        row = next(i for i, part in enumerate(trees.leaves(carry)) if part is carry.row)
        fixed = trees.leaves(self._fixed)
        parts = self._replayer(function, parts, fixed, draws, row, count)
        return trees.rebuilt(carry, parts)

    def _smaller(self, size: int, waiting: int, full: int, device: torch.device) -> int:
        """The batch size to go on with, once only ``waiting`` of ``size`` chains have work."""
        if self._density.rowwise:
            return waiting
        if size == full and self.is_compiled(full) and waiting > full // 16:
            return size  # A smaller batch would run uncompiled.
        if device.type == "cpu":
            return waiting if waiting <= 0.75 * size else size
        # Each size costs a capture, so there are few.
        while size // 4 >= max(waiting, _SMALLEST_DEVICE_BATCH):
            size //= 4
        return size


def _own(tensor: Tensor) -> Tensor:
    return tensor.clone(memory_format=torch.contiguous_format)


def _written_at(rows: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
    return lambda whole, part: whole.index_copy(0, rows, part)


def _can_capture(density: Density, device: torch.device) -> bool:
    return (
        device.type == "cuda" and density.runner is not None and density.runner.program.capturable
    )

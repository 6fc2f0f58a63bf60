"""Advance a batch of chains by a stretch: the same number of iterations for each."""

from __future__ import annotations

import time
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._density.compilation import FlatFunction
from .._density.cuda_graph import Replayer, repeat
from .._density.density import Density
from .._kernel.state import Counts, Parameters, Point, begin
from .._settings import Settings
from .._warnings import warn
from . import cost, noise, stepper
from .batch import Batch
from .chains import Chains, Tuning
from .packing import Packing
from .plan import Plan, Planner
from .stepper import Carry, Context, Packings

# The fewest ticks between looks at the chains' progress. On a device a look is a host sync.
_BURST_CPU, _BURST_DEVICE = 2, 32
_LONGEST_BURST = 256
# A device is not faster with fewer chains than this.
_SMALLEST_DEVICE_BATCH = 1024


class Stretch(NamedTuple):
    chains: Chains
    counts: Counts
    draws: Tensor  # (chains, draws, dim); valid until the next stretch
    statistics: Tensor  # (chains, draws, 3): log density, divergences, gradients


class Interrupted(KeyboardInterrupt):
    """Ctrl-C in a stretch, with the draws that every chain had finished."""

    def __init__(self, partial: Stretch) -> None:
        self.partial = partial


def _keep_freed_memory() -> None:
    """After freeing a block this large, glibc stops returning smaller ones to the system, which
    would make every tick fault its pages in again. The block itself is never touched."""
    torch.empty(2**25 - 2**16, dtype=torch.uint8, device="cpu")


class Engine:
    def __init__(self, density: Density, settings: Settings) -> None:
        self.density = density
        self.settings = settings
        self.planner = Planner(density, settings)
        self.compile_seconds = 0.0
        self.ran_compiled = False
        self.tell: Callable[[str], None] = lambda status: None
        self._can_compile = settings.compile is not False
        self._functions: dict[tuple[str, bool], FlatFunction] = {}
        self._context: Context | None = None
        self._packings: dict[str, Packings] = {}
        self._fixed: tuple[Packing | None, list[Tensor]] = None, []
        self._replayer = Replayer()
        _keep_freed_memory()

    def advance(
        self,
        plan: Plan,
        chains: Chains,
        tuning: Tuning,
        counters: Tensor,
        draws: int,
        report: Callable[[float], None] | None = None,
    ) -> Stretch:
        """Take ``draws`` draws. ``report`` hears what fraction of the work is done."""
        carry, context = self.prepare(chains, tuning, counters, draws)
        function = self._function(plan, tuning, carry, context)
        variant = self.planner.variant(tuning)
        if variant not in self._packings:
            self._packings[variant] = Packings.of(carry, context)
        packings = self._packings[variant]
        batch = Batch(carry, packings.carry, self.density.block_size(counters.device))
        fixed, goal = self._packed(packings.context, context), draws * tuning.steps_per_sample
        run = self._replayer if counters.is_cuda and self.density.traced else repeat
        seconds = self.planner.iteration_seconds(plan, chains, tuning, variant in plan.compiled)

        left, size, in_tail = goal, len(counters), False
        try:
            while True:
                ticks = self._burst(left, in_tail, seconds, counters.device)
                batch.blocks = [run(function, block, fixed, ticks) for block in batch.blocks]
                remaining = goal - batch.iterations()
                waiting = remaining[remaining > 0].sort().values
                if not len(waiting):
                    break
                in_tail = len(waiting) < size
                # No more than a tenth of the chains can finish, and then idle, in the next burst.
                left = int(waiting[len(waiting) // 10])
                if report:
                    report(1 - float(waiting.sum()) / (goal * size))
                batch.shrink(remaining, self._smaller(len(remaining), len(waiting), chains, tuning))
        except KeyboardInterrupt:
            raise Interrupted(self._collect(batch.whole(), chains, tuning, draws)) from None
        return self._collect(batch.whole(), chains, tuning, draws)

    def prepare(
        self, chains: Chains, tuning: Tuning, counters: Tensor, draws: int
    ) -> tuple[Carry, Context]:
        position, settings = chains.position, self.settings
        (size, dim), device = position.shape, position.device
        stages = self.planner.stages(tuning)
        point = Point._make([*chains[:4], torch.zeros_like(chains.log_prob)])
        state = begin(
            point, chains.slice_level, settings.acceptance, stages, settings.num_steps > 1
        )
        # Each chain has a spare row, which it writes while it rests.
        carry = Carry(state, counters, torch.arange(size, device=device) * (draws + 1))

        def whole(value: object) -> Tensor:
            return torch.tensor(value, dtype=torch.int32, device=device)

        reductions = [settings.reduction_factor**stage for stage in range(stages)]
        parameters = Parameters(
            step_sizes=position.new_tensor([tuning.step_size / r for r in reductions]),
            num_steps=whole([min(round(settings.num_steps * r), 2**30) for r in reductions]),
            damping=position.new_tensor(tuning.damping),
            max_proposals=whole(tuning.max_proposals),
            iterations=whole(draws * tuning.steps_per_sample),
            metric=tuning.metric,
        )
        rows, old = size * (draws + 1), self._context
        thinning = whole(tuning.steps_per_sample)
        if old is not None and len(old.positions) >= rows:
            self._context = old._replace(parameters=parameters, steps_per_sample=thinning)
        else:
            self._context = Context(
                parameters,
                noise.offsets(noise.words_per_tick(dim), device),
                thinning,
                position.new_empty(rows, dim),
                position.new_empty(rows, 3),
                tuple(self.density.traced.constants) if self.density.traced else (),
            )
        return carry, self._context

    def _packed(self, packing: Packing, context: Context) -> list[Tensor]:
        """In the last stretch's tensors if it fits: a captured CUDA graph holds their addresses."""
        packed, (old_packing, old) = packing.pack(context), self._fixed
        rows = list(zip(packed, old, packing.stacked, strict=False))
        if packing is old_packing and all(stacked or new is kept for new, kept, stacked in rows):
            return [kept.copy_(new) if stacked else kept for new, kept, stacked in rows]
        self._fixed = packing, packed
        return packed

    def _burst(self, left: int, in_tail: bool, seconds: float, device: torch.device) -> int:
        """Ticks until the next look, for ``left`` iterations that take ``seconds`` each."""
        fewest = _BURST_CPU if in_tail and not self.density.rowwise else 1
        fewest = fewest if device.type == "cpu" else _BURST_DEVICE
        return max(fewest, min(left * self.settings.num_steps, _LONGEST_BURST, int(0.5 / seconds)))

    def _function(self, plan: Plan, tuning: Tuning, carry: Carry, context: Context) -> FlatFunction:
        variant = self.planner.variant(tuning)
        compile = self._can_compile and variant in plan.compiled
        key = (variant, compile)
        if key not in self._functions:
            started = time.perf_counter()
            self.tell("compiling" if compile else "")
            try:
                if compile and self.density.traced is None:
                    raise RuntimeError(self.density.obstacle)
                rule = self.settings.acceptance
                self._functions[key] = stepper.build(self.density, rule, carry, context, compile)
            except Exception as error:
                if not compile:
                    raise
                self._can_compile = False
                reason = str(error).strip().partition("\n")[0]
                warn(
                    f"The sampler could not be compiled and goes on uncompiled, which is slower: "
                    f"{reason}. Pass compile=False to skip the attempt."
                )
                return self._function(plan, tuning, carry, context)
            self.tell("")
            self.compile_seconds += time.perf_counter() - started
        self.ran_compiled = compile
        return self._functions[key]

    def _smaller(self, size: int, waiting: int, chains: Chains, tuning: Tuning) -> int:
        """The batch size to go on with, once only ``waiting`` of ``size`` chains have work."""
        if self.density.rowwise:
            return waiting
        if chains.ids.device.type != "cpu":
            # Each size costs a capture, so there are few.
            while size // 4 >= max(waiting, _SMALLEST_DEVICE_BATCH):
                size //= 4
            return size
        saved = (size - waiting) * cost.chain_seconds(
            self.density, tuning.metric, self.ran_compiled
        )
        return waiting if waiting <= 0.85 * size and saved > 3e-5 else size

    def _collect(self, carry: Carry, chains: Chains, tuning: Tuning, draws: int) -> Stretch:
        assert self._context is not None
        state, size = carry.state, len(chains.ids)
        done = int(state.counts.iterations.min()) // tuning.steps_per_sample
        positions, statistics = (
            buffer[: size * (draws + 1)].view(size, draws + 1, -1)[:, :done]
            for buffer in (self._context.positions, self._context.statistics)
        )
        ended = (*state.frames[0][:4], state.slice_level)
        so_far = statistics[..., 1:]
        each = so_far.diff(dim=1, prepend=so_far.new_zeros(size, 1, 2))
        return Stretch(
            Chains._make([*(part.clone() for part in ended), chains.ids]),
            state.counts._replace(accepted=state.counts.accepted[:, : tuning.max_proposals]),
            positions,
            torch.cat([statistics[..., :1], each], -1),
        )

"""Advance a batch of chains by a stretch: the same number of iterations for each."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import trees
from .._base.alerts import listed, warn
from .._base.heartbeat import check_time
from .._density.density import Density
from .._density.mapping import TorchRunner, Unsupported, looping_operations
from .._density.recording import collector_paused
from .._density.reuse import BackEnds, Store
from .._kernel.integrators import kick_and_drift
from .._kernel.metric import Metric
from .._kernel.state import Counts, Parameters, Point, begin
from .._native import library
from .._native.machine import NativeRunner
from .._settings import Settings
from .._whitening.whitener import Whitener
from . import cost
from .chains import Chains, Tuning
from .detours import Detours
from .native_back_end import NativeBackEnd
from .stepper import STATISTICS, Carry, Constants, Detour, Stepper
from .torch_back_end import TorchBackEnd

# K is a number in the tick up to these, so that changing it needs no new tick.
SLICE_STAGES, _PAPER_STAGES = 8, 3
_SMALL_DIM, _RANK_STEP = 128, 8
_DEVICE_ROOM = 2**22  # elements


class Stretch(NamedTuple):
    chains: Chains
    counts: Counts
    draws: Tensor  # (chains, draws, dim); valid until the next stretch
    statistics: Tensor  # (chains, draws, 3): log density, divergences, gradients
    forces: Tensor | None = None  # at the draws, if asked for and the back end can give them


def runners(settings: Settings, device: torch.device) -> BackEnds:
    """What may run a recorded function, in order of preference."""
    if settings.compile is False or device.type != "cpu":
        return [TorchRunner]
    built = library.load()
    if built is None or built.is_stale:
        fault = "is not built" if built is None else "was built from other C sources than these"
        warn(
            f"The native engine {fault}, so this run takes the torch route, which is much slower. "
            "Install torch_drghmc again: from a wheel for this platform, or from source with gcc "
            "or clang. In a clone, `pip install ziglang wheel && python .ci/wheels` builds the "
            "wheels with no compiler."
        )
        return [TorchRunner]
    return [NativeRunner, TorchRunner]


def runs_natively(density: Density) -> bool:
    return isinstance(density.runner, NativeRunner)


def _uploaded(numbers: tuple[float, ...], dtype: torch.dtype, device: torch.device) -> Tensor:
    return torch.tensor(numbers, dtype=dtype, device=device)


class Engine:
    def __init__(
        self, density: Density, settings: Settings, whitener: Whitener | None = None
    ) -> None:
        self.density, self.settings, self._whitener = density, settings, whitener
        self.compile_seconds = 0.0
        plain = "chain by chain" if density.rowwise else "torch"
        self.route = "native" if runs_natively(density) else plain  # of the last stretch
        self.tell: Callable[[str], None] = lambda status: None
        self._can_compile, self._has_compiled = settings.compile is not False, False
        self._back_ends: dict[Any, NativeBackEnd | TorchBackEnd] = {}
        self._detours = Detours()
        self._draws: Tensor | None = None
        self._uploaded = functools.lru_cache(8)(_uploaded)
        runner = density.runner
        if density.device.type != "cpu" and runner and (slow := looping_operations(runner.program)):
            warn(
                f"The model uses {listed(slow)}, which torch cannot batch. Each gradient launches "
                "that once for every chain, so fewer chains, or the CPU, may be faster."
            )

    def density_under(self, tuning: Tuning) -> Density:
        """In its coordinates, and the precision of its metric."""
        if tuning.whitening and self._whitener:
            return self._whitener(tuning.whitening).density.given(dtype=tuning.metric.scale.dtype)
        return self.density.given(*tuning.centring or (), dtype=tuning.metric.scale.dtype)

    def iteration_seconds(self, tuning: Tuning, chains: int) -> float:
        """By the model of run time."""
        metric, ticks = tuning.metric, cost.USUAL_PACE * self.settings.num_steps
        density = self.density_under(tuning) if tuning.whitening else self.density
        if runs_natively(density):
            return ticks * max(chains, library.LANES) * cost.chain_seconds(density, metric)
        return ticks * cost.tick_seconds(density, metric, chains, metric.scale.device)

    def advance(
        self,
        chains: Chains,
        tuning: Tuning,
        counters: Tensor,
        spacing: int,
        draws: int = 0,
        expected: int = 0,
        report: Callable[[float], None] | None = None,
        with_forces: bool = False,
    ) -> Stretch:
        """Take ``draws`` draws, ``spacing`` iterations apart; with none, go that far once.

        ``expected`` is about how many iterations will be run under tuning like this, and informs
        compilation. ``report`` hears what fraction of the work is done.
        """
        check_time()
        goal, density = spacing * max(draws, 1), self.density_under(tuning)
        tuning = tuning._replace(
            metric=self._in_a_shared_form(tuning.metric, len(counters) * expected)
        )
        carry = self._carry(chains, tuning, counters, spacing, draws)
        constants = self._constants(tuning, spacing, goal)
        room = self._room(chains.position, draws) if draws else None
        size, dim, forces = *chains.position.shape, None
        back_end = self._back_end(density, carry, constants, tuning)
        if isinstance(back_end, NativeBackEnd):
            if with_forces and draws:
                forces = chains.force.new_empty(size * (draws + 1), dim)
            carry = back_end.run(density, carry, constants, room, forces, self._detours, report)
        else:
            back_end.load(density, constants)
            if self._should_compile(back_end, tuning, len(counters), expected, bool(draws)):
                self._compile(back_end, carry)
            carry = back_end.run(density, carry, goal, room, self._detours, report)
        self.route, state = back_end.route, carry.state
        if carry.detour is not None:
            self._detours.review(int(state.counts.gradients.sum()))

        kept = chains.position.new_empty(size, 0, dim + STATISTICS)
        if room is not None:
            kept = room[: size * (draws + 1)].view(size, draws + 1, -1)[:, :draws]
        statistics = kept[..., dim:].clone()
        statistics[:, 1:, 1:] -= kept[:, :-1, dim + 1 :]
        return Stretch(
            Chains(*state.frames[0][:4], state.slice_level, chains.ids),
            state.counts._replace(accepted=state.counts.accepted[:, : tuning.max_proposals]),
            kept[..., :dim],
            statistics,
            None if forces is None else forces.view(size, draws + 1, dim)[:, :draws],
        )

    def _in_a_shared_form(self, metric: Metric, iterations: int) -> Metric:
        """The same metric in a more general form, whose tick serves the later tunings too, as long
        as that wastes less over these ``iterations`` than lowering another tick would."""
        if not (isinstance(self.settings.metric, str) and runs_natively(self.density)):
            return metric
        dim = len(metric.scale)
        forms = []
        if metric.dense is None and dim <= _SMALL_DIM:
            unscaled = metric._replace(scale=torch.ones_like(metric.scale))
            forms.append(Metric(metric.scale, unscaled.force(torch.diag(unscaled.scale))))
        if metric.directions is not None and metric.stretch is not None:
            spare = -len(metric.stretch) % _RANK_STEP
            directions = torch.nn.functional.pad(metric.directions, (0, 0, 0, spare))
            stretch = torch.nn.functional.pad(metric.stretch, (0, spare), value=1)
            forms.append(metric._replace(directions=directions, stretch=stretch))
        least = cost.chain_seconds(self.density, metric)
        for form in forms:
            more = cost.chain_seconds(self.density, form)
            if more < 1.03 * least or (more - least) * iterations < cost.LOWERING_SECONDS:
                return form
        return metric

    def _stages(self, tuning: Tuning) -> int:
        least = _PAPER_STAGES if self.settings.acceptance == "paper" else SLICE_STAGES
        return max(least, tuning.max_proposals)

    def _carry(
        self, chains: Chains, tuning: Tuning, counters: Tensor, spacing: int, draws: int
    ) -> Carry:
        settings, runner = self.settings, self.density_under(tuning).runner
        point = Point(*chains[:4], torch.zeros_like(chains.log_prob))
        multistep = settings.num_steps > 1
        state = begin(
            point, chains.slice_level, settings.acceptance, self._stages(tuning), multistep
        )
        zero, detour = state.stack.depth, None
        if runner is not None and runner.program.guards:
            detour = Detour(zero, chains.position, chains.log_prob, chains.position)
        # Each chain has a spare row, which it may write while it rests.
        rows = torch.arange(len(counters), device=counters.device) * (draws + 1)
        return Carry(state, counters, rows, zero + spacing, detour)

    def _constants(self, tuning: Tuning, spacing: int, goal: int) -> Constants:
        settings, like = self.settings, tuning.metric.scale
        reductions = [settings.reduction_factor**stage for stage in range(self._stages(tuning))]
        lengths = [kick_and_drift(tuning.integrator, tuning.step_size / r) for r in reductions]
        kicks, drifts = zip(*lengths, strict=True)
        reals = self._uploaded((tuning.damping, *kicks, *drifts), like.dtype, like.device)
        steps = [min(round(settings.num_steps * r), 2**30) for r in reductions]
        wholes = self._uploaded(
            (tuning.max_proposals, goal, spacing, *steps), torch.int32, like.device
        )
        kick, drift = reals[1:].chunk(2)
        parameters = Parameters(
            kick, drift, wholes[3:], reals[0], wholes[0], wholes[1], tuning.metric
        )
        return Constants(parameters, wholes[2])

    def _room(self, position: Tensor, draws: int) -> Tensor:
        rows = len(position) * (draws + 1)
        if not position.is_cpu:  # Each new buffer costs a capture.
            rows = max(rows, _DEVICE_ROOM // (position.shape[1] + STATISTICS))
        if self._draws is None or len(self._draws) < rows or self._draws.dtype != position.dtype:
            self._draws = position.new_empty(rows, position.shape[1] + STATISTICS)
        return self._draws

    def _back_end(
        self, density: Density, carry: Carry, constants: Constants, tuning: Tuning
    ) -> NativeBackEnd | TorchBackEnd:
        runner = density.runner
        key: Any = (runner, tuning.metric.kind, *(part.shape for part in trees.leaves(constants)))
        if key not in self._back_ends:
            # Those of an earlier density are not used again, and may be large.
            self._back_ends = {k: v for k, v in self._back_ends.items() if k[0] is runner}
            position = carry.state.frames[0].position
            step = Stepper(self.settings.acceptance, position.shape[1], position.device)
            if isinstance(runner, NativeRunner):
                store = density.batched.store or Store()
                try:
                    with self._preparing(""):
                        self._back_ends[key] = NativeBackEnd(step, runner, carry, constants, store)
                except Unsupported as refusal:
                    density.batched.refusal = str(refusal)
            if key not in self._back_ends:
                self._back_ends[key] = TorchBackEnd(step, density, carry, constants)
        return self._back_ends[key]

    def _should_compile(
        self, back_end: TorchBackEnd, tuning: Tuning, chains: int, expected: int, final: bool
    ) -> bool:
        """A warm-up compiles at most once, since its tick may change; ``final`` means sampling."""
        if not self._can_compile or back_end.is_compiled(chains) or runs_natively(self.density):
            return False
        if self.density.runner and self.density.runner.program.has_foreign_calls:
            return False
        if final and self.settings.compile is True:
            return True
        if (self._has_compiled and not final) or not tuning.metric.scale.is_cuda:
            return False
        seconds = expected * self.iteration_seconds(tuning, chains)
        return self.density.runner is not None and seconds > cost.compile_seconds(self.density)

    def _compile(self, back_end: TorchBackEnd, carry: Carry) -> None:
        try:
            with self._preparing("compiling"):
                back_end.compile(carry)
            self._has_compiled = True
        except Exception as error:
            self._can_compile = False
            reason = str(error).strip().partition("\n")[0]
            warn(
                f"The sampler could not be compiled and goes on uncompiled, which is slower: "
                f"{reason}. Pass compile=False to skip the attempt."
            )

    @contextmanager
    def _preparing(self, status: str) -> Iterator[None]:
        started = time.perf_counter()
        self.tell(status)
        try:
            with collector_paused():
                yield
        finally:
            self.tell("")
            self.compile_seconds += time.perf_counter() - started

"""What is mended at the end of a window, before the chains go on."""

from __future__ import annotations

import torch
from torch import Tensor

from .._base.alerts import warn
from .._base.ranks import Ranks
from .._engine.engine import Engine
from .._health import angles
from .._health.consistency import ROUGH, extremes, roughness, telling_points
from .stragglers import rescue
from .windows import OPENING_SPACINGS, WarmupState, Window

# In the first windows the chains are still finding the scale of things.
_FIRST_REPAIRED = 2
_WINDOWS_A_RECHECK = 3  # A run of a long model in Python can cost more than a window.


class Repairs:
    def __init__(self, engine: Engine, ranks: Ranks) -> None:
        self._engine, self._ranks = engine, ranks

    def apply(
        self, state: WarmupState, window: Window, panel_size: int
    ) -> tuple[WarmupState, bool]:
        """Also whether anything changed, which spoils the window."""
        if window.number < _FIRST_REPAIRED:
            return state, False
        mended = self._with_sound_arithmetic(state, window)
        if mended is state:
            mended = self._rescued(self._folded(state, panel_size), window, panel_size)
        if mended is state:
            return state, False
        tuning = mended.tuning
        chains = mended.chains.evaluated(self._engine.density_under(tuning), tuning.metric)
        return mended._replace(chains=chains, gradients=mended.gradients + 1), True

    def restore(self, state: WarmupState) -> None:
        """After a checkpoint is read: the arithmetic that the run had arrived at."""
        density, position = self._engine.density_under(state.tuning), state.chains.position
        if state.replaced:
            density.batched.recheck(telling_points(position), *density.shared)
        if state.widened:
            density.batched.widen(position[:1], *density.shared)

    def _with_sound_arithmetic(self, state: WarmupState, window: Window) -> WarmupState:
        """The recording was checked near the start, and rounding may only bite further on."""
        density = self._engine.density_under(state.tuning)
        if density.runner is None:
            return state
        positions, _, log_probs = (torch.cat(part) for part in zip(*window.snapshots, strict=True))
        is_due = window.judged and (window.number - len(OPENING_SPACINGS)) % _WINDOWS_A_RECHECK == 0
        if is_due and self._on_any_rank(
            not density.batched.recheck(telling_points(positions), *density.shared)
        ):
            if density.runner is None:
                warn(
                    "Where the chains now are, the recording of the model differs from the model. "
                    "The run goes on with the model itself, which is slower."
                )
            return state._replace(replaced=True)
        if state.widened or positions.dtype == torch.float64:
            return state
        # Far below the others, a density is rough only because it is vast.
        level = log_probs.median() - 10 * positions.shape[1] - 30
        points = extremes(positions[log_probs > level], log_probs[log_probs > level])
        usual = state.chains.position[: len(points)]
        outer, usual = (
            roughness(density, torch.cat([points, usual])).cpu().split([len(points), len(usual)])
        )
        # Where rounding is the rule, the data or the positions lack digits too, and the run warns.
        if self._on_any_rank(bool((outer > ROUGH).any() and usual.median() < ROUGH / 20)):
            if density.batched.widen(points[:1], *density.shared):
                return state._replace(widened=True)
        return state

    def _folded(self, state: WarmupState, panel_size: int) -> WarmupState:
        density, position = self._engine.density_under(state.tuning), state.chains.position
        panel: Tensor = self._ranks.rows(position[:panel_size])
        found = self._ranks.first(
            lambda: [
                a for a in angles.scattered_turns(panel) if angles.repeats(density, position, a[0])
            ]
        )
        if not found:
            return state
        return state._replace(chains=state.chains._replace(position=angles.folded(position, found)))

    def _rescued(self, state: WarmupState, window: Window, panel_size: int) -> WarmupState:
        density = self._engine.density_under(state.tuning)
        found = rescue(density, state.chains, state.tuning.metric, window, panel_size, self._ranks)
        if found is None:
            return state
        return state._replace(
            chains=state.chains._replace(position=found.position, momentum=found.momentum),
            restarts=state.restarts + found.restarted,
            gradients=state.gradients + found.gradients,
        )

    def _on_any_rank(self, holds: bool) -> bool:
        return any(self._ranks.each(holds))

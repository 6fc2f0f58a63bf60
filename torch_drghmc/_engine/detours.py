"""Serve the chains at which a guard of the recording has failed."""

from __future__ import annotations

from .._base.alerts import warn
from .._density.density import Density
from .._density.lines import advice
from .._density.program import MOST_GUARDS
from .stepper import ANSWERED, Carry

# A model whose guards fail this often really branches, and its user should hear of it.
_TELLING_SHARE, _TELLING_COUNT = 0.02, 50


class Detours:
    def __init__(self) -> None:
        self._count = self._gradients = 0
        self._line: str | None = None
        self._warned = False

    def answered(self, density: Density, carry: Carry) -> Carry:
        detour = carry.detour
        assert detour is not None and density.runner is not None
        rows = (detour.guard > 0).nonzero()[:, 0]
        if not len(rows):
            return carry
        self._count += len(rows)
        self._warned |= density.batched.has_warned_of_branches
        number = int(detour.guard[rows[0]]) % MOST_GUARDS
        self._line = self._line or density.runner.program.guards[number - 1]
        log_prob, gradient = density.batched.off_path(
            detour.position[rows], detour.guard[rows], *density.shared
        )
        return carry._replace(
            detour=detour._replace(
                guard=detour.guard.index_fill(0, rows, ANSWERED),
                log_prob=detour.log_prob.index_copy(0, rows, log_prob),
                gradient=detour.gradient.index_copy(0, rows, gradient),
            )
        )

    def review(self, gradients: int) -> None:
        """After a stretch that took this many."""
        self._gradients += gradients
        often = self._count > max(_TELLING_COUNT, _TELLING_SHARE * self._gradients)
        if often and self._line and not self._warned:
            self._warned = True
            warn(
                f"The model branches on a latent value at {self._line}. The draws are right, but "
                f"a chain that takes another branch leaves the batch for that gradient, which is "
                f"much slower. {advice(self._line)}"
            )

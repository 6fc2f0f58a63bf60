"""From a log density to its whitened form, as a density that either back end can run."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.batching import Batched
from .._density.density import Density
from .._density.gradients import WithGradient
from .._density.mapping import FAILURES, TorchRunner
from .._density.merging import Merger
from .._density.program import Program
from .._density.recording import Untraceable, collector_paused, record
from .._density.reuse import BackEnds, Store
from .._density.staging import as_untraceable
from .._density.widening import on_the_host
from .._kernel import noise
from .._kernel.metric import moved_to
from .._kernel.whitening import Whitening
from .expansion import Expansion, values_at
from .forms import TooDense
from .linear import with_inverses
from .selection import Selection
from .transport import Structure, Transport

FEWEST_IN_A_BLOCK = 16
_PROBES, _PROBE_SPREAD = 3, 0.01
_KEPT = 2  # whitened densities: the present one, and the one that the chains come from
# What an unusual program can raise while it is analysed. It is then sampled as it is.
_OBSTACLES = (TooDense, Untraceable, RuntimeError, IndexError, TypeError, KeyError, *FAILURES)


class Whitened(NamedTuple):
    """Its functions take rows (n, dim)."""

    density: Density
    located: Batched  # gives the rows in the model's own coordinates, and the log Jacobian
    inverse: Callable[[Tensor], Tensor]


class _BlockFound(NamedTuple):
    structure: Structure
    program: Program  # in the run's dtype, with the nodes that the expansion names
    whitening: Whitening


class Whitener:
    def __init__(
        self,
        log_prob: Callable[[Tensor], Tensor],
        density: Density,
        back_ends: BackEnds,
        like: Tensor,
        ordered: Sequence[np.ndarray] = (),
    ) -> None:
        """``log_prob`` takes one point in the model's own coordinates, and ``density`` is its
        own. Each of ``ordered`` has the coordinates (vectors, length) of a site of ordered positive
        values."""
        self._log_prob, self._density, self._back_ends, self._like = (
            log_prob,
            density,
            back_ends,
            like,
        )
        self._store, self._ordered = Store(), ordered
        self._analysis: _BlockFound | None = None
        self._built: dict[int, tuple[Whitening, Whitened]] = {}  # by the identity of the anchors

    def propose(self, anchors: Tensor) -> Whitening | None:
        """From points (n, dim) at which the chains are, in float64 on the host. None if the density
        has no block, or its factor would be too dense."""
        spread = _PROBE_SPREAD * noise.fixed_normals(_PROBES, anchors)
        probes = anchors.mean(0) + spread * (anchors.std(0) + 1e-3 * anchors.abs().amax(0))
        with suppress(*_OBSTACLES), collector_paused():
            self._analysis = self._analysed(probes, anchors, None)
            return self._analysis.whitening
        return None

    def forget(self) -> None:
        """After a change to the density."""
        self._analysis, self._built = None, {}

    def is_exact(self, whitening: Whitening) -> bool:
        """Whether all the block's terms are Gaussian, so that the anchors do not matter."""
        return self._analysis_of(whitening).structure.expansion.is_exact

    def work(self, whitening: Whitening) -> tuple[int, int]:
        """The rows of the tapes that a gradient runs, and the steps in which torch does."""
        tapes = self._analysis_of(whitening).structure.cholesky.tapes
        depth = sum(tape.depth for tape in tapes) if self._back_ends[0] is TorchRunner else 0
        return 3 * sum(len(tape.rows) for tape in tapes), 3 * depth

    def num_terms(self, whitening: Whitening) -> int:
        """That a gradient adds up for the precision. In a dense block they are most of its work."""
        return self._analysis_of(whitening).structure.num_entries

    def __call__(self, whitening: Whitening) -> Whitened:
        if (key := id(whitening.anchors)) not in self._built:
            with collector_paused():
                self._built[key] = whitening, self._whitened(whitening)
            self._built = dict([*self._built.items()][-_KEPT:])
        whitened = self._built[key][1]
        if self._density.is_cleaned:
            whitened.density.clean_gradient()
        return whitened

    def _analysis_of(self, whitening: Whitening) -> _BlockFound:
        if self._analysis is None or not self._analysis.whitening.probes.equal(whitening.probes):
            try:
                self._analysis = self._analysed(whitening.probes, whitening.anchors, whitening)
            except _OBSTACLES as error:
                raise ValueError(
                    "reparameterize is from the tuning of a run of another model."
                ) from error
        return self._analysis

    def _analysed(self, probes: Tensor, anchors: Tensor, given: Whitening | None) -> _BlockFound:
        point = moved_to(probes[0], self._like)
        with as_untraceable():
            program = record(lambda row: [self._log_prob(row).to(row.dtype)], [point.clone()])
            program = with_inverses(program.rebuilt(program.nodes, program.outputs[:1]), point)
            program = Merger(program).merged([point], []) or program
        wide, originals = on_the_host(program)
        probed = [values_at(wide, probe) for probe in probes]
        selection = Selection(wide, probed[0])
        block = selection.block() if given is None else given.block.numpy()
        if block.sum() < FEWEST_IN_A_BLOCK:
            raise TooDense
        expansion = Expansion(wide, probed, selection, block)
        order = None if given is None else given.order.numpy()
        structure = Structure(expansion, order, is_shallow=self._back_ends[0] is TorchRunner)
        atoms = expansion.features.atoms
        atoms[:] = [atom._replace(node=originals[atom.node]) for atom in atoms]
        expansion.fitted(anchors[:1])  # It raises if a term has no second derivative.
        parts = torch.from_numpy(block.copy()), torch.from_numpy(structure.order)
        return _BlockFound(structure, program, Whitening(*parts, probes, anchors))

    def _whitened(self, whitening: Whitening) -> Whitened:
        structure, program, _ = self._analysis_of(whitening)
        fitted, block = structure.expansion.fitted(whitening.anchors), whitening.block.numpy()
        transport = Transport(structure, fitted, program, block, self._like, self._ordered)
        own = moved_to(whitening.anchors[:2], self._like)
        noted: list[Any] = []

        def log_prob(row: Tensor) -> Tensor:
            noted[:] = transport.forward(row)
            return self._log_prob(noted[0]) + noted[1]

        def nowhere(row: Tensor) -> tuple[Tensor, Tensor]:
            return torch.full_like(row, torch.nan), row.new_full((), torch.nan)

        back_ends, store = self._back_ends, self._store

        @functools.cache  # Most refits never need it.
        def inverse() -> Batched:
            return Batched(
                transport.inverse, own[:1], back_ends, (), lambda r: nowhere(r)[:1], store
            )

        white = noise.fixed_normals(len(own), own)
        points, function = (
            torch.where(whitening.block.to(own.device), white, own),
            WithGradient(log_prob),
        )
        function.is_cleaned = self._density.is_cleaned
        density = Density(function, points, back_ends, store=store, aside=lambda: list(noted))
        density.meter = self._density.meter
        recording, density.batched.by_product = density.batched.by_product, None
        located = Batched(
            transport.forward, points[:1], back_ends, (), nowhere, store, None, recording
        )
        return Whitened(density, located, lambda rows: inverse()(rows)[0])

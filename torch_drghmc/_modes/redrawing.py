"""Choose what to redraw: single coordinates that a scan calls for, and small blocks."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .._density.density import Density
from .._fitting.panel import Panel
from .._kernel.metric import HOST, moved_to
from . import blocks, ties
from .redraws import Redraw
from .scan import Scan, Scanner

_MOST_BLOCKS, _MOST_TRIED = 3, 6
_MISFIT = 0.4  # of the variance of a gradient. The log of an exponential variable has 0.39.
_STRAIGHT = 1e-6  # likewise, of a block that is normal but for rounding
_SLOW = 8  # iterations in which a coordinate forgets


class Chooser:
    def __init__(
        self, density: Density, like: Tensor, panel: Panel, scanner: Scanner, scan: Scan
    ) -> None:
        self._density, self._like, self._panel, self._scanner = density, like, panel, scanner
        self._sample, self._scan = panel.late_rows()[0], scan

    def redraws(
        self,
        in_use: Sequence[Redraw],
        summits: Tensor,
        slowest: int | None,
        memory: float,
        effort: int,
        tails: Sequence[int],
    ) -> dict[tuple[int, ...], Redraw]:
        """``slowest`` forgets in ``memory`` iterations, or in too many to tell if that is 0. The
        coordinates in ``tails`` are known to need no redraw for their shape alone."""
        scan, chosen = self._scan, {redraw.coordinates: redraw.to(HOST) for redraw in in_use}
        chosen |= {redraw.coordinates: redraw for redraw in scan.redraws}
        is_slow = slowest is not None and not 0 < memory < _SLOW
        slow = [slowest] if slowest is not None and is_slow and slowest < len(self._like) else []
        troubled = [
            *slow,
            *(r.coordinates[0] for r in scan.redraws),
            *scan.many_peaked,
            *self._far_in(summits),
        ]
        points = moved_to(
            torch.cat([self._panel.position[:16, -1].double(), summits[:8], scan.peaks[:8]]),
            self._like,
        )
        seen = {*tails} - {*troubled}
        for coordinate in [*dict.fromkeys([*troubled, *self._least_normal()])][:_MOST_TRIED]:
            if coordinate in seen or coordinate in scan.angles:
                continue
            block = ties.component(self._density, points, coordinate)
            seen.update(block or ())
            if block is None or {*block} & {*scan.angles}:
                continue
            if len(block) == 1:
                if block in chosen:
                    chosen[block] = chosen[block]._replace(is_whole=True)
            elif block in chosen:
                is_outside = (
                    chosen[block].log_density(self._sample.position[:, list(block)]).isinf()
                )
                if is_slow or is_outside.double().mean() > 0.5:  # The proposal has proved poor.
                    chosen[block] = self.block(block, points, effort)._replace(is_whole=True)
            elif sum(len(key) > 1 for key in chosen) < _MOST_BLOCKS:
                is_needed = {*block} & {*troubled} and not self._is_one_normal(block, points)
                if is_needed or ties.nonlinear_share(*self._sample, block) > _MISFIT:
                    chosen[block] = self.block(block, points, effort)._replace(is_whole=True)
        # A whole block reaches all that its coordinates do alone, unless they have very many peaks.
        needless = {
            index
            for key, redraw in chosen.items()
            if redraw.is_whole and len(key) > 1
            for index in key
        }
        needless -= {
            *scan.many_peaked,
            *(redraw.coordinates[0] for redraw in in_use if len(redraw.coordinates) == 1),
        }
        return {
            key: redraw for key, redraw in chosen.items() if len(key) > 1 or key[0] not in needless
        }

    def block(self, coordinates: tuple[int, ...], landmarks: Tensor, effort: int = 1) -> Redraw:
        columns, panel = list(coordinates), self._panel
        typical = panel.position[panel.log_prob[:, -1].argsort()[len(panel.log_prob) // 2], -1]
        visited = panel.position.transpose(0, 1).flatten(0, 1)[:, columns].flip(0).double().numpy()
        learner = blocks.BlockLearner(
            self._density.for_a_search(), moved_to(typical, self._like), coordinates, visited
        )
        knots = self._scanner.knots(np.array(columns)).T
        known, is_rugged = (
            moved_to(landmarks, HOST)[:, columns],
            {*columns} & {*self._scan.many_peaked},
        )
        return learner.proposal(knots, known.numpy(), effort, bool(is_rugged))

    def _is_one_normal(self, block: tuple[int, ...], points: Tensor) -> bool:
        """Where the chains are, and at all that the search has found. Such a block is slow only
        for want of a better metric, which a redraw would spoil."""
        found = moved_to(points, HOST), moved_to(self._density(points)[1], HOST)
        position, gradient = map(torch.cat, zip(self._sample, found, strict=True))
        is_scanned = any(redraw.coordinates[0] in block for redraw in self._scan.redraws)
        return not is_scanned and ties.nonlinear_share(position, gradient, block) < _STRAIGHT

    def _far_in(self, summits: Tensor) -> list[int]:
        """The two coordinates in which the summits are farthest from the chains."""
        if not len(summits):
            return []
        position = self._sample.position
        gaps = ((summits - position.mean(0)) / position.std(0)).abs().amax(0).nan_to_num(0)
        return gaps.topk(min(2, len(gaps))).indices.tolist()

    def _least_normal(self) -> list[int]:
        """The coordinate whose gradient is least like a linear function of it, if that could make
        its block a misfit."""
        x, g = (part - part.mean(0) for part in self._sample)
        fit, coordinate = (
            ((x * g).sum(0).square() / (x.square().sum(0) * g.square().sum(0))).nan_to_num(0).min(0)
        )
        return [int(coordinate)] if 1 - fit > _MISFIT else []

    def reach(self, redraws: Sequence[Redraw], summits: Tensor) -> Tensor:
        """The summits that a chain can get to by one redraw: the proposal covers them, and a chain
        comes near their height if it takes their values in the redrawn coordinates."""
        chains, dim = self._panel.position[:16, -1].double(), summits.shape[1]
        is_reached = torch.zeros(len(summits), dtype=torch.bool, device="cpu")
        for redraw in redraws if len(summits) else ():
            columns = list(redraw.coordinates)
            points = chains.repeat(len(summits), 1, 1)
            points[..., columns] = summits[:, None, columns]
            levels = self._density(
                moved_to(torch.cat([summits, points.flatten(0, 1)]), self._like)
            )[0].cpu()
            own, tried = levels[: len(summits)], levels[len(summits) :].view(points.shape[:2])
            is_near = tried.nan_to_num(-torch.inf).amax(1) > own - dim / 2 - math.sqrt(2 * dim) - 2
            is_reached |= is_near & redraw.to(HOST).log_density(summits[:, columns]).isfinite()
        return is_reached

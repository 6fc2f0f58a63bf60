"""Make the table of basins, from the chains and from the summits that a search found."""

from __future__ import annotations

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .._density.density import Density
from .._density.rounding import SWAMPED, roughness, widened
from .._engine import cost
from .._fitting import masses
from .._fitting.gaussians import Gaussian, fit_around, fit_gaussian
from .._fitting.panel import Panel
from .._fitting.valleys import has_valleys
from .._kernel.metric import HOST, moved_to
from .jumps import mode_of
from .table import ERRORS, MOST_MODES, NEGLIGIBLE, Basin

_STANDS_OUT = 2.0  # nats above what a basin's approximation accounts for
_FEWEST_ROWS = 100  # of a group, for a fit to its draws
_SECONDS, _LEAST_PATIENCE = 5e-3, 3  # for negligible summits in a row, and the fewest of them


class Surveyor:
    """All that it takes and gives is on the host, in the sampler's coordinates."""

    def __init__(self, density: Density, like: Tensor, panel: Panel) -> None:
        self._density, self._like, self._panel = density, like, panel

    def of_chains(self) -> list[Basin]:
        """A row for each of the panel's groups."""
        return [self._of_group(group) for group in self._panel.groups()]

    def of_modes(self, modes: Sequence[Gaussian]) -> list[Basin]:
        return [self._weighed(mode.to(HOST), True) for mode in modes]

    def of_best_point(self) -> list[Basin]:
        """For chains that redraws take from peak to peak, so that they form no groups."""
        panel = self._panel
        point = panel.position.flatten(0, 1)[panel.log_prob.argmax()]
        return [self._around(point, panel.metric.scale, True)]

    def with_summits(self, table: list[Basin], summits: Tensor, widths: Tensor) -> list[Basin]:
        """And a row for each summit that is in no basin of the table. The likeliest come first."""
        table, dim = list(table), summits.shape[1]
        points = moved_to(summits, self._like)
        if len(points) and (roughness(self._density, points) > SWAMPED).any():
            self._like = widened(self._density, self._like[None])[
                0
            ]  # Rounding makes false summits.
        levels, is_open = (
            self._log_prob(summits),
            torch.ones(len(summits), dtype=torch.bool, device="cpu"),
        )

        def close(fit: Gaussian) -> None:
            is_near = fit.metric.whiten(summits - fit.center).square().sum(-1) < dim + 9
            is_open[is_near & (levels < fit.log_density(summits) + _STANDS_OUT + dim / 4)] = False

        for basin in table:
            close(basin.fit)
        # The search ends after a run of negligible summits, which is shorter where a fit is dear.
        seconds = cost.gradient_seconds(self._density, self._like.device) * (masses.DRAWS + 8 * dim)
        patience = left = max(_LEAST_PATIENCE, int(_SECONDS / (seconds + cost.review_seconds(dim))))
        for _ in range(2 * MOST_MODES):
            if not (left and is_open.any()):
                break
            row = int(is_open.nonzero()[0])
            basin, is_open[row] = self._around(summits[row], widths[row], False), False
            close(basin.fit)
            heaviest = max(known.fit.log_mass for known in table)
            left = patience if basin.fit.log_mass > heaviest + math.log(NEGLIGIBLE) else left - 1
            if not math.isfinite(basin.fit.log_mass) or not self._stands_out(basin.fit, table):
                continue
            if self._is_a_mode(basin.fit, table):
                table.append(basin)
            elif self._is_unvisited(basin, table):
                table.append(basin._replace(is_a_mode=False))
        return table

    def apart_from_spikes(self, table: list[Basin]) -> list[Basin]:
        """A few chains that are caught in a spike form no group, but spoil the fit of the slab."""
        if len(table) == 1 or self._panel.basin is not None:
            return table
        rows = self._panel.position.flatten(0, 1).double()
        theirs = torch.stack([basin.fit.log_density(rows) for basin in table[1:]]).amax(0)
        is_away = (
            theirs.view_as(self._panel.log_prob) < self._panel.log_prob + math.log(NEGLIGIBLE)
        ).all(1)
        if is_away.all() or is_away.float().mean() < 0.5:
            return table
        return [self._of_group(self._panel.of(is_away)), *table[1:]]

    def _stands_out(self, fit: Gaussian, table: Sequence[Basin]) -> bool:
        fits = (fit, *(basin.fit for basin in table))
        own, *others = (float(each.log_density(fit.center[None])) for each in fits)
        return own > max(others) + _STANDS_OUT

    def _is_a_mode(self, fit: Gaussian, table: Sequence[Basin]) -> bool:
        """Two rows with no valley between them are one basin. But a spike on a slab has none. It
        has a summit, unlike a funnel's neck, down which the density rises on."""
        centres = torch.stack([basin.fit.center for basin in table])
        if has_valleys(self._density, centres, fit.center[None], self._like).all():
            return True
        gradient = moved_to(self._density(moved_to(fit.center[None], self._like))[1], HOST)
        is_a_summit = fit.metric.force(gradient).square().sum() < 1 + len(fit.center) / 16
        return self._is_higher(fit, table) and bool(is_a_summit)

    def _is_higher(self, fit: Gaussian, table: Sequence[Basin]) -> bool:
        levels = self._log_prob(torch.stack([fit.center, *(basin.fit.center for basin in table)]))
        return bool(levels[0] > levels[1:].max())

    def _is_unvisited(self, found: Basin, table: Sequence[Basin]) -> bool:
        """Whether the chains have under a quarter of the draws there that its mass calls for. A
        neck is left to the retries, unless it holds nearly all the mass."""
        fit, known = found.fit, [basin.fit for basin in table]
        log_odds = fit.log_mass - HOST.new_tensor([each.log_mass for each in known]).logsumexp(0)
        if self._is_higher(fit, table) and log_odds < -math.log(NEGLIGIBLE):
            return False
        # In a funnel of many dimensions the chains' own mass can be unknown by hundreds of nats.
        # With no valley either, nothing then speaks for a hop.
        if log_odds + ERRORS * (found.error - table[0].error) < math.log(NEGLIGIBLE):
            return False
        is_there = mode_of([fit, *known], self._panel.position.flatten(0, 1).double()) == 0
        return bool(is_there.double().mean() < log_odds.sigmoid() / 4)

    def _of_group(self, group: Panel) -> Basin:
        sample, log_prob = group.late_rows()
        fit = fit_gaussian(sample, log_prob, group.metric.kind)
        if len(log_prob) < _FEWEST_ROWS:  # Too few to tell the shape.
            return self._around(sample.position.mean(0), fit.metric.scale, True)
        every = -(-len(log_prob) // masses.DRAWS)
        return self._weighed(fit, True, (sample.position[::every], log_prob[::every]))

    def _around(self, point: Tensor, width: Tensor, is_sampled: bool) -> Basin:
        point, width = (moved_to(part, self._like) for part in (point, width))
        fit = fit_around(self._density, point, width, self._panel.metric.kind)
        return self._weighed(fit, is_sampled)

    def _weighed(
        self, fit: Gaussian, is_sampled: bool, visited: tuple[Tensor, Tensor] | None = None
    ) -> Basin:
        mass = masses.weigh(self._density, fit, self._like, visited)
        return Basin(fit._replace(log_mass=mass.log), mass.error, is_sampled)

    def starts_in(self, fit: Gaussian) -> Tensor:
        """The 64 of 128 draws with the highest density. A normal's tails can lie outside the
        support."""
        draws = fit.draws(128)
        return draws[self._log_prob(draws).nan_to_num(-torch.inf).topk(64).indices.sort().values]

    def _log_prob(self, rows: Tensor) -> Tensor:
        return moved_to(self._density(moved_to(rows, self._like))[0], HOST)


def apart_in(modes: Sequence[Gaussian]) -> tuple[int, ...]:
    """The coordinates in which some of the modes hardly overlap."""
    centres = torch.stack([mode.center for mode in modes])
    sds = torch.stack([mode.draws(64).std(0) for mode in modes])
    gaps = (centres - centres[0]).abs() / sds.minimum(sds[0])
    return tuple(((gaps > 3) | ((sds / sds[0]).log().abs() > 1.5)).any(0).nonzero()[:, 0].tolist())


def farthest(one: Gaussian, other: Gaussian) -> int:
    """The coordinate in which they differ most."""
    unit = one.metric.scale.minimum(other.metric.scale)
    return int(((one.center - other.center) / unit).abs().argmax())

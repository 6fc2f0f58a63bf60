"""Decide what to do about the groups that the chains form, and the places that a search found."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.statistics import center_and_spread
from .._density.density import Density
from .._engine.chains import Tuning
from .._fitting import climbing
from .._fitting.gaussians import Gaussian, fit_around, fit_gaussian
from .._fitting.panel import Panel
from .._fitting.valleys import has_valleys
from .._kernel.metric import moved_to
from .._target import PREDICTIONS, Target
from . import copies
from .jumps import mode_of, weights

MOST_MODES = 8
NEGLIGIBLE = 1e-4  # a weight
_WORTH_ADDING = 2e-3  # the weight of a place that no chain is in
_STANDS_OUT = 2.0  # nats
_FEWEST_TO_AGREE, _COMPACT = 3, 4  # chains, and a ratio of distances
_LEGS_TO_A_SUMMIT, _EQUAL_HEIGHTS = 25, 0.05  # nats
_FITS_WELL = 1.0  # nats of typical error in a normal approximation


class Gather(NamedTuple):
    """Move every chain to one of ``donors``, and tune anew."""

    donors: Tensor
    fit: Gaussian
    copies: int = 0  # of the mode that is kept
    coordinate: int = 0  # in which they differ most


class Weigh(NamedTuple):
    """The modes, heaviest first. Chains leave all but the first ``kept``, and jump among those."""

    modes: tuple[Gaussian, ...]
    kept: int


class Beyond(NamedTuple):
    """There is mass that cannot be taken in."""

    coordinate: int
    log_ratio: float


class Surveyor:
    """All that it takes and gives is on the host."""

    def __init__(
        self, target: Target, density: Density, tuning: Tuning, policy: str, has_copies: bool
    ) -> None:
        self._target, self._density, self._tuning = target, density, tuning
        self._like, self._policy = tuning.metric.scale, policy
        self._has_copies = has_copies
        self._merges = policy == "auto" and target.invariants is not None

    def of_groups(self, panel: Panel) -> Gather | Weigh | None:
        """For a panel with several basins. None if there are too many unlike ones, or the chains
        have yet to fill theirs."""
        assert panel.basin is not None
        groups = [panel.of(panel.basin == number) for number in panel.basin.unique()]
        is_mixed = _is_mixed(groups[0])
        if self._merges and (is_mixed or _is_compact(*groups[:2])):
            classes = copies.classes(self._features([g.position for g in groups]), len(self._like))
            if len(classes) < len(groups):
                return _one_of_each([[groups[k] for k in members] for members in classes])
        if len(groups) > 2 * MOST_MODES or not is_mixed:
            return None
        modes = sorted(map(self._fit, groups), key=lambda mode: -mode.log_mass)
        kept = int((weights(modes) > NEGLIGIBLE).sum())
        return Weigh(tuple(modes), kept) if kept <= MOST_MODES else None

    def of_places(
        self, panel: Panel, modes: Sequence[Gaussian], places: Sequence[Gaussian], is_final: bool
    ) -> Gather | Weigh | Beyond | None:
        """``places`` has the heaviest first. None if they add nothing to what the chains know.
        If ``is_final``, it is too late to take any in."""
        known = list(modes) or [fit_gaussian(*panel.late_rows(), panel.metric.kind)]
        here = known[0].log_mass - math.log(weights(known)[0])
        best, rows = places[0], panel.position[:, ::2].flatten(0, 1).double()
        if best.log_mass - here < math.log(_WORTH_ADDING):
            return None
        away = _is_away(panel, [best])
        if not modes and away.any() and not away.all():
            # One fit to the chains in that place and to the others would understate their mass.
            here = max(here, self._fit(panel.of(away)).log_mass)
        # Either estimate of a mass can be off by a little for each coordinate.
        if best.log_mass - here > -math.log(NEGLIGIBLE) + rows.shape[1] / 10:
            coordinate = farthest(best, known[0])
            if is_final:
                return Beyond(coordinate, best.log_mass - here)
            return Gather(self._draws_of(best), best, 0, coordinate)
        if self._policy == "ignore" or not (modes or _is_mixed(panel)):
            return None
        added: list[Gaussian] = []
        for place in places:
            weight = 1 / (1 + math.exp(min(here - place.log_mass, 100)))
            if weight < _WORTH_ADDING:
                break
            share = (mode_of([place, *known], rows) == 0).float().mean()
            if share < weight / 4 and self._is_a_mode(place, [*known, *added], panel):
                added.append(place)
        if added and (is_final or len(known) + len(added) > MOST_MODES):
            return Beyond(farthest(added[0], known[0]), added[0].log_mass - here)
        if added and not modes and (away := _is_away(panel, added)).float().mean() > 0.5:
            # The gradients in a spike would spoil the fit of the basin around it.
            known = [fit_gaussian(*panel.of(away).late_rows())]
        found = sorted([*known, *added], key=lambda mode: -mode.log_mass)
        return Weigh(tuple(found), len(found)) if added else None

    def _is_a_mode(self, place: Gaussian, known: Sequence[Gaussian], panel: Panel) -> bool:
        """It stands above the known ones; it is nearly normal, or behind a valley; and no copy."""
        own, *heights = (float(m.log_density(place.center[None])) for m in (place, *known))
        if own < max(heights) + _STANDS_OUT:
            return False
        draws = place.draws(64)
        gaps = self._log_prob(draws) - place.log_density(draws)
        centres = torch.stack([mode.center for mode in known])
        if not (gaps - gaps.median()).abs().median() < _FITS_WELL:
            if not has_valleys(self._density, centres, place.center[None], self._like).all():
                return False
        if not self._merges:
            return True
        return not any(self._is_a_copy(place, mode) for mode in known)

    def _is_a_copy(self, place: Gaussian, mode: Gaussian) -> bool:
        """An approximation's draws are not those of its basin, so only their predictions are
        compared. Unless the posterior is known to have copies, the summits must be equal too."""
        features = self._features([fit.draws(32)[None] for fit in (place, mode)])
        one, other = (part[0, :, :PREDICTIONS] for part in features)
        if not copies.predict_alike(one, other):
            return False
        if self._has_copies:
            return True
        centres = moved_to(torch.stack([place.center, mode.center]), self._like)
        density = self._target.density.given(dtype=self._like.dtype)
        climb = climbing.begin(
            density, self._target.in_own_coordinates(centres, self._tuning), self._like
        )
        for _ in range(_LEGS_TO_A_SUMMIT):
            before, climb = climb.log_prob, climbing.leg(density, climb)
            if (climb.log_prob - before).max() < _EQUAL_HEIGHTS / 10:
                break
        assert self._target.invariants is not None
        gap = self._target.invariants(climb.position)[0].cpu().diff(dim=0)[0]
        is_level = bool(climb.log_prob.diff().abs() < _EQUAL_HEIGHTS)
        return is_level and bool((gap / one.std(0)).square().mean() < _EQUAL_HEIGHTS)

    def _fit(self, group: Panel) -> Gaussian:
        sample, log_prob = group.late_rows()
        fit = fit_gaussian(sample, log_prob)
        if len(log_prob) >= max(100, 2 * len(fit.center) + 8):
            return fit
        # A few chains say too little of the shape.
        center, width = (
            moved_to(p, self._like) for p in (sample.position.mean(0), fit.metric.scale)
        )
        return fit_around(self._density, center, width, group.metric.kind)[0]

    def _draws_of(self, place: Gaussian) -> Tensor:
        """The better half, since a normal's tails may reach where the density is not."""
        draws = place.draws(128)
        return draws[self._log_prob(draws).nan_to_num(-torch.inf).topk(64).indices]

    def _log_prob(self, rows: Tensor) -> Tensor:
        return self._density(moved_to(rows, self._like))[0].cpu().double()

    def _features(self, groups: Sequence[Tensor]) -> Sequence[Tensor]:
        """For each group of snapshots, (chains, time, features): predictions, the other invariants,
        and the log density."""
        assert self._target.invariants is not None
        position = torch.cat([group[:, :: group.shape[1] // 8] for group in groups])
        rows = moved_to(position.flatten(0, 1), self._like)
        found = self._target.invariants(self._target.in_own_coordinates(rows, self._tuning))
        features = torch.cat([*found, self._density(rows)[0][:, None]], -1).cpu().double()
        by_chain = features.nan_to_num(0, 0, 0).unflatten(0, position.shape[:2])
        return by_chain.split([len(group) for group in groups])


def _is_away(panel: Panel, places: Sequence[Gaussian]) -> Tensor:
    """The chains at whose snapshots the places never account for any of the density."""
    rows = panel.position.flatten(0, 1).double()
    theirs = torch.stack([place.log_density(rows) for place in places]).amax(0) + rows.shape[1] / 2
    return (theirs.view_as(panel.log_prob) < panel.log_prob + math.log(NEGLIGIBLE)).all(1)


def _is_mixed(group: Panel) -> bool:
    """Whether its chains agree. Those that are strung along a ridge do not, and may yet meet."""
    position = group.position
    if len(position) < _FEWEST_TO_AGREE:
        return False
    between = center_and_spread(position.mean(1))[1].square()
    return bool((between <= 2 * position.var(1).median(0).values).all())


def _is_compact(group: Panel, other: Panel) -> bool:
    """Whether its chains are far nearer to each other than to the other group."""
    unit = group.position.std(1).median(0).values
    own, far = (g.position.mean(1) / unit for g in (group, other))
    centre = own.median(0).values
    return bool(
        _COMPACT * (own - centre).norm(dim=-1).median() < (far - centre).norm(dim=-1).median()
    )


def farthest(one: Gaussian, other: Gaussian) -> int:
    """The coordinate in which they differ most."""
    unit = one.metric.scale.minimum(other.metric.scale)
    return int(((one.center - other.center) / unit).abs().argmax())


def _one_of_each(classes: list[list[Panel]]) -> Gather:
    def centre(group: Panel) -> Tensor:
        return group.position.flatten(0, 1).mean(0)

    chosen = [
        groups[copies.to_keep(torch.stack([*map(centre, groups)]), [len(g.force) for g in groups])]
        for groups in classes
    ]
    rows = [group.position[:, group.position.shape[1] // 2 :].flatten(0, 1) for group in chosen]
    turns = torch.arange(max(map(len, rows)), device="cpu")
    donors = torch.stack([own[turns % len(own)] for own in rows], 1).flatten(0, 1)
    most = max(classes, key=len)
    fit = fit_gaussian(*chosen[0].late_rows())
    spread = torch.stack([*map(centre, most)]).std(0) / fit.metric.scale
    return Gather(donors, fit, len(most), int(spread.argmax()))

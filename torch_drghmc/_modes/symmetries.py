"""Propose the maps that a model might be symmetric under, and prove them at draws.

The shapes and names of the sites say what could be swapped. Which of the sites must change together
is not known, so the combinations are tried. A map that fails, or is never proposed, costs no
correctness: its modes are then weighed as unlike ones.
"""

from __future__ import annotations

import collections
import itertools
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.statistics import center_and_spread
from .._density.density import Density
from .._density.rounding import roughness
from .._engine import cost
from .._engine.chains import Tuning
from .._fitting import climbing
from .._fitting.valleys import has_valleys
from .._kernel.metric import HOST, moved_to
from .._target import Target
from .copies import Copies, Entries, Maps

_PROOF_DRAWS, _HALVINGS = 32, 6  # the last, of a draw from the prior
_FAR_SECONDS, _FEWEST_FAR = 1e-3, 96  # of a gradient at all the far points, and their number
_MOST_CLIMBS, _LEGS = 8, 3
_NEGLIGIBLE, _UNLIKE = 12, 0.5  # nats: below the draws, and between a point and its image
_DIFFERS = 3.0  # sds
_MOST_LABELS, _MOST_FREE_PARTS, _MOST_ENTRIES = 16, 7, 2**22  # the last, of all candidates


class _Part(NamedTuple):
    """What a map may do to a site, or to an axis: ``entries[to] = sign * entries[source]``."""

    to: np.ndarray
    source: np.ndarray
    sign: int


class _Proposals(NamedTuple):
    maps: Maps
    families: list[tuple[int, ...]]  # The swaps of all pairs of labels along the same axes are one.


class Symmetries:
    def __init__(self, target: Target, density: Density, tuning: Tuning, draws: Tensor) -> None:
        """``draws`` are from one basin, in the sampler's coordinates."""
        self._target, self._density, self._like = target, density, tuning.metric.scale
        self._entries = Entries(target, tuning)
        rows = self._on_host(draws)
        self._center, self._spread = center_and_spread(rows)
        self._spread = self._spread.where(self._spread > 0, 1)  # of a chain that is stuck
        self._draws = moved_to(rows[:: -(-len(rows) // _PROOF_DRAWS)], self._like)
        self._tuning = tuning

    def _on_host(self, position: Tensor) -> Tensor:
        return moved_to(self._entries.of(moved_to(position, self._like)), HOST)

    def copies(self, others: Tensor, known: Copies | None, sorts: bool) -> Copies | None:
        """The ``known`` maps, and any that explain other basins, which have their centres at
        ``others``. Only those count that take this basin to another. If ``sorts``, the copy to keep
        is the one most nearly in ascending order, on which separate runs agree; else this one."""
        candidates = self._candidates(self._on_host(others))
        parts = [] if known is None else [known.maps.to(HOST)]
        if candidates is not None:
            parts.append(self._separating(self._proved(candidates)))
        if not sum(len(part.order) for part in parts):
            return None
        both = torch.cat([torch.stack([part.order, part.sign.long()]) for part in parts], 1).unique(
            dim=1
        )
        maps, center, spread = Maps(both[0], both[1].double()), self._center, self._spread
        if sorts:
            ascending = torch.arange(1, len(center) + 1, device="cpu").double()
            center = Copies(maps, ascending).way_home(center[None])(center[None])[0]
        for _ in range(_MOST_LABELS):  # The maps must leave the unit of distance as it is.
            spread = spread[maps.order].amax(0).maximum(spread)
        direction = center / spread**2 * maps.moved().any(0)
        return Copies(maps, direction / direction.abs().max())

    def relabels(self, others: Tensor) -> bool:
        """Whether a swap that leaves the predictions alone takes this basin near another."""
        centres = self._on_host(others)
        if (candidates := self._candidates(centres)) is None:
            return False
        maps = candidates.maps
        before = ((centres - self._center) / self._spread).square()[:, None] * maps.moved()
        after = (
            (centres[:, None] - maps.images(self._center)) / self._spread
        ).square() * maps.moved()
        is_near = (after.sum(-1) < before.sum(-1) / 10) & (before.sum(-1) > _DIFFERS**2)
        near = (is_near.any(0) & (maps.sign > 0).all(-1)).nonzero()[:, 0]
        return any(self._predicts_alike(maps.take(row[None])) for row in near[:8])

    # Proposals

    def _candidates(self, centres: Tensor) -> _Proposals | None:
        center, spread = self._center.numpy(), self._spread.numpy()
        gaps = np.abs(centres.numpy() - center) / spread
        differs = gaps.max(0) > _DIFFERS

        def combinations(parts: list[_Part], reach: list[np.ndarray]) -> Iterator[tuple[int, ...]]:
            """A part may belong if the basins differ in its site, or if it changes little."""
            needed = [k for k in range(len(parts)) if differs[reach[k]].any()]
            idle = [
                k
                for k, (to, source, sign) in enumerate(parts)
                if k not in needed
                and (abs(sign * center[source] - center[to]) < 2 * _DIFFERS * spread[to]).all()
            ]
            usable = needed + idle
            fixed, free = usable[:-_MOST_FREE_PARTS], usable[-_MOST_FREE_PARTS:]
            for count in range(len(free) + 1):
                for chosen in itertools.combinations(free, count):
                    if set(needed).intersection(members := (*fixed, *chosen)):
                        yield members

        def proposals() -> Iterator[tuple[tuple[int, ...], list[_Part]]]:
            for number, (family, parts, reach) in enumerate(self._parts()):
                for members in combinations(parts, reach):
                    yield (family or -number - 1, *members), [parts[k] for k in members]
            # Signs may also change in a part of a site: in one entry, or in all that look so.
            is_mirrored = (gaps > _DIFFERS) & (np.abs(centres.numpy() + center) / spread < gaps / 3)
            singles = np.flatnonzero(is_mirrored.any(0))[:_MOST_LABELS, None]
            for places in (*singles, *map(np.flatnonzero, np.unique(is_mirrored, axis=0))):
                yield (0, *places), [_Part(places, places, -1)]

        size = len(center)
        found: dict[tuple[bytes, bytes], tuple[np.ndarray, np.ndarray, tuple[int, ...]]] = {}
        for family, parts in itertools.islice(proposals(), _MOST_ENTRIES // size // _MOST_LABELS):
            order, signs = np.arange(size), np.ones(size)
            for to, source, sign in parts:
                order[to], signs[to] = order[source], sign * signs[source]
            if (order[order] == np.arange(size)).all() and parts[0].to.size:
                found.setdefault((order.tobytes(), signs.tobytes()), (order, signs, family))
        if not found:
            return None
        orders, all_signs, families = zip(*found.values(), strict=True)
        maps = Maps(torch.from_numpy(np.stack(orders)), torch.from_numpy(np.stack(all_signs)))
        return _Proposals(maps, list(families))

    def _parts(self) -> Iterator[tuple[int, list[_Part], list[np.ndarray]]]:
        """For each swap or change of sign: the number of labels if it is a swap, what it may do to
        each site or axis, and all the entries of that site."""
        layout = self._entries.layout
        sites = {
            n: p.numpy() for n, p in layout.split(torch.arange(layout.size, device="cpu")).items()
        }
        signed = {n: p for n, p in sites.items() if n not in self._target.simplexes}
        flips = [_Part(places.ravel(), places.ravel(), -1) for places in signed.values()]
        yield 0, flips, [part.to for part in flips]

        axes = collections.defaultdict(list)  # by the number of labels: (labels, entries)
        namesakes = collections.defaultdict(list)  # such as mu_0 and mu_1, from a loop
        for name, places in sites.items():
            namesakes[re.sub(r"\d+|(?<=_)[^_\d]+$", "#", name), places.shape].append(places.ravel())
            for axis, count in enumerate(places.shape if places.size else ()):
                axes[count].append(np.moveaxis(places, axis, 0).reshape(count, -1))
        for group in namesakes.values():
            axes[len(group)].append(np.stack(group))
        for count, found in sorted(axes.items()):
            if not 1 < count <= _MOST_LABELS:
                continue
            # With two labels, a weight w in (0, 1) becomes 1 - w, which is a change of sign.
            weights = [part for part in flips if count == 2 and part.to.size == 1]
            reach = [axis.ravel() for axis in found]
            for pair in map(list, itertools.combinations(range(count), 2)):
                swaps = [_Part(axis[pair].ravel(), axis[pair[::-1]].ravel(), 1) for axis in found]
                yield count, swaps + weights, reach + [part.to for part in weights]
            for label in range(count):
                yield 0, [_Part(axis[label], axis[label], -1) for axis in found], reach

    # Proofs

    def _proved(self, candidates: _Proposals) -> _Proposals:
        """Without those that are a smaller one combined with something more."""
        density = self._target.density.given(dtype=self._like.dtype)
        first = self._entries.own(self._draws[:1])
        images = self._entries.own(candidates.maps.to(self._like).images(self._draws[0]))
        is_likely = _are_level(density, first, images).cpu()

        kept: list[int] = []
        moved = candidates.maps.moved()
        for row in sorted(is_likely.nonzero()[:, 0].tolist(), key=lambda k: int(moved[k].sum())):
            one = candidates.maps.take(torch.tensor([row], device="cpu"))
            is_new = not any(
                not (moved[k] & ~moved[row]).any() and _agrees(candidates.maps, k, row)
                for k in kept
            )
            if is_new and self._holds(density, one) and self._predicts_alike(one):
                kept.append(row)
        rows = torch.tensor(kept, dtype=torch.int64, device="cpu")
        return _Proposals(candidates.maps.take(rows), [candidates.families[k] for k in kept])

    def _holds(self, density: Density, one: Maps) -> bool:
        """At the draws, on the way to their images, and beyond. On a plateau a map can hold at the
        draws alone."""
        one, draws = one.to(self._like), self._draws
        shares = torch.linspace(-1, 0.5, len(draws), dtype=draws.dtype, device=draws.device)[
            :, None
        ]
        # Through the model's coordinates and back, which makes each simplex sum to one again.
        others = self._entries.of(
            self._entries.position(draws.lerp(one.images(draws)[:, 0], shares))
        )
        points = torch.cat([draws, others])
        own, images = (self._entries.own(rows) for rows in (points, one.images(points)[:, 0]))
        return bool(_are_level(density, own, images).all()) and self._holds_far_away(density, one)

    def _holds_far_away(self, density: Density, one: Maps) -> bool:
        """At draws from the prior, and nearer to the origin. A term that breaks the symmetry can be
        lost in rounding all over one basin. A few such points fail by their own rounding, which is
        forgiven unless they lead to a peak that has no copy."""
        if (prior := self._target.prior) is None:
            return True
        affordable = _FAR_SECONDS / cost.gradient_seconds(density, self._like.device)
        draws = prior.draws[: math.ceil(max(_FEWEST_FAR, affordable) / (1 + _HALVINGS))]
        own = torch.cat([draws.to(self._like) / 2**times for times in range(1 + _HALVINGS)])
        far = self._entries.of(self._target.in_sampler_coordinates(own, self._tuning))
        # The other entries stay, or the log density would be too vast to show a small difference.
        turn = torch.arange(len(far), device=far.device) % len(self._draws)
        mixed = torch.where(one.moved(), far, self._draws[turn])
        points = self._entries.of(self._entries.position(mixed))
        own, images = (self._entries.own(rows) for rows in (points, one.images(points)[:, 0]))
        fails = ~_are_level(density, own, images)
        if not fails.any():
            return True
        if fails.float().mean() > 0.15:
            return False
        return not self._lead_to_unlike_mass(density, one, torch.cat([own[fails], images[fails]]))

    def _lead_to_unlike_mass(self, density: Density, one: Maps, own: Tensor) -> bool:
        """Whether climbs from the highest of these points pass a place that is about as high as the
        draws, and unlike its image. Folding would lose the mass there, or double it."""
        starts = own[density(own)[0].nan_to_num(-torch.inf).argsort()[-_MOST_CLIMBS:]]
        climb = climbing.begin(density, starts, self._like)
        passed = [starts]
        for _ in range(_LEGS):
            passed.append((climb := climbing.leg(density, climb)).position)
        own = torch.cat(passed)
        entries = self._entries.of(self._target.in_sampler_coordinates(own, self._tuning))
        here, there = (self._entries.own(rows) for rows in (entries, one.images(entries)[:, 0]))
        level, typical = density(here)[0], density(self._entries.own(self._draws))[0].median()
        # A comparison with NaN is false, so an image outside the support counts as unlike.
        is_alike = (density(there)[0] - level).abs() < _UNLIKE + 8 * roughness(density, here)
        return bool(((level > typical - _NEGLIGIBLE - own.shape[1]) & ~is_alike).any())

    def _predicts_alike(self, one: Maps) -> bool:
        assert self._target.predictions is not None
        both = torch.cat([self._draws, one.to(self._like).images(self._draws)[:, 0]])
        before, after = self._target.predictions(self._entries.own(both)).chunk(2)
        rounding = 256 * torch.finfo(before.dtype).eps * before.abs().max()
        return bool(((after - before).abs() <= before.std(0) / 100 + rounding).all())

    def _separating(self, proved: _Proposals) -> Maps:
        """A map that takes the basin onto itself makes no copy. But if some labels are apart, all
        their swaps are needed to sort them."""
        if not proved.families:
            return proved.maps
        points = torch.cat([self._center[None], proved.maps.images(self._center)])
        position = self._entries.position(moved_to(points, self._like))
        is_apart = has_valleys(self._density, position[1:], position[:1], self._like).tolist()
        apart = set(itertools.compress(proved.families, is_apart))
        return proved.maps.take(torch.tensor([f in apart for f in proved.families], device="cpu"))


def _are_level(density: Density, points: Tensor, images: Tensor) -> Tensor:
    """Whether the log density is the same at both, to rounding, or finite at neither."""
    here, there = density(points)[0], density(images)[0]
    size = here.abs() + points.shape[1]
    tolerance = 32 * torch.finfo(here.dtype).eps * size + 8 * roughness(density, points).median()
    return ((there - here).abs() <= tolerance) | ~(here.isfinite() | there.isfinite())


def _agrees(maps: Maps, one: int, other: int) -> bool:
    """Whether ``other`` does the same as ``one`` to the entries that ``one`` moves."""
    moved = maps.take(torch.tensor(one, device="cpu")).moved()
    return all(bool((part[one] == part[other])[moved].all()) for part in maps)

"""The change of coordinates x = m(θ) + L(θ)⁻ᵀ z, where L Lᵀ = Q(θ) (Kleppe 2019, arXiv:1812.07929).

Q and m are the precision and the mean of the block's quadratic expansion. They are computed from θ
alone, so the map is a bijection with a known Jacobian however poor they are.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from .._base.capabilities import has_float64
from .._density.program import Node, Program
from .._density.recording import active_recorder
from .cholesky import Cholesky, Factor, minimum_degree
from .expansion import Expansion
from .forms import QuadraticForm, pairs
from .recurrences import Shocks

_RIDGE = 1e-12  # on the diagonal, over the square of a coordinate's size, where nothing else is
_EDGE = 0.01  # the share of an interval within which its bound is felt
_LINEAR_TAIL = 40  # beyond which log(softplus(-x)) is -x
_BLOCK = 4  # columns that the native engine multiplies at once
_WIDESPREAD = 1 / 6  # the share of the entries from which a feature gets a dense column


class Structure:
    """All of a transport that does not depend on the anchors."""

    def __init__(self, expansion: Expansion, order: np.ndarray | None, is_shallow: bool) -> None:
        self.expansion, size, features = expansion, expansion.size, expansion.features
        weight, left, right = expansion.terms
        i, j = pairs(weight.row, left.row)
        k, other = pairs(weight.row[i], right.row)
        i, j = i[k], j[k]
        feature = features.times(
            features.times(weight.feature[i], left.feature[j]), right.feature[other]
        )
        number = weight.number[i] * left.number[j] * right.number[other]
        ends = left.column[j], right.column[other]
        high, low = np.maximum(*ends), np.minimum(*ends)
        # Of -Q below its diagonal, -Q/2 on it, and the linear term in the last row.
        number *= np.where(high == size, 1, np.where(high == low, -2, -1))
        kept = low < size
        entries, self._merged = QuadraticForm(high, low, feature, number).take(kept).distinct()
        self._numbers, self._scaled_by = number[kept], weight.column[i][kept]

        is_below = (entries.row < size) & (entries.row != entries.column)
        keys, which = np.unique(
            (entries.row * size + entries.column)[is_below], return_inverse=True
        )
        pattern = np.divmod(keys, size)
        self.order = minimum_degree(size, *pattern, is_shallow) if order is None else order
        self.rank = rank = self.order.argsort()
        self.long_rows = 1 + int(expansion.long_rows.weight.row.max(initial=-1))
        rows, columns = np.sort(rank[np.array(pattern)], 0)[::-1]
        by_column = np.lexsort((rows, columns))  # as the factorization reads them
        self.cholesky = Cholesky(size, rows[by_column], columns[by_column], 1 + self.long_rows)

        # The values are the factorization's, each long row's offset and weight, and the links.
        self.sides = sides = size + len(keys)
        self.count = count = sides + (1 + self.long_rows) * size
        places = np.where(entries.row == size, sides, 0) + rank[entries.column]
        places[is_below] = size + by_column.argsort()[which]
        weight, row, _ = expansion.long_rows
        along = sides + (1 + row.row) * size + np.r_[rank, 0][row.column]
        ridge = _RIDGE / np.maximum(expansion.centre**2, 1)
        self._entries, self.num_entries = entries._replace(row=places), len(places)
        shocks, start = expansion.shocks, count + 2 * self.long_rows
        _, first, link = np.unique(
            shocks.row * (size + 1) + shocks.column, return_index=True, return_inverse=True
        )
        # The places at which a loop's shocks depend on its states, in the order of the loop.
        self.links = shocks.row[np.sort(first)], shocks.column[np.sort(first)]
        self.length = start + len(first)
        self._fixed = [
            row._replace(row=np.where(row.column == size, count + row.row, along)),
            weight._replace(row=count + self.long_rows + weight.row, number=-2 * weight.number),
            QuadraticForm.of(rank, 0, 0, ridge),
            shocks._replace(row=start + first.argsort().argsort()[link]),
        ]

    def values(self, fitted: np.ndarray) -> QuadraticForm:
        """Its rows are the places among the values."""
        numbers = np.bincount(self._merged, self._numbers * fitted[self._scaled_by])
        whole = QuadraticForm.total([self._entries._replace(number=numbers), *self._fixed])
        return whole._replace(column=np.zeros_like(whole.row)).distinct()[0]


def _from_the_interval(place: Tensor) -> tuple[Tensor, Tensor]:
    """The logit of ``place``, once that is softly clipped to (0, 1); and the log of the slope. So
    the Gaussian is in the bounded value, and what it puts beyond a bound lands just inside."""

    def log_clipped(inward: Tensor) -> Tensor:
        far = inward.clamp(max=-_LINEAR_TAIL) + _LINEAR_TAIL
        near = inward.clamp(-_LINEAR_TAIL, 2 / _EDGE)
        return (F.logsigmoid(1 / _EDGE - near) - F.logsigmoid(-near)).log() + far

    low, high = place / _EDGE, (1 - place) / _EDGE
    below, above = log_clipped(low), log_clipped(high)
    return below - above, F.logsigmoid(low) + F.logsigmoid(high) - below - above - 2 * math.log(
        _EDGE
    )


def _to_the_interval(free: Tensor) -> Tensor:
    low, high = ((F.logsigmoid(side).exp() / _EDGE).clamp(min=1e-30) for side in (free, -free))
    return _EDGE * (low + (-(-low).expm1()).log() - (-(-high).expm1()).log())


class _Reflection(NamedTuple):
    """I - γ v vᵀ, which takes a unit normal to one with the further precision v vᵀ."""

    direction: Tensor  # v
    root: Tensor  # of 1 + |v|²
    shift: Tensor  # of the mean

    def __call__(self, vector: Tensor, power: int = 1) -> Tensor:
        gamma = 1 / (self.root * (1 + self.root)) if power > 0 else -1 / (1 + self.root)
        return vector - self.direction * (gamma * (self.direction * vector).sum())


class Transport:
    """Its functions take one point, in the dtype and on the device of ``like``."""

    def __init__(
        self,
        structure: Structure,
        fitted: np.ndarray,
        program: Program,
        block: np.ndarray,
        like: Tensor,
        ordered: Sequence[np.ndarray],
    ) -> None:
        """``program`` is the recording whose nodes the atoms are, in the run's own dtype.
        ``ordered`` are as for ``Whitener``."""

        # Entries that should cancel, as in a walk's precision, must do so if a run is widened.
        self._wide = torch.float64 if has_float64(like.device) else like.dtype

        def placed(array: np.ndarray) -> Tensor:
            tensor = torch.from_numpy(np.ascontiguousarray(array))
            return (tensor.to(self._wide) if tensor.is_floating_point() else tensor).to(like.device)

        self._structure, self._cholesky, expansion = (
            structure,
            structure.cholesky,
            structure.expansion,
        )
        own, values = np.flatnonzero(block), structure.values(fitted)
        self._is_free, self._own, self._centre = map(placed, (~block, own, expansion.centre))
        self._order, self._rank = placed(structure.order), placed(structure.rank)
        self._bounded = placed(np.flatnonzero(expansion.is_bounded))
        self._ordered = [placed(rows) for rows in ordered if not block[rows].any()]
        self._lines = [placed(lines) for lines in expansion.summed]
        self._shocks = Shocks(*structure.links, len(own), like) if len(structure.links[0]) else None

        used, feature = np.unique(values.feature, return_inverse=True)
        is_dense = np.bincount(feature) >= _WIDESPREAD * structure.length
        is_dense[0] |= used[0] == 0
        in_dense = is_dense[feature]
        widespread = np.flatnonzero(is_dense)
        widespread = np.pad(widespread, (0, -len(widespread) % _BLOCK))
        matrix = np.zeros((structure.length, len(widespread)))
        columns = (is_dense.cumsum() - 1)[feature[in_dense]]
        matrix[values.row[in_dense], columns] = values.number[in_dense]
        self._dense = placed(matrix), placed(widespread)
        self._sparse = [placed(part[~in_dense]) for part in (values.row, feature, values.number)]

        factors = [expansion.features.factors[number] for number in used.tolist()]
        groups: dict[tuple[Node, int], dict[int, int]] = defaultdict(dict)
        for number in sorted({atom for atoms in factors for atom in atoms}):
            node, place, power = expansion.features.atoms[number]
            groups[node, power][number] = place
        position = {n: k for k, n in enumerate((n for group in groups.values() for n in group), 1)}
        table = np.zeros((max(1, *map(len, factors)), len(factors)), np.int64)
        for column, atoms in enumerate(factors):
            table[: len(atoms), column] = [position[atom] for atom in atoms]
        self._factors = [*map(placed, table)]
        self._picks = [
            (
                power,
                [*group.values()][0] if len(group) == 1 else placed(np.array([*group.values()])),
            )
            for (_, power), group in groups.items()
        ]
        self._atoms = program.rebuilt(program.nodes, [node for node, _ in groups])

    def _values(self, point: Tensor, dtype: torch.dtype) -> Tensor:
        # With the block set to zero, no flaw of the analysis can make these depend on it.
        nodes, atoms = (
            self._atoms.run(torch.where(self._is_free, point, 0.0)),
            [point.new_ones(1, dtype=self._wide)],
        )
        for value, (power, places) in zip(nodes, self._picks, strict=True):
            picked = value.reshape(-1)[places].reshape(-1).to(self._wide)
            atoms.append(picked if power > 0 else picked.reciprocal())
        every = torch.cat(atoms)
        features = every[self._factors[0]]
        for factor in self._factors[1:]:
            features = features * every[factor]
        (matrix, widespread), (places, feature, numbers) = self._dense, self._sparse
        values = (matrix @ features[widespread]).to(dtype)
        if not len(places):
            return values
        return values.index_add(0, places, (numbers * features[feature]).to(dtype))

    def _factored(self, point: Tensor) -> tuple[Factor, list[_Reflection], Tensor, Tensor]:
        """The long rows are taken in one by one, after the factor has whitened the rest. The third
        result is the mean in the coordinates that are then left, and the last has the links."""
        count, long_rows = self._structure.count, self._structure.long_rows
        # A plain call is what the recording is checked against, so it takes all the digits.
        dtype = point.dtype if active_recorder() else self._wide
        sizes = [count, long_rows, long_rows, len(self._structure.links[0])]
        values, offsets, weights, links = self._values(point, dtype).split(sizes)
        factor = self._cholesky.factor(values)
        (mean, *rows), reflections = factor.solved.unbind(), list[_Reflection]()
        for row, offset, weight in zip(rows, offsets, weights, strict=True):
            offset = offset + (row * mean).sum()
            for earlier in reflections:
                offset, row = offset + (row * earlier.shift).sum(), earlier(row)
            direction, offset = row * weight.abs().sqrt(), offset * weight.abs().sqrt()
            spread = 1 + direction.square().sum()
            reflections.append(
                _Reflection(direction, spread.sqrt(), direction * (-offset / spread))
            )
        return factor, reflections, mean, links

    def _with_ordered_shifted(self, point: Tensor, sign: int) -> Tensor:
        """Pyro builds ordered scales up from the least, which the data fix least well, and so puts
        the others on a curved ridge. The sampler starts from the greatest. The Jacobian is 1."""
        for rows in self._ordered:
            shifted = point[rows[:, 0]] + sign * point[rows[:, 1:]].exp().sum(-1)
            point = point.index_put((rows[:, 0],), shifted)
        return point

    def forward(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """To the model's own coordinates. Also the log Jacobian."""
        point = self._with_ordered_shifted(point, -1)
        factor, reflections, mean, links = self._factored(point)
        white = point[self._own[self._order]].to(mean.dtype)
        log_jacobian = factor.entries[: self._cholesky.size].log().sum()
        for reflection in reversed(reflections):
            white, log_jacobian = (
                reflection(white) + reflection.shift,
                log_jacobian - reflection.root.log(),
            )
        unknowns = self._cholesky.solve_transposed(factor, white + mean)[self._rank]
        if self._shocks:
            unknowns, log_scale = self._shocks.of(unknowns, links)
            log_jacobian = log_jacobian + log_scale
        for lines in reversed(self._lines):
            unknowns = unknowns.index_put((lines[:, 1:],), unknowns[lines].diff())
        unknowns = unknowns + self._centre.to(mean.dtype)
        if len(self._bounded):
            free, log_slope = _from_the_interval(unknowns[self._bounded])
            unknowns = unknowns.index_put((self._bounded,), free)
            log_jacobian = log_jacobian + log_slope.sum()
        return point.index_put((self._own,), unknowns.to(point.dtype)), log_jacobian.to(point.dtype)

    def inverse(self, point: Tensor) -> tuple[Tensor]:
        factor, reflections, mean, links = self._factored(point)
        unknowns = point[self._own].to(mean.dtype)
        if len(self._bounded):
            unknowns = unknowns.index_put(
                (self._bounded,), _to_the_interval(unknowns[self._bounded])
            )
        unknowns = unknowns - self._centre.to(mean.dtype)
        for lines in self._lines:
            unknowns = unknowns.index_put((lines,), unknowns[lines].cumsum(-1))
        if self._shocks:
            unknowns = self._shocks.states(unknowns, links)
        white = self._cholesky.times_transposed(factor, unknowns[self._order]) - mean
        for reflection in reflections:
            white = reflection(white - reflection.shift, -1)
        point = point.index_put((self._own,), white[self._rank].to(point.dtype))
        return (self._with_ordered_shifted(point, 1),)

"""The log density as a quadratic in the block, whose coefficients are functions of θ.

Nodes that are linear in the block get their Jacobians, forwards. Nodes that are only added into the
log density get their weights in it, backwards. A product of two linear nodes with such a weight is
a Gaussian term, and is exact. Any other use of a linear node, such as a count's log link, is
replaced by a parabola that is fitted at some anchors. That is done at the linear predictor, and not
at the block, so it holds for any θ, centred or not.
"""

from __future__ import annotations

import functools
import operator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._density.mapping import without_fallback_warning
from .._density.program import Node, Program
from .._kernel import noise
from . import linear
from .forms import EMPTY, Features, QuadraticForm
from .recurrences import FEWEST_STEPS, Recurrences
from .selection import Selection, bits_of, mask_of

_MOST_SUMS = 8  # that become unknowns
_LONG_ROW, _MOST_LONG_ROWS = 48, 4  # of a Gaussian term: such a row is kept out of the factor


class QuadraticTerms(NamedTuple):
    """The sum over its rows of weight × left × right. Those two have a column for each of the
    block's unknowns, and a last one for the constant 1."""

    weight: QuadraticForm  # Its columns tell which fitted number scales each entry, and 0 is none.
    left: QuadraticForm
    right: QuadraticForm


def values_at(program: Program, point: Tensor) -> dict[Node, Any]:
    """Of every node."""
    found = dict(zip((*program.inputs, *program.data), (point, *program.values), strict=True))
    for node in program.nodes:
        args, kwargs = node.arguments(found.__getitem__)
        found[node] = node.op(*args, **kwargs)
    return found


class Expansion:
    """The unknowns are the block's coordinates less those of ``centre``. But where the model takes
    a cumulative sum of some, that sum is the unknown, since the data see it and not its steps. So
    are the states of a loop: see ``recurrences``. And
    a coordinate that is mapped to an interval counts by its place in that, from 0 to 1."""

    def __init__(
        self,
        program: Program,
        probed: list[dict[Node, Any]],
        selection: Selection,
        block: np.ndarray,
    ) -> None:
        """``program`` is in float64 on the host, and ``probed`` has its values at a few points."""
        self._program, self._probed, self._picks = program, probed, selection.picks
        self.size, bits, (position,) = int(block.sum()), bits_of(block), program.inputs
        self._bounded = {node for node in selection.bounded if selection.reach[node].every & bits}
        bounded = functools.reduce(
            operator.or_, (selection.reach[n].every for n in self._bounded), 0
        )
        self.is_bounded = mask_of(bounded, len(block))[block]
        # The other uses of a bounded coordinate are its Jacobian, which the transport undoes.
        self._varying = {position, *self._bounded}
        for node, reach in selection.reach.items():
            follows = node not in self._picks and not self._varying.isdisjoint(node.sources)
            if reach.every & bits & ~bounded or (follows and reach.every & bits):
                self._varying.add(node)
        point = probed[0][position][torch.from_numpy(block)]
        self.centre = np.where(self.is_bounded, point.sigmoid().numpy(), point.numpy())
        # Lines of unknowns, in the order in which they are summed.
        self.summed: list[np.ndarray] = []
        self.shocks, self._may_recur = EMPTY, True  # as in ``Recurrences``
        self._substitution: QuadraticForm | None = None
        self._classify()
        while not self._forwards(block):
            pass
        self.terms, self.long_rows = self._without_long_rows(*self._backwards())

    def _classify(self) -> None:
        nodes = [node for node in self._program.nodes if node in self._varying]
        self._linear = {*self._program.inputs}
        for node in nodes:
            is_linear = node in self._bounded or linear.is_linear(node, self._varying)
            if is_linear and self._linear.issuperset(self._sources(node)):
                self._linear.add(node)
        self._added, self._curved, hidden = [], set(), set()
        for node in reversed(nodes):
            if node in self._linear:
                continue
            is_gaussian = node.name in ("mul", "dot") and self._linear.issuperset(
                self._sources(node)
            )
            is_a_sum = linear.is_linear(node, self._varying) and node.name != "cumsum"
            if node not in hidden and (is_gaussian or is_a_sum):
                self._added.append(node)
            else:
                self._curved.add(node)
                hidden.update(node.sources)
        hidden &= self._linear
        self._frontier = [n for n in (*self._program.inputs, *nodes) if n in hidden and n.dtype]

    def _sources(self, node: Node) -> list[Node]:
        return [source for source in node.sources if source in self._varying]

    def _split(self, value: Any, power: int = 1) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(value, Node) and not value.is_data:
            # Entries of a dense precision that are equal at the probes may differ elsewhere, and
            # the least error in one spoils an ill-conditioned matrix.
            if (value, power) not in self._splits and linear.is_a_precision(value):
                self._splits[value, power] = self.features.one_for_each(value, power)
            if (value, power) not in self._splits:
                values = np.stack([own[value].double().numpy().ravel() for own in self._probed])
                self._splits[value, power] = self.features.split(value, values, power)
            return self._splits[value, power]
        known = self._probed[0][value] if isinstance(value, Node) else value
        numbers = torch.as_tensor(known, dtype=torch.float64, device="cpu").reshape(-1) ** power
        return np.zeros(len(numbers), np.int64), numbers.nan_to_num(0, 0, 0).numpy()

    def _jacobians(self, node: Node) -> list[tuple[Any, QuadraticForm]]:
        return linear.jacobians(node, self._varying, self._probed[0].__getitem__, self._split)

    def _form(self, value: Any) -> QuadraticForm:
        if isinstance(value, Node) and value in self._varying:
            if value not in self._forms:
                self._forms[value] = self._picked(value)
            return self._forms[value]
        feature, number = self._split(value)
        return QuadraticForm.of(np.arange(len(number)), self.size, feature, number).take(
            number != 0
        )

    def _picked(self, node: Node) -> QuadraticForm:
        """Of a node that only rearranges the position."""
        picked = self._picks[node].numpy().ravel().astype(np.int64) - 1
        form = self._forms[self._program.inputs[0]]
        starts, ends = (form.row.searchsorted(picked, side) for side in ("left", "right"))  # type: ignore[call-overload]
        counts = ends - starts
        rows = np.repeat(np.arange(len(picked)), counts)
        return form.take(np.arange(len(rows)) + (ends - counts.cumsum())[rows])._replace(row=rows)

    def _forwards(self, block: np.ndarray) -> bool:
        """False if it must begin again, with other unknowns."""
        (position,), self.features = self._program.inputs, Features()
        self._splits: dict[tuple[Node, int], tuple[np.ndarray, np.ndarray]] = {}
        own, others = np.flatnonzero(block), np.flatnonzero(~block)
        basis = QuadraticForm.of(own, np.arange(self.size))
        for lines in self.summed:
            steps = QuadraticForm.of(lines[:, 1:], lines[:, :-1], 0, -1.0)
            identity = QuadraticForm.of(np.arange(self.size), np.arange(self.size))
            basis = self.features.product(basis, QuadraticForm.total([identity, steps]))
        values = np.stack([probe[position].numpy() * ~block for probe in self._probed])
        feature, number = (part[others] for part in self.features.split(position, values))
        offsets = (
            QuadraticForm.of(own, self.size, 0, self.centre),
            QuadraticForm.of(others, self.size, feature, number),
        )
        self._forms = {position: QuadraticForm.total([basis, *offsets]).distinct()[0]}
        recurrences = Recurrences(self._program.nodes, self._linear, self.features, self.size)
        for node in self._program.nodes:
            if node not in self._linear or node in self._picks or node.dtype is None:
                continue
            if node in self._bounded:
                source = node.args[0]
                self._forms[node] = (
                    self._forms[source] if source in self._bounded else self._picked(source)
                )
            elif node.name != "cumsum":
                parts = [self.features.product(j, self._form(s)) for s, j in self._jacobians(node)]
                is_simple = len(parts) == 1 and (
                    node.name in ("mul", "div") or linear.is_a_move(node)
                )
                self._forms[node] = parts[0] if is_simple else QuadraticForm.total(parts).merged()
            elif self._takes_as_unknown(form := self._form(node.args[0]), linear.lines_of(node)):
                return False
            else:
                self._forms[node] = linear.accumulated(form, linear.lines_of(node))
            if self._may_recur:
                self._forms[node] = recurrences.taken(
                    node, self._forms[node], self._probed[0][node]
                )
        if 0 < recurrences.longest < FEWEST_STEPS:  # A few steps are better left as they are.
            self._may_recur = False
            return False
        if recurrences.shocks:
            self.shocks = QuadraticForm.total(recurrences.shocks)
            self._substitution = recurrences.substitution()
        return True

    def _by_states(self, value: Any) -> QuadraticForm:
        """Its form, once all the unknowns are known."""
        form, substitution = self._form(value), self._substitution
        return form if substitution is None else self.features.product(form, substitution).merged()

    def _takes_as_unknown(self, form: QuadraticForm, lines: np.ndarray) -> bool:
        """The cumulative sum of this form's rows, if each row has unknowns of its own. Where it has
        several, as a level has a slope and a shock, each series of them is summed."""
        form = form.take(form.column < self.size)
        form = form.take(np.bincount(form.column)[form.column] == 1)  # A shared drift is no step.
        form = form.take(np.lexsort((form.column, form.row)))
        series = np.arange(len(form.row)) - form.row.searchsorted(form.row)
        if (count := series.max(initial=-1) + 1) + len(self.summed) > _MOST_SUMS:
            return False
        columns = np.full((count, lines.size), -1)
        columns[series, form.row] = form.column
        found = [own[:, (own >= 0).all(0)] for own in columns[:, lines]]
        self.summed += (found := [own for own in found if own.shape[1] > 2])
        return bool(found)

    def _backwards(self) -> tuple[list[QuadraticTerms], list[QuadraticTerms]]:
        """The Gaussian terms, and the others."""
        (output,), gaussian, others = self._program.outputs, [], []
        weights: dict[Any, list[QuadraticForm]] = {
            output: [QuadraticForm.of(np.zeros(1, np.int64), 0)]
        }
        for node in self._added:
            if node not in weights:
                continue
            weight = QuadraticForm.total(weights.pop(node)).merged()
            if linear.is_linear(node, self._varying):
                for source, jacobian in self._jacobians(node):
                    if isinstance(source, Node) and source in self._varying:
                        own = self.features.product(jacobian.transposed, weight)
                        weights.setdefault(source, []).append(own)
                continue
            shape = node.shape if node.name == "mul" else node.args[0].shape
            rows = linear.places(shape)
            sides = [
                self.features.product(
                    QuadraticForm.of(rows, linear.places(arg.shape)), self._by_states(arg)
                )
                for arg in node.args
            ]
            if node.name == "dot":
                weight = self.features.product(QuadraticForm.of(rows, 0), weight)
            gaussian.append(
                QuadraticTerms(weight, sides[0], sides[node.args[0] is not node.args[1]])
            )
        for node, parts in weights.items():
            if node in self._linear and node.dtype is not None:
                others.append(
                    QuadraticTerms(
                        QuadraticForm.total(parts).merged(), self._by_states(node), self._ones(node)
                    )
                )
        first, count = 1, sum(node.size for node in self._frontier)
        for node in self._frontier:
            rows, form = np.arange(node.size), self._by_states(node)
            others.append(QuadraticTerms(QuadraticForm.of(rows, first + rows), form, form))
            others.append(
                QuadraticTerms(QuadraticForm.of(rows, first + count + rows), form, self._ones(node))
            )
            first += node.size
        return gaussian, others

    def _ones(self, node: Node) -> QuadraticForm:
        return QuadraticForm.of(np.arange(node.size), self.size)

    def _without_long_rows(
        self, gaussian: list[QuadraticTerms], others: list[QuadraticTerms]
    ) -> tuple[QuadraticTerms, QuadraticTerms]:
        """A square of many unknowns, such as a soft sum to zero, would fill the whole factor."""
        terms, is_square = _stacked([*gaussian, *others], len(gaussian))
        lengths = np.bincount(
            terms.left.row[terms.left.column < self.size], minlength=len(is_square)
        )
        is_long = is_square & (lengths > _LONG_ROW)
        is_long &= is_long.sum() <= _MOST_LONG_ROWS
        numbers = is_long.cumsum() - 1
        long_rows = (part.take(is_long[part.row]) for part in terms)
        return (
            QuadraticTerms(*(part.take(~is_long[part.row]) for part in terms)),
            QuadraticTerms(*(part._replace(row=numbers[part.row]) for part in long_rows)),
        )

    @property
    def is_exact(self) -> bool:
        return not self._frontier

    def fitted(self, anchors: Tensor) -> np.ndarray:
        """The numbers that scale the weights. Each parabola has the mean slope and the mean
        curvature of its term at the anchors (n, dim), which is best for a normal approximation."""
        if self.is_exact:
            return np.ones(1)
        sizes, program = [node.size for node in self._frontier], self._program

        def shifted(point: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
            known: dict[Any, Any] = dict(zip(program.data, program.values, strict=True))
            known[program.inputs[0]] = point
            shifts = dict(zip(self._frontier, shift.split(sizes), strict=True))

            def moved(node: Node) -> Any:
                return (
                    known[node] + shifts[node].view(node.shape) if node in shifts else known[node]
                )

            for node in program.nodes:
                args, kwargs = node.arguments(moved if node in self._curved else known.__getitem__)
                known[node] = node.op(*args, **kwargs)
            return known[program.outputs[0]], torch.cat(
                [known[node].reshape(-1) for node in shifts]
            )

        shift = anchors.new_zeros(len(anchors), sum(sizes)).requires_grad_()
        # Random signs pick out the diagonal, on average, of a curvature that has more than that.
        signs = noise.fixed_normals(len(anchors), shift).sign()
        with torch.enable_grad(), without_fallback_warning():
            log_prob, value = torch.vmap(shifted)(anchors, shift)
            (slope,) = torch.autograd.grad(log_prob.sum(), shift, create_graph=True)
            bend = torch.zeros_like(slope)
            if slope.requires_grad:
                (bend,) = torch.autograd.grad((slope * signs).sum(), shift)
        slope, value = slope.detach(), value.detach()
        # All the curvature of |x| is at its kink, where no anchor is. By Stein's identity, its mean
        # is also the regression of the slope on the value.
        offset = value - value.mean(0)
        secant = (slope * offset).sum(0) / offset.square().sum(0)
        bend = torch.where((bend == 0).all(0), secant, bend * signs)
        curvature = (-bend).nan_to_num(0, 0, 0).mean(0).clamp(min=0)
        pull = (slope + curvature * value).nan_to_num(0, 0, 0).mean(0)
        return np.r_[1, -curvature.numpy() / 2, pull.numpy()]


def _stacked(terms: list[QuadraticTerms], gaussians: int) -> tuple[QuadraticTerms, np.ndarray]:
    """With the rows of one after those of another. Also which rows are Gaussian squares."""
    counts = [1 + int(max(part.row.max(initial=-1) for part in each)) for each in terms]
    starts = np.cumsum([0, *counts])
    moved = [
        [part._replace(row=part.row + start) for part in each]
        for each, start in zip(terms, starts, strict=False)
    ]
    is_square = [k < gaussians and each.left is each.right for k, each in enumerate(terms)]
    return QuadraticTerms(*map(QuadraticForm.total, zip(*moved, strict=True))), np.repeat(
        is_square, counts
    )

"""Let equal rows of the data share one term, with a weight.

A survey of thousands may have only hundreds of distinct answers and covariates. The program is
followed along its long axis. If every operation there treats each row alone, until a sum over the
rows, then one row of each kind will do.
"""

from __future__ import annotations

import functools
import math
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .program import Node, Program, computed_size, instances, replaced
from .recording import Recorder, replay

_FEWEST_ROWS = 512
_WORTHWHILE = 0.6  # the share of the rows that is left
_ALSO_POINTWISE = {"where", "_to_copy", "expand", "softplus"}  # untagged, in some versions of torch
Grouping = tuple[np.ndarray, np.ndarray]  # the first row of each kind, and how many there are


class Merger:
    def __init__(self, program: Program) -> None:
        self._program = program
        work: Counter[int] = Counter()
        for node in program.nodes:
            if node.shape and node.shape[0] >= _FEWEST_ROWS:
                work[node.shape[0]] += computed_size(node)
        self._length = max(work, key=work.__getitem__, default=0)
        self._rows: set[Node] = set()
        self._sums: dict[Node, int] = {}  # with the place of the argument that takes the weights
        self._columns: dict[tuple[int, int], Any] = {}  # by identity and long dimension: the data
        self._reads: dict[Node, dict[int, int]] = {}  # each node's data, by identity
        self.applies = bool(self._length) and all(map(self._follows, program.nodes))
        self.applies &= bool(self._columns) and self._rows.isdisjoint(
            instances(Node, program.outputs)
        )

    def _follows(self, node: Node) -> bool:
        """Whether the node is apart from the rows, treats each alone, or sums over them."""
        is_long = node.shape[:1] == (self._length,) and node.dtype is not None
        if node.is_data or not (is_long or not self._rows.isdisjoint(node.sources)):
            return True
        along = self._of_a_row(node) if is_long else self._of_a_sum(node)
        if along is None:
            return False
        reads = self._reads[node] = {}
        for value, dim in along:
            if not isinstance(value, Node) or value.is_data:
                self._columns[id(value), dim], reads[id(value)] = value, dim
            elif dim or value not in self._rows:
                return False
        if is_long:
            self._rows.add(node)
        return all(
            any(source is v for v, _ in along) for source in node.sources if source in self._rows
        )

    def _of_a_row(self, node: Node) -> list[tuple[Any, int]] | None:
        """The arguments that run along the rows, and the dimension in which each does."""
        name, first, rank = node.name, node.args[0], len(node.shape)
        if torch.Tag.pointwise in getattr(node.op, "tags", ()) or name in _ALSO_POINTWISE:
            tensors = instances((Node, Tensor), node.args)  # type: ignore[arg-type]
            return [(t, 0) for t in tensors if len(t.shape) == rank and t.shape[0] == self._length]
        if name in ("mv", "mm"):
            return [(first, 0)]
        if name == "index" and len(node.args[1]) <= len(first.shape) and None not in node.args[1]:
            indices = node.args[1]
            return (
                [(i, 0) for i in indices]
                if all(i.shape == node.shape[:1] for i in indices)
                else None
            )
        if name in ("reshape", "unsqueeze", "squeeze") and first.shape[:1] == node.shape[:1]:
            return [(first, 0)]
        if name in ("sum", "logsumexp") and len(node.args) > 1 and node.args[1]:
            return [(first, 0)] if all(dim % len(first.shape) for dim in node.args[1]) else None
        return None

    def _of_a_sum(self, node: Node) -> list[tuple[Any, int]] | None:
        name, args = node.name, node.args
        if name in ("all", "any"):
            return [(args[0], 0)]
        if name == "sum":
            self._sums[node] = 0
            return [(args[0], 0)]
        if name in ("dot", "mv", "mm"):
            self._sums[node] = 1
            return [(args[0], int(name != "dot")), (args[1], 0)]
        if name == "index_put" and args[3:] and args[3] and None not in args[1]:
            self._sums[node] = 2
            is_plain = all(index.shape == (self._length,) for index in args[1])
            is_plain &= len(args[2].shape) == 1 + len(node.shape) - len(args[1])
            return [*((index, 0) for index in args[1]), (args[2], 0)] if is_plain else None
        return None

    def grouping(self, data: Sequence[Tensor]) -> Grouping | None:
        """For these values of the program's data. None if there is too little to gain."""
        if not self.applies:
            return None
        program, dims = self._program, [dim for _, dim in self._columns]
        of_data = [node for node in program.nodes if node.is_data]
        values = Program(program.data, of_data, [*self._columns.values()]).run(*data)
        tables = [value.movedim(dim, 0) for value, dim in zip(values, dims, strict=True)]
        # If enough rows are equal, a sample of this size has dozens of equal pairs.
        some = np.random.default_rng(0).permutation(self._length)[: 16 * math.isqrt(self._length)]
        if len(_grouped(tables, torch.from_numpy(some))[0]) == len(some):
            return None
        found = _grouped(tables, slice(None))
        return found if len(found[0]) < _WORTHWHILE * self._length else None

    def merged(
        self, inputs: Sequence[Tensor], data: Sequence[Tensor], grouping: Grouping | None = None
    ) -> Program | None:
        if (grouping := grouping or self.grouping(data)) is None:
            return None
        program, device = self._program.given(data), inputs[0].device
        firsts, counts = (torch.from_numpy(part).to(device) for part in grouping)
        # The recorder knows a product again only if it is with the very same tensor.
        weights = functools.cache(lambda dtype, rank: counts.to(dtype).view(-1, *[1] * (rank - 1)))

        def apply(node: Node, args: Any, kwargs: Any) -> Any:
            if node not in self._reads:
                return node.op(*args, **kwargs)
            given = zip(instances((Node, Tensor), node.args), instances(Tensor, args), strict=True)  # type: ignore[arg-type]
            dims = {id(value): self._reads[node].get(id(source)) for source, value in given}

            def shortened(value: Tensor) -> Tensor:
                dim = dims[id(value)]
                return value if dim is None else value.index_select(dim, firsts)

            args = replaced(Tensor, shortened, args)
            if node.name in ("expand", "reshape"):
                args[1] = [len(firsts), *node.shape[1:]]
            elif (place := self._sums.get(node)) is not None:
                args[place] = args[place] * weights(node.dtype, args[place].dim())
            return node.op(*args, **kwargs)

        def run(recorder: Recorder, *values: Tensor) -> list[Tensor]:
            return program.run(*values, apply=apply)

        return replay(program, inputs, run)


def _grouped(tables: list[Tensor], rows: Tensor | slice) -> Grouping:
    """By the rows' bytes."""
    parts = (table.cpu()[rows] for table in tables)
    flat = (part.reshape(len(part), -1).contiguous().numpy() for part in parts)
    raw = np.concatenate([np.array(part, order="C").view(np.uint8) for part in flat], 1)
    keys = raw.view(f"V{raw.shape[1]}")[:, 0]
    _, firsts, counts = np.unique(keys, return_index=True, return_counts=True)
    order = firsts.argsort()
    return firsts[order], counts[order]

"""Keep what was made from a recording, for later runs on other data.

Every run takes the function through the recorder once, without its gradient. That run does all the
function's own work on its data, and yields the data and a signature: every operation, shape, number
and constant between those data and the results. A recording serves only a run with an equal
signature, so it cannot be stale, whatever the function reads. What is spared is the gradient's
recording, the simplifiers and the lowering.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .mapping import Runner, Unsupported
from .program import Node, Program, instances
from .widening import in_float64, widened

BackEnds = Sequence[Callable[[Program], Runner]]  # in order of preference

_KEPT_BYTES = 2**27  # besides what the latest run used
_LEAST_BYTES = 2**17  # that an entry counts as


class Stage:
    """A program at one stage of simplification, as ``prepare(data)`` and a function of the
    position and what was prepared. It is lowered when a back end is first asked for."""

    def __init__(self, program: Program) -> None:
        nodes = [node for node in program.nodes if not node.is_data or _is_a_view(node)]
        self._rest = rest = Program(program.inputs, nodes, program.outputs, program.guards)
        kept = {*rest.nodes}
        read = [source for node in rest.nodes for source in node.sources if source.is_data]
        read += [node for node in instances(Node, rest.outputs) if node.is_data]
        rest.data = [node for node in dict.fromkeys(read) if node not in kept]
        of_data = [node for node in program.nodes if node.is_data]
        self._prepare = Program(program.data, of_data, rest.data)
        self._runners: dict[Hashable, Runner | str] = {}

    def prepare(self, data: Sequence[Tensor]) -> list[Tensor]:
        return self._prepare.run(*data)

    def runners(
        self, back_ends: BackEnds, prepared: Sequence[Tensor], is_wide: bool = False
    ) -> Iterator[Runner | str]:
        """For each back end a runner, or why it has none. If ``is_wide``, in float64."""
        for back_end in back_ends:
            try:
                if (known := self._runners.get((back_end, is_wide))) is None:
                    program = self._rest.given(prepared)
                    known = self._runners[back_end, is_wide] = _built(back_end, program, is_wide)
                if not isinstance(known, str):
                    known = known.given(in_float64(prepared) if is_wide else prepared)
            except Unsupported as refusal:  # of these data
                known = str(refusal)
            yield known


def _built(back_end: Callable[[Program], Runner], program: Program, is_wide: bool) -> Runner | str:
    program = widened(program) if is_wide else program
    try:
        return back_end(program.given([]))
    except Unsupported as refusal:
        return str(refusal)


def _is_a_view(node: Node) -> bool:
    """Views of the data stay with the rest, so that a matrix and its transpose are stored once."""
    is_single = node.dtype is not None and node.op is not operator.getitem
    return is_single and getattr(node.op, "is_view", False)


class Recording(NamedTuple):
    """Of a function, in one run."""

    stages: Sequence[Stage]  # the simplest first
    data: Sequence[Tensor]
    truth: Sequence[Tensor]  # the results of the run that was recorded, perhaps without a gradient
    is_reused: bool


class Store:
    """A kernel's recordings and lowered ticks. It is emptied by a copy or a pickle."""

    def __init__(self) -> None:
        self._entries: dict[Hashable, tuple[Any, int]] = {}  # the latest to be used come last
        self._in_use: set[int] = set()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Store, ()

    def get(self, key: Hashable) -> Any:
        if (entry := self._entries.pop(key, None)) is None:
            return None
        self.put(key, *entry)
        return entry[0]

    def put(self, key: Hashable, value: Any, footprint: int = 0) -> None:
        self._entries[key] = value, max(footprint, _LEAST_BYTES)
        self._in_use.add(id(value))

    def trim(self) -> None:
        """Between runs: drop the entries that were used longest ago, if they are many."""
        spare = [item for item in self._entries.items() if id(item[1][0]) not in self._in_use]
        total = sum(footprint for _, (_, footprint) in spare)
        for key, (_, footprint) in spare:
            if total > _KEPT_BYTES:
                del self._entries[key]
                total -= footprint
        self._in_use.clear()

    def clear(self) -> None:
        self._entries.clear()

"""Take each row through the recording of the branches that it takes."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._base.alerts import warn
from .agreement import Outputs
from .lines import advice, time_ahead
from .mapping import Runner, joined

_MOST_RECORDED = 16
_RECORDED_FOR_SEARCHES, _SEARCHED_DIRECTLY = 2, 4  # paths in all, and rows in one call
_TELLING_ROWS = 100  # on no recorded path


class OtherPaths:
    """For the rows at which a guard of the first recording fails. New paths are recorded as they
    are met, and once there are too many, such rows go to the function itself."""

    def __init__(
        self,
        directly: Callable[[Tensor, Outputs], Outputs],
        record: Callable[[Tensor, Outputs, Outputs], Runner | None],
    ) -> None:
        """Both take a row and the shared inputs; ``record`` also takes the true outputs there."""
        self._directly, self._record = directly, record
        self._runners: list[Runner] = []
        self._recordings_left = _MOST_RECORDED
        self._rows = self._unrecorded = 0
        self._seconds = 0.0  # that the unrecorded rows took
        self.has_warned = False

    def __call__(
        self, rows: Tensor, shared: Outputs, first: Runner | None = None, is_search: bool = False
    ) -> Outputs:
        """A search may have thousands of rows on paths that no chain takes. It gets the function's
        values at a few of those, and NaN at the rest."""
        found = self._through([*filter(None, [first]), *self._runners], rows, shared, is_search)
        if first is not None and first.program.guards and not is_search:
            self._rows += len(rows)
            self._review(first.program.guards)
        return found

    def _review(self, guards: Sequence[str]) -> None:
        """Such a model may take minutes to reach the first tick, so it is reported at once."""
        if not self.has_warned and self._unrecorded > max(_TELLING_ROWS, self._rows / 2):
            self.has_warned, line = True, max(guards, key=guards.count)
            warn(
                f"The model branches on a latent value at {line}, in too many ways to record. "
                f"The draws are right, but most gradients are runs of the model. "
                f"{time_ahead(self._seconds / self._unrecorded)} {advice(line)}"
            )

    def _through(
        self, paths: Sequence[Runner], rows: Tensor, shared: Outputs, is_search: bool
    ) -> Outputs:
        if not paths:
            return self._sparsely(rows, shared) if is_search else self._by_new_paths(rows, shared)
        outputs = paths[0](rows, *shared)
        if not paths[0].program.guards:
            return outputs
        left = outputs[-1].nonzero()[:, 0]
        if not len(left):
            return outputs[:-1]
        mended = self._through(paths[1:], rows[left], shared, is_search)
        return [part.index_copy(0, left, new) for part, new in zip(outputs, mended, strict=False)]

    def _sparsely(self, rows: Tensor, shared: Outputs) -> Outputs:
        chosen = torch.arange(0, len(rows), -(-len(rows) // _SEARCHED_DIRECTLY), device=rows.device)
        known, spared = len(self._runners), _MOST_RECORDED - _RECORDED_FOR_SEARCHES
        found = self._by_new_paths(rows[chosen], shared, spared)
        if new := self._runners[known:]:
            return self._through(new, rows, shared, True)
        blanks = (part.new_full((len(rows), *part.shape[1:]), torch.nan) for part in found)
        return [
            blank.index_copy(0, chosen, part) for blank, part in zip(blanks, found, strict=True)
        ]

    def _by_new_paths(self, rows: Tensor, shared: Outputs, spared: int = 0) -> Outputs:
        """``spared`` recordings are left for the chains."""
        results: list[Outputs] = []
        for index, row in enumerate(rows):
            began = time.perf_counter()
            truth = self._directly(row, shared)
            if not self._recordings_left:
                self._unrecorded += 1
                self._seconds += time.perf_counter() - began
            if self._recordings_left > spared and truth[0].isfinite().all():
                self._recordings_left -= 1
                if (path := self._record(row, shared, truth)) is not None:
                    self._runners.append(path)
                    return joined(
                        [*results, self._through([path], rows[index:], shared, spared > 0)]
                    )
            results.append([part[None] for part in truth])
        return joined(results)

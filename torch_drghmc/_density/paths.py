"""Take each row through the recording of the branches that it takes."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from .agreement import Outputs
from .mapping import Runner, joined

_MOST_RECORDED = 16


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

    def __call__(self, rows: Tensor, shared: Outputs, first: Runner | None = None) -> Outputs:
        return self._through([*filter(None, [first]), *self._runners], rows, shared)

    def _through(self, paths: Sequence[Runner], rows: Tensor, shared: Outputs) -> Outputs:
        if not paths:
            return self._by_new_paths(rows, shared)
        outputs = paths[0](rows, *shared)
        if not paths[0].program.guards:
            return outputs
        left = outputs[-1].nonzero()[:, 0]
        if not len(left):
            return outputs[:-1]
        mended = self._through(paths[1:], rows[left], shared)
        return [part.index_copy(0, left, new) for part, new in zip(outputs, mended, strict=False)]

    def _by_new_paths(self, rows: Tensor, shared: Outputs) -> Outputs:
        results: list[Outputs] = []
        for index, row in enumerate(rows):
            truth = self._directly(row, shared)
            if self._recordings_left and truth[0].isfinite().all():
                self._recordings_left -= 1
                if (path := self._record(row, shared, truth)) is not None:
                    self._runners.append(path)
                    return joined([*results, self._through([path], rows[index:], shared)])
            results.append([part[None] for part in truth])
        return joined(results)

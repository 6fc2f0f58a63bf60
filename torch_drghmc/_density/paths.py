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
from .program import MOST_GUARDS

_MOST_RECORDED = 16
_OPERATIONS_FOR_INTEGERS = 100_000  # in all the further paths, of which each has one of its values
_LEAST_OPERATIONS = 200  # that such a path counts as
_RECORDED_FOR_SEARCHES, _SEARCHED_DIRECTLY = 2, 4  # paths in all, and rows in one call
_TELLING_ROWS = 100  # on no recorded path


Route = tuple[int, ...]  # the guards that have failed, in one recording after another


class OtherPaths:
    """For the rows at which a guard of the first recording fails. The guard that failed says which
    recording to try next. New paths are recorded as they are met, and once there are too many, such
    rows go to the function itself."""

    def __init__(
        self,
        directly: Callable[[Tensor, Outputs], Outputs],
        record: Callable[[Tensor, Outputs, Outputs], Runner | None],
    ) -> None:
        """Both take a row and the shared inputs; ``record`` also takes the true outputs there."""
        self._directly, self._record = directly, record
        self._runners: dict[Route, Runner] = {}
        self._recordings_left, self._operations_left = _MOST_RECORDED, _OPERATIONS_FOR_INTEGERS
        self._rows = self._unrecorded = 0
        self._seconds = 0.0  # that the unrecorded rows took
        self.has_warned = False
        self._searched_left = 0  # rows that the present search may still give to the function
        self._blanks: Outputs = ()  # what it gets for any other

    def __call__(self, rows: Tensor, shared: Outputs, first: Runner, is_search: bool) -> Outputs:
        """A search may have thousands of rows on paths that no chain takes. It gets the function's
        values at a few of those, and NaN at the rest."""
        self._searched_left = _SEARCHED_DIRECTLY
        found = self._through(first, rows, shared, (), is_search)
        if first.program.guards and not is_search:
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
        self, path: Runner, rows: Tensor, shared: Outputs, route: Route, is_search: bool
    ) -> Outputs:
        outputs = path(rows, *shared)
        if not path.program.guards:
            return outputs
        left = outputs[-1].nonzero()[:, 0]
        if not len(left):
            return outputs[:-1]
        if not route:
            self._blanks = [
                part[:1].new_full(part[:1].shape, torch.nan if part.is_floating_point() else 0)
                for part in outputs[:-1]
            ]
        mended = self.after(rows[left], outputs[-1][left], shared, route, is_search)
        return [part.index_copy(0, left, new) for part, new in zip(outputs, mended, strict=False)]

    def after(
        self, rows: Tensor, failed: Tensor, shared: Outputs, route: Route, is_search: bool
    ) -> Outputs:
        """For rows that have come by ``route`` to a recording, in which these guards failed."""
        guards, order = failed.sort(stable=True)
        codes, counts = (part.tolist() for part in guards.cpu().unique(return_counts=True))
        parts = [
            self._next(own, shared, (*route, code), is_search)
            for code, own in zip(codes, rows[order].split(counts), strict=True)
        ]
        return [part[order.argsort()] for part in joined(parts)]

    def _next(self, rows: Tensor, shared: Outputs, route: Route, is_search: bool) -> Outputs:
        results: list[Outputs] = []
        while route not in self._runners and len(results) < len(rows):
            if is_search and self._searched_left <= 0:
                rest = len(rows) - len(results)
                return joined([*results, [b.expand(rest, *b.shape[1:]) for b in self._blanks]])
            self._searched_left -= is_search
            truth = self._on_a_new_path(rows[len(results)], shared, route, is_search)
            results += [[part[None] for part in truth]] * (route not in self._runners)
        if rest := len(rows) - len(results):
            results.append(
                self._through(self._runners[route], rows[-rest:], shared, route, is_search)
            )
        return joined(results)

    def _on_a_new_path(
        self, row: Tensor, shared: Outputs, route: Route, is_search: bool
    ) -> Outputs:
        """The function's own results. The path is recorded, if there is room for it."""
        began, truth = time.perf_counter(), self._directly(row, shared)
        seconds = time.perf_counter() - began
        is_an_integer = route[-1] > MOST_GUARDS and self._operations_left > 0 and not is_search
        spared = _MOST_RECORDED - _RECORDED_FOR_SEARCHES if is_search else 0  # for the chains
        if not (is_an_integer or self._recordings_left > spared):
            self._unrecorded += not is_search
            self._seconds += seconds * (not is_search)
        elif truth[0].isfinite().all():
            path = self._record(row, shared, truth)
            if path is not None:
                self._runners[route] = path
            if path is not None and is_an_integer:
                self._operations_left -= max(_LEAST_OPERATIONS, len(path.program.nodes))
            else:
                self._recordings_left -= 1
                self._operations_left *= path is not None
        return truth

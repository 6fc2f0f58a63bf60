"""Many runs in one call: one after another, with each one's failure its own."""

from __future__ import annotations

import hashlib
import pickle
import traceback
from collections.abc import Callable, Hashable, Sequence

import torch

from .._base.interrupts import restoring
from .._base.ranks import Ranks
from .._result.result import Result, moved
from .._settings import RunOptions
from .driver import Run
from .finished import FinishedFits
from .progress import Progress
from .storage import available_bytes

# From a data set's place, its seed and its progress, to its run. A result needs no run.
SetUp = Callable[[int, int, Progress], Run | Result]
Outcome = Result | Exception

_BYTES_A_RESULT = 2**14  # besides its arrays


def names_of(labels: Sequence[Hashable]) -> list[str]:
    """What stands for each label from one process to the next: its text, or else its place."""

    def plain(label: object) -> object:
        if isinstance(label, tuple):
            return tuple(map(plain, label))
        return label.item() if type(label).__module__ == "numpy" else label  # type: ignore[attr-defined]

    names: dict[str, None] = {}
    for place, label in enumerate(labels):
        text = repr(plain(label))
        names[f"#{place}" if " at 0x" in text or text in names else text] = None
    return list(names)


class Campaign:
    def __init__(
        self, names: list[str], set_up: SetUp, options: RunOptions, seed: int, progress: Progress
    ) -> None:
        self._names, self._set_up, self._options = names, set_up, options
        self._seed, self._progress, self._ranks = seed, progress, Ranks(options.process_group)
        self._finished = options.checkpoint and FinishedFits(options.checkpoint, self._ranks)
        self._places = range(self._ranks.rank, len(names), self._ranks.size)
        self._total = len(self._places)
        self._has_room = False
        self.outcomes: dict[int, Outcome] = {}  # by place
        self.is_interrupted = False

    def seed_of(self, place: int) -> int:
        digest = hashlib.sha256(f"{self._seed} {self._names[place]}".encode()).digest()
        return int.from_bytes(digest[:8], "big") >> 2

    def execute(self) -> None:
        refusal: Exception | None = None
        try:
            if self._finished:
                self._seed = self._finished.open(self._seed, self._options.seed is not None)
            self._seed = self._ranks.first(lambda: self._seed)
            try:
                restoring(self._fit_all)()
            except (MemoryError, OSError, ValueError) as error:  # The other ranks must hear of it.
                refusal = error
        except KeyboardInterrupt:
            if not any(isinstance(outcome, Result) for outcome in self.outcomes.values()):
                raise
            self.is_interrupted = True
            return  # The other ranks may be gone.
        finally:
            if self._finished:
                self._finished.release()
        self._exchange(refusal)

    def _fit_all(self) -> None:
        self._progress.phase("Fitting", 0, max(1, self._total))
        for place in self._places:
            self._fit(place)

    def _fit(self, place: int) -> None:
        try:
            run = self._set_up(place, self.seed_of(place), Progress(quiet=True))
        except Exception as error:
            return self._note(place, error)
        if isinstance(run, Result):
            return self._note(place, run)
        if not self._has_room:
            _check_room(run, len(self._names))
            self._has_room = True
        if self._finished and (saved := self._finished.load(self._names[place], run)):
            return self._note(place, saved)
        try:
            result = run.execute(outlives_ctrl_c=False)
        except Exception as error:
            return self._note(place, error)
        self._note(place, result)
        if self._finished:
            self._finished.save(self._names[place], run, result)

    def _note(self, place: int, outcome: Outcome) -> None:
        cause: BaseException | None = outcome if isinstance(outcome, BaseException) else None
        while cause is not None:  # Its frames would keep the whole run alive.
            traceback.clear_frames(cause.__traceback__)
            cause = cause.__cause__ or cause.__context__
        self.outcomes[place] = outcome
        self._progress.update(len(self.outcomes), note=f"{len(self.outcomes):,} of {self._total:,}")

    def _exchange(self, refusal: Exception | None) -> None:
        """Every rank gets the other ranks' fits, on the host."""
        many = self._ranks.size > 1
        own = {place: _portable(each) for place, each in self.outcomes.items()} if many else {}
        for failure, outcomes in self._ranks.each((refusal, own)):
            if failure is not None:
                raise failure
            self.outcomes = outcomes | self.outcomes


def _portable(outcome: Outcome) -> Outcome:
    if isinstance(outcome, Result):
        return moved(outcome, torch.device("cpu"))
    try:
        return pickle.loads(pickle.dumps(outcome))
    except Exception:
        return RuntimeError(f"{type(outcome).__name__}: {outcome}")


def _kept_bytes(run: Run) -> int:
    """At the least."""
    target = run.target
    of_a_chain = 16 * target.outputs.size + target.like.element_size() * target.coordinates.size
    if run.store is not None:
        of_a_chain += run.goal.first * ((target.outputs.size + 3) * target.like.element_size() + 5)
    return _BYTES_A_RESULT + run.all_chains * of_a_chain


def _check_room(run: Run, count: int) -> None:
    """The first fit stands for all."""
    device = torch.device("cpu") if run.store is None else run.store.values.device
    needed, free = count * _kept_bytes(run), available_bytes(device)
    if free is not None and needed > 0.9 * free:
        raise MemoryError(
            f"{count:,} fits like the first need {needed / 1e9:,.1f} GB at the least, and "
            f"{free / 1e9:,.1f} GB of memory is free on {device}. Name fewer sites in save_params, "
            "keep only running moments with keep='moments', or fit fewer data sets in a call."
        )

"""``Fits``: what ``MCMC.run_many`` takes, returns and warns of."""

from __future__ import annotations

import copy
import math
import re
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map

from ..._base.alerts import ConvergenceWarning, listed, say, warn
from ..._result.result import verdict_of
from ..._result.summary import GOOD
from ..._settings import check_prob

Arguments = tuple[tuple[Any, ...], dict[str, Any]]
_SHOWN = 5  # fits, or warnings


def arguments_by_label(datasets: Any) -> dict[Hashable, Arguments]:
    is_iterable = isinstance(datasets, Iterable) or hasattr(datasets, "__getitem__")
    if isinstance(datasets, (str, bytes)) or not is_iterable:
        raise TypeError(
            f"datasets must be a mapping or an iterable, got {type(datasets).__name__}."
        )
    if hasattr(datasets, "groupby") or hasattr(datasets, "ngroups"):
        raise TypeError(
            "datasets must give the model's arguments, and a pandas object does not. Write "
            "{label: (tensors of its rows) for label, rows in frame.groupby(...)}."
        )
    # Any other source makes each entry when it is asked, and may fill one buffer again and again.
    is_held = isinstance(datasets, (list, tuple, dict, Tensor, np.ndarray))
    found: dict[Hashable, Arguments] = {}
    for label, entry in datasets.items() if isinstance(datasets, Mapping) else enumerate(datasets):
        entry = entry if is_held else tree_map(_copied, entry)
        is_named = isinstance(entry, dict)
        args = () if is_named else entry if isinstance(entry, tuple) else (entry,)
        found[label] = tuple(args), dict(entry) if is_named else {}
    if not found:
        raise ValueError("datasets is empty.")
    return found


def _copied(leaf: Any) -> Any:
    if isinstance(leaf, Tensor):
        return leaf.clone()
    try:
        with _Cloning():
            return copy.deepcopy(leaf)
    except TypeError:  # It holds what has no copy, such as an open file.
        return leaf


class _Cloning(TorchFunctionMode):
    """Torch refuses a deep copy of a tensor that has a history."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__:
            return args[0].clone()
        return func(*args, **(kwargs or {}))


class Fits(Mapping[Hashable, Any]):
    """A read-only mapping from each label to a finished ``MCMC``. Not to be built by hand.

    ``errors`` has the exception of each data set that could not be fitted. Indexing by such a label
    raises it, and iteration and ``len`` leave it out.
    """

    def __init__(self, fitted: dict[Hashable, Any], errors: dict[Hashable, Exception]) -> None:
        self._fitted, self._errors = fitted, errors

    @property
    def errors(self) -> dict[Hashable, Exception]:
        return dict(self._errors)

    def __getitem__(self, label: Hashable) -> Any:
        if label in self._errors:
            raise self._errors[label]
        return self._fitted[label]

    def get(self, label: Hashable, default: Any = None) -> Any:
        return self._fitted.get(label, default)

    def __contains__(self, label: object) -> bool:
        return label in self._fitted

    def __iter__(self) -> Iterator[Hashable]:
        return iter(self._fitted)

    def __len__(self) -> int:
        return len(self._fitted)

    def __repr__(self) -> str:
        warned = sum(bool(fit.result.warnings) for fit in self.values())
        return (
            f"<Fits: {len(self):,} fitted, {warned:,} with warnings, {len(self._errors):,} errors>"
        )

    def table(self, prob: float = 0.9) -> dict[str, list[Any]]:
        """Equally long columns, with a row for each coordinate of each fit: ``label``,
        ``parameter``, those of a summary with intervals of mass ``prob``, and ``verdict``."""
        check_prob(prob)
        parts = []
        for label, fit in self.items():
            own = fit.result.table(prob)
            rows = len(own["parameter"])
            parts.append({"label": [label] * rows, **own, "verdict": [fit.result.verdict] * rows})
        names = sorted(dict.fromkeys(name for part in parts for name in part), key="verdict".__eq__)
        return {
            name: [
                cell for part in parts for cell in part.get(name, [math.nan] * len(part["label"]))
            ]
            for name in names
        }

    def summary(self) -> None:
        """Print how many fits have each verdict, the commonest warnings, and the worst fits."""
        verdicts = {label: verdict_of(fit.result) for label, fit in self.items()}
        counts = Counter(verdict for verdict, _ in verdicts.values())
        counts.update(["could not be fitted"] * len(self._errors))
        lines = [f"{len(self) + len(self._errors):,} data sets:"]
        lines += [f"{count:>8,}  {verdict}" for verdict, count in counts.most_common()]
        results = [fit.result for fit in self.values()]
        for title, messages in (
            ("warnings", [message for result in results for message in result.warnings]),
            ("notes", [note for result in results for note in result.notes]),
            ("errors", [f"{type(error).__name__}: {error}" for error in self._errors.values()]),
        ):
            lines += [f"The commonest {title}, with an example of each:"] * bool(messages)
            lines += [f"{count:>8,}  {message}" for message, count in _commonest(messages)]
        worst = sorted(
            (label for label, (verdict, _) in verdicts.items() if verdict != GOOD),
            key=lambda label: (not self[label].result.warnings, -verdicts[label][1]),
        )
        lines += ["The worst fits:"] * bool(worst)
        lines += [f"  {label!r}: {verdicts[label][0]}" for label in worst[:_SHOWN]]
        if self._errors:
            lines.append(f"Not fitted: {listed([*map(repr, self._errors)])}.")
        say("\n".join(lines))


def _commonest(messages: Sequence[str]) -> list[tuple[str, int]]:
    """Messages that differ only in their numbers count as one, and the first stands for them."""
    kinds: dict[str, list[str]] = {}
    for message in messages:
        kinds.setdefault(re.sub(r"\d[\d,.e+-]*", "", message), []).append(message)
    ordered = sorted(kinds.values(), key=len, reverse=True)
    return [(alike[0], len(alike)) for alike in ordered[:_SHOWN]]


def announce_many(fits: Fits, total: int, held: Sequence[tuple[str, type[Warning]]]) -> None:
    """One warning for the fits that are not to be trusted or are missing. The other warnings that
    were ``held`` back are given once each."""
    plain = [message for message, kind in held if kind is not ConvergenceWarning]
    for message, count in _commonest(plain):
        warn(message + f" (This arose {count:,} times.)" * (count > 1))
    warned = [repr(label) for label, fit in fits.items() if fit.result.warnings]
    errors, parts = fits.errors, []
    if warned:
        parts.append(f"{len(warned):,} of {total:,} fits should not be trusted: {listed(warned)}.")
    if errors:
        label, error = next(iter(errors.items()))
        parts.append(
            f"{len(errors):,} of {total:,} data sets could not be fitted, and are in fits.errors. "
            f"The first is {label!r}, with {type(error).__name__}: {error}"
        )
    if parts:
        message = "\n".join([*parts, "fits.summary() tells more."])
        warn(message, ConvergenceWarning if warned else UserWarning)

"""Work on many fits at once, where their arrays have the same shapes."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from typing import TypeVar

T = TypeVar("T")
R = TypeVar("R")


def in_batches(
    compute: Callable[[list[T]], Sequence[R]], items: Sequence[T], key: Callable[[T], Hashable]
) -> list[R]:
    """Call ``compute`` once for the items of each key. Return the results in the items' order."""
    places: dict[Hashable, list[int]] = {}
    for place, item in enumerate(items):
        places.setdefault(key(item), []).append(place)
    results: dict[int, R] = {}
    for batch in places.values():
        results.update(zip(batch, compute([items[place] for place in batch]), strict=True))
    return [results[place] for place in range(len(items))]

"""Nested tuples of tensors, in which None marks an absent part."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from torch import Tensor

T = TypeVar("T")


def leaves(tree: Any) -> list[Tensor]:
    if isinstance(tree, tuple):
        return [leaf for part in tree for leaf in leaves(part)]
    return [] if tree is None else [tree]


def mapped(function: Callable[..., Any], tree: T, *others: T) -> T:
    if tree is None:
        return tree
    if not isinstance(tree, tuple):
        return function(tree, *others)
    parts = (mapped(function, *part) for part in zip(tree, *others, strict=True))  # type: ignore[call-overload]
    return tree._make(parts) if hasattr(tree, "_make") else tuple(parts)  # type: ignore[return-value]


def rebuilt(like: T, values: Iterable[Any]) -> T:
    supply = iter(values)
    return mapped(lambda _: next(supply), like)

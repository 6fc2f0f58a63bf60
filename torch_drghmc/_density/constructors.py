"""Give ``torch.tensor([a, b])`` and its kin the value and gradient of ``torch.stack([a, b])``.

Torch reads such a list out as plain numbers, unseen by autograd and by the recorder.
"""

from __future__ import annotations

import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._base import alerts
from .loops import Bounded
from .program import aten, instances
from .reads import CONSTRUCTORS, SCALAR_WARNING, DispatchMode
from .substitutes import substituted

Place = tuple[str, int, int]  # an instruction of Python's
_WATCHED_CALLS = 2
_MARK = -(2.0**100)  # Its multiples stand in for the elements that are filled in later.


class Connected:
    """``function``, with such constructors mended, and with ``substitutes``. The first calls show
    whether it needs any."""

    def __init__(self, function: Callable[..., Any], watches: bool = True) -> None:
        self._function, self._calls = Bounded(function), 0 if watches else _WATCHED_CALLS
        self.needs_mending = self.reads_numbers = False
        self.legacy_places: set[Place] = set()

    @property
    def has_loops(self) -> bool:
        """Whether it may have a ``while`` loop of the user's."""
        return self._function.has_loops

    def __call__(self, *args: Any) -> Any:
        self._calls += 1
        watches = self._calls <= _WATCHED_CALLS
        if not (watches or self.needs_mending):
            return self._function(*args)
        with _Mending(self) as mending:
            if not (self.legacy_places or (watches and self.reads_numbers)):
                return self._function(*args)
            with _Fresh(mending), alerts.silenced(SCALAR_WARNING):
                result = self._function(*args)
        mending.fill_in()
        return result


class _Mending(TorchFunctionMode):
    """No mode can replace ``torch.Tensor([a, b])`` or ``FloatTensor``. But they call ``float`` on
    each element and then announce a fresh tensor, all within one instruction of the caller's."""

    def __init__(self, owner: Connected) -> None:
        super().__init__()
        self._owner = owner
        self._place: Place | None = None
        self._elements: list[Tensor] = []
        self._unfilled: list[tuple[Tensor, list[Tensor]]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        if self._unfilled and func is not aten.lift_fresh.default:
            self.fill_in()
        if name == "__float__":
            self._owner.reads_numbers, self._place = True, _caller()
            if self._place in self._owner.legacy_places:
                self._elements.append(args[0])
                return _MARK * len(self._elements)
        elif name in CONSTRUCTORS and (made := _constructed(func, args, kwargs)) is not None:
            self._owner.needs_mending = True
            return made
        elif (made := substituted(name, args, kwargs)) is not None:
            self._owner.needs_mending = True
            return made
        return func(*args, **kwargs)

    def note(self, fresh: Tensor, place: Place) -> None:
        if place == self._place and fresh.dtype in (torch.float32, torch.float64):
            self._owner.legacy_places.add(place)
            self._owner.needs_mending = True
            self._unfilled += [(fresh, self._elements)] * bool(self._elements)
        self._place, self._elements = None, []

    def fill_in(self) -> None:
        unfilled, self._unfilled = self._unfilled, []
        for fresh, elements in unfilled:
            flat = fresh.view(-1)
            places = ((flat <= _MARK) & (flat >= _MARK * len(elements))).nonzero()[:, 0]
            flat[places] = torch.stack([element.reshape(()).to(fresh) for element in elements])


class _Fresh(DispatchMode):
    def __init__(self, mending: _Mending) -> None:
        super().__init__()
        self._mending = mending

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if op is aten.lift_fresh.default:
            self._mending.note(result, _caller())
        return result


def _caller() -> Place:
    frame = sys._getframe(2)
    return frame.f_code.co_filename, frame.f_code.co_firstlineno, frame.f_lasti


def _constructed(func: Any, args: Any, kwargs: dict[str, Any]) -> Tensor | None:
    """None if the data hold no tensor, or torch does the right thing anyway."""
    owner = args[:1] if func.__name__.startswith("new") else ()
    options = dict(kwargs)
    given = [*args[len(owner) :], *(options.pop(key) for key in ("data", "obj") if key in options)]
    is_copy = func.__name__ in ("tensor", "new_tensor")
    if len(given) != 1 or not (is_copy or isinstance(given[0], (list, tuple))):
        return None
    if options.get("requires_grad") or next(instances(Tensor, given), None) is None:
        return None

    def blank(item: Any) -> Any:
        if isinstance(item, (list, tuple)):
            return [blank(part) for part in item]
        return torch.zeros_like(item) if isinstance(item, Tensor) else item

    # Torch itself says what shape, type and device it would give, or why it refuses.
    with alerts.silenced("To copy construct"):
        like = func(*owner, blank(given[0]), **options)

    def stacked(item: Any) -> Tensor:
        if isinstance(item, (list, tuple)):
            return torch.stack([stacked(part) for part in item])
        if isinstance(item, Tensor):
            return item.to(like, copy=True).squeeze()
        return torch.as_tensor(item, dtype=like.dtype, device=like.device).squeeze()

    return stacked(given[0]).reshape(like.shape)

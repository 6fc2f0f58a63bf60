"""Note or replay what a user's own ``while`` loop reads of its tensors in Python.

An adaptive loop reads its error and its time, to choose its steps. Given the values that it read at
another point, it takes that point's steps, and is then a solver on a fixed grid.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._base.alerts import PACKAGE, TORCH
from .loops import is_in_a_users_loop
from .recording import active_recorder

Read = list[float]  # the result, and for a truth value the tensors that were compared
_COMPARISONS = {"lt", "le", "gt", "ge", "__lt__", "__le__", "__gt__", "__ge__"}
_READS = {"__bool__", "__float__", "item"}


class LoopReads(TorchFunctionMode):
    def __init__(self, given: Sequence[Read] | None, varies: Callable[[Any], bool]) -> None:
        """If none are ``given``, they are noted. Reads of what ``varies`` are counted."""
        super().__init__()
        self._given, self._varies = None if given is None else iter(given), varies
        self._compared: tuple[Tensor | None, list[Tensor]] = None, []  # the latest
        self.noted: list[Read] = []
        self.branches = self.numbers = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name not in _READS or not _is_in_a_loop():
            result = func(*args, **(kwargs or {}))
            if name in _COMPARISONS:
                self._compared = result, [arg for arg in args if isinstance(arg, Tensor)]
            return result
        (value,), is_truth = args, name == "__bool__" or args[0].dtype is torch.bool
        operands = self._compared[1] if self._compared[0] is value else []
        if self._given is None:
            self.branches += is_truth and self._varies(value)
            self.numbers += not is_truth and self._varies(value)
            self.noted.append([func(value), *(operand.item() for operand in operands)])
            return self.noted[-1][0]
        read = next(self._given, [])
        if len(read) != 1 + len(operands):
            raise ArithmeticError("a frozen loop takes another course")
        result, *values = read
        for operand, frozen in zip(operands, values, strict=True):
            _freeze(operand, frozen)
        return result


def _freeze(tensor: Tensor, value: float) -> None:
    """The loop goes on to compute its next step from what it has compared."""
    recorder = active_recorder()
    if recorder.varies(tensor) if recorder else tensor.requires_grad or tensor.item() != value:
        if tensor._base is not None:
            raise ArithmeticError("a frozen loop compares a part of another tensor")
        tensor.detach_()
        tensor.data = torch.full(tensor.shape, value, dtype=tensor.dtype, device=tensor.device)


def _is_in_a_loop() -> bool:
    frame: Any = sys._getframe(1)
    while frame.f_code.co_filename.startswith((PACKAGE, TORCH)) and frame.f_back:
        frame = frame.f_back
    return is_in_a_users_loop(frame)

"""Follow which tensors depend on others, whatever values they happen to have."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .memory import storage_key
from .program import instances
from .reads import DispatchMode, is_watched, read_unseen
from .recording import traits


class Flow(DispatchMode):
    def __init__(self, source: Tensor) -> None:
        super().__init__()
        self._dependent = {storage_key(source): source}  # held, so that no storage is reused
        self.escaped = False  # whether Python has read a dependent value, so that anything may be

    def varies(self, value: Any) -> bool:
        if isinstance(value, Tensor):
            return storage_key(value) in self._dependent
        return isinstance(value, (list, tuple)) and any(map(self.varies, value))

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if traits(op).needs_values and self.varies((*args, *kwargs.values()) if kwargs else args):
            self.escaped |= isinstance(result, (bool, int, float, complex))
            for tensor in [result] if type(result) is Tensor else instances(Tensor, [result]):
                self._dependent[storage_key(tensor)] = tensor
        return result


class _Reads(TorchFunctionMode):
    def __init__(self, flow: Flow) -> None:
        super().__init__()
        self._flow = flow

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if is_watched(name) and self._flow.varies(read_unseen(name, args, kwargs)):
            self._flow.escaped = True
        return func(*args, **(kwargs or {}))


@contextmanager
def following(source: Tensor) -> Iterator[Flow]:
    with Flow(source) as flow, _Reads(flow):
        yield flow

"""Follow which tensors depend on others, whatever values they happen to have."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .memory import storage_key
from .program import instances
from .reads import DispatchMode, read_unseen
from .recording import traits


class Flow(DispatchMode):
    def __init__(self, source: Tensor) -> None:
        super().__init__()
        self._dependent = {storage_key(source): source}  # held, so that no storage is reused
        self.escaped = False  # whether Python has read a dependent value, so that anything may be

    def varies(self, value: Any) -> bool:
        return any(storage_key(part) in self._dependent for part in instances(Tensor, [value]))

    def __torch_dispatch__(self, op: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = op(*args, **(kwargs or {}))
        if traits(op).needs_values and self.varies([args, *(kwargs or {}).values()]):
            self.escaped |= isinstance(result, (bool, int, float, complex))
            self._dependent.update((storage_key(t), t) for t in instances(Tensor, [result]))
        return result


class _Reads(TorchFunctionMode):
    def __init__(self, flow: Flow) -> None:
        super().__init__()
        self._flow = flow

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        read = read_unseen(getattr(func, "__name__", ""), args, kwargs)
        if read and self._flow.varies(read):
            self._flow.escaped = True
        return func(*args, **(kwargs or {}))


@contextmanager
def following(source: Tensor) -> Iterator[Flow]:
    with Flow(source) as flow, _Reads(flow):
        yield flow

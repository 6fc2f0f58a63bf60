"""Run a model on the device of its data, wherever its other tensors were made."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..._density.program import instances, replaced


class Colocation(TorchFunctionMode):
    """Moves host tensors that meet a device's. A recording keeps the moved ones as constants."""

    def __init__(self) -> None:
        super().__init__()
        self.device: torch.device | None = None  # the last one seen, other than the host

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        tensors = list(instances(Tensor, (*args, *kwargs.values()) if kwargs else args))
        name = getattr(func, "__name__", "")
        if all([tensor.is_cpu for tensor in tensors]):
            if func is torch.tensor and args and type(args[0]) in (float, int, bool):
                func, args = torch.full, ((), *args)  # A prior's number then needs no upload.
            try:
                return func(*args, **kwargs)
            except TypeError as error:
                # The model asked for no device. It may well cast this tensor before it moves it.
                if "float64" not in str(error) or kwargs.get("device") or name == "to":
                    raise
                return func(*args, **kwargs | {"device": "cpu"})
        if name in ("numpy", "__array__"):  # As written, the model may have made it on the host.
            return func(args[0].cpu(), *args[1:], **kwargs)
        devices = {tensor.device for tensor in tensors}
        away = [device for device in devices if device.type != "cpu"]
        self.device = away[0] if away else self.device
        if len(away) != 1 or len(devices) == 1:
            return func(*args, **kwargs)

        def moved(item: Any) -> Any:
            if type(item) is tuple:  # As an index, a tuple is not a list.
                return tuple(map(moved, item))
            return replaced(Tensor, lambda tensor: tensor.to(away[0]), item)

        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__"))
        first = args[:1] if writes else ()
        if first and first[0].device.type == "cpu" and name != "copy_":
            # The tensor that is written to must stay the same object.
            host, written = first[0], first[0].to(away[0])
            func(written, *moved(args[1:]), **{key: moved(arg) for key, arg in kwargs.items()})
            host.copy_(written)
            return None if name == "__setitem__" else host
        rest = moved(args[len(first) :])
        return func(*first, *rest, **{key: moved(arg) for key, arg in kwargs.items()})


@contextmanager
def on_device(device: torch.device) -> Iterator[None]:
    if device.type == "cpu" and torch.empty(0).device.type == "cpu":
        yield
        return
    with torch.device(device), Colocation():
        yield

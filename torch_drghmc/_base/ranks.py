"""The few collective operations that a run needs. Without a process group they do nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

T = TypeVar("T")


class Ranks:
    def __init__(self, group: Any = None) -> None:
        if group is not None and not isinstance(group, dist.ProcessGroup):
            raise TypeError(f"process_group must come from torch.distributed, got {group!r}.")
        self.group: Any = group
        self.rank = 0 if group is None else dist.get_rank(group)
        self.size = 1 if group is None else dist.get_world_size(group)

    def share(self, num_chains: int) -> slice:
        """This rank's chains."""
        if num_chains < self.size:
            raise ValueError(f"{self.size} ranks need at least as many chains, got {num_chains}.")
        return slice(num_chains * self.rank // self.size, num_chains * (self.rank + 1) // self.size)

    def sum(self, values: Tensor) -> Tensor:
        """The sum over the ranks, on the host."""
        if self.size == 1:
            return values.cpu()
        total = values.to(self._device_type(), copy=True)
        with self._communicating():
            dist.all_reduce(total, group=self.group)
        return total.cpu()

    def _device_type(self) -> str:
        """The host if the group has a back end for it, as torch chooses for objects too."""
        types = [part.partition(":")[0] for part in dist.get_backend_config(self.group).split(",")]
        return "cpu" if "cpu" in types else types[0]

    def each(self, value: T) -> list[T]:
        """Every rank's value. Tensors in it must be on the host."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        with self._communicating():
            dist.all_gather_object(values, value, group=self.group)
        return values

    def any(self, holds: bool) -> bool:
        return any(self.each(holds))

    def rows(self, local: Tensor) -> Tensor:
        """Every rank's rows, joined on the host."""
        return local.cpu() if self.size == 1 else torch.cat(self.each(local.cpu().clone()))

    def first(self, compute: Callable[[], T]) -> T:
        """The first rank's answer, so that rounding cannot make the ranks disagree."""
        if self.size == 1:
            return compute()
        box: list[Any] = [compute() if self.rank == 0 else None]
        with self._communicating():
            dist.broadcast_object_list(box, dist.get_global_rank(self.group, 0), self.group)
        return box[0]

    @contextmanager
    def _communicating(self) -> Iterator[None]:
        try:
            yield
        except RuntimeError as error:
            raise RuntimeError(
                f"Rank {self.rank} lost contact with another rank. If the run has a checkpoint, "
                f"start all ranks again to resume it. ({error})"
            ) from error

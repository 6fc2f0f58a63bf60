"""Room for the kept draws, refused beforehand if there is none."""

from __future__ import annotations

import os
from pathlib import Path

import torch
from torch import Tensor

from .._engine.stepper import STATISTICS

_VECTORS_A_CHAIN = 8  # at the least: a state and a proposal of three each, and two moments
CGROUP = Path("/sys/fs/cgroup")
_MOVED_ELEMENTS = 2**22


class DrawStore:
    def __init__(
        self, chains: int, draws: int, width: int, dtype: torch.dtype, device: torch.device
    ) -> None:
        self.values = torch.empty(chains, draws, width, dtype=dtype, device=device)
        self.statistics = self.values.new_empty(chains, draws, STATISTICS)

    def write(self, start: int, values: Tensor, statistics: Tensor) -> None:
        stop = start + values.shape[1]
        self.values[:, start:stop].copy_(values)
        self.statistics[:, start:stop].copy_(statistics)

    def close(self, count: int) -> tuple[Tensor, Tensor]:
        """The first draws, contiguous. They may be moved within the store, which ends its use."""
        return _packed(self.values, count), _packed(self.statistics, count)


def _packed(room: Tensor, count: int) -> Tensor:
    """In place if over half is used, since a copy would then outgrow what was found to be free."""
    used = room[:, :count]
    if 2 * count <= room.shape[1] or used.is_contiguous():
        return used.contiguous()
    packed = room.view(-1)[: used.numel()].view(used.shape)
    chains = max(1, _MOVED_ELEMENTS // used[0].numel())
    for source, destination in zip(used.split(chains), packed.split(chains), strict=True):
        destination.copy_(source.clone())
    return packed


def check_room(
    chains: int, draws: int, width: int, dtype: torch.dtype, device: torch.device
) -> None:
    # The result converts two of the statistics, to a boolean and an int32.
    needed = chains * draws * ((width + STATISTICS) * dtype.itemsize + 5)
    free = available_bytes(device)
    if free is not None and needed > 0.9 * free:
        host = ", keep the draws on the host with draws_device='cpu'" * (device.type != "cpu")
        raise MemoryError(
            f"{chains} chains × {draws} draws × {width} values need {needed / 1e9:,.1f} GB, and "
            f"{free / 1e9:,.1f} GB of memory is free on {device}. Lower num_samples or num_chains "
            f"(steps_per_sample thins for free), name fewer sites in save_params{host}, or keep "
            "only running moments with keep='moments'."
        )


def check_room_for_chains(chains: int, dim: int, like: Tensor) -> None:
    needed, free = (
        chains * dim * _VECTORS_A_CHAIN * like.element_size(),
        available_bytes(like.device),
    )
    if free is not None and needed > free:
        raise MemoryError(
            f"{chains:,} chains of {dim:,} coordinates need at least {needed / 1e9:,.1f} GB, and "
            f"{free / 1e9:,.1f} GB of memory is free on {like.device}. Lower num_chains."
        )


def available_bytes(device: torch.device) -> int | None:
    """None where the platform does not say."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] + cached
    if device.type != "cpu":
        return None
    limits = []
    try:
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
        text = Path("/proc/meminfo").read_text()
        limits.append(int(text.split("MemAvailable:")[1].split()[0]) * 1024)
        limit, used = (int((CGROUP / f"memory.{n}").read_text()) for n in ("max", "current"))
        cache = (CGROUP / "memory.stat").read_text().split("inactive_file")[1].split()[0]
        limits.append(limit - used + int(cache))
    except (AttributeError, IndexError, OSError, ValueError):
        pass
    return min(limits, default=None)

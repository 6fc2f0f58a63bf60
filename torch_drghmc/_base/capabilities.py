"""What a device can do."""

from __future__ import annotations

import torch


def has_float64(device: torch.device) -> bool:
    """Apple's MPS has none."""
    try:
        torch.empty(1, dtype=torch.float64, device=device)
    except (TypeError, RuntimeError):
        return False
    return True

"""Bring the content of a stored checkpoint or result from each format version to the next."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

# Up to version 2, a problem was only its message.
_KINDS = {
    "runs off to infinity": "runs off to infinity",
    "separate groups": "separate groups",
    "Rounding in float32": "rounding",
    "finite differences": "wrong gradient",
}


def _from_version_1(content: dict[str, Any]) -> None:
    if "state" not in content:
        route = "torch.compile" if content.pop("compiled") else "torch"
        content |= {"route": route, "groups": None, "moved": []}
        return
    warmup, sampling = content["state"]["warmup"], content["state"]["sampling"]
    for part in filter(None, (warmup, sampling)):
        del part["plan"]
    # It goes on in the coordinates that it was made in.
    warmup["tuning"]["centring"] = None
    warmup |= {"origin": warmup["chains"]["position"], "learning": False}
    if sampling:
        sampling["recent"] = warmup["chains"]["position"]


def _from_version_2(content: dict[str, Any]) -> None:
    if "state" not in content:
        moved, weights = content.pop("moved"), torch.ones(1, dtype=torch.float64, device="cpu")
        remarks = [f"Sampled with learned centring: {', '.join(moved)}."] * bool(moved)
        content |= {"notes": [], "mode_weights": weights, "remarks": remarks}
        return
    warmup = content["state"]["warmup"]
    warmup["problems"] = [
        {
            "kind": next((kind for text, kind in _KINDS.items() if text in message), "unsettled"),
            "site": None,
            "message": message,
        }
        for message in warmup["problems"]
    ]
    if warmup.pop("widened", False):  # Now the chains' own dtype says so.
        content["state"] = _in_float64(content["state"])


def _from_version_3(content: dict[str, Any]) -> None:
    if "state" in content:
        content["state"]["warmup"] |= {"redraws": [], "copies": None, "relabelled": False}
        content["density_version"] = 3
    else:
        content["seconds"]["setup"] = 0.0  # It was not timed.


def _from_version_4(content: dict[str, Any]) -> None:
    if "state" in content:
        content["state"]["warmup"]["turned_off"] = []
    if "probe" in content:
        content.setdefault("density_version", 4)
        content |= {"output_probe": None, "steps": None}
    if "tuning" in (result := content.get("result", content)):
        result |= {"witness": None, "turned_off": [], "provenance": None}


def _in_float64(item: Any) -> Any:
    if isinstance(item, dict):
        return {key: _in_float64(value) for key, value in item.items()}
    if isinstance(item, list):
        return list(map(_in_float64, item))
    return item.double() if isinstance(item, Tensor) and item.is_floating_point() else item


MIGRATIONS = (_from_version_1, _from_version_2, _from_version_3, _from_version_4)

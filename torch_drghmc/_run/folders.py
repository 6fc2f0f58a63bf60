"""What the checkpoints of one run and of many have in common: whose they are, and who may write."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

import filelock
import torch
from torch import Tensor

from .._base import archive
from .._base.capabilities import has_float64
from .._density.agreement import nudged
from .._density.probabilities import TELLING
from .._kernel.centring import Centring
from .._kernel.metric import Metric
from .._kernel.whitening import Whitening
from .._settings import RunOptions, Settings
from .._target import Target

MANY = "fits.npz"  # the file that marks a checkpoint of many fits
PROBES, _VISITED = 8, 64  # points


def digest(tensors: list[Tensor]) -> str:
    hashed = hashlib.sha256()
    for tensor in tensors:
        tensor = (tensor.to_dense() if tensor.layout != torch.strided else tensor).detach().cpu()
        hashed.update(repr((tuple(tensor.shape), str(tensor.dtype))).encode())
        hashed.update(tensor.reshape(-1).contiguous().view(torch.uint8).numpy().data)
    return hashed.hexdigest()


def digest_in_any_order(tensors: list[Tensor]) -> str:
    return hashlib.sha256("".join(sorted(digest([t]) for t in tensors)).encode()).hexdigest()


def identity(
    target: Target, settings: Settings, options: RunOptions, num_chains: int, ranks: int
) -> dict[str, Any]:
    keywords = {f.name: getattr(settings, f.name) for f in fields(settings)}
    del keywords["compile"]  # It changes only the rounding.
    if isinstance(settings.metric, Metric):
        keywords["metric"] = digest([part for part in settings.metric if part is not None])
    if isinstance(settings.reparameterize, Centring):
        *parts, follows = settings.reparameterize  # Format 2 had no fourth part.
        keywords["reparameterize"] = digest([*parts, *[follows] * bool(follows.any())])
    if isinstance(settings.reparameterize, Whitening):
        keywords["reparameterize"] = digest(list(settings.reparameterize))
    return keywords | {
        "number of ranks": ranks,
        "num_chains": num_chains,
        "warmup_steps": options.warmup_steps,
        "keep": options.keep,
        "dtype": str(target.like.dtype),
        "latent shapes": [[name, list(s)] for name, s in target.coordinates.shapes.items()],
        "saved sites": list(target.outputs.shapes),
        "data": target.data_digest(),
    }


def check_identity(folder: Path, stored: dict[str, Any], present: dict[str, Any]) -> None:
    for name, saved in stored.items():
        if saved != present[name]:
            values = "" if name == "data" else f" ({saved!r}, now {present[name]!r})"
            raise ValueError(refused(folder, f"it was made with other {name}{values}"))


def probe_of(target: Target, points: Tensor) -> dict[str, Any]:
    """What a file holds to know its model again: the density, gradient and saved values at a few
    points. That outlasts edits to the model which change nothing."""
    points = points[:PROBES]
    narrow = points.to(target.like.dtype)
    found = [narrow, *target.density(narrow)]
    if not found[1].isfinite().all() and has_float64(points.device):
        found = [points.double(), *target.density(points.double())]
    return {
        "probe": found,
        "output_probe": [narrow, target.output(narrow)],
        "steps": archive.plain(target.frozen_steps),
    }


def check_model(
    folder: Path, target: Target, content: dict[str, Any], visited: Callable[[], Tensor]
) -> bool:
    """Raise unless the file was made with this model. Return whether an older release got its
    density wrong, at the probe or at the points that were ``visited``."""
    device, version = target.like.device, content.get("density_version")
    target.freeze(content["steps"])
    points, *expected = (part.to(device) for part in content["probe"])

    def earlier(rows: Tensor) -> Tensor:
        assert version is not None and target.earlier_log_prob is not None
        return torch.stack([target.earlier_log_prob(version, row) for row in rows]).to(rows)

    may_be_off = version is not None and target.earlier_log_prob is not None
    is_off = not _is_close(target, points, expected)
    if is_off and not (may_be_off and _is_close(target, points, expected, [earlier(points)])):
        raise ValueError(refused(folder, "it was made with another model or other data"))
    if content["output_probe"] is not None:
        points, values = (part.to(device) for part in content["output_probe"])
        here, nearby = target.output(points), target.output(nudged(points, 2))
        differs = (
            (here - values).abs() > (4 * (nearby - here).abs() + 1e-3 * here.abs()).amax(0)
        ).any(0)
        if differs.any():
            name = target.outputs.label(int(differs.nonzero()[0]))
            raise ValueError(refused(folder, f"its draws of {name} are from other arguments"))
    if may_be_off and not is_off and target.clamped_site is not None:
        rows = visited().to(target.like)
        rows = rows[:: -(-len(rows) // _VISITED)]
        return not torch.allclose(earlier(rows), target.density(rows)[0], 1e-5, TELLING, True)
    return is_off


def _is_close(
    target: Target, points: Tensor, expected: Sequence[Tensor], got: Sequence[Tensor] = ()
) -> bool:
    """Whether the density, or what has been ``got`` in its place, has the expected value and
    gradient at these points. Another device or release may round differently."""
    here, nearby = (target.density(rows) for rows in (points, nudged(points, 2)))
    for own, stored, at, near in zip(got or here, expected, here, nearby, strict=False):
        tolerance = 30 * torch.finfo(target.like.dtype).eps * (1 + stored.abs().max())
        tolerance = tolerance + 4 * (near - at).nan_to_num(0, 0, 0).abs().max()
        if not ((own - stored).abs() <= tolerance).all():
            return False
    return True


def claim(folder: Path, lock: filelock.BaseFileLock) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(refused(folder, "it is a file, and a checkpoint is a folder"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        message = f"Could not write the checkpoint {folder} ({error.strerror})"
        raise OSError(error.errno, message) from error
    try:
        # The system's own lock, which ends with the process however that dies.
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise ValueError(refused(folder, "another run is using it")) from None
    except OSError:
        pass  # A folder that cannot be written can still be read, and harms no other run.


def refused(folder: Path, reason: str) -> str:
    return (
        f"Cannot resume from the checkpoint {folder}: {reason}. It was left untouched; give "
        "another path to start anew."
    )

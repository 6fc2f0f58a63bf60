"""Files of tensors and plain values: written atomically, checksummed, and read without pickle.

A file is a NumPy ``.npz``. Its entry ``header`` is UTF-8 JSON with the file's ``format``, its
``version`` and its ``content``, in which ``{"$tensor": name}`` stands for another entry.
"""

from __future__ import annotations

import json
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .migrations import MIGRATIONS

VERSION = 5


def plain(value: Any, of_tensor: Callable[[Tensor], Any] = Tensor.cpu) -> Any:
    """Named tuples become dictionaries, and other tuples lists."""
    if isinstance(value, Tensor):
        return of_tensor(value)
    if hasattr(value, "_asdict"):
        value = value._asdict()
    if isinstance(value, dict):
        return {key: plain(item, of_tensor) for key, item in value.items()}
    is_a_list = isinstance(value, (list, tuple))
    return [plain(item, of_tensor) for item in value] if is_a_list else value


def write(path: Path, kind: str, content: Any) -> None:
    arrays: dict[str, Any] = {}

    def stored(tensor: Tensor) -> dict[str, str]:
        name = f"t{len(arrays)}"
        arrays[name] = tensor.detach().cpu().numpy()
        return {"$tensor": name}

    header = {
        "format": f"torch_drghmc {kind}",
        "version": VERSION,
        "content": plain(content, stored),
    }
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    partial = path.with_name(path.name + ".partial")
    try:
        with open(partial, "wb") as file:
            np.savez(file, **arrays)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
        _sync_folder(path.parent)
    except OSError as error:
        if partial.is_file():
            partial.unlink()
        raise OSError(
            error.errno,
            f"Could not write the {kind} {path} ({error.strerror}); earlier saves are intact",
        ) from error


def _sync_folder(folder: Path) -> None:
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def read(path: Path, kind: str) -> Any:
    """The content, with its tensors on the host."""
    try:
        with open(path, "rb") as file:
            with zipfile.ZipFile(file) as checked:
                if checked.testzip() is not None:
                    raise ValueError("a checksum does not match")
            file.seek(0)
            with np.load(file, allow_pickle=False) as arrays:

                def decode(value: dict[str, Any]) -> Any:
                    is_tensor = value.keys() == {"$tensor"}
                    return torch.from_numpy(arrays[value["$tensor"]]) if is_tensor else value

                header = json.loads(arrays["header"].tobytes(), object_hook=decode)
        found, version, content = header["format"], header["version"], header["content"]
    except (FileNotFoundError, PermissionError, IsADirectoryError, MemoryError):
        raise
    except Exception as error:
        raise ValueError(f"{path} is damaged, or is not a {kind} ({error}).") from error
    if found != f"torch_drghmc {kind}":
        raise ValueError(f"{path} is not a {kind}: it holds a {found}.")
    if version > VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade torch_drghmc."
        )
    for migrate in MIGRATIONS[version - 1 :] if isinstance(content, dict) else ():
        migrate(content)
    return content

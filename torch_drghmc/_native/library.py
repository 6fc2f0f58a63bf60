"""The built library, and the structures of ``c/machine.h``."""

from __future__ import annotations

import array
import ctypes
import functools
import zlib
from ctypes import c_char_p, c_int, c_int64, c_void_p
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path

LANES, OPERANDS, RANK = 16, 4, 4
LARGEST_SPACE = 2**31 - 1  # bytes that an instruction can address


def _fields(pointers: str, integers: str) -> list[tuple[str, type]]:
    return [(n, c_void_p) for n in pointers.split()] + [(n, c_int64) for n in integers.split()]


class RoutineStruct(ctypes.Structure):
    _fields_ = _fields(
        "code shapes data callee", "length prologue num_shapes data_size workspace_size"
    )


class Port(ctypes.Structure):
    _fields_ = _fields("array", "array_size offset count item_size")


def ports(fields: list[int]) -> array.array[int]:
    """An array of ``Port``, from all their fields in turn. Ctypes would take ten times as long."""
    return array.array("Q", fields)


class Job(ctypes.Structure):
    _fields_ = _fields(
        "routine ports",
        "loads stores records done due record_row rows record_rows next_row finished_rows",
    )


class Worker(ctypes.Structure):
    _fields_ = [
        *_fields("workspace", "workspace_size started"),
        ("row", c_int64 * LANES),
        ("resume", c_int64 * 2),
    ]


class Library:
    def __init__(self, path: Path) -> None:
        built = ctypes.CDLL(str(path))
        self.check_routine, self.check_job = built.check_routine, built.check_job
        for function in (built.operation_names, built.check_routine, built.check_job):
            function.restype = c_char_p
        self.work = built.work
        self.work.argtypes = [c_void_p, c_void_p, c_int64, c_int]
        self.width: int = built.widest_vectors()  # in bytes
        names = built.operation_names().decode().split()
        self.is_stale = not hasattr(built, "source_checksum") or (
            built.source_checksum() != source_checksum()
        )
        self.codes = {name: code for code, name in enumerate(names)}


def source_checksum() -> int:
    """As ``setup.py`` computes it for the build."""
    paths = sorted(Path(__file__).with_name("c").glob("*.[ch]"), key=lambda path: path.name)
    return zlib.crc32(b"".join(path.read_bytes() for path in paths).replace(b"\r", b"")) >> 1


@functools.cache
def load() -> Library | None:
    """None if the installation had no compiler."""
    for suffix in EXTENSION_SUFFIXES:
        try:
            return Library(Path(__file__).with_name("_machine" + suffix))
        except (OSError, AttributeError):
            continue
    return None

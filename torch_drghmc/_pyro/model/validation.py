"""Validation is off in a run, since it reads latent values in Python, which stops batching. But a
model that catches its ValueError has a branch that depends on it, so there it stays on."""

from __future__ import annotations

import dis
import functools
import sys
from types import CodeType, FrameType

from ..._base.alerts import PACKAGE, PYRO, TORCH

_CATCHING = ("ValueError", "Exception", "BaseException")


class WhereCaught:
    """Stands in for torch's flag. It is true in a call that the model's code has in a ``try``."""

    def __bool__(self) -> bool:
        frame: FrameType | None = sys._getframe(1)
        while frame is not None and not (file := frame.f_code.co_filename).startswith(PACKAGE):
            if not file.startswith((TORCH, PYRO)) and _catches(frame.f_code, frame.f_lasti):
                return True
            frame = frame.f_back
        return False


@functools.lru_cache(4096)
def _catches(code: CodeType, offset: int) -> bool:
    """Whether the function has a handler that could take ValueError raised at this instruction."""
    bytecode = dis.Bytecode(code)
    entries = getattr(bytecode, "exception_entries", None)
    if entries is None:  # Python 3.10 has no table of handlers, so any in the function counts.
        return "ValueError" in code.co_names and any(
            i.opname == "JUMP_IF_NOT_EXC_MATCH" for i in bytecode
        )
    instructions = list(bytecode) if entries else []
    seen = set()
    while offset not in seen and (
        entry := next((e for e in entries if e.start <= offset < e.end), None)
    ):
        seen.add(offset)
        offset = entry.target
        handler = [i for i in instructions if i.offset >= offset]
        if handler[0].opname != "PUSH_EXC_INFO":
            continue
        if handler[1].opname == "POP_TOP":  # a bare except
            return True
        clause = handler[: next((k for k, i in enumerate(handler) if i.opname == "RERAISE"), 0)]
        if any(i.opname == "CHECK_EXC_MATCH" for i in clause) and any(
            i.opname == "LOAD_GLOBAL" and i.argval in _CATCHING for i in clause
        ):
            return True
    return False

"""The ways in which Python gets at a tensor's values, and what a mode needs to see them."""

from __future__ import annotations

import dis
import functools
import inspect
import sys
from types import CodeType
from typing import Any

from torch import Tensor
from torch.distributions.utils import clamp_probs
from torch.utils._python_dispatch import TorchDispatchMode

from .._base.alerts import PACKAGE, PYRO, TORCH
from .program import instances

CONSTRUCTORS = {"tensor", "as_tensor", "asarray", "new_tensor", "new"}
# Torch says this of float(latent). Our own warning also names the line.
SCALAR_WARNING = "Converting a tensor with requires_grad"
# These never reach the dispatcher, or not when a constructor calls them.
_READERS = {
    "tolist", "numpy", "__array__", "__dlpack__", "__float__", "__complex__", "data_ptr", "storage",
    "untyped_storage", "__reduce_ex__", "__deepcopy__", "apply_", "map_", "map2_",
}  # fmt: skip


class DispatchMode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports torch._dynamo, which takes seconds.


@functools.cache
def is_watched(name: str) -> bool:
    """Whether a torch function of this name may read or write a tensor behind a mode's back."""
    indirect = ("__getitem__", "__setitem__", "__set__", "__bool__", "__int__", "all", "clamp")
    return name in (*_READERS, *CONSTRUCTORS, *indirect) or name.startswith("sparse_")


def read_unseen(name: str, args: Any, kwargs: Any) -> list[Tensor]:
    """The tensors whose values this torch function takes out of the dispatcher's sight."""
    if name in _READERS:
        return list(instances(Tensor, args))
    if name in CONSTRUCTORS or name.startswith("sparse_"):
        lists = [a for a in (*args, *(kwargs or {}).values()) if isinstance(a, (list, tuple))]
        return list(instances(Tensor, lists))
    if name in ("__getitem__", "__setitem__"):
        index = args[1] if isinstance(args[1], tuple) else args[1:2]
        lists = [part for part in index if isinstance(part, (list, tuple))]
        return [part for part in instances(Tensor, lists) if part.numel() == 1]
    return []


def is_torchs_clamp() -> bool:
    """Whether the clamp that a mode is handling is the one that torch puts on ``probs``. Other
    modes may stand between the call and that one."""
    frame: Any = sys._getframe(2)
    while frame.f_code.co_name in ("__torch_function__", "handle_torch_function"):
        frame = frame.f_back
    return frame.f_code is clamp_probs.__code__


def may_be_caught() -> bool:
    """Whether a function of the user's that is being recorded might catch an error raised here."""
    frame = inspect.currentframe()
    while frame is not None:
        code = frame.f_code
        if code.co_name in ("record", "run_recorded") and code.co_filename.startswith(PACKAGE):
            break
        if not code.co_filename.startswith((PACKAGE, TORCH, PYRO)) and _has_handler(code):
            return True
        frame = frame.f_back
    return False


@functools.lru_cache(256)
def _has_handler(code: CodeType) -> bool:
    names = [instruction.opname for instruction in dis.get_instructions(code)]
    handlers = names.count("PUSH_EXC_INFO") + names.count("SETUP_FINALLY")
    of_with_blocks = names.count("WITH_EXCEPT_START") * ("PUSH_EXC_INFO" in names)
    return handlers > of_with_blocks or "suppress" in code.co_names

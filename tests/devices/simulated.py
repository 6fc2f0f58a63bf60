"""The torch device "sim" of simulated.cpp.

``python -m tests.devices.simulated MODULE ...`` runs a module with it, such as
``examples.eight_schools --device sim``.
"""

import ctypes
import functools
import hashlib
import os
import runpy
import shutil
import subprocess
import sys
import tempfile
import types
from contextlib import contextmanager
from pathlib import Path

import torch

DEVICE = "sim"


OBSTACLE = None
if torch.__version__ < "2.13" or not shutil.which("c++"):
    OBSTACLE = "the simulated device needs torch 2.13 or later, and a C++ compiler"


def _built():
    source, root = Path(__file__).with_suffix(".cpp"), Path(torch.__file__).parent
    key = hashlib.sha256(source.read_bytes() + f"{root} {torch.__version__}".encode()).hexdigest()
    path = Path(tempfile.gettempdir()) / f"torch-drghmc-simulated-{key[:16]}.so"
    if not path.exists():
        partial = path.with_suffix(f".{os.getpid()}")
        abi = f"-D_GLIBCXX_USE_CXX11_ABI={int(torch.compiled_with_cxx11_abi())}"
        flags = ["-std=c++20", "-O1", "-shared", "-fPIC", "-Wall", "-Wextra", abi, "-isystem"]
        links = [f"-L{root / 'lib'}", f"-Wl,-rpath,{root / 'lib'}", "-ltorch_cpu", "-lc10"]
        subprocess.run(["c++", *flags, root / "include", source, "-o", partial, *links], check=True)
        partial.replace(path)
    return path


@functools.cache
def register():
    """Before the first gradient of the process, when autograd counts the devices."""
    library = ctypes.CDLL(str(_built()))
    torch.utils.rename_privateuse1_backend(DEVICE)
    answers = {"is_available": True, "is_initialized": True, "_is_in_bad_fork": False}
    answers |= {"device_count": 1, "current_device": 0}
    functions = {name: lambda *_, answer=answer, **__: answer for name, answer in answers.items()}

    def exchanged(state, is_given):
        library.exchange_state(ctypes.c_void_p(state.data_ptr()), is_given)
        return state

    functions["manual_seed_all"] = lambda seed: library.seed(ctypes.c_uint64(seed))
    functions["get_rng_state"] = lambda *_: exchanged(torch.get_rng_state(), False)
    functions["set_rng_state"] = lambda state, *_: exchanged(state, True)
    library.take_issued.restype = ctypes.c_char_p
    torch._register_device_module(DEVICE, types.SimpleNamespace(**functions))
    return library


def take_issued():
    """The aten operations that the device has run since the last call."""
    return register().take_issued().decode().split()


def _variable(name):
    return ctypes.c_int64.in_dll(register(), name)


@contextmanager
def available(float64=True):
    _variable("has_float64").value = float64
    try:
        yield
    finally:
        _variable("has_float64").value = True


@contextmanager
def traffic():
    """Afterwards, the object has the ``uploads`` and the ``downloads``, which are the syncs."""
    counts = types.SimpleNamespace()
    before = {name: _variable(name).value for name in ("uploads", "downloads")}
    yield counts
    for name, count in before.items():
        setattr(counts, name, _variable(name).value - count)


if __name__ == "__main__":
    del sys.argv[0]
    with available(float64="NO_FLOAT64" not in os.environ):
        runpy.run_module(sys.argv[0], run_name="__main__")

"""Three ways to run a flat tensor function faster, for any number of chains.

On a CPU the function goes to Inductor, the compiler behind ``torch.compile``, ahead of time. That
skips the guards at every call, and a later process loads the library in milliseconds, where
``torch.compile`` takes seconds to find its cache.
"""

from __future__ import annotations

import gc
import getpass
import hashlib
import os
import platform
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from itertools import zip_longest
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import cpu_forms

FlatFunction = Callable[..., Sequence[Tensor]]
# For the leading axes of a tensor, a name if the size may vary. Equal names are equal sizes.
Names = Sequence[str | None]

_INDUCTOR_OPTIONS = {
    "aot_inductor.package": True,
    "aot_inductor.precompile_headers": False,
    "aot_inductor.enable_line_tables": False,
    "assert_indirect_indexing": False,
    "cpp.dynamic_threads": True,
    "cpp.vec_isa_ok": True,
    "pattern_matcher": False,
}


@contextmanager
def _quietly() -> Iterator[None]:
    """Torch's tracers warn about their internals, draw random numbers and turn validation off."""
    distribution = torch.distributions.Distribution
    validation = distribution._validate_args
    try:
        with warnings.catch_warnings(), torch.random.fork_rng(devices=[]):
            warnings.simplefilter("ignore")
            yield
    finally:
        distribution.set_default_validate_args(validation)


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """The compiler makes millions of long-lived objects, and scanning them takes seconds."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


def interpreted(
    function: FlatFunction, inputs: Sequence[Tensor], other_inputs: Sequence[Tensor]
) -> FlatFunction:
    """The same operations without Python between them, if that works for another batch size."""

    def run(*arguments: Tensor) -> Sequence[Tensor]:
        # The optimizing executor changes the rounding after its first few calls.
        with torch.jit.optimized_execution(False):
            return script(*arguments)

    try:
        with _quietly():
            script = torch.jit.trace(function, tuple(inputs), check_trace=False)
        for got, expected in zip(run(*other_inputs), function(*other_inputs), strict=True):
            if got.shape != expected.shape or not torch.equal(
                got.nan_to_num(), expected.nan_to_num()
            ):
                return function
    except Exception:
        return function  # TorchScript is deprecated; without it the run is only slower.
    return run


def compiled(
    function: FlatFunction, inputs: Sequence[Tensor], free: Sequence[Names], identity: str
) -> FlatFunction:
    """Compile ``function``, or load it from the cache if ``identity`` has been compiled before."""
    if inputs[0].device.type != "cpu":
        return just_in_time(function, inputs, free)
    path = _cache_folder() / f"{_fingerprint(inputs, free, identity)}.pt2"
    try:
        return _load(path)
    except (OSError, RuntimeError):
        pass  # Absent or damaged.
    compiler = os.environ.get("CXX", {"darwin": "clang++", "win32": "cl"}.get(sys.platform, "g++"))
    if shutil.which(compiler) is None:
        raise RuntimeError(f"no C++ compiler was found (looked for {compiler!r})")

    with _quietly(), _without_garbage_collection():
        from torch._inductor import aot_compile
        from torch._inductor.package import package_aoti

        graph = _symbolic_graph(function, inputs, free)
        cpu_forms.specialize(graph)
        options = {**_INDUCTOR_OPTIONS, "cpp.cxx": (compiler,)}
        files: Any = aot_compile(graph, tuple(inputs), options=options)
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            os.replace(package_aoti(os.path.join(folder, "tick.pt2"), files), path)  # type: ignore[arg-type]
    return _load(path)


def just_in_time(
    function: FlatFunction, inputs: Sequence[Tensor], free: Sequence[Names]
) -> FlatFunction:
    """``torch.compile`` itself, which needs no CUDA toolkit. CUDA graphs hide its guards."""
    with _quietly():
        return torch.compile(_symbolic_graph(function, inputs, free), fullgraph=True)


def _symbolic_graph(
    function: FlatFunction, inputs: Sequence[Tensor], free: Sequence[Names]
) -> torch.fx.GraphModule:
    from torch._dispatch.python import enable_python_dispatcher
    from torch._dynamo.source import ConstantSource
    from torch._subclasses import FakeTensorMode
    from torch.fx.experimental.proxy_tensor import make_fx
    from torch.fx.experimental.symbolic_shapes import DimDynamic, ShapeEnv

    shapes = ShapeEnv()
    symbols: dict[str, Any] = {}

    def fake(tensor: Tensor, names: Names) -> Tensor:
        if not names:
            return tensor.new_empty_strided(tensor.shape, tensor.stride())
        for name, size in zip(names, tensor.shape, strict=False):
            if name is not None and name not in symbols:
                source = ConstantSource(name)
                symbol = shapes.create_symbol(size, source, DimDynamic.DYNAMIC)
                symbols[name] = shapes.create_symintnode(symbol, hint=size, source=source)
        return tensor.new_empty(_sizes(tensor, names, symbols.__getitem__))

    with FakeTensorMode(shape_env=shapes, allow_non_fake_inputs=True), enable_python_dispatcher():
        fakes = [fake(tensor, names) for tensor, names in zip(inputs, free, strict=True)]
        graph = make_fx(function)(*fakes)
    if any(symbol.node.expr.is_number for symbol in symbols.values()):
        raise RuntimeError("an operation in the model needs a fixed number of chains")
    return graph


def _sizes(tensor: Tensor, names: Names, named: Callable[[str], Any]) -> list[Any]:
    return [named(name) if name else size for size, name in zip_longest(tensor.shape, names)]


def _load(path: Path) -> FlatFunction:
    if not path.exists():
        raise FileNotFoundError(path)
    loader = torch._C._aoti.AOTIModelPackageLoader(str(path), "model", True, 1, -1)  # type: ignore[call-arg]
    return lambda *arguments: loader.boxed_run(list(arguments))


def _cache_folder() -> Path:
    root = os.environ.get("TORCHINDUCTOR_CACHE_DIR")
    if root is None:
        root = os.path.join(tempfile.gettempdir(), f"torchinductor_{getpass.getuser()}")
    return Path(root) / "torch_drghmc"


def _fingerprint(inputs: Sequence[Tensor], free: Sequence[Names], identity: str) -> str:
    layout = [
        (tensor.dtype, _sizes(tensor, names, str), () if names else tensor.stride())
        for tensor, names in zip(inputs, free, strict=True)
    ]
    # The library is built for this processor, and a cache may be shared between machines.
    processor = platform.processor()
    if os.path.exists("/proc/cpuinfo"):
        with open("/proc/cpuinfo") as lines:
            processor = next((line for line in lines if line.startswith(("flags", "Feat"))), "")
    forms = Path(cpu_forms.__file__).read_bytes()
    described = (identity, layout, torch.__version__, processor, _INDUCTOR_OPTIONS, forms)
    return hashlib.sha256(repr(described).encode()).hexdigest()[:32]

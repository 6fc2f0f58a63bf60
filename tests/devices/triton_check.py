"""Check the Triton kernels that Inductor makes of a tick, on a machine with no GPU.

    python -m tests.devices.triton_check

It needs a CUDA build of torch. For each model and metric, the kernels are compiled for sm_80 and
sm_90, and then run in Triton's interpreter against the plain tick.
"""

import argparse
import contextlib
import importlib.util
import os
import re
import subprocess
import sys
import tempfile
import textwrap
import types
from pathlib import Path
from unittest import mock

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC
from torch_drghmc._base import trees
from torch_drghmc._density import compilation
from torch_drghmc._engine.chains import Tuning, start_chains
from torch_drghmc._engine.engine import Engine
from torch_drghmc._kernel import noise
from torch_drghmc._kernel.centring import Centring
from torch_drghmc._kernel.metric import Metric
from torch_drghmc._pyro.drivers.mcmc_kernel import setup_of
from torch_drghmc._pyro.model.isolation import isolated

from ..helpers import posterior_of

CHAINS, TICKS, BLOCK = 128, 4, 64
RANDOM = torch.Generator().manual_seed(0)
X, GROUP = torch.randn(40, 3, generator=RANDOM), torch.randint(6, (40,), generator=RANDOM)
Y = X.sum(1) + torch.randn(40, generator=RANDOM)


def hierarchy():
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    a = pyro.sample("a", dist.Normal(mu, tau).expand([6]).to_event(1))
    pyro.sample("y", dist.Normal(a[GROUP], 2.0).to_event(1), obs=Y)


def logistic():
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
    pyro.sample("y", dist.Bernoulli(logits=X @ beta).to_event(1), obs=(Y > 0).float())


def mixture():
    weights = pyro.sample("weights", dist.Dirichlet(torch.ones(2)))
    locs = pyro.sample("locs", dist.Normal(0.0, 3.0).expand([2]).to_event(1))
    with pyro.plate("data", len(Y)):
        pyro.sample("y", dist.Normal(locs[pyro.sample("z", dist.Categorical(weights))], 2.0), obs=Y)


MODELS = {model.__name__: model for model in (hierarchy, logistic, mixture)}


def ticks_of(model, kind):
    """The tick's graph, its constants, and its inputs and outputs for a few ticks in a row."""
    kernel = DRGHMC(model, compile=False)
    posterior = posterior_of(kernel, ())
    ids, dim = torch.arange(CHAINS), posterior.coordinates.size
    centring = None
    if posterior.hierarchy:
        moved = posterior.hierarchy.movable.float()
        centring = Centring(moved, moved, moved / 2, 0 * moved)
    dense = torch.eye(dim) + 0.1 * torch.randn(dim, dim) if kind == "dense" else None
    tuning = Tuning(0.6, 0.3, 3, Metric(torch.ones(dim), dense), 1, centring)
    engine, counters = (
        Engine(posterior.density, setup_of(kernel).settings),
        noise.streams(0, 0, ids),
    )
    density = engine.density_under(tuning)
    chains = start_chains(density, posterior.starts(ids), tuning.metric, counters, ids)
    carry, constants = (
        engine._carry(chains, tuning, counters, 1, 9),
        engine._constants(tuning, 1, 9),
    )
    back_end = engine._back_end(density, carry, constants, tuning)
    back_end.load(density, constants)
    own, fixed = [part.clone() for part in trees.leaves(carry)], trees.leaves(back_end._fixed)
    graph, pairs = compilation.traced(back_end.tick, own + fixed), []
    for _ in range(TICKS):
        after = back_end.tick(*own, *fixed)
        pairs.append((own + fixed, after))
        own = [part.clone() for part in after[:-1]]
    return graph, pairs


def with_constants_as_inputs(graph):
    """Fake CUDA tensors can stand for inputs, but not for attributes."""
    last, constants = graph.graph.find_nodes(op="placeholder")[-1], []
    for node in list(graph.graph.nodes):
        node.meta.clear()
        if "device" in node.kwargs:
            node.update_kwarg("device", torch.device("cuda", 0))
        if node.op == "get_attr":
            constants.append(getattr(graph, node.target))
            with graph.graph.inserting_after(last):
                last = graph.graph.placeholder(f"constant_{len(constants)}")
            node.replace_all_uses_with(last)
            graph.graph.erase_node(node)
    for name in [*graph._buffers]:
        delattr(graph, name)
    graph.graph.set_codegen(torch.fx.graph.CodeGen())
    graph.recompile()
    return constants


def cuda_source(graph, inputs):
    """What Inductor would write for an A100."""
    from torch._inductor.compile_fx import compile_fx
    from torch._subclasses import FakeTensorMode
    from torch.fx.experimental.symbolic_shapes import ShapeEnv

    a100 = types.SimpleNamespace(
        name="A100", gcnArchName="A100", major=8, minor=0, warp_size=32, multi_processor_count=108,
        regs_per_multiprocessor=2**16, max_threads_per_multi_processor=2048, total_memory=2**35,
        L2_cache_size=40 * 2**20, shared_memory_per_multiprocessor=164 * 2**10,
        shared_memory_per_block_optin=163 * 2**10, max_threads_per_block=1024,
    )  # fmt: skip

    class Written(BaseException):
        pass

    def stop(lowering):
        raise Written(lowering.codegen()[0].value)

    stand_ins = {
        "torch.cuda.get_device_properties": lambda device=None: a100,
        "torch._dynamo.device_interface.CudaInterface.get_device_properties": lambda d=None: a100,
        "torch.cuda.current_device": lambda: 0,
        "torch.utils._triton.has_triton": lambda: True,
        "torch._inductor.scheduler.has_triton": lambda: True,
        "torch.utils._triton.triton_hash_with_backend": lambda: "",
        "torch._inductor.graph.GraphLowering.compile_to_module": stop,
    }
    with FakeTensorMode(shape_env=ShapeEnv(), allow_non_fake_inputs=True):
        fakes = [
            torch.empty_strided(t.shape, t.stride(), dtype=t.dtype, device="cuda:0") for t in inputs
        ]
    # These three would run something on the device.
    options = {
        "joint_graph_constant_folding": False,
        "shape_padding": False,
        "pattern_matcher": False,
    }
    with contextlib.ExitStack() as patches:
        for name, stand_in in stand_ins.items():
            patches.enter_context(mock.patch(name, stand_in))
        try:
            compile_fx(graph, fakes, config_patches=options | {"force_disable_caches": True})
        except Written as written:
            return written.args[0]


def kernels_in(source, folder):
    """By name: the Triton function, what Inductor knows of it, and its module."""
    from torch._inductor.runtime import triton_helpers, triton_heuristics

    triton_helpers.set_driver_to_gpu = lambda: None
    for decorator in ("pointwise", "reduction", "persistent_reduction"):
        setattr(triton_heuristics, decorator, lambda **facts: lambda function: (function, facts))
    found = {}
    for name, text in re.findall(
        r"(?ms)^(\w+) = async_compile\.triton\('\w+', '''(.*?)'''", source
    ):
        path = folder / f"kernel_{len(found)}.py"
        path.write_text(text)
        specification = importlib.util.spec_from_file_location(path.stem, path)
        module = importlib.util.module_from_spec(specification)
        specification.loader.exec_module(module)
        found[name] = (*getattr(module, name), module)
    return found


def block_sizes(function, rows=BLOCK):
    sizes = {"XBLOCK": rows, "YBLOCK": 8, "R0_BLOCK": 16}
    return {name: size for name, size in sizes.items() if name in function.arg_names}


def compile_all(kernels):
    """Returns how many compute in float64."""
    import triton
    from triton.backends.compiler import GPUTarget

    wide = set()
    for capability in (80, 90):
        for name, (function, facts, _) in kernels.items():
            meta = facts["triton_meta"]
            constants = meta["constants"] | block_sizes(function, 8)
            source = triton.compiler.ASTSource(
                function, meta["signature"], constants, meta["configs"][0]
            )
            built = triton.compile(source, GPUTarget("cuda", capability, 32), {"num_warps": 4})
            assert built.asm["cubin"]
            # The PTX has float64 in any case, for the sines of huge arguments, which never occur.
            wide |= {name} if "f64" in built.asm["ttir"] else set()
    return len(wide)


def interpret(folder):
    """In a process with TRITON_INTERPRET set. Prints the largest error."""
    import scipy.special
    import triton.language as tl
    from torch._inductor.select_algorithm import extern_kernels
    from triton.runtime.interpreter import TensorHandle

    class Libdevice:
        def __getattr__(self, name):
            names = {"lgamma": scipy.special.gammaln, "pow": np.power, "rsqrt": lambda x: x**-0.5}
            function = names.get(name) or getattr(np, name)

            def call(x, *others):
                values = function(x.handle.data, *(other.handle.data for other in others))
                dtype = tl.int1 if values.dtype == bool else x.handle.dtype
                kind = tl.block_type(dtype, x.type.shape) if x.type.is_block() else dtype
                return tl.tensor(TensorHandle(values, dtype), kind)

            return call

    def launcher(function, facts, module):
        def run(*arguments, stream=None):
            sizes, given = (
                block_sizes(function),
                dict(zip(function.arg_names, arguments, strict=False)),
            )
            grid = [
                -(-given[f"{a}numel"] // sizes[f"{a.upper()}BLOCK"])
                for a in "xy"
                if f"{a}numel" in given
            ]
            function[tuple(grid)](*arguments, **sizes)

        module.libdevice = Libdevice()
        return types.SimpleNamespace(run=run)

    source = (folder / "tick.py").read_text()
    names = {name: launcher(*kernel) for name, kernel in kernels_in(source, folder).items()}
    names |= {
        name: lambda *_, **__: None
        for name in re.findall(r"\b(assert_\w+|get_raw_stream)\(", source)
    }
    names |= {
        "torch": torch,
        "aten": torch.ops.aten,
        "extern_kernels": extern_kernels,
        "nothing": contextlib.nullcontext,
        "copy_if_misaligned": lambda tensor: tensor,
        "empty_strided_cuda": lambda shape, strides, dtype: torch.empty_strided(
            shape, strides, dtype=dtype
        ),
        "reinterpret_tensor": torch._C._dynamo.guards._reinterpret_tensor,
    }
    call = textwrap.dedent(
        source[source.index("    def call(self") : source.index("runner = Runner")]
    )
    exec(re.sub(r"torch\.cuda\.(_DeviceGuard|set_device)", "nothing", call), names)
    worst = 0.0
    for inputs, expected in torch.load(folder / "ticks.pt"):
        with np.errstate(all="ignore"):
            got = names["call"](None, list(inputs))
        for ours, theirs in zip(got, expected, strict=True):
            torch.testing.assert_close(
                ours,
                theirs,
                equal_nan=True,
                **({"rtol": 2e-3, "atol": 2e-3} if ours.is_floating_point() else {}),
            )
            worst = max(
                worst, float(((ours - theirs).abs() / (1 + theirs.abs())).nan_to_num(0).max())
            )
    print(f"{worst:.0e}")


def check(name, kind, folder):
    with isolated(0):
        graph, pairs = ticks_of(MODELS[name], kind)
        constants = with_constants_as_inputs(graph)
        pairs = [(inputs + constants, outputs) for inputs, outputs in pairs]
        source = cuda_source(graph, pairs[0][0])
    (folder / "tick.py").write_text(source)
    torch.save(pairs, folder / "ticks.pt")
    wide = compile_all(kernels_in(source, folder))
    command = [sys.executable, "-m", __spec__.name, "--interpret", folder]
    error = subprocess.check_output(command, env=os.environ | {"TRITON_INTERPRET": "1"}, text=True)
    launches, others = (
        len(re.findall(call, source))
        for call in (r"\.run\(", r"(?m)^ +(?:\w+ = )?(?:extern_kernels|torch\.ops|aten)\.")
    )
    print(f"| {name} | {kind} | {launches} | {others} | {wide} | {error.strip()} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", default=list(MODELS), choices=MODELS)
    parser.add_argument("--interpret", type=Path, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.interpret:
        return interpret(options.interpret)
    print("| model | metric | Triton kernels | library calls | in float64 | largest error |")
    for name in options.models:
        for kind in ("diagonal", "dense"):
            with tempfile.TemporaryDirectory() as folder:
                check(name, kind, Path(folder))


if __name__ == "__main__":
    main()

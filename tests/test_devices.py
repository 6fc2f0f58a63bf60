"""What can be shown about a GPU without one, and the real thing where there is one."""

from contextlib import contextmanager

import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from torch_drghmc._run.chains import Tuning, start_chains
from torch_drghmc._run.plan import Plan

from examples.eight_schools import model as eight_schools
from torch_drghmc._density import compilation, cuda_graph
from torch_drghmc._density.density import from_batched
from torch_drghmc._kernel.metric import Metric
from torch_drghmc._result.monitor import Moments, start_monitor
from torch_drghmc._run import engine, noise, stepper
from torch_drghmc._run.storage import DrawStore
from torch_drghmc._settings import Settings
from torch_drghmc._warmup import descent
from torch_drghmc._warmup.state import Window, observe

from .helpers import assert_mean, assert_normal, draws_of, fit, funnel, normal, quiet_sample
from .test_compile import DATA, exact_eight_schools

aten = torch.ops.aten


class OnDeviceOnly(TorchDispatchMode):
    """Fails on what CUDA graph capture forbids: a host tensor, a sync or a random generator."""

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        tags = {
            torch.Tag.data_dependent_output,
            torch.Tag.dynamic_output_shape,
            torch.Tag.nondeterministic_seeded,
        }
        assert not tags & set(func.tags), func
        result = func(*args, **kwargs or {})
        if func.namespace == "aten":
            tensors = [t for t in tree_leaves((args, result)) if isinstance(t, torch.Tensor)]
            assert all(t.device.type == "cuda" or not t.dim() for t in tensors), func
        return result


def prepared(device, kind="diagonal", density=None, size=6, **settings):
    density = density or from_batched(funnel, torch.randn(5, 4))
    position, ids = torch.zeros(size, 4, device=device), torch.arange(size, device=device)
    metric = Metric(torch.ones(4))
    if kind == "dense":
        metric = metric._replace(dense=torch.eye(4))
    if kind == "low_rank":
        metric = metric._replace(directions=torch.eye(2, 4), stretch=torch.ones(2))
    tuning = Tuning(0.8, 0.1, 3, metric.to(position), 2)
    counters = noise.streams(0, 0, ids)
    chains = start_chains(density, position, tuning.metric, counters, ids)
    runner = engine.Engine(density, Settings(compile=False, **settings))
    return runner, chains, tuning, *runner.prepare(chains, tuning, counters, 3)


def basic_index(tensor, index):
    index, dim = index if isinstance(index, tuple) else (index,), 0
    for place, item in enumerate(index):
        if item is Ellipsis:
            dim = tensor.dim() - sum(later is not None for later in index[place + 1 :])
        elif isinstance(item, int):
            tensor = aten.select(tensor, dim, item)
        elif item is None:
            tensor, dim = aten.unsqueeze(tensor, dim), dim + 1
        else:
            tensor, dim = aten.slice(tensor, dim, item.start, item.stop, item.step or 1), dim + 1
    return tensor


class WithoutDeviceGuards(TorchFunctionMode):
    """In a CPU build these methods refuse even a fake CUDA tensor. Their operators do not."""

    METHODS = {
        "__getitem__": basic_index,
        "__invert__": aten.bitwise_not,
        "copy_": aten.copy_,
        "contiguous": lambda t: aten.clone(t, memory_format=torch.contiguous_format),
        "new_tensor": lambda t, data: torch.tensor(data, dtype=t.dtype, device=t.device),
    }

    def __torch_function__(self, func, types, args=(), kwargs=None):
        return self.METHODS.get(func.__name__, func)(*args, **kwargs or {})


@contextmanager
def fake_cuda():
    density = from_batched(funnel, torch.randn(5, 4))
    with FakeTensorMode(allow_non_fake_inputs=True), WithoutDeviceGuards():
        density.traced.constants = [
            torch.empty(c.shape, dtype=c.dtype, device="cuda") for c in density.traced.constants
        ]
        yield density


@pytest.mark.parametrize("kind", ["diagonal", "dense", "low_rank"])
@pytest.mark.parametrize(
    "settings", [{"acceptance": "slice"}, {"acceptance": "paper", "num_steps": 2}]
)
def test_tick_stays_on_the_device_with_static_shapes(kind, settings):
    with fake_cuda() as density:
        *_, carry, context = prepared("cuda", kind, density, **settings)
        packings = stepper.Packings.of(carry, context)
        tick = stepper.flat_step(density, settings["acceptance"], packings)
        before = packings.carry.pack(carry)
        with OnDeviceOnly():
            after = tick(*packings.pack(carry, context))
    assert [(t.shape, t.dtype, t.device) for t in after] == [
        (t.shape, t.dtype, t.device) for t in before
    ]


def test_tuning_and_storage_mix_no_devices():
    with fake_cuda() as density:
        _, chains, tuning, *_ = prepared("cuda", "dense", density)
        state, scale = descent.begin_descent(density, chains.position)
        state = descent.descent_pass(density, state, scale, descent.far_from_typical(state))
        window = observe(Window(0, 1), chains, torch.ones(5), 4)
        retuned = chains.evaluated(density, Metric(torch.ones(4).double()).to(chains.position))
        draws, statistics = torch.zeros(6, 3, 4, device="cuda"), torch.zeros(6, 3, 3, device="cuda")
        monitor = start_monitor(torch.zeros(6, 5, device="cuda"), 6, 4).add(
            draws, statistics.sum(-1)
        )
        stores = [DrawStore(6, 9, 4, torch.float32, torch.device(d)) for d in ("cuda", "cpu")]
        for store in stores:
            store.write(3, draws, statistics)
        on_device = [
            state.position,
            window.squared_force,
            retuned.force,
            monitor.low,
            stores[0].values,
        ]
        on_host = [*window.snapshots[0], monitor.sums, Moments.of(draws).mean, stores[1].values]
    assert {t.device.type for t in on_device} == {"cuda"} and {t.device.type for t in on_host} == {
        "cpu"
    }


def test_stretches_reuse_the_tensors_that_a_cuda_graph_would_hold(monkeypatch):
    runner, chains, tuning, *_ = prepared("cpu")
    contexts = []

    def noting(tick, carry, context, ticks):
        contexts.append(context)
        return cuda_graph.repeat(tick, carry, context, ticks)

    monkeypatch.setattr(engine, "repeat", noting)
    for steps in (2, 5):
        retuned = tuning._replace(steps_per_sample=steps)
        stretch = runner.advance(Plan(), chains, retuned, chains.ids, 3)
        assert (stretch.counts.iterations == 3 * steps).all()
    assert all(a is b for a, b in zip(contexts[0], contexts[-1], strict=True))


def test_on_a_device_the_loop_looks_once_in_many_ticks():
    runner, chains, tuning, *_ = prepared("cpu")
    bursts = [runner._burst(left, True, 1.0, torch.device("cuda")) for left in (1, 5, 10_000)]
    assert min(bursts) >= 32


def test_failed_capture_falls_back(monkeypatch):
    def refuse(*arguments):
        raise RuntimeError("operation not permitted when stream is capturing")

    monkeypatch.setattr(cuda_graph, "_capture", refuse)
    replayer = cuda_graph.Replayer()
    with pytest.warns(UserWarning, match="capture failed") as caught:
        for _ in range(2):
            (total,) = replayer(lambda a, b: [a + b], [torch.zeros(2)], [torch.ones(2)], 5)
    assert total.tolist() == [5, 5] and len(caught) == 1


def test_the_device_route_is_one_graph_for_torch_compile(monkeypatch):
    """The backend is swapped out, since Inductor's CUDA code cannot run here."""
    compile = torch.compile
    monkeypatch.setattr(torch, "compile", lambda f, **k: compile(f, backend="aot_eager", **k))
    monkeypatch.setattr(
        compilation, "compiled", lambda f, i, free, _: compilation.just_in_time(f, i, free)
    )
    settings = {"warmup_steps": 0, "step_size": 0.9}
    init = torch.randn(20, 2)
    compiled = quiet_sample(normal, init, 3, compile=True, **settings)
    assert compiled.compiled
    torch.testing.assert_close(compiled.draws, quiet_sample(normal, init, 3, **settings).draws)


@pytest.mark.cuda
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("compile", [False, True])
def test_eight_schools_on_cuda(compile):
    data = [part.cuda() for part in DATA]
    mcmc = fit(eight_schools, *data, kernel={"compile": compile}, num_chains=8192, num_samples=10)
    draws = draws_of(mcmc)["tau"]
    assert draws.is_cuda and mcmc.result.compiled == compile
    assert_mean(draws.cpu(), exact_eight_schools()["tau"])


@pytest.mark.cuda
def test_draws_on_the_host_and_checkpoint_on_cuda(tmp_path):
    init, options = (
        torch.randn(256, 3, device="cuda"),
        {"draws_device": "cpu", "checkpoint": tmp_path},
    )
    first, longer = (quiet_sample(normal, init, count, **options) for count in (10, 30))
    assert not longer.draws.is_cuda and torch.equal(longer.draws[:, :10], first.draws)
    assert_normal(longer.draws, 0.0, 1.0)

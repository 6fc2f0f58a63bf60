"""Transfers and syncs, and the logic of capture, compilation and NCCL, with CUDA's part mocked."""

import gc
import types
import weakref
from contextlib import contextmanager, nullcontext

import pytest
import torch
import torch.distributed
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from examples.eight_schools import model as eight_schools
from torch_drghmc._base.ranks import Ranks
from torch_drghmc._density.density import from_batched
from torch_drghmc._engine import cost, torch_back_end
from torch_drghmc._engine.chains import Tuning, start_chains
from torch_drghmc._engine.cuda_graph import Replayer
from torch_drghmc._engine.engine import Engine
from torch_drghmc._kernel.metric import Metric
from torch_drghmc._settings import Settings

from ..helpers import BACK_ENDS, EIGHT_SCHOOLS, assert_normal, fit, funnel, normal, quiet_sample
from . import simulated

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("settings", [{}, {"acceptance": "paper", "num_steps": 2}])
@pytest.mark.parametrize("kind", ["diagonal", "dense", "low_rank"])
def test_a_stretch_takes_two_uploads_and_a_sync_in_many_ticks(kind, settings, sim):
    position, ids = torch.randn(64, 4).to(sim), torch.arange(64, device=sim)
    parts = {"dense": (torch.eye(4),), "low_rank": (None, torch.eye(2, 4), torch.ones(2))}
    metric = Metric(torch.ones(4), *parts.get(kind, ())).to(position)
    density = from_batched(funnel, position[:5], BACK_ENDS["torch"])
    engine, tuning = Engine(density, Settings(**settings)), Tuning(0.3, 0.1, 2, metric, 1)
    chains = start_chains(density, position, metric, ids, ids)
    with simulated.traffic() as counts:
        stretch = engine.advance(chains, tuning, ids, 10, 5)
    assert counts.uploads == 2 and counts.downloads <= stretch.counts.gradients.max() / 8


def test_the_syncs_of_a_whole_run(sim):
    data = [part.to(sim) for part in EIGHT_SCHOOLS]
    marks = []

    def note(kernel, params, stage, index):
        marks.append((stage, simulated._variable("downloads").value))

    with simulated.traffic() as counts:
        fit(eight_schools, *data, num_chains=1024, hook_fn=note)
    assert counts.uploads < 130
    warmup = [count for stage, count in marks if stage == "Warmup"]
    assert warmup[-1] - warmup[0] < 4 * len(warmup)


class Tape(TorchDispatchMode):
    """Like a CUDA graph, it replays on the very tensors that it saw, and allows no transfer."""

    def __init__(self, log):
        super().__init__()
        self.calls, self.log = [], log

    def pool(self):
        return self.shared_pool

    def capture_begin(self, pool, capture_error_mode):
        self.shared_pool = pool or object()
        self.log.pools.append(self.shared_pool)
        assert self.log.current is not self.log.main
        self.log.open_pools.add(self.shared_pool)
        self.log.holds_generator = True
        self.traffic = simulated.traffic()
        self.counts = self.traffic.__enter__()
        self.__enter__()

    def capture_end(self):
        self.__exit__(None, None, None)
        self.traffic.__exit__(None, None, None)
        self.log.captures += 1
        is_refused = self.log.refuses and len(self.calls) > 1
        if self.counts.uploads or self.counts.downloads or is_refused:
            raise RuntimeError("operation not permitted when stream is capturing")
        # As in torch, a failure skips the release of the allocator and the generator.
        self.log.open_pools.remove(self.shared_pool)
        self.log.holds_generator = False

    def __torch_dispatch__(self, op, types, args=(), kwargs=None):
        result = args[0] if op._schema.is_mutable else op(*args, **kwargs or {})
        self.calls.append((op, args, kwargs or {}, result))
        return result

    def replay(self):
        for op, args, kwargs, result in self.calls:
            new = op(*args, **kwargs)
            for held, value in zip(tree_leaves(result), tree_leaves(new), strict=True):
                if held.data_ptr() != value.data_ptr():
                    held.copy_(value)


@pytest.fixture
def cuda_graphs(monkeypatch):
    def stream(device=None):
        return types.SimpleNamespace(wait_stream=lambda other: None, synchronize=lambda: None)

    log = types.SimpleNamespace(main=stream(), captures=0, pools=[], refuses=False)
    log.current, log.open_pools = log.main, set()

    def end_pool(index, pool):
        log.open_pools.remove(pool)

    @contextmanager
    def on_stream(side):
        log.current = side
        try:
            yield
        finally:
            log.current = log.main

    mocks = {"CUDAGraph": lambda: Tape(log), "Stream": stream, "stream": on_stream}
    mocks |= {"device": nullcontext, "current_stream": lambda device: log.current}
    for name, mock in (mocks | {"graph_pool_handle": object}).items():
        monkeypatch.setattr(torch.cuda, name, mock)
    monkeypatch.setattr(torch._C, "_cuda_endAllocateToPool", end_pool, raising=False)
    monkeypatch.setattr(torch_back_end, "_can_capture", lambda density, device: True)
    return log


def test_replayed_graphs_give_the_draws_of_plain_launches(sim, request):
    data = [part.to(sim) for part in EIGHT_SCHOOLS]
    plain = fit(eight_schools, *data, num_samples=8).result
    log = request.getfixturevalue("cuda_graphs")
    replayed = fit(eight_schools, *data, num_samples=8).result
    assert torch.equal(replayed.draws.cpu(), plain.draws.cpu())
    assert 1 <= log.captures <= 3  # for each kind of metric


def test_graphs_that_live_at_once_share_their_memory(sim, cuda_graphs):
    def tick(count):
        return [count + 1, count]

    replayer = Replayer()
    for chains in (8, 4):
        (count,) = replayer(tick, [torch.zeros(chains).to(sim)], [], None, 0, 16)
        assert (count.cpu() == 16).all()
    assert len(cuda_graphs.pools) == 2 and len(set(cuda_graphs.pools)) == 1


def test_graphs_die_with_their_owner_and_no_collector_runs_in_a_capture(sim, cuda_graphs):
    class Owner:
        def tick(self, count):
            collecting.append(gc.isenabled())
            return [count + 1, count]

    collecting, owner = [], Owner()
    owner.replayer = Replayer()
    owner.replayer(owner.tick, [torch.zeros(4).to(sim)], [], None, 0, 8)
    replayer = weakref.ref(owner.replayer)
    del owner
    assert replayer() is None and collecting and not any(collecting)


def test_a_failed_capture_falls_back_on_the_main_stream(sim, cuda_graphs):
    cuda_graphs.refuses = True
    with pytest.warns(UserWarning, match="capture failed") as caught:
        result = quiet_sample(normal, torch.randn(128, 2).to(sim), metric="diagonal")
    assert len(caught) == 1 and cuda_graphs.current is cuda_graphs.main
    assert cuda_graphs.captures == 2  # the one that failed, and the one that cleans up
    assert not (cuda_graphs.open_pools or cuda_graphs.holds_generator)
    assert_normal(result.draws.cpu(), 0.0, 1.0)


def test_a_long_run_compiles_once_outside_the_capture(sim, cuda_graphs, monkeypatch):
    compilations = []

    def compiled(function, inputs):
        compilations.append(cuda_graphs.current)
        return function, function(*inputs)

    monkeypatch.setattr(torch_back_end.compilation, "compiled", compiled)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True, raising=False)
    init = torch.randn(128, 2).to(sim)
    assert quiet_sample(normal, init).route == "torch" and not compilations
    monkeypatch.setattr(cost, "compile_seconds", lambda density: 0.25)
    result = quiet_sample(normal, init, 30, metric="diagonal", steps_per_sample=6)
    assert result.route == "torch.compile" and compilations == [cuda_graphs.main]
    assert_normal(result.draws.cpu(), 0.0, 1.0)


@pytest.mark.parametrize(
    ("config", "expected"),
    [("cuda:nccl", "cuda"), ("cpu:gloo,cuda:nccl", "cpu"), ("cpu:gloo,cuda:gloo", "cpu")],
)
def test_sums_go_where_the_group_has_a_back_end(config, expected, monkeypatch):
    ranks = Ranks()
    monkeypatch.setattr(torch.distributed, "get_backend_config", lambda group: config)
    assert ranks._device_type() == expected


@pytest.mark.cuda
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_compiled_route_on_cuda():
    result = quiet_sample(normal, torch.randn(8192, 3, device="cuda"), 10, compile=True)
    assert result.route == "torch.compile"
    assert_normal(result.draws.cpu(), 0.0, 1.0)

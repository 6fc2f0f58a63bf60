"""What real devices do otherwise than the CPU, beyond having memory of their own."""

import re
import time
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import torchgen
from pyro.infer.autoguide import init_to_sample

from benchmarks.device import checks as benchmark
from benchmarks.device import timings
from benchmarks.device.__main__ import report
from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._base.statistics import median
from torch_drghmc._density.density import from_one_chain
from torch_drghmc._density.mapping import looping_operations
from torch_drghmc._density.recording import record
from torch_drghmc._run.goal import pick_chains

from ..helpers import BACK_ENDS, assert_mean, assert_normal, fit, normal, quiet_sample
from . import simulated

pytestmark = pytest.mark.slow


def kernels_by_operation():
    """The text of each entry in torch's own table of operations."""
    table = Path(torchgen.__file__).parent / "packaged/ATen/native/native_functions.yaml"
    entries = re.sub(r"#.*", "", table.read_text(encoding="utf-8")).split("- func: ")[1:]
    return {entry.partition("(")[0]: entry for entry in entries}


def has_kernel(table, name, back_end):
    if name not in table:  # Torch generates it from one that is.
        return True
    if delegate := re.search(r"structured_delegate: (\S+)", table[name]):
        if has_kernel(table, delegate[1], back_end):
            return True
    elif "dispatch:" not in table[name] or "ufunc_inner_loop" in table[name] and back_end == "CUDA":
        return True
    return bool(re.search(rf"\b({back_end}|Composite\w+)\b.*:", table[name]))


def test_the_table_of_kernels_is_read_rightly():
    table = kernels_by_operation()
    assert has_kernel(table, "add.Tensor", "CUDA") and has_kernel(table, "add.Tensor", "MPS")
    assert not has_kernel(table, "cudnn_convolution", "MPS")


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)


@pytest.mark.parametrize("name", [name for name in benchmark.CHECKS if name != "compilation"])
def test_a_feature_agrees_with_the_cpu_by_deterministic_kernels_that_devices_have(
    name, sim, deterministic
):
    with pytest.raises(RuntimeError, match="deterministic"):
        torch.ones(3, 2, device=sim).median(0)
    simulated.take_issued()
    with simulated.available(float64=False):
        assert "agrees" in benchmark.compared(name, sim, 1000)
    table, issued = kernels_by_operation(), simulated.take_issued()
    assert len(issued) > 30
    assert [
        (op, kind) for op in issued for kind in ("CUDA", "MPS") if not has_kernel(table, op, kind)
    ] == []


def test_the_report_goes_on_after_a_failure_and_ends_in_time():
    lines, jobs = [], [("one", int, "x"), ("two", str, "fine"), ("three", time.sleep, 600)]
    assert report(jobs, lines.append, 1)
    assert "FAILED" in lines[0] and "invalid literal" in lines[0]
    assert lines[1:] == ["- two: fine", "- three: out of time"]


@pytest.mark.parametrize("skips_nan", [False, True])
@pytest.mark.parametrize("rows", [1, 4, 5])
def test_the_median_is_torchs(device, rows, skips_nan):
    values = torch.randn(rows, 40, generator=torch.Generator().manual_seed(rows))
    values[values > 0.6] = torch.nan
    found = median(values.to(device), 0, skips_nan).cpu()
    torch.testing.assert_close(found, median(values, 0, skips_nan), equal_nan=True, rtol=0, atol=0)


def test_a_seed_fixes_starts_from_the_prior_and_spares_the_devices_stream(device):
    def model(y):
        pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(0 * y, 1.0)), 1.0), obs=y)

    def starts(seed):
        mcmc = MCMC(DRGHMC(model, init_strategy=init_to_sample), 1, seed=seed)
        y = torch.ones((), device=device)
        return mcmc._posterior_given((y,), {}, seed).starts(torch.arange(4, device=device)).cpu()

    assert (
        torch.equal(starts(1), starts(1)) and len(torch.cat([starts(1), starts(2)]).unique()) == 8
    )
    module = getattr(torch, device.type)
    before = module.get_rng_state(0)
    MCMC(DRGHMC(model), disable_progbar=True, seed=0).run(torch.ones((), device=device))
    assert torch.equal(before, module.get_rng_state(0))


def test_a_model_may_make_float64_and_numpy_values_of_its_own(device):
    def model(y):
        weights = torch.tensor(np.array([1.0, 1.0])).float().to(y.device)
        x = pyro.sample("x", dist.Normal(0.0, float(torch.tensor(1.0).numpy())))
        pyro.sample("y", dist.Normal(x * weights, 1.0).to_event(1), obs=y)
        pyro.sample("z", dist.Normal(x * weights, 1.0).to_event(1), obs=np.array([2.0, 1.0]))

    mcmc = MCMC(DRGHMC(model), 20, num_chains=256, seed=0, disable_progbar=True)
    mcmc.run(torch.ones(2, device=device))
    assert_mean(mcmc.result.samples["x"].cpu(), 1.0)


def test_operations_that_sync_are_not_captured():
    def captures(function, size=2):
        return record(lambda x: [function(x)], [torch.ones(size)]).capturable

    def solve(x):
        return torch.linalg.solve_triangular(x.diag(), x[:, None], upper=True)

    assert captures(lambda x: x.masked_fill(x > 0, 1.0)) and captures(solve, 512)
    assert not captures(lambda x: x.masked_fill(x > 0, x[0])) and not captures(solve, 513)


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.view(2, 6).unfold(1, 3, 2) * torch.arange(3.0).to(x),
        lambda x: (2 * x).masked_scatter(torch.arange(12).to(x) % 3 > 0, x.flip(0)),
    ],
)
def test_the_kernels_of_a_gradient_do_not_grow_with_the_chains(function, sim):
    def log_prob(x):
        return function(x).sin().sum()

    rows = torch.randn(50, 12)
    density = from_one_chain(log_prob, rows[:3].to(sim), BACK_ENDS["torch"])
    assert not looping_operations(density.runner.program)
    expected = torch.stack([torch.func.grad(log_prob)(row) for row in rows])
    torch.testing.assert_close(density(rows.to(sim))[1].cpu(), expected)


def test_an_operation_that_vmap_loops_over_is_named(sim):
    def log_prob(x):
        return normal(x) - x.renorm(2, 0, 1.0).square().sum(-1)

    with pytest.warns(UserWarning, match="uses .*renorm.*cannot batch"):
        quiet_sample(log_prob, torch.randn(8, 3).to(sim), 1, warmup_steps=0)


def test_a_distribution_that_fills_its_own_noise_keeps_it(device):
    class Filled(dist.Normal):
        def sample(self, sample_shape=()):
            noise = torch.empty(self.batch_shape)
            noise.normal_()
            return self.loc + noise

        def expand(self, shape, _instance=None):
            return Filled(self.loc.expand(shape), 1.0)

    def model(y):
        pyro.sample("y", Filled(pyro.sample("x", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    predict = fit(model, torch.zeros((), device=device)).predictive()
    assert_normal(predict(None)["y"].cpu().view(128, -1), 0.0, 1.5**0.5)


def test_the_chains_follow_from_the_cost_and_the_ess(sim):
    def chains(name, share, ess):
        model, data = timings._model(name, sim, share)
        return pick_chains(MCMC(DRGHMC(model))._posterior_given(data, {}, 0).target(None), ess, 1)

    assert [chains("eight_schools", 1, ess) for ess in (1e3, 1e5, 1e6)] == [128, 4096, 32768]
    assert chains("gaussian_process", 0.4, 1e6) <= 16

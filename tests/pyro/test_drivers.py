"""``torch_drghmc.MCMC``, and the kernel in Pyro's own drivers."""

import functools
import multiprocessing
import pickle
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive
from pyro.infer.autoguide import init_to_median, init_to_value
from pyro.infer.mcmc import StreamingMCMC
from torch.distributions import transforms

from torch_drghmc import DRGHMC, MCMC

from ..helpers import (
    assert_mean,
    assert_normal,
    assert_normal_mean_posterior,
    draws_of,
    fit,
    normal_mean,
)
from .test_pyro_models import Y, dependent_support

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:num_chains=.*is more than available_cpu"),
]


def far_apart():
    pyro.sample("a", dist.Normal(-100.0, 1.0))
    b = pyro.sample("b", dist.Normal(100.0, 1.0))
    pyro.sample("c", dist.LogNormal(torch.zeros(2), 1.0).to_event(1))
    pyro.deterministic("twice", 2 * b)


def potential(params):
    return (params["u"] - 3).square().sum() / 2


def stock(model, *args, kernel=None, driver=pyro.infer.MCMC, **keywords):
    keywords = {"num_samples": 400, "warmup_steps": 100, "disable_progbar": True} | keywords
    mcmc = driver(DRGHMC(model, **kernel or {}), **keywords)
    mcmc.run(*args)
    return mcmc


both_drivers = pytest.mark.parametrize("run", [fit, stock])


@both_drivers
def test_save_params_out_of_order(run):
    draws = draws_of(run(far_apart, save_params=["b", "a"]))
    assert sorted(draws) == ["a", "b"]
    assert_normal(draws["a"], -100.0, 1.0)
    assert_normal(draws["b"], 100.0, 1.0)


@both_drivers
def test_second_run_keeps_nothing_of_the_first(run):
    mcmc = run(normal_mean, Y)
    for y in (Y + 50, torch.full((40,), -3.0)):
        with torch.no_grad():
            mcmc.run(y.clone().requires_grad_())
        assert_normal_mean_posterior(draws_of(mcmc)["mu"], y)
        assert not draws_of(mcmc)["mu"].requires_grad


@pytest.mark.parametrize(("run", "shape"), [(fit, (128, 2)), (stock, (2,))])
def test_potential_fn_with_transforms(run, shape):
    kernel = {"potential_fn": potential, "transforms": {"u": transforms.ExpTransform().inv}}
    draws = draws_of(run(None, kernel=kernel, initial_params={"u": torch.zeros(shape)}))
    assert_normal(draws["u"].log(), 3.0, 1.0)
    with pytest.raises(ValueError, match="needs initial_params"):
        run(None, kernel=kernel)


@both_drivers
def test_misspelt_site(run):
    with pytest.raises(ValueError, match="'twise'.*Did you mean 'twice'"):
        run(far_apart, save_params=["twise"])


def test_stock_driver_with_a_dependent_support():
    draws = draws_of(stock(dependent_support, num_samples=800))
    assert_mean(draws["a"], 0.5)
    assert_mean(draws["b"], 0.25)


def test_stock_driver_refuses_what_it_cannot_express():
    with pytest.raises(ValueError, match="'twice'.*torch_drghmc.MCMC"):
        stock(far_apart, save_params=["twice"])


@pytest.mark.parametrize("context", [None, "spawn"])
def test_stock_driver_with_two_chains(context, monkeypatch, capsys):
    monkeypatch.setattr(torch.multiprocessing, "cpu_count", lambda: 8 if context else 1)
    mcmc = stock(normal_mean, Y, num_chains=2, num_samples=200, mp_context=context)
    draws = draws_of(mcmc)["mu"]
    assert_normal_mean_posterior(draws, Y)
    assert not torch.isin(draws[0], draws[1]).any()
    assert mcmc.diagnostics()["divergences"] == {"chain 0": [], "chain 1": []}
    mcmc.summary()
    assert "Number of divergences: 0" in capsys.readouterr().out


def test_stock_driver_with_forked_workers():
    """In its own process: the simulated device gives autograd a thread, which forbids a fork."""
    code = """
import torch
from tests.pyro.test_drivers import *
torch.multiprocessing.cpu_count = lambda: 8
torch.set_num_threads(2)
torch.randn(500, 500).exp().sum()
mcmc = stock(normal_mean, Y, num_chains=2, num_samples=200, mp_context="fork")
assert_normal_mean_posterior(draws_of(mcmc)["mu"], Y)
"""
    subprocess.run(
        [sys.executable, "-c", code], check=True, cwd=Path(__file__).parents[2], timeout=200
    )


def test_streaming_driver_and_hook():
    calls = []

    def hook(kernel, params, stage, index):
        calls.append((stage, index, kernel.logging()["step size"], params["c"].shape))

    found = stock(far_apart, driver=StreamingMCMC, hook_fn=hook).get_statistics(False)
    assert (
        abs(found["a"]["mean"] + 100) < 4.5 * (2.5 / 400) ** 0.5 and (found["c"]["mean"] > 1).all()
    )
    assert len(calls) == 500 and calls[-1][:2] == ("Sample", 399) and calls[-1][3] == (2,)


def test_kernel_continues_from_the_params_it_is_given():
    kernel = DRGHMC(dependent_support, step_size=1e-4)
    kernel.setup(0)
    params = kernel.initial_params
    for _ in range(5):
        params = kernel.sample(params)
    moved = {"a": torch.tensor(3.0), "b": torch.tensor(0.7)}
    torch.testing.assert_close(kernel.sample(moved), moved, rtol=0, atol=1e-2)
    assert pickle.loads(pickle.dumps(kernel)).model is dependent_support


def test_options_of_nuts_are_ignored_aloud():
    with pytest.warns(UserWarning, match="jit_compile, target_accept_prob"):
        DRGHMC(far_apart, target_accept_prob=0.9, jit_compile=True)
    with pytest.raises(TypeError, match="Did you mean 'init_strategy'"):
        DRGHMC(far_apart, init_stratgy=None)


def test_lambda_model_with_a_thousand_chains_starts_no_process(monkeypatch):
    monkeypatch.setattr(multiprocessing.process.BaseProcess, "start", None)
    mcmc = fit(lambda: pyro.sample("x", dist.Normal(2.0, 1.0)), num_chains=1000, num_samples=5)
    assert isinstance(mcmc, pyro.infer.MCMC)
    assert_normal(draws_of(mcmc)["x"], 2.0, 1.0)


def test_outputs(capsys):
    stages = []
    stream = torch.get_rng_state()
    mcmc = fit(
        far_apart,
        warmup_steps=400,
        num_chains=12,
        hook_fn=lambda k, p, stage, i: stages.append((stage, p["c"].shape)),
    )
    assert torch.equal(stream, torch.get_rng_state())
    assert stages[0] == ("Warmup", (12, 2)) and stages.count(("Sample", (12, 2))) == 30
    assert len(stages) == 430 and mcmc.result.num_warmup_grad_evals.min() >= 400
    draws = draws_of(mcmc, include_deterministic=True)
    assert draws["c"].shape == (12, 30, 2) and torch.equal(draws["twice"], 2 * draws["b"])
    assert mcmc.get_samples()["c"].shape == (360, 2) and mcmc.get_samples(7)["a"].shape == (7,)
    found = mcmc.diagnostics()
    assert found["c"]["n_eff"].shape == (2,) and found["a"]["r_hat"] < 1.1
    assert sorted(found["divergences"]) == [f"chain {i}" for i in range(12)]
    mcmc.summary(prob=0.8)
    assert "10.0%" in capsys.readouterr().out


def test_draws_go_into_predictive():
    def model(y=None):
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 5):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y)

    predicted = Predictive(model, fit(model, Y).get_samples(), parallel=True)()["y"]
    assert_normal(predicted.reshape(128, 30, 5), Y.sum() / 6, (7 / 6) ** 0.5)


@pytest.mark.parametrize(
    "keywords",
    [
        {"kernel": {"init_strategy": init_to_value(values={"c": torch.tensor([2.0, 3.0])})}},
        {"kernel": {"init_strategy": init_to_median}},
        {"initial_params": {"a": torch.zeros(128)}},
    ],
)
def test_equal_and_partial_starts(keywords):
    draws = draws_of(fit(far_apart, **keywords))
    assert_normal(draws["a"], -100.0, 1.0)
    assert_normal(draws["c"].log(), 0.0, 1.0)


def test_starts_are_given_in_constrained_space():
    def start(**values):
        kernel = {"init_strategy": init_to_value(values=values), "step_size": 1e-5}
        return draws_of(fit(dependent_support, kernel=kernel, warmup_steps=0, num_samples=1))

    assert (start(a=0.8, b=torch.tensor(0.1))["b"] - 0.1).abs().max() < 1e-3
    with pytest.raises(ValueError, match="'a' is outside its support"):
        start(a=torch.tensor(2.0))
    with pytest.raises(ValueError, match="Unknown site in init_to_value: 'z'"):
        start(z=0.5)


def test_global_seed_fixes_a_run_without_its_own():
    run = functools.partial(fit, normal_mean, Y, seed=None, warmup_steps=0, num_samples=2)
    pyro.set_rng_seed(3)
    first, second = run().result.draws, run().result.draws
    pyro.set_rng_seed(3)
    assert torch.equal(run().result.draws, first) and not torch.equal(first, second)


def test_bad_arguments():
    with pytest.raises(ValueError, match="on meta, but the data is on cpu"):
        fit(normal_mean, Y, initial_params={"mu": torch.zeros(128, device="meta")})
    with pytest.raises(ValueError, match="must be num_chains = 128"):
        fit(normal_mean, Y, initial_params={"mu": torch.zeros(3)})
    with pytest.raises(MemoryError, match="save_params"):
        fit(normal_mean, Y, num_samples=10**11)
    with pytest.raises(TypeError, match="must be a DRGHMC"):
        MCMC(pyro.infer.NUTS(normal_mean), 10)
    with pytest.raises(RuntimeError, match=r"call run\(\)"):
        MCMC(DRGHMC(normal_mean), 10).get_samples()

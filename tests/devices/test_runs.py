"""Whole runs on a second device, to which the user has moved the data and nothing else."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.models import latent
from examples.eight_schools import model as eight_schools
from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning, Result
from torch_drghmc._pyro.model.isolation import isolated
from torch_drghmc._whitening.cholesky import minimum_degree

from ..fitting.test_hierarchies import every_family
from ..helpers import (
    EIGHT_SCHOOLS,
    assert_mean,
    assert_normal,
    assert_normal_mean_posterior,
    draws_of,
    exact_eight_schools,
    fit,
    normal,
    normal_mean,
    posterior_of,
    quiet_sample,
)
from ..modes.test_modes import both_sides, two_modes
from ..modes.test_redraws import share_of_the_positive_branch
from ..native import test_call_outs as call_outs
from ..pyro import test_comparing as comparing
from ..pyro import test_predictive as predictive
from ..pyro import test_pyro_models as models
from ..pyro.test_distributions import ARGUMENTS
from ..pyro.test_drivers import stock
from ..pyro.test_pyro_models import Y
from ..whitening import test_runs as whitened
from . import simulated

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error:The model|The sampler|CUDA graph"),
]
ROOT = Path(__file__).parents[2]


def on_host(mcmc, **keywords):
    return {name: value.cpu() for name, value in draws_of(mcmc, **keywords).items()}


def test_eight_schools_from_the_call_to_the_export(device, capsys, tmp_path):
    mcmc = MCMC(DRGHMC(eight_schools), target_ess=5000, seed=0, disable_progbar=True)
    mcmc.run(*(part.to(device) for part in EIGHT_SCHOOLS))
    result, exact = mcmc.result, exact_eight_schools()
    assert result.route == "torch" and result.draws.device == device and mcmc.num_chains == 128
    for name, draws in on_host(mcmc).items():
        assert_mean(draws, exact[name], least_ess=5000)
    mcmc.summary()
    assert "Verdict: good" in capsys.readouterr().out
    assert mcmc.diagnostics()["tau"]["r_hat"] <= 1.01
    result.save(tmp_path / "result.npz")
    assert torch.equal(Result.load(tmp_path / "result.npz").draws, result.draws.cpu())
    pytest.importorskip("arviz")
    assert mcmc.to_arviz(log_likelihood=True).log_likelihood["effect"].shape[-1] == 8
    assert len(mcmc.plot().axes) == 12


def assert_same_on(device, model):
    """The model's own tensors stay on the host. Its data is one number, on the device."""

    def with_data(y):
        model()
        pyro.sample("far", dist.Normal(pyro.sample("anchor", dist.Normal(0.0, 1.0)), 1.0), obs=y)

    with isolated(0):
        here, there = (
            posterior_of(DRGHMC(with_data), (torch.ones((), device=d),)) for d in ("cpu", device)
        )
        points = here.starts(torch.arange(7))
        moved, runner = points.to(device), there.density.runner
        if device.type == simulated.DEVICE:
            with simulated.traffic() as counts:
                runner(moved, *there.density.shared)
            assert (counts.uploads, counts.downloads) == (0, 0)
        got = [*there.density(moved), there.target(None).output(moved)]
        expected = [*here.density(points), here.target(None).output(points)]
    for ours, theirs in zip(got, expected, strict=True):
        assert ours.device == device
        torch.testing.assert_close(
            ours.cpu(), theirs, rtol=1e-3, atol=1e-3 * (1 + theirs.abs().max())
        )


@pytest.mark.parametrize("name", [name for name in ARGUMENTS if hasattr(dist, name)])
def test_every_prior(name, device, request):
    if ("Stable" in name or name == "SoftAsymmetricLaplace") and "without" in request.node.name:
        pytest.skip("Pyro computes this density in float64")
    assert_same_on(device, lambda: pyro.sample("x", getattr(dist, name)(*ARGUMENTS[name])))


def python_numbers():
    for index, prior in enumerate(
        [dist.Beta(2.0, 2.0), dist.Gamma(2.0, 1.0), dist.InverseGamma(3.0, 1.0)]
        + [
            dist.Uniform(0.0, 2.0),
            dist.HalfCauchy(5.0),
            dist.Normal(0.0, 1.0).expand([3]).to_event(1),
        ]
    ):
        pyro.sample(f"x{index}", prior)


MADE_OUTSIDE, GROUP, BUFFER = dist.Beta(2.0, 2.0), torch.tensor([0, 2, 1, 2, 0]), torch.zeros(3)


def left_on_the_host():
    a = pyro.sample("a", dist.Normal(0.0, pyro.sample("p", MADE_OUTSIDE)).expand([3]).to_event(1))
    buffer = BUFFER.clone()
    buffer[1:] = a[:2]
    pyro.sample("y", dist.Normal(a[GROUP] + buffer[GROUP], 1.0).to_event(1), obs=Y)


@pytest.mark.parametrize(
    "model",
    [
        *(python_numbers, left_on_the_host, every_family, models.nested_plates, models.markov),
        *(models.reparameterized, models.python_on_data, models.covariance_prior, models.ordinal),
        *(models.counts, models.probit, models.direction, models.filled_matrix),
        models.dependent_support,
    ],
)
def test_models(model, device):
    assert_same_on(device, model)


def test_a_linear_model_under_a_default_device(device):
    x = torch.randn(300, 2)
    y = x.sum(1) + torch.randn(300)
    covariance = torch.linalg.inv(x.T @ x + torch.eye(2))

    def model():
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(torch.tensor(x.tolist()) @ beta, 1.0).to_event(1), obs=y)

    with torch.device(device):
        mcmc = fit(model)
        mcmc.summary()
    assert mcmc.result.draws.device == device
    assert_normal(on_host(mcmc)["beta"], covariance @ x.T @ y, covariance.diagonal().sqrt())


def test_the_native_engine_under_a_default_device(device):
    init = torch.randn(128, 2)
    with torch.device(device):
        result = quiet_sample(normal, init)
    assert result.route == "native"
    assert_normal(result.draws, 0.0, 1.0)


def test_a_mixture_with_a_check_and_its_discrete_draws(device):
    def model(y):
        shift = pyro.sample("shift", dist.LogNormal(1.0, 0.1))
        assert shift >= 0
        with pyro.plate("data", 2):
            z = pyro.sample("z", dist.Bernoulli(0.5))
            pyro.sample("y", dist.Normal(pyro.deterministic("mean", 3 * shift * z, 0), 1.0), obs=y)

    y = torch.tensor([0.0, 8.0], device=device)
    draws = on_host(fit(model, y), include_discrete=True, include_deterministic=True)
    assert (draws["z"] == torch.tensor([0, 1])).all()
    torch.testing.assert_close(draws["mean"][..., 1], 3 * draws["shift"])


def test_pyros_driver(device):
    draws = on_host(stock(normal_mean, Y.to(device), num_samples=200))
    assert_normal_mean_posterior(draws["mu"], Y)


@pytest.mark.parametrize("metric", ["diagonal", "low_rank", "dense"])
def test_every_metric_and_both_rules(metric, device):
    mixing = torch.tensor([[1.0, 0, 0], [0.8, 0.6, 0], [0, 0, 3]])
    whitening = mixing.inverse().T.to(device)
    options = {"metric": metric, "acceptance": "paper" if metric == "dense" else "slice"}
    result = quiet_sample(
        lambda x: normal(x @ whitening), torch.randn(128, 3).to(device), **options
    )
    assert_normal((result.draws @ whitening).cpu(), 0.0, 1.0)


def test_a_checkpoint_moves_between_devices(device, tmp_path):
    def run(place, draws, **keywords):
        data = [part.to(place) for part in EIGHT_SCHOOLS]
        return fit(eight_schools, *data, num_samples=draws, checkpoint=tmp_path, **keywords).result

    def interrupt(kernel, params, stage, index):
        if index == 35:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run("cpu", 10, hook_fn=interrupt)
    there = run(device, 10, draws_device="cpu")
    back = run("cpu", 30)
    assert (there.route, back.route) == ("torch", "native")
    assert there.draws.is_cpu and torch.equal(back.draws[:, :10], there.draws)
    assert_mean(back.samples["tau"], exact_eight_schools()["tau"])


def test_moments_alone(device):
    result = quiet_sample(normal, torch.randn(256, 2).to(device), keep="moments")
    found = result.diagnostics()["x"]
    assert (found["mean"].abs() < 4.5 * found["mcse"]).all() and (
        found["nested_r_hat"] < 1.01
    ).all()


EXAMPLES = {
    "examples.gaussian_process --draws 100": r"route: torch(.|\n)*inputs: \[0,",
    "examples.eight_schools": r"route: torch(.|\n)*Verdict: good(.|\n)*= 0\.(09|10)",
    "examples.hierarchical_regression": r"hold [89]\d% of the data(.|\n)*Wrote",
    "examples.stock_driver": r"weights\[1\] +-[12]\.\d",
    "examples.torch_density": r"x\[1\] +0\.(29|30|31)",
    "examples.distributed": r"rate +3\.(19|20|21)(.|\n)*Gathered \(1001, 50, 1\)",
    "benchmarks.device --parts checks ticks runs constants --checks compilation --chains 256 "
    "--models eight_schools --ticks replayed --ess 1000 --goals 1000": r"Nothing failed",
}


# A run takes up to minutes on the simulated device, so only the quick ones get both kinds.
@pytest.mark.parametrize(
    ("module", "float64"),
    [(module, False) for module in EXAMPLES]
    + [("examples.eight_schools", True), ("examples.stock_driver", True)],
)
def test_examples(module, float64, tmp_path, sim):
    pytest.importorskip("gpytorch" if "gaussian" in module else "arviz")
    environment = os.environ | {
        "PYTHONPATH": str(ROOT),
        "MPLBACKEND": "Agg",
        "OMP_NUM_THREADS": "1",
    }
    environment |= {"RANK": "0", "WORLD_SIZE": "1", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": "0"}
    environment |= {} if float64 else {"NO_FLOAT64": "1"}
    command = [sys.executable, "-m", "tests.devices.simulated", *module.split(), "--device", "sim"]
    done = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert re.search(EXAMPLES[module], done.stdout), done.stdout + done.stderr
    assert not re.search("ConvergenceWarning: (?!There are only)|The model", done.stderr), (
        done.stderr
    )


def test_jumps_between_modes(device):
    result = quiet_sample(two_modes, both_sides().to(device), 15)
    assert_mean(result.draws[..., 0].cpu() > 0, 0.3)
    assert len(result.mode_weights) == 2


def test_redraws_of_a_coordinate_and_of_a_block(device):
    def model(count, y):
        pyro.sample("count", dist.Poisson(10 + pyro.sample("s", dist.Gamma(1e-3, 1e-3))), obs=count)
        a, b = (pyro.sample(name, dist.Normal(0.5, 3.0)) for name in "ab")
        pyro.sample("y", dist.Normal(a * b, 0.3), obs=y)

    data = torch.tensor([24.0, 2.0], device=device)
    draws = fit(model, *data, num_samples=15).result.samples
    assert_mean(draws["s"].cpu(), 6.59)
    assert_mean(draws["a"].cpu() > 0, share_of_the_positive_branch(0.3))


def test_copies_and_a_cleaned_gradient(device):
    def model(dose):
        m = pyro.sample("m", dist.Normal(0.0, 3.0))
        pyro.sample("y", dist.Normal((dose * m**4).sqrt(), 0.2).to_event(1), obs=4 * dose)

    with pytest.warns(UserWarning, match="copies of one mode"):
        draws = fit(model, torch.tensor([0.0, 1.0], device=device), num_samples=15).result.draws
    assert (draws.cpu().abs() - 2).abs().max() < 0.3 and draws.cpu().std() < 0.06


def test_rounding_is_mended_only_where_there_is_float64(device, request):
    init = torch.randn(64, 1).to(device)
    if "without" in request.node.name:
        with pytest.warns(ConvergenceWarning, match="Float64 could not be tried"):
            quiet_sample(lambda x: normal(x) + 1e8, init, 4, warmup_steps=15)
    else:
        assert_normal(quiet_sample(lambda x: normal(x) + 1e8, init).draws.cpu(), 0.0, 1.0)


def test_many_fits(device):
    data = [torch.randn(rows) + shift for rows in (5, 200) for shift in (0, -30)]
    fits = MCMC(DRGHMC(normal_mean), seed=0, disable_progbar=True).run_many(
        y.to(device) for y in data
    )
    for label, each in fits.items():
        assert each.result.draws.device == device
        assert_normal_mean_posterior(on_host(each)["mu"], data[label])
    assert set(fits.table()["verdict"]) == {"good"}


def test_a_whitened_block(device):
    walk = latent.walk(whitened.STEPS)
    whitening = fit(walk, num_chains=16).result.tuning["reparameterize"]

    def with_data(y):
        walk()
        pyro.factor("here", 0 * y)

    order = torch.from_numpy(
        minimum_degree(300, np.arange(1, 300), np.arange(299), is_shallow=True)
    )
    kernel = {"reparameterize": whitening._replace(order=order)}
    mcmc = fit(
        with_data, torch.ones((), device=device), kernel=kernel, num_chains=64, num_samples=40
    )
    assert mcmc.result.draws.device == device and mcmc.result.route == "torch"
    whitened.assert_exact(draws_of(mcmc))


def test_a_whitened_loop(device, monkeypatch):
    def means(shocks):
        levels = [shocks[0]]
        for shock in shocks[1:]:
            levels.append(0.9 * levels[-1] + shock)
        return torch.stack(levels)

    def model(y):
        shocks = pyro.sample("shocks", dist.Normal(0 * y, 1.0).to_event(1))
        pyro.sample("y", dist.Normal(means(shocks), 0.2).to_event(1), obs=y)

    monkeypatch.setattr("torch_drghmc._warmup.trial._memory", lambda checkup: (10**5, 10**9))
    y = torch.arange(24.0).sin()
    kernel = {"reparameterize": fit(model, y, num_chains=16).result.tuning["reparameterize"]}
    assert isinstance(kernel["reparameterize"], whitened.Whitening)
    mcmc = fit(model, y.to(device), kernel=kernel, num_chains=64, num_samples=20)
    design = torch.stack([means(unit) for unit in torch.eye(len(y))], 1) / 0.2
    exact = torch.linalg.solve(design.T @ design + torch.eye(len(y)), design.T @ y / 0.2)
    assert_mean(on_host(mcmc)["shocks"], exact)


def test_the_evidence_and_the_predictive_groups(device):
    pytest.importorskip("arviz")
    mcmc = fit(normal_mean, comparing.Y.to(device))
    comparing.assert_evidence(mcmc, comparing.EXACT)
    assert mcmc.log_likelihood(torch.ones(2, device=device))["y"].shape == (128, 30, 2)
    data = mcmc.to_arviz(prior=True, posterior_predictive=True, log_prior=True)
    assert_normal(torch.tensor(data["prior_predictive"]["y"].values), 0.0, 2**0.5)


def test_pyros_predictive_takes_a_model_with_host_priors_under_a_default_device(device):
    def model(x, y=None):
        beta = pyro.sample("beta", dist.Normal(torch.zeros(2), 1.0).to_event(1))
        pyro.sample("y", dist.Normal(x * beta, 1.0).to_event(1), obs=y)

    x = torch.ones(2, device=device)
    draws = fit(model, x, 2 * x).get_samples(500)
    with pytest.raises(RuntimeError, match="device"):  # It fails with no draws of ours, too.
        pyro.infer.Predictive(model, num_samples=1)(x)
    with torch.device(device):
        predicted = pyro.infer.Predictive(model, draws)(x)["y"]
    assert predicted.device == device
    assert_normal(predicted.cpu().view(50, 10, 2), 1.0, 1.5**0.5)


def test_refit_load_and_predict(device, tmp_path):
    model, y = predictive.mixture, predictive.LABELLED.to(device)
    earlier = fit(model, 3, y[:3], num_chains=32, num_samples=10)
    fit(model, 4, y, start_from=earlier).result.save(tmp_path / "fit")
    (mcmc := MCMC(DRGHMC(model))).load(tmp_path / "fit", 4, y)
    assert mcmc.predictive(5)(2)["y"].device == device
    predictive.assert_mixture(mcmc, y)
    value, error = mcmc.log_evidence()  # of a sign, four labels and four unit normals
    assert abs(value - np.log(1 / 2 * 2 / 35 / (2 * np.pi) ** 2)) < 4.5 * error + 1e-3


@pytest.mark.filterwarnings("ignore:.*NaN")
def test_a_foreign_function_and_a_frozen_solver(sim):
    mcmc = fit(call_outs.rooted, torch.ones((), device=sim), num_chains=16, num_samples=60)
    call_outs.assert_rooted(mcmc)
    assert mcmc.result.route == "torch"
    solvers = pytest.importorskip("tests.density.test_solvers")
    model, mean = solvers.decay(solvers.by_odeint)
    mcmc = fit(model, solvers.TIMES.to(sim), (-solvers.TIMES).exp().to(sim), num_chains=64)
    assert "Froze" in solvers.remark(mcmc) and mcmc.result.route == "torch"
    assert_mean(on_host(mcmc)["rate"], mean)

"""A fault is planted in each rewrite in turn. The run then gives the right answer, or warns."""

import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.models import latent
from benchmarks.models.writing import normal, observe
from examples.eight_schools import model as eight_schools
from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning
from torch_drghmc._density import merging, probabilities, reuse, staging
from torch_drghmc._density.program import Node, aten
from torch_drghmc._kernel.centring import Centring
from torch_drghmc._pyro.model import priors
from torch_drghmc._whitening.transport import Transport

from .. import resumable
from ..helpers import (
    EIGHT_SCHOOLS,
    assert_mean,
    assert_normal_mean_posterior,
    draws_of,
    exact_eight_schools,
    fit,
    normal_mean,
    quadrature_mean,
)
from ..whitening.test_runs import assert_exact
from .test_drivers import both_drivers

pytestmark = pytest.mark.slow
TRIALS = (torch.arange(20) < 16).float()


def trials():
    observe(dist.Bernoulli(normal("a", 0.0, 2.0).sigmoid()), TRIALS)


def assert_trials(draws):
    logs = torch.nn.functional.logsigmoid
    assert_mean(draws["a"], quadrature_mean(lambda a: 16 * logs(a) + 4 * logs(-a) - a * a / 8))


def cap_the_logs(monkeypatch):
    """It changes the density only where a is above 1.4, which is half of the posterior."""
    symmetric = probabilities._symmetric
    monkeypatch.setattr(
        probabilities, "_symmetric", lambda f, x, *more: symmetric(f, x.clamp(max=1.4), *more)
    )


def turns_off(name):
    return pytest.warns(UserWarning, match=f"goes on without the {name}, which caused")


@both_drivers
def test_exact_logs(run, monkeypatch):
    cap_the_logs(monkeypatch)
    with turns_off("exact logs"):
        assert_trials(draws_of(run(trials)))


def test_what_is_turned_off_stays_off_in_a_checkpoint_and_in_the_scores(monkeypatch, tmp_path):
    cap_the_logs(monkeypatch)
    with turns_off("exact logs"):
        whole = fit(trials, num_samples=30, checkpoint=tmp_path / "whole")
    with turns_off("exact logs"):
        fit(trials, num_samples=30, checkpoint=tmp_path / "again")
    again = fit(trials, num_samples=60, checkpoint=tmp_path / "again")
    assert again.result.draws[:, :30].equal(whole.result.draws)
    assert_trials(draws := draws_of(again))
    expected = dist.Bernoulli(logits=draws["a"][..., None]).log_prob(TRIALS)
    torch.testing.assert_close(again.log_likelihood()["y"], expected, atol=1e-4, rtol=0)


def test_a_run_without_a_warm_up_warns_by_the_site(monkeypatch):
    cap_the_logs(monkeypatch)
    with pytest.warns(ConvergenceWarning, match="than Pyro's own trace does, for y,"):
        fit(trials, warmup_steps=0)


def test_closed_forms(monkeypatch):
    def model():
        observe(dist.Poisson(pyro.sample("rate", dist.Gamma(2.0, 1.0))), torch.tensor([3.0]))

    exact = priors.from_unconstrained
    monkeypatch.setattr(priors, "from_unconstrained", lambda d, free: (exact(d, free)[0], 0 * free))
    with turns_off("closed forms"):
        assert_mean(draws_of(fit(model))["rate"], 2.5)


def test_a_masked_value_that_the_model_goes_on_with():
    """Its filling, which keeps the gradient finite, must not reach the rest of the model."""

    def model():
        with pyro.plate("rows", 2):
            with pyro.poutine.mask(mask=torch.tensor([True, False])):
                count = pyro.sample("count", dist.Poisson(2.0), obs=torch.tensor([3.0, -1.0]))
        pyro.sample("y", dist.Normal(normal("mu", 0.0, 1.0), 1.0), obs=count.sum())

    with turns_off("fillings of masked values"):
        assert_mean(draws_of(fit(model))["mu"], 1.0)


def spoiled(program):
    """With a term that is zero near the starts, and large where the posterior is."""
    nodes, (value, *rest) = list(program.nodes), program.outputs

    def add(op, *args, shape=program.inputs[0].shape):
        nodes.append(Node(op, args, {}, shape, value.dtype))
        return nodes[-1]

    beyond = add(aten.relu.default, add(aten.sub.Tensor, program.inputs[0], 5.0))
    total = add(aten.add.Tensor, value, add(aten.sum.default, beyond, shape=()), shape=())
    return program.rebuilt(nodes, [total, *rest], program.guards)


@pytest.mark.parametrize(
    ("owner", "rewrite"),
    [(staging, "collapsed"), (staging, "factored"), (merging.Merger, "merged")],
)
def test_sufficient_statistics_factoring_and_merged_rows(owner, rewrite, monkeypatch):
    true, planted = getattr(owner, rewrite), []

    def faulty(*args):
        planted.append(program := true(*args))
        return program and spoiled(program)

    def likelihood(mu):
        return (
            dist.StudentT(5.0, mu * x, 30.0) if rewrite == "merged" else dist.Normal(mu * x, 30.0)
        )

    x = torch.tensor([0.5, 1.5]).repeat(512) if rewrite == "merged" else torch.rand(1024)
    monkeypatch.setattr(owner, rewrite, faulty)
    mcmc = fit(lambda: observe(likelihood(normal("mu", 0.0, 30.0)), 10 * x))
    exact = quadrature_mean(
        lambda mu: likelihood(mu[:, None]).log_prob(10 * x).sum(1) - mu * mu / 1800, 0, 20
    )
    assert_mean(draws_of(mcmc)["mu"], exact)
    assert any(planted)


def test_contraction(monkeypatch):
    x, weights = torch.rand(64, 4, 32), torch.rand(32)

    def likelihood(mu):
        lags = (weights * mu / 10 + torch.arange(4.0)[:, None]).sigmoid()
        return dist.StudentT(5.0, (x * lags / lags.sum(-1, keepdim=True)).sum(-1).sum(-1), 0.02)

    def faulty(*args):
        planted.append(program := true(*args))
        return program and spoiled(program)

    true, planted, y = staging.contracted, [], likelihood(torch.tensor(10.0)).loc
    grid = torch.linspace(-5, 25, 601)
    level = torch.stack([likelihood(mu).log_prob(y).sum() for mu in grid]) - (grid - 8) ** 2 / 18
    for stage in (true, faulty):
        monkeypatch.setattr(staging, "contracted", stage)
        mcmc = fit(lambda: observe(likelihood(normal("mu", 8.0, 3.0)), y))
        assert_mean(draws_of(mcmc)["mu"], level.softmax(0) @ grid)
    assert any(planted)


def test_reuse(monkeypatch):
    kernel, prepare, first = DRGHMC(normal_mean), reuse.Stage.prepare, {}
    monkeypatch.setattr(reuse.Stage, "prepare", lambda s, d: first.setdefault(s, prepare(s, d)))
    for y in (torch.randn(5), 3 + torch.randn(5)):
        mcmc = MCMC(kernel, 30, num_chains=128, seed=0, disable_progbar=True)
        mcmc.run(y)
        assert_normal_mean_posterior(draws_of(mcmc)["mu"], y)
        assert mcmc.result.route == "native"


def in_the_density(standardized):
    return lambda own, *args: (found := standardized(own, *args))._replace(
        log_slope=found.log_slope + own.moved * found.standard / 2
    )


def in_the_map(located):
    return lambda *args: (found := located(*args))._replace(log_jacobian=found.log_jacobian / 2)


@pytest.mark.parametrize(
    ("method", "fault"), [("standardized", in_the_density), ("located", in_the_map)]
)
def test_the_centrings_jacobian(method, fault, monkeypatch):
    monkeypatch.setattr(Centring, method, fault(getattr(Centring, method)))
    with turns_off("centring"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*neck", ConvergenceWarning)
        mcmc = fit(eight_schools, *EIGHT_SCHOOLS)
    assert "reparameterize" not in mcmc.result.tuning
    assert_mean(draws_of(mcmc)["mu"], exact_eight_schools()["mu"])


def test_the_whitenings_jacobian(monkeypatch):
    forward = Transport.forward
    monkeypatch.setattr(
        Transport, "forward", lambda *args: ((found := forward(*args))[0], 0.99 * found[1])
    )
    with turns_off("whitening"):
        mcmc = fit(latent.walk(100), num_chains=16, num_samples=100)
    assert_exact(draws_of(mcmc), steps=100)


def test_format_4_checkpoints_of_capped_weights_go_on_under_the_true_density(tmp_path):
    def shares(result):
        return result.draws[..., 0] / result.draws.sum(-1)

    stored = resumable.copy_of("format_v4_weights", tmp_path)
    assert_mean(shares(resumable.weighted(stored / "warmup", 60)), 6 / 40)
    for count in (40, 60):  # The second time, it has been saved in the present format.
        with pytest.warns(ConvergenceWarning, match="from an older release"):
            result = resumable.weighted(stored / "sampling", count)
    assert_mean(shares(result)[:, 20:], 6 / 40)
    with pytest.warns(ConvergenceWarning, match="1 of 1 fits should not be trusted"):
        fits = resumable.many(stored / "many", resumable.by_weights, [resumable.LABELS])
    assert "from an older release" in fits[0].result.warnings[0]

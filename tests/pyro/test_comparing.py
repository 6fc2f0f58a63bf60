"""The evidence, the pointwise likelihood, and the predictive groups."""

import math
import pickle

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.accuracy.evidence import TARGETS
from benchmarks.models import evidences
from benchmarks.models.writing import normal, observe
from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning

from ..helpers import assert_normal, draws_of, fit, normal_mean
from .test_drivers import stock

pytestmark = pytest.mark.filterwarnings("ignore:The posterior has copies")
Y = torch.tensor([0.3, 1.2, -0.4, 2.0])
EXACT = float(dist.MultivariateNormal(torch.zeros(4), torch.eye(4) + 1).log_prob(Y))


def default_run(model, *args, **keywords):
    mcmc = MCMC(DRGHMC(model), seed=0, disable_progbar=True, **keywords)
    mcmc.run(*args)
    return mcmc


def assert_evidence(mcmc, exact):
    value, error = mcmc.log_evidence()
    assert abs(value - exact) < 4 * error + 1e-4 and error < 0.1


@pytest.mark.parametrize("name", TARGETS)
def test_the_evidence(name):
    model, exact = evidences.MODELS[name].function()
    assert_evidence(default_run(model), exact)


def test_a_published_bayes_factor():
    """R's BayesFactor gives 17.25888: ``ttestBF`` on the paired sleep data, with r = 0.707."""
    one, null = (
        default_run(case()[0]).log_evidence() for case in (evidences.sleep, evidences.sleep_null)
    )
    error = math.hypot(one.standard_error, null.standard_error)
    assert abs(one.value - null.value - math.log(17.25888)) < 4 * error < 0.1


@pytest.mark.parametrize(
    "keywords", [{"keep": "moments"}, {"num_samples": 500}, {"num_chains": 1000}]
)
def test_the_evidence_of_any_run_and_of_its_pickle(keywords):
    mcmc = default_run(normal_mean, Y, **keywords)
    assert_evidence(mcmc, EXACT)
    assert mcmc.log_evidence() == mcmc.log_evidence()
    assert_evidence(pickle.loads(pickle.dumps(mcmc)), EXACT)


def test_the_evidence_of_one_of_many_fits_and_of_imputed_data():
    def model(y, mask):
        mu = normal("mu", 0.0, 1.0)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y, obs_mask=mask)

    data = torch.cat([Y, Y[:2]]), torch.arange(6) < 4
    assert_evidence(MCMC(DRGHMC(model), seed=0, disable_progbar=True).run_many([data])[0], EXACT)


@pytest.mark.parametrize(
    "flat", [dist.ImproperUniform(dist.constraints.real, (), ()), dist.Normal(0.0, 1.0).mask(False)]
)
def test_an_improper_prior_is_refused_by_its_site(flat):
    mcmc = fit(lambda: observe(dist.Normal(pyro.sample("level", flat), 1.0), Y))
    for call in (mcmc.log_evidence, lambda: mcmc.to_arviz(prior=True)):
        with pytest.raises(ValueError, match="'level' has an improper prior"):
            call()


def by_factor(y):
    mu = normal("mu", 0.0, 1.0)
    with pyro.plate("rows", len(y)):
        pyro.factor("terms", dist.Normal(mu, 1.0).log_prob(y))


def test_what_the_evidence_warns_of(monkeypatch):
    with pytest.warns(UserWarning, match=r"factor \(terms\) is taken as normalized"):
        assert_evidence(default_run(by_factor, Y), EXACT)
    with pytest.warns(ConvergenceWarning):
        short = fit(normal_mean, Y, num_chains=1, num_samples=5)
    with pytest.warns(ConvergenceWarning, match="since its run should not be"):
        short.log_evidence()

    def rings():
        x = normal("x", 0.0, 10.0, 150, 2)
        observe(dist.Normal(x.norm(dim=1), 2.0), torch.full((150,), 10.0))

    with pytest.warns(ConvergenceWarning, match="too far from normal"):
        fit(rings, num_chains=16, num_samples=100, kernel={"modes": "ignore"}).log_evidence()


def test_new_data_and_a_factor_in_a_plate():
    for model, site in ((normal_mean, "y"), (by_factor, "terms")):
        mcmc = fit(model, Y)
        point = dist.Normal(draws_of(mcmc)["mu"][..., None], 1.0)
        torch.testing.assert_close(mcmc.log_likelihood()[site], point.log_prob(Y))
        torch.testing.assert_close(
            mcmc.log_likelihood(y=Y[:3] + 1)[site], point.log_prob(Y[:3] + 1)
        )
    assert mcmc.to_arviz(log_likelihood=True)["log_likelihood"]["terms"].shape == (128, 30, 4)
    with pytest.warns(UserWarning, match="no pointwise log likelihood"):
        assert fit(lambda: pyro.factor("f", -(normal("x", 0.0, 1.0) ** 2))).log_likelihood() == {}
    with pytest.raises(ValueError, match=r"'x' has the shape \(2,\)"):
        fit(
            lambda y: observe(dist.Normal(normal("x", 0.0, 1.0, len(y)), 1.0), y), Y
        ).log_likelihood(Y[:2])


def test_a_rare_outcome_is_not_clamped():
    mcmc = fit(
        lambda x, y: observe(dist.Bernoulli((normal("a", 0.0, 1.0) + x).sigmoid()), y),
        Y,
        (Y > 0).float(),
    )
    found = mcmc.log_likelihood(torch.tensor([-40.0]), torch.ones(1))["y"][..., 0]
    torch.testing.assert_close(found, draws_of(mcmc)["a"] - 40)


def mixture(y, is_enumerated):
    means = normal("means", torch.tensor([-1.0, 1.0]), 0.5, 2)
    labels = dist.Categorical(pyro.sample("weights", dist.Dirichlet(torch.full((2,), 5.0))))
    with pyro.plate("rows", len(y)):
        if is_enumerated:
            pyro.sample("y", dist.Normal(means[pyro.sample("label", labels)], 1.0), obs=y)
        else:
            pyro.sample("y", dist.MixtureSameFamily(labels, dist.Normal(means, 1.0)), obs=y)


@pytest.mark.slow
def test_a_mixture_has_one_loo_in_both_forms_and_folds_agree():
    arviz, y = pytest.importorskip("arviz"), torch.randn(100) + torch.arange(100) % 2 * 3 - 1.5
    scores = []
    for form in (True, False):
        mcmc = default_run(mixture, y, form)
        pointwise, other = (mcmc.log_likelihood(y, each)["y"] for each in (form, not form))
        torch.testing.assert_close(pointwise, other, atol=1e-4, rtol=0)
        loo = arviz.loo(mcmc.to_arviz(log_likelihood=True))
        scores.append(loo.elpd_loo if hasattr(loo, "elpd_loo") else loo.elpd)
    fold = torch.arange(100) // 2 % 10
    fits = MCMC(DRGHMC(mixture), seed=0, disable_progbar=True).run_many(
        (y[fold != k], True) for k in range(10)
    )
    held_out = [
        fit.log_likelihood(y[fold == k], True)["y"].flatten(0, 1) for k, fit in fits.items()
    ]
    folded = sum(float((part.logsumexp(0) - math.log(len(part))).sum()) for part in held_out)
    # With three parameters, the Monte Carlo error is about 0.05, and that of the folds about 0.7.
    assert abs(scores[0] - scores[1]) < 0.3 and abs(folded - scores[0]) < 2


def test_two_sites_of_a_row_add_up_and_a_shared_latent_is_conditioned_on():
    def model(y):
        mu, switch = normal("mu", 0.0, 1.0), pyro.sample("switch", dist.Bernoulli(0.5))
        with pyro.plate("rows", len(y)):
            label = pyro.sample("label", dist.Bernoulli(0.3))
            pyro.sample("a", dist.Normal(mu + label + switch, 1.0), obs=y)
            pyro.sample("b", dist.Normal(2 * label, 1.0), obs=-y)

    mcmc = fit(model, Y, num_chains=16)
    with pytest.warns(UserWarning, match="latents switch tie several observations together"):
        found = mcmc.log_likelihood()
    draws, label = draws_of(mcmc, include_discrete=True), torch.tensor([0.0, 1.0])[:, None]
    mean = (draws["mu"] + draws["switch"].view(16, 30))[..., None, None]
    first = dist.Bernoulli(0.3).log_prob(label) + dist.Normal(mean + label, 1.0).log_prob(Y)
    both = first + dist.Normal(2 * label, 1.0).log_prob(-Y)
    torch.testing.assert_close(
        (found["a"], found["a"] + found["b"]), (first.logsumexp(-2), both.logsumexp(-2))
    )


def test_the_states_of_a_chain_are_conditioned_on_and_labels_in_a_loop_are_not():
    def model(stickiness):
        mu, state = normal("mu", 0.0, 1.0), 0.0
        for t in pyro.markov(range(len(Y))):
            state = pyro.sample(
                f"z{t}", dist.Bernoulli(0.4 + stickiness * state if stickiness else 0.4)
            )
            pyro.sample(f"y{t}", dist.Normal(mu * state, 1.0), obs=Y[t])

    with pytest.warns(UserWarning, match="z0, z1, z2, z3 tie.*conditional on their draws"):
        assert fit(model, 0.4, num_chains=16).log_likelihood()["y3"].shape == (16, 30)
    mcmc = fit(model, 0, num_chains=16)
    parts = [dist.Normal(mean, 1.0).log_prob(Y[3]).exp() for mean in (0.0, draws_of(mcmc)["mu"])]
    torch.testing.assert_close(mcmc.log_likelihood()["y3"], (0.6 * parts[0] + 0.4 * parts[1]).log())


def every_kind(y, calls):
    calls.append(0)
    mu, share = normal("mu", 0.0, 1.0), pyro.sample("share", dist.Beta(2.0, 2.0))
    pyro.sample("plain", dist.Normal(mu, 1.0), obs=y)
    with pyro.plate("rows", len(y)):
        pyro.sample("heavy", dist.StudentT(30.0, mu, 1.0), obs=y)
        pyro.sample("wait", dist.Exponential(mu.exp()), obs=y.abs())
        pyro.sample("count", dist.NegativeBinomial(3.0, share), obs=y.abs().round())
        side = pyro.sample("side", dist.Bernoulli(share), obs=(y > 0).long())
        with pyro.poutine.mask(mask=y > 0):
            pyro.sample("after", dist.Normal(torch.tensor([-5.0, 5.0])[side], 1.0), obs=y)


@pytest.mark.slow
def test_predictive_draws_are_real_and_batched():
    pytest.importorskip("arviz")
    mcmc = fit(every_kind, Y, calls := [])
    calls.clear()
    data = mcmc.to_arviz(prior=True, posterior_predictive=True, log_prior=True)
    assert len(calls) < 12
    for latents, seen in (("posterior", "posterior_predictive"), ("prior", "prior_predictive")):
        mu, new = torch.tensor(data[latents]["mu"].values)[..., None], data[seen]
        new = {name: torch.tensor(new[name].values) for name in data["observed_data"]}
        assert all(
            value.shape[2:] == data["observed_data"][name].shape for name, value in new.items()
        )
        assert_normal(new["plain"] - mu, 0.0, 1.0)
        assert_normal(new["heavy"] - mu, 0.0, (30 / 28) ** 0.5)
        assert_normal(new["wait"] * mu.exp(), 1.0, 1.0)
        assert_normal(new["after"], 10.0 * new["side"][..., Y > 0] - 5, 1.0)
    assert_normal(mu, 0.0, 1.0)
    assert_normal(torch.tensor(data["prior"]["share"].values), 0.5, 0.05**0.5)
    expected = dist.Beta(2.0, 2.0).log_prob(draws_of(mcmc)["share"])
    np.testing.assert_allclose(data["log_prior"]["share"], expected, atol=1e-5)


@pytest.mark.slow
def test_a_model_that_vmap_cannot_follow_is_simulated_a_draw_at_a_time():
    def model():
        means = torch.zeros(4)
        means[:] = normal("mu", 0.0, 1.0)
        observe(dist.Normal(means, 1.0), Y)

    pytest.importorskip("arviz")
    data = fit(model, num_chains=16).to_arviz(posterior_predictive=True)
    assert_normal(
        torch.tensor((data["posterior_predictive"]["y"] - data["posterior"]["mu"]).values), 0.0, 1.0
    )


@pytest.mark.slow
def test_arvizs_own_checks_run_on_the_export():
    arviz = pytest.importorskip("arviz")
    pytest.importorskip("matplotlib").use("Agg")
    groups = dict.fromkeys(("log_likelihood", "log_prior", "prior", "posterior_predictive"), True)
    data = default_run(normal_mean, torch.randn(30)).to_arviz(**groups, dims={"y": ["row"]})
    if arviz.__version__.startswith("0."):
        sensitivity, pit = arviz.psens(data)["mu"], arviz.loo_pit(data, y="y")
        arviz.plot_ppc(data, num_pp_samples=20)
    else:
        sensitivity, pit = arviz.psense(data)["mu"], arviz.loo_pit(data)["y"]
        arviz.plot_ppc_dist(data)
    arviz.plot_bf(data, "mu")
    assert 0 < sensitivity < 0.05 and pit.shape == (30,) and 0.3 < pit.mean() < 0.7


def test_a_run_sets_the_potential_as_nuts_does():
    def model(y):
        observe(dist.Normal(0.0, pyro.sample("scale", dist.HalfNormal(1.0))), y)

    nuts, point = pyro.infer.NUTS(model), {"scale": torch.tensor(0.3, requires_grad=True)}
    nuts.setup(0, Y)
    for mcmc in (fit(model, Y), stock(model, Y)):
        ours, theirs = mcmc.kernel.potential_fn(point), nuts.potential_fn(point)
        gradients = (torch.autograd.grad(value, point["scale"]) for value in (ours, theirs))
        torch.testing.assert_close((ours, next(gradients)), (theirs, next(gradients)))

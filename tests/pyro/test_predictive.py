"""``MCMC.predictive``, against closed forms and Pyro's ``Predictive``."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import Predictive
from scipy import stats

from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._pyro.outputs import draws

from ..helpers import fit

pytestmark = pytest.mark.filterwarnings("error")
X, GROUP = torch.linspace(-1, 1, 24), torch.arange(24) % 4
COUNTS = (1 + X + GROUP / 4).exp().round()


def counts(x, group, groups, y=None):
    slope, tau = (
        pyro.sample("slope", dist.Normal(0.0, 1.0)),
        pyro.sample("tau", dist.HalfNormal(1.0)),
    )
    mu = pyro.sample("mu", dist.Normal(0.0, 2.0))
    with pyro.plate("groups", groups):
        level = pyro.sample("level", dist.Normal(mu, tau))
    rate = pyro.deterministic("rate", (level[group] + slope * x).exp())
    with pyro.plate("rows", len(x)):
        pyro.sample("y", dist.Poisson(rate), obs=y)
    return rate.sum()


@pytest.fixture(scope="module")
def fitted():
    return fit(counts, X, GROUP, 4, COUNTS)


def assert_unit_normal(values):
    assert stats.kstest(values.flatten().cpu(), "norm").pvalue > 1e-4


def test_new_rows_are_as_pyro_predicts_them(fitted):
    new, samples = (torch.tensor([0.3, 1.5]), torch.tensor([3, 0]), 4), fitted.get_samples()
    ours, theirs = fitted.predictive()(*new), Predictive(counts, samples)(*new)
    assert ours.keys() == theirs.keys() and ours["y"].shape == (3840, 2)
    torch.testing.assert_close(ours["rate"], theirs["rate"].view(-1, 2))
    for row in range(2):
        assert stats.ks_2samp(ours["y"][:, row], theirs["y"][:, row]).pvalue > 1e-4


def test_a_new_group_is_drawn_from_its_population(fitted):
    found, samples = fitted.predictive(resample="level")(X[:2], GROUP[:2], 2), fitted.get_samples()
    assert_unit_normal((found["level"] - samples["mu"][:, None]) / samples["tau"][:, None])


def test_old_groups_are_kept_beside_a_new_one(fitted):
    level, samples = fitted.predictive(extend=["level"])(X, GROUP, 5)["level"], fitted.get_samples()
    assert level[:, :4].equal(samples["level"])
    assert_unit_normal((level[:, 4] - samples["mu"]) / samples["tau"])


def test_draws_follow_from_the_seed_and_the_arguments(fitted):
    before, predict = torch.get_rng_state(), fitted.predictive(500, ["y", "mu", "_RETURN"])
    first, again, other = (predict(x, GROUP, 4) for x in (X, X, X + 1e-6))
    assert first["y"].equal(again["y"]) and (first["y"] != other["y"]).float().mean() > 0.5
    assert first["_RETURN"].shape == (500,) and len(first["mu"].unique()) > 490
    assert torch.get_rng_state().equal(before)


def test_chunks_keep_each_draw_with_its_prediction(fitted, monkeypatch):
    whole = fitted.predictive(return_sites="rate")(X, GROUP, 4)
    monkeypatch.setattr(draws, "_CHUNK_ELEMENTS", 1000)
    torch.testing.assert_close(fitted.predictive(return_sites="rate")(X, GROUP, 4), whole)


@pytest.mark.parametrize(
    ("keywords", "groups", "message"),
    [
        ({}, 5, r"'level' has the shape \(5,\).* extend=\['level'\].* resample=\['level'\]"),
        ({"extend": "level"}, 3, r"In predictive, resample=\['level'\]"),
        ({"resample": "levels"}, 4, "Did you mean 'level'"),
        ({"return_sites": "yy"}, 4, "Unknown site in return_sites"),
        ({"resample": "level", "extend": "level"}, 4, "Choose one"),
        ({"num_samples": 0}, 4, "num_samples must be at least 1"),
    ],
)
def test_refusals(fitted, keywords, groups, message):
    with pytest.raises(ValueError, match=message):
        fitted.predictive(**keywords)(X[:3], GROUP[:3], groups)


def test_observations_that_are_given_are_not_predicted_in_silence(fitted):
    with pytest.warns(UserWarning, match="observations of y were given"):
        assert (fitted.predictive(10)(X, GROUP, 4, COUNTS)["y"] == COUNTS).all()
    assert (fitted.predictive(10, resample="y")(X, GROUP, 4, COUNTS)["y"] != COUNTS).any()
    with pytest.warns(UserWarning, match="do not learn from them"):
        fitted.predictive(10, resample="level")(X, GROUP, 4, COUNTS)


def brownian(length):
    return torch.minimum(*torch.meshgrid(*[torch.arange(1.0, length + 1)] * 2, indexing="ij"))


def hmm(sd, length):
    none, noise = dist.Normal(torch.zeros(1), 1e-3).to_event(1), dist.Normal(0 * sd[None], sd)
    return dist.GaussianHMM(
        none, torch.eye(1), noise.to_event(1), torch.eye(1), none, duration=length
    )


WALKS = {
    "steps": lambda sd, n: pyro.sample("x", dist.Normal(0.0, sd).expand([n]).to_event(1)).cumsum(0),
    "joint": lambda sd, n: pyro.sample(
        "x", dist.MultivariateNormal(torch.zeros(n), sd**2 * brownian(n))
    ),
    "hmm": lambda sd, n: pyro.sample("x", hmm(sd, n))[:, 0],
}


def walk(form):
    def model(length, y=None):
        path = pyro.deterministic(
            "path", WALKS[form](pyro.sample("sd", dist.Uniform(0.5, 2)), length)
        )
        pyro.sample("y", dist.Normal(path, 0.5).to_event(1), obs=y)

    return model


def assert_forecast(mcmc, found):
    past = mcmc.get_samples(include_deterministic=True)
    torch.testing.assert_close(found["path"][:, :6], past["path"])
    assert_unit_normal(found["path"][:, 5:].diff() / past["sd"][:, None])
    assert_unit_normal((found["y"] - found["path"]) / 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("form", WALKS)
def test_a_forecast_of_a_random_walk(form):
    mcmc = fit(walk(form), 6, torch.arange(6.0), num_chains=32)
    assert_forecast(mcmc, mcmc.predictive(extend="x")(9))


def test_entries_that_depend_on_each_other_are_not_extended_as_if_they_did_not():
    mcmc = fit(lambda n: pyro.sample("p", dist.Dirichlet(torch.ones(n))), 3)
    with pytest.raises(ValueError, match="'p' cannot be extended.*Dirichlet"):
        mcmc.predictive(extend="p")(4)


def test_a_loop_goes_on_from_the_observations_that_it_is_given():
    def model(length, y):
        rho, last = pyro.sample("rho", dist.Uniform(0.0, 1.0)), 0.0
        for t in range(length):
            last = pyro.sample(
                f"y{t}", dist.Normal(rho * last, 1.0), obs=y[t] if t < len(y) else None
            )

    mcmc = fit(model, 3, y := torch.tensor([2.0, 3.0, 9.0]))
    found, rho = mcmc.predictive()(5, y), mcmc.get_samples()["rho"]
    assert_unit_normal(torch.stack([found["y3"] - 9 * rho, found["y4"] - rho * found["y3"]]))


def test_a_row_that_is_newly_missing_is_drawn():
    def model(y, mask):
        mu = pyro.sample("mu", dist.Normal(50.0, 5.0))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(mu, 2.0), obs=y, obs_mask=mask)

    mcmc = fit(model, y := torch.tensor([50.0, 52, 0]), torch.tensor([True, True, False]))
    found = mcmc.predictive(return_sites="y")(y, torch.tensor([False, True, False]))["y"]
    assert found[:, 2].equal(mcmc.get_samples()["y_unobserved"][:, 2])
    assert_unit_normal((found[:, 0] - mcmc.get_samples()["mu"]) / 2)


def mixture(rows, y=None):
    weight = pyro.sample("weight", dist.Beta(2.0, 2.0))
    sign = 2 * pyro.sample("sign", dist.Bernoulli(0.5)) - 1
    with pyro.plate("rows", rows):
        z = pyro.sample("z", dist.Bernoulli(weight))
        pyro.sample("y", dist.Normal(sign * (10 + 10 * z), 1.0), obs=y)


LABELLED = torch.tensor([10.0, 20, 20, 20])


def assert_mixture(mcmc, y):
    for rows in (4, 7):
        found = mcmc.predictive()(rows)
        assert_unit_normal(found["y"] - 10 - 10 * found["z"])  # The sign is the fit's.
        assert abs(found["z"][:, 0].mean() - 5 / 8) < 0.05
    assert (mcmc.predictive(return_sites="z")(4, y)["z"] == (y > 15)).all()


def test_a_new_row_has_its_own_label_and_an_old_one_keeps_it():
    assert_mixture(fit(mixture, 4, LABELLED), LABELLED)


def test_it_needs_a_finished_run_of_a_model():
    with pytest.raises(RuntimeError, match="call run"):
        MCMC(DRGHMC(counts)).predictive()

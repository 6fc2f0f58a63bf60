import numpy as np
import pyro.distributions as dist
import pytest
import torch

from ..helpers import draws_of, fit, normal, normal_mean, quiet_sample

pytestmark = pytest.mark.slow

arviz = pytest.importorskip("arviz")
Y = torch.tensor([0.3, 1.2, -0.4])


@pytest.fixture(scope="module")
def mcmc():
    run = fit(normal_mean, Y, num_chains=12)
    # Chain c diverged at draw c, so a statistic on the wrong chain shows.
    run.result.diverging[:, :12] = torch.eye(12, dtype=torch.bool)
    return run


def test_every_statistic_is_on_its_own_chain(mcmc):
    data = mcmc.to_arviz(log_likelihood=True, coords={"row": [7, 8, 9]}, dims={"y": ["row"]})
    mu = draws_of(mcmc)["mu"]
    pointwise = dist.Normal(mu[..., None], 1.0).log_prob(Y)
    np.testing.assert_array_equal(data["posterior"]["mu"], mu)
    np.testing.assert_array_equal(data["observed_data"]["y"], Y)
    np.testing.assert_allclose(data["log_likelihood"]["y"].sel(row=8), pointwise[..., 1], atol=1e-5)
    statistics = data["sample_stats"]
    joint = pointwise.sum(-1) + dist.Normal(0.0, 1.0).log_prob(mu)
    np.testing.assert_allclose(statistics["lp"], joint, atol=1e-4)
    np.testing.assert_array_equal(statistics["diverging"][:, :12], np.eye(12))
    np.testing.assert_array_equal(statistics["n_steps"].sum("draw"), mcmc.result.num_grad_evals)
    assert len(arviz.summary(data)) == 1


@pytest.mark.skipif(not hasattr(arviz, "from_pyro"), reason="ArviZ 1.x has no from_pyro")
def test_from_pyro(mcmc):
    data = arviz.from_pyro(mcmc)
    np.testing.assert_array_equal(data.posterior["mu"], draws_of(mcmc)["mu"])
    np.testing.assert_array_equal(data.sample_stats["diverging"][:, :12], np.eye(12))
    assert data.log_likelihood["y"].shape == (12, 30, 3)


@pytest.mark.filterwarnings("error::UserWarning")
def test_more_chains_than_draws():
    result = quiet_sample(normal, torch.randn(40, 2), 3, warmup_steps=0)
    np.testing.assert_array_equal(result.to_arviz()["posterior"]["x"], result.draws)

"""Models with checks, branches, odd shapes and odd data, against their right values."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.reparam import (
    DiscreteCosineReparam,
    HaarReparam,
    LatentStableReparam,
    LocScaleReparam,
    StableReparam,
    SymmetricStableReparam,
)
from pyro.util import warn_if_nan

from torch_drghmc import DRGHMC, ConvergenceWarning
from torch_drghmc._density import factoring
from torch_drghmc._density.density import from_one_chain

from ..helpers import (
    BACK_ENDS,
    assert_mean,
    assert_normal,
    assert_normal_mean_posterior,
    both_back_ends,
    draws_of,
    fit,
    normal,
    normal_mean,
    quadrature_mean,
    quiet_sample,
)
from .test_drivers import both_drivers, stock
from .test_pyro_models import Y, assert_density_is_pyros

pytestmark = pytest.mark.slow

batched = pytest.mark.filterwarnings("error:The model (cannot be batched|branches)")


@both_drivers
@pytest.mark.parametrize(
    "bound",
    [
        lambda lo: lo.clamp(min=3),
        lambda lo: torch.where(lo > 3, lo, 3.0),
        pytest.param(
            lambda lo: lo if lo > 3 else 3.0, marks=pytest.mark.filterwarnings("ignore:The model")
        ),
    ],
    ids=["clamp", "where", "if"],
)
def test_a_bound_that_looks_fixed_near_zero(bound, run):
    def model():
        pyro.sample("x", dist.Uniform(bound(pyro.sample("lo", dist.Normal(10.0, 1.0))), 20.0))

    draws = draws_of(run(model))
    assert_mean(draws["x"], 15.0)
    assert (draws["x"] >= draws["lo"]).all()


def test_an_observations_bound_that_looks_fixed_near_zero():
    def model():
        top = pyro.sample("top", dist.Normal(15.0, 2.0))
        with pyro.plate("data", 2):
            pyro.sample("y", dist.Uniform(0.0, top.clamp(min=5)), obs=torch.tensor([4.0, 12]))

    expected = quadrature_mean(lambda t: -((t - 15) ** 2) / 8 - 2 * t.log(), 12, 30)
    assert_mean(draws_of(fit(model))["top"], expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("a", [0.1, 0.02])
def test_mass_at_the_edge_of_a_beta(a, dtype):
    def model(five):
        p = pyro.sample("p", dist.Beta(a, a))
        pyro.sample("successes", dist.Binomial(five, p), obs=five)

    draws = draws_of(fit(model, torch.tensor(5.0, dtype=dtype), num_chains=256, num_samples=200))
    assert_mean(1 - draws["p"], a / (5 + 2 * a))


def test_mass_at_the_edges_of_a_dirichlet_and_a_gamma():
    def model():
        p = pyro.sample("p", dist.Dirichlet(torch.full((3,), 0.03)))
        pyro.sample("k", dist.Multinomial(4, p), obs=torch.tensor([3.0, 0, 1]))
        pyro.sample(
            "n", dist.Poisson(pyro.sample("rate", dist.Gamma(0.02, 1.0))), obs=torch.tensor(0.0)
        )

    draws = draws_of(fit(model, num_chains=256, num_samples=200))
    assert_mean(draws["p"], torch.tensor([3.03, 0.03, 1.03]) / 4.09)
    assert_mean(draws["rate"], 0.01)


@pytest.mark.parametrize("dependent", [False, True])
def test_mass_that_rounding_cuts_off_is_named(dependent):
    def model():
        top = pyro.sample("top", dist.Uniform(1.0, 2.0)) if dependent else 1.0
        pyro.factor("edge", -0.9 * (top - pyro.sample("p", dist.Uniform(0.0, top))).log())

    with pytest.warns(ConvergenceWarning, match="'p'.*edge of its support|Rounding"):
        fit(model)


def test_a_simplification_that_overflows_far_from_the_start_is_dropped(monkeypatch):
    scaled = factoring._Held.scaled

    def overflowing(held, by, shape):
        return scaled(held, by + 0 * (1e30 * by) if torch.is_tensor(by) else by, shape)

    def log_prob(x):
        return dist.Normal(x[1:], x[0].exp()).log_prob(torch.zeros(8, 5)).sum()

    monkeypatch.setattr(factoring._Held, "scaled", overflowing)
    density = from_one_chain(log_prob, torch.randn(5, 6), BACK_ENDS["native"])
    far = torch.tensor([[-12.0, 0, 0, 0, 0, 1e-6]])
    assert density.raw(far)[1].isnan().any() and not density.batched.recheck(far)
    torch.testing.assert_close(density(far)[0][0], log_prob(far[0]))


def test_a_value_that_the_recorder_cannot_see_is_caught_where_the_chains_are():
    class Hidden(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            with torch.utils._python_dispatch._disable_current_modes():
                return x.detach().clamp(min=4) - 4

        @staticmethod
        def backward(context, gradient):
            return 0 * gradient

    def log_prob(x):
        return normal(x - 8) + normal(0.3 * Hidden.apply(x))

    with pytest.warns() as caught:
        result = quiet_sample(log_prob, torch.randn(128, 1) / 2)
    assert "goes on with the model itself" in str(caught[0].message)
    assert_mean(result.draws, (8 + 0.09 * 4) / 1.09)


CHECKS = {
    "assert": lambda s: None if s >= 0 else 1 / 0,
    "warn_if_nan": lambda s: warn_if_nan(s, "s"),
    "equal": lambda s: torch.equal(s, s + 0) or 1 / 0,
    "allclose": lambda s: torch.allclose(s, s * 1) or 1 / 0,
    "cholesky": lambda s: torch.linalg.cholesky_ex(s * torch.eye(2)).info.any() and 1 / 0,
    "count": lambda s: torch.isnan(s).sum().item() > 0 and 1 / 0,
    "mask": lambda s: s[None][s[None] >= 0].sum(),
}


@both_back_ends
@pytest.mark.parametrize("check", CHECKS)
@batched
def test_checks_stay_batched(check, back_end):
    calls = []

    def model():
        calls.append(None)
        CHECKS[check](pyro.sample("s", dist.LogNormal(0.0, 1.0)))

    mcmc = fit(model, kernel={"compile": back_end == "native"})
    assert mcmc.result.route == back_end and len(calls) < 50
    assert_normal(draws_of(mcmc)["s"].log(), 0.0, 1.0)


@both_back_ends
@pytest.mark.filterwarnings("ignore:The model branches")
def test_a_chain_whose_guard_fails_gets_the_true_value(back_end):
    def with_branches(x):
        assert x[0, 1] > -2.5
        steps = int((4 * x[0, 0]).floor())  # more paths than are ever recorded
        return normal(x) + 0.1 * steps - (1 if x[0, 1] > 1 else 0)

    def with_masks(x):
        value = normal(x) + 0.1 * (4 * x[:, 0]).floor() - 1.0 * (x[:, 1] > 1)
        return torch.where(x[:, 1] > -2.5, value, torch.nan)

    def row_by_row(x):
        return torch.cat([with_branches(row[None]) for row in x])

    init, options = torch.rand(40, 2, dtype=torch.float64), {"compile": back_end == "native"}
    options |= {"warmup_steps": 0, "step_size": 0.9, "damping": 0.5, "steps_per_sample": 2}
    guarded, plain = (quiet_sample(f, init, **options) for f in (row_by_row, with_masks))
    assert guarded.route == back_end and guarded.num_nonfinite.any()
    torch.testing.assert_close(guarded.draws, plain.draws)
    assert torch.equal(guarded.num_grad_evals, plain.num_grad_evals)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("scale", [lambda x: 1.0 if x > 0 else 2.0, lambda x: 1 + x.item() ** 2])
def test_a_model_that_branches_costs_pyros_driver_about_what_nuts_does(scale):
    calls, so_far = [], []

    def model():
        calls.append(None)
        x = pyro.sample("x", dist.Normal(0.3, 1.0))
        pyro.sample("y", dist.Normal(0.0, scale(x)), obs=torch.tensor(0.2))

    pyro.infer.MCMC(pyro.infer.NUTS(model), 10, 10, disable_progbar=True).run()
    nuts = len(calls)
    stock(
        model, num_samples=10, warmup_steps=10, hook_fn=lambda *_: so_far.append(len(calls) - nuts)
    )
    assert so_far[-1] < 3 * nuts and so_far[0] < 1.5 * nuts


def test_advice_for_a_line_inside_a_library():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("f", 0 * x * pyro.infer.util.torch_item(x))

    with pytest.warns(UserWarning, match="inside a library, called from.*test_real.*not yours"):
        DRGHMC(model).setup(0)


@pytest.mark.parametrize("reparam", [LatentStableReparam, StableReparam, SymmetricStableReparam])
@batched
def test_stable_reparameterizers_are_batched(reparam):
    @poutine.reparam(config={"x": reparam()})
    def model():
        stability = pyro.sample("stability", dist.Uniform(1.2, 1.9))
        skew = (
            0.0
            if reparam is SymmetricStableReparam
            else pyro.sample("skew", dist.Uniform(-0.5, 0.5))
        )
        with pyro.plate("data", 5):
            pyro.sample(
                "x", dist.Stable(stability, skew), obs=None if reparam is LatentStableReparam else Y
            )

    assert [type(assert_density_is_pyros(model).runner)] == BACK_ENDS["native"]


@batched
def test_obs_mask_on_a_joint_normal_is_batched():
    data, mask = torch.tensor([[0.5, 1.0], [torch.nan, torch.nan]]), torch.tensor([True, False])

    def model():
        loc = pyro.sample("loc", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        with pyro.plate("data", 2):
            y = pyro.sample(
                "y", dist.MultivariateNormal(loc, torch.eye(2)), obs=data, obs_mask=mask
            )
        assert (y == data).all(-1)[0]

    mcmc = fit(model)
    assert mcmc.result.route == "native"
    assert_normal(draws_of(mcmc)["loc"], data[0] / 2, 0.5**0.5)


@pytest.mark.parametrize("reparam", [LocScaleReparam(0.0), HaarReparam(), DiscreteCosineReparam()])
def test_a_reparameterized_site_is_there_on_request(reparam):
    @poutine.reparam(config={"x": reparam})
    def model():
        pyro.sample("x", dist.Normal(Y, 2.0).to_event(1))

    assert_normal(draws_of(fit(model), include_deterministic=True)["x"], Y, 2.0)
    assert_normal(draws_of(fit(model, save_params=["x"]))["x"], Y, 2.0)


@pytest.mark.filterwarnings("error::UserWarning")
def test_masked_observations_are_left_out_of_the_export():
    arviz = pytest.importorskip("arviz")
    y = torch.cat([0.5 * torch.randn(8), torch.full((2,), torch.nan)])

    def model():
        mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
        with pyro.plate("data", 10), poutine.mask(mask=~y.isnan()):
            pyro.sample("y", dist.Normal(mu, 1.0), obs=y)

    mcmc = fit(model, num_chains=8, num_samples=300)
    data = mcmc.to_arviz(log_likelihood=True, dims={"y": ["row"]}, coords={"row": range(10)})
    assert data.log_likelihood["y"].shape == (8, 300, 8) and data.observed_data["y"].shape == (8,)
    assert arviz.loo(data).n_data_points == 8


def test_a_mixture_of_one_component():
    def model():
        locs = pyro.sample("locs", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
        with pyro.plate("data", 5):
            pyro.sample(
                "y",
                dist.Normal(locs[pyro.sample("z", dist.Categorical(torch.ones(1)))], 1.0),
                obs=Y,
            )

    mcmc = fit(model)
    draws = draws_of(mcmc, include_discrete=True)
    assert draws["z"].shape == (128, 30, 5) and not draws["z"].any()
    assert_normal_mean_posterior(draws["locs"], Y)
    pytest.importorskip("arviz")
    assert mcmc.to_arviz(log_likelihood=True).log_likelihood["y"].shape == (128, 30, 5)


def test_a_regression_with_no_predictors(capsys):
    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([0]).to_event(1))
        mean = pyro.sample("mu", dist.Normal(0.0, 1.0)) + torch.zeros(5, 0) @ beta
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=Y)

    mcmc = fit(model)
    assert mcmc.get_samples()["beta"].shape == (128 * 30, 0)
    assert mcmc.get_samples(7)["beta"].shape == (7, 0) and mcmc.result.route == "native"
    assert_normal_mean_posterior(draws_of(mcmc)["mu"], Y)
    mcmc.summary()
    assert "mu" in capsys.readouterr().out


def test_an_empty_plate_is_named():
    with pytest.raises(ValueError, match="Plate 'data' has size 0"):
        fit(normal_mean, torch.zeros(0))


FLIPS = [1, 0, 1, 1]


@pytest.mark.parametrize(
    "flips",
    [
        torch.tensor(FLIPS),
        torch.tensor(FLIPS).bool(),
        np.array(FLIPS),
        np.array(FLIPS, float),
        FLIPS,
        "series",
    ],
    ids=["int64", "bool", "ndarray", "float ndarray", "list", "series"],
)
@batched
def test_observations_of_other_types(flips):
    if isinstance(flips, str):
        flips = pytest.importorskip("pandas").Series(FLIPS, index=[7, 8, 9, 3])

    def model(flips):
        p = pyro.sample("p", dist.Beta(1.0, 1.0))
        with pyro.plate("data", len(flips)):
            assert pyro.sample("flips", dist.Bernoulli(p), obs=flips) is flips

    assert_mean(draws_of(fit(model, flips))["p"], 4 / 6)


def test_observations_that_are_not_numbers():
    with pytest.raises(TypeError, match="site 'y'.*Give a tensor"):
        fit(normal_mean, ["a", "b"])


@both_drivers
def test_a_model_with_no_continuous_latent_has_no_draws(run):
    def collapsed():
        pyro.sample("k", dist.BetaBinomial(1.0, 1.0, 5), obs=torch.tensor(2.0))

    with pytest.warns(UserWarning, match="no continuous latent"):
        mcmc = run(collapsed)
    assert mcmc.get_samples() == {}
    mcmc.summary()


@both_drivers
def test_the_attributes_of_nuts(run):
    seen = []
    kernel = run(
        normal_mean,
        Y,
        kernel={"integrator": "leapfrog"},  # The split step is at its cap from the first round.
        hook_fn=lambda kernel, *_: seen.append(kernel.step_size),
    ).kernel
    assert kernel.step_size == seen[-1] != seen[0] and 0.3 < kernel.step_size < 2
    torch.testing.assert_close(kernel.inverse_mass_matrix[("mu",)], torch.tensor([1 / 6]))
    kernel.clear_cache()
    assert DRGHMC(normal_mean).step_size == 1


@pytest.mark.parametrize("name", ["RBFKernel", "MaternKernel"])
@batched
def test_gpytorch(name):
    gpytorch = pytest.importorskip("gpytorch")
    x = torch.linspace(0, 1, 12)
    y = (6 * x).sin() + 0.2 * torch.randn(12)

    class Process(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            prior = gpytorch.priors.LogNormalPrior(-1.0, 0.5)
            self.kernel = getattr(gpytorch.kernels, name)(lengthscale_prior=prior)
            self.likelihood.noise = 0.05

        def forward(self, x):
            return gpytorch.distributions.MultivariateNormal(torch.zeros(len(x)), self.kernel(x))

    process = Process()

    def model():
        with gpytorch.settings.fast_computations(False, False, False):
            sampled = process.pyro_sample_from_prior()
            pyro.sample("y", sampled.likelihood(sampled(x)), obs=y)

    def log_density(logs):
        r = (x[:, None] - x).abs().double() / logs.exp()[:, None, None]
        matern = (1 + math.sqrt(5) * r + 5 * r**2 / 3) * (-math.sqrt(5) * r).exp()
        covariance = ((-(r**2) / 2).exp() if name == "RBFKernel" else matern) + 0.05 * torch.eye(12)
        likelihood = dist.MultivariateNormal(torch.zeros(12).double(), covariance).log_prob(y)
        return likelihood - 2 * (logs + 1) ** 2

    mcmc = fit(model)
    assert mcmc.result.route == "native"
    assert_mean(mcmc.result.draws.log(), quadrature_mean(log_density, -4, 2))

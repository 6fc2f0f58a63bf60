"""Models as users write them, against their exact posteriors."""

import itertools
import math
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.distributions import constraints
from pyro.infer.mcmc.util import initialize_model
from pyro.infer.reparam import (
    LocScaleReparam,
    ProjectedNormalReparam,
    TransformReparam,
)
from pyro.nn import PyroModule, PyroSample

from torch_drghmc import DRGHMC, ConvergenceWarning
from torch_drghmc._pyro.model.isolation import isolated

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
    posterior_of,
    quadrature_mean,
)

pytestmark = pytest.mark.filterwarnings("error:The model cannot be batched")
Y = torch.tensor([0.3, 1.2, -0.4, 2.0, 1.1])


def assert_density_is_pyros(model, back_end="native"):
    with isolated(0):
        posterior = posterior_of(DRGHMC(model, compile=back_end == "native"))
        points = posterior.starts(torch.arange(7))
        values, gradients = posterior.density(points)
        with torch.enable_grad():
            _, potential, _, _ = initialize_model(model)
            for point, value, gradient in zip(points, values, gradients, strict=True):
                point = point.clone().requires_grad_()
                expected = -potential(posterior.coordinates.split(point))
                (slope,) = torch.autograd.grad(expected, point)
                torch.testing.assert_close(value, expected.detach(), rtol=2e-4, atol=2e-4)
                torch.testing.assert_close(
                    gradient, slope, rtol=1e-3, atol=1e-3 * (1 + slope.abs().max())
                )
    return posterior.density


def nested_plates():
    scale = pyro.sample("scale", dist.Exponential(1.0))
    with pyro.plate("columns", 5):
        loc = pyro.sample("loc", dist.Normal(0.0, scale))
        with pyro.plate("rows", 2), poutine.scale(scale=0.5), poutine.mask(mask=Y > 0):
            pyro.sample("y", dist.StudentT(4.0, loc, scale), obs=torch.stack([Y, -Y]))
    for i in pyro.plate("sequential", 3):
        pyro.factor(f"factor_{i}", -pyro.sample(f"x_{i}", dist.Beta(2.0, 2.0)) * scale)


def markov():
    transition = pyro.sample("transition", dist.Dirichlet(torch.ones(2, 2)).to_event(1))
    locs = pyro.sample("locs", dist.Normal(torch.tensor([-1.0, 1.0]), 1.0).to_event(1))
    state = 0
    for t in pyro.markov(range(len(Y))):
        state = pyro.sample(f"state_{t}", dist.Categorical(transition[state]))
        pyro.sample(f"y_{t}", dist.Normal(locs[state], 1.0), obs=Y[t])


@poutine.reparam(config={"x": LocScaleReparam(0.0), "s": TransformReparam()})
def reparameterized():
    s = pyro.sample(
        "s", dist.TransformedDistribution(dist.Normal(0.0, 1.0), dist.transforms.ExpTransform())
    )
    pyro.sample("y", dist.Normal(pyro.sample("x", dist.Normal(1.0, s)), 1.0), obs=Y[0])


def python_on_data():
    x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([5]).to_event(1))
    scale = Y.std().item() if Y.sum() > 0 else 1.0
    pyro.sample("y", dist.Normal(x[Y > 0], scale).to_event(1), obs=Y[Y > 0])
    total = torch.zeros(2).index_add(0, torch.tensor([0, 1, 1, 0, 1]), x)
    total += x[:2].flip(0)
    pyro.sample("counts", dist.Poisson(total.exp()).to_event(1), obs=torch.tensor([1.0, 3.0]))


def covariance_prior():
    factor = pyro.sample("factor", dist.LKJCholesky(5, 2.0))
    scale = pyro.sample("scale", dist.HalfNormal(1.0).expand([5]).to_event(1))
    pyro.sample("y", dist.MultivariateNormal(0 * Y, scale_tril=scale[:, None] * factor), obs=Y)


def ordinal():
    cuts = pyro.sample("cuts", dist.Normal(torch.arange(3.0), 1.0).to_event(1)).sort().values
    with pyro.plate("data", 5):
        pyro.sample("y", dist.OrderedLogistic(Y, cuts), obs=torch.tensor([0, 2, 1, 3, 2]))


def counts():
    p = pyro.sample("p", dist.Dirichlet(torch.ones(5)))
    pyro.sample("tally", dist.Multinomial(8, p), obs=torch.tensor([1.0, 0, 4, 2, 1]))
    pyro.sample("waits", dist.NegativeBinomial(3.0, logits=Y * p).to_event(1), obs=Y.abs().round())


def probit():
    x = pyro.sample("x", dist.Normal(0.0, 1.0))
    pyro.factor("censored", torch.special.log_ndtr(x + torch.tensor([-40.0, -9, 0, 3])).sum() / 50)


@poutine.reparam(config={"d": ProjectedNormalReparam()})
def direction():
    pyro.factor("f", pyro.sample("d", dist.ProjectedNormal(torch.ones(2)))[0])


def filled_matrix():
    matrix = torch.eye(2)
    matrix[0, 1] = matrix[1, 0] = r = pyro.sample("r", dist.Uniform(-0.9, 0.9))
    matrix.diagonal().add_(r * r)
    pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), matrix), obs=Y[:2])


@pytest.mark.parametrize(
    "model",
    [
        *(nested_plates, markov, reparameterized, python_on_data, covariance_prior, ordinal),
        *(counts, probit, direction, filled_matrix),
    ],
)
@both_back_ends
def test_batched_density_is_pyros(model, back_end, capfd):
    assert [type(assert_density_is_pyros(model, back_end).runner)] == BACK_ENDS[back_end]
    assert not capfd.readouterr().err


def test_contrib_gp():
    kernel = gp.kernels.RBF(1)
    kernel.lengthscale = PyroSample(dist.LogNormal(0.0, 0.5))
    regression = gp.models.GPRegression(torch.arange(5.0), Y, kernel, noise=torch.tensor(0.1))
    assert [type(assert_density_is_pyros(regression.model).runner)] == BACK_ENDS["native"]


def dependent_support():
    a = pyro.sample("a", dist.Uniform(0.0, 1.0))
    pyro.sample("b", dist.Uniform(0.0, a))


def test_support_that_depends_on_a_latent():
    draws = draws_of(fit(dependent_support))
    assert_mean(draws["a"], 0.5)
    assert_mean(draws["b"], 0.25)
    assert (draws["b"] <= draws["a"]).all()


def test_observation_whose_support_depends_on_a_latent():
    def model():
        least = pyro.sample("least", dist.Uniform(0.0, 4.0))
        pyro.sample("y", dist.Pareto(least, 2.0), obs=torch.tensor(1.0))

    assert_mean(draws_of(fit(model))["least"], 0.75)


def test_start_comes_from_the_prior_if_none_near_zero_is_finite():
    def model():
        top = pyro.sample("top", dist.Normal(500.0, 1.0))
        pyro.factor("wall", 0 * (top - 400).log())

    assert_normal(draws_of(fit(model))["top"], 500.0, 1.0)


def test_improper_prior():
    def model():
        rate = pyro.sample("rate", dist.ImproperUniform(constraints.positive, (), ()))
        pyro.sample("count", dist.Poisson(rate), obs=torch.tensor(4.0))

    assert_mean(draws_of(fit(model))["rate"], 5.0)


def test_supports_that_pyro_cannot_transform():
    scale = torch.eye(2) + 0.3

    def model():
        pyro.sample("matrix", dist.Wishart(torch.tensor(6.0), scale))
        components = dist.Normal(torch.tensor([0.0, 2.0]), 1.0)
        pyro.sample("mixed", dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), components))
        factor = pyro.sample("factor", dist.ImproperUniform(constraints.lower_cholesky, (), (2, 2)))
        pyro.factor("half_normal", normal(factor).sum())

    draws = draws_of(fit(model))
    assert_mean(draws["matrix"], 6 * scale)
    assert_mean(draws["mixed"], 1.0)
    assert_mean(draws["factor"].diagonal(0, -2, -1), math.sqrt(2 / math.pi))


def test_singular_covariance_costs_one_proposal():
    y = torch.tensor([0.5, -0.3])

    def likelihood(r):
        return -(y @ y - 2 * r * y.prod()) / (2 * (1 - r**2)) - (1 - r**2).log() / 2

    def model():
        r = pyro.sample("r", dist.Normal(0.0, 1.0))
        covariance = torch.eye(2) + r * (1 - torch.eye(2))
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(2), covariance), obs=y)

    mcmc = fit(model)
    draws = draws_of(mcmc)["r"]
    assert mcmc.result.num_nonfinite.sum() > 0 and draws.abs().max() < 1
    assert_mean(draws, quadrature_mean(lambda r: likelihood(r) - r**2 / 2, -0.99999, 0.99999))


def test_mean_filled_in_a_loop():
    def model(y):
        a = pyro.sample("a", dist.Normal(0.0, 1.0))
        mean = torch.zeros(len(y))
        for t in range(1, len(y)):
            mean[t] = a * y[t - 1]
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    precision = 1 + Y[:-1] @ Y[:-1]
    assert_normal(draws_of(fit(model, Y))["a"], Y[1:] @ Y[:-1] / precision, precision**-0.5)


def branch(x):
    scale = 1.0 if x > 0 else 2.0
    return scale


def item(x):
    return 1.0 + x.item() ** 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale_of", "exact", "line"),
    [
        (branch, lambda x: 2.0 - (x > 0).double(), "if x > 0"),
        (item, lambda x: 1 + x**2, r"x.item\(\)"),
    ],
    ids=["branch", "item"],
)
def test_python_on_a_latent_samples_with_one_warning(scale_of, exact, line):
    def model():
        x = pyro.sample("x", dist.Normal(0.3, 1.0))
        pyro.sample("y", dist.Normal(0.0, scale_of(x)), obs=torch.tensor(0.2))

    with pytest.warns(
        UserWarning, match=rf"test_pyro_models.py:\d+.*{line}.*torch.where"
    ) as caught:
        draws = draws_of(fit(model, num_chains=16, num_samples=60))["x"]
    assert len(caught) == 1
    expected = quadrature_mean(
        lambda x: -((x - 0.3) ** 2) / 2 - 0.02 / exact(x) ** 2 - exact(x).log()
    )
    assert_mean(draws, expected)


@pytest.mark.parametrize(
    "read",
    [
        float,
        lambda x: x.tolist(),
        lambda x: x.detach().numpy() + 0.0,
    ],
)
def test_every_way_of_reading_a_latent_is_named(read):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("f", -(torch.as_tensor(read(x)) ** 2))

    with (
        pytest.warns(UserWarning, match=r"test_pyro_models.py:\d+.*reads a latent") as caught,
        isolated(),
    ):
        assert posterior_of(DRGHMC(model)).density.rowwise
    assert len(caught) == 1


def test_mixture_is_summed_out_and_drawn_on_request():
    y, locs = Y[:3], torch.tensor([0.0, 1.5])

    def model():
        weight = pyro.sample("weight", dist.Beta(1.0, 1.0))
        with pyro.plate("data", 3):
            z = pyro.sample("z", dist.Categorical(torch.stack([1 - weight, weight])))
            loc = pyro.deterministic("loc", locs[z], event_dim=0)
            pyro.sample("y", dist.Normal(loc, 1.0), obs=y)

    states = torch.tensor(list(itertools.product([0, 1], repeat=3)))
    ones = states.sum(1)
    posterior = (normal(y - locs[states]) + (ones + 1).lgamma() + (4 - ones).lgamma()).softmax(0)
    mcmc = fit(model)
    assert list(mcmc.get_samples()) == ["weight"]
    draws = draws_of(mcmc, include_discrete=True, include_deterministic=True)
    assert_mean(draws["weight"], posterior @ ((ones + 1) / 5))
    assert_mean(draws["z"], posterior @ states.float())
    assert_mean(draws["z"].sum(-1) * draws["weight"], posterior @ (ones * (ones + 1) / 5))
    assert draws["z"].dtype == torch.int64 and torch.equal(draws["loc"], locs[draws["z"]])


def test_continuous_latent_below_a_discrete_one():
    def model():
        z = pyro.sample("z", dist.Bernoulli(0.3))
        pyro.sample("x", dist.Normal(2 * z, 1.0))

    draws = draws_of(fit(model), include_discrete=True)
    assert_mean(draws["x"], 0.6)
    assert_mean(draws["z"], 0.3)


def test_pyro_module_and_params():
    class Line(PyroModule):
        def __init__(self):
            super().__init__()
            self.linear = PyroModule[torch.nn.Linear](1, 1)
            self.linear.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 1]).to_event(2))

        def forward(self, y):
            offset = pyro.param("offset", torch.tensor(0.5))
            mean = self.linear(torch.ones(len(y), 1))[:, 0] + offset
            pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    line = Line()
    bias = line.linear.bias.detach().clone()
    draws = draws_of(fit(line, Y))["linear.weight"]
    assert_normal_mean_posterior(draws, Y - bias - 0.5)
    assert torch.equal(line.linear.bias, bias)
    assert all(p.grad is None for p in [*line.parameters(), pyro.param("offset").unconstrained()])


@pytest.mark.parametrize("how", ["handler", "method", "obs_mask"])
def test_masked_nan_observations(how):
    y = torch.cat([Y, torch.tensor([torch.nan])])

    def model():
        noise = dist.Normal(pyro.sample("mu", dist.Normal(0.0, 1.0)), 1.0)
        if how == "method":
            pyro.sample("y", noise.expand([6]).mask(~y.isnan()).to_event(1), obs=y)
            return
        with pyro.plate("data", 6), poutine.mask(mask=~y.isnan() if how == "handler" else True):
            pyro.sample("y", noise, obs=y, obs_mask=~y.isnan() if how == "obs_mask" else None)

    assert_normal_mean_posterior(draws_of(fit(model))["mu"], Y)


def test_float64_data_gives_float64_draws():
    draws = draws_of(fit(normal_mean, Y.double()))["mu"]
    assert draws.dtype == torch.float64
    assert_normal_mean_posterior(draws, Y)


def test_float64_matrix_with_float32_priors():
    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([1]).to_event(1))
        pyro.sample("y", dist.Normal(x @ beta, 1.0).to_event(1), obs=y)

    draws = draws_of(fit(model, torch.ones(5, 1).double(), Y.double()))
    assert_normal_mean_posterior(draws["beta"], Y)


def huge_binomial(successes):
    p = pyro.sample("p", dist.Beta(1.0, 1.0))
    pyro.sample("k", dist.Binomial(torch.full_like(successes, 1e8), p), obs=successes)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_density_that_float32_would_swamp(dtype):
    draws = draws_of(fit(huge_binomial, torch.tensor(3e7, dtype=dtype)))["p"]
    assert draws.dtype == dtype
    assert_normal(draws, 0.3, math.sqrt(0.21 / 1e8))


def test_improper_positive_site_warns():
    def model():
        pyro.sample("scale", dist.ImproperUniform(constraints.positive, (), ()))

    with pytest.warns(ConvergenceWarning, match="scale.*improper"):
        fit(model, num_samples=5, warmup_steps=20)


def with_latent(statement):
    def model():
        statement(pyro.sample("x", dist.Normal(0.0, 1.0)))

    return model


def subsampled(x):
    with pyro.plate("batch", 5, subsample_size=2) as rows:
        pyro.sample("y", dist.Normal(x, 1.0), obs=Y[rows])


def unplated(x):
    z = pyro.sample("z", dist.Bernoulli(0.5))
    pyro.sample("y", dist.Normal(x + z, 1.0), obs=Y)


@pytest.mark.parametrize(
    ("statement", "message"),
    [
        (lambda x: pyro.sample("y", dist.Normal(x, 1.0), obs=Y * torch.nan), "'y' has NaN"),
        (lambda x: pyro.sample("y", dist.Gamma(x.exp(), 1.0), obs=Y), "'y'.*outside the support"),
        (lambda x: pyro.factor("never", (-x.exp()).log()), "no finite start.*'never'"),
        (subsampled, "'batch' is subsampled"),
        (lambda x: pyro.factor("f", x * torch.randn(())), "random.*torch.randn"),
        (lambda x: pyro.factor("f", torch.nn.functional.dropout(x * Y).sum()), "random.*dropout"),
        (lambda x: pyro.sample("n", dist.Poisson(x.exp())), "'n'.*cannot be enumerated"),
        (lambda x: pyro.sample("d", dist.ProjectedNormal(Y)), "'d'.*no map"),
        (unplated, "'y'.*outside its plates"),
    ],
)
def test_models_that_are_refused(statement, message):
    with pytest.raises(ValueError, match=message):
        fit(with_latent(statement))


@both_back_ends
def test_the_closed_form_gradient_of_a_multivariate_normal(back_end):
    x, y = torch.linspace(0, 3, 12).double(), torch.randn(12).double()

    def model(by_factor):
        a = pyro.sample("a", dist.Normal(torch.zeros(3).double(), 1.0).to_event(1))
        kernel = (-(x[:, None] - x).abs() * a[0].exp()).exp() + a[1].exp() * torch.eye(12)
        form = (
            {"scale_tril": torch.linalg.cholesky(kernel)}
            if by_factor
            else {"covariance_matrix": kernel}
        )
        pyro.sample("y", dist.MultivariateNormal(a[2] * x, **form), obs=y)

    with isolated(0):
        kernel, points = DRGHMC(model, compile=back_end == "native"), torch.randn(5, 3).double()
        closed, plain = (posterior_of(kernel, (form,)).density for form in (False, True))
        torch.testing.assert_close(closed(points), plain(points))
    assert "cholesky_inverse" in {node.name for node in closed.runner.program.nodes}


@pytest.mark.slow
def test_a_run_does_not_import_sympy():
    code = (
        "import sys, pyro, torch, torch_drghmc as t; d = pyro.distributions\n"
        "model = lambda: pyro.sample('x', d.MultivariateNormal(torch.zeros(2), torch.eye(2)))\n"
        "had = 'sympy' in sys.modules; t.MCMC(t.DRGHMC(model)).run()\n"
        "assert had == ('sympy' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=Path(__file__).parents[2], check=True)

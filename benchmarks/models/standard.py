"""The standard targets as ordinary Pyro models, written centred and unscaled."""

import functools

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

from . import data
from .registry import Suite


def bound(target, posteriordb=None):
    """The target's model with its data, in torch's default dtype and on its default device."""
    arrays = data.load(target, posteriordb)
    tensors = {name: torch.tensor(a, dtype=torch.get_default_dtype()) for name, a in arrays.items()}
    return functools.partial(MODELS[target].function, **tensors)


MODELS = Suite("standard", bound)


def flat(size):
    """A flat prior in the form that Pyro's NUTS also accepts."""
    return dist.Normal(0.0, 1.0).expand([size]).to_event(1).mask(False)


@MODELS.register("funnel250", 250)
@MODELS.register("funnel100", 100)
@MODELS.register("funnel50", 50)
@MODELS.register()
def funnel(dim=10):
    x = pyro.sample("x", dist.Normal(0.0, 3.0))
    pyro.sample("y", dist.Normal(0.0, (x / 2).exp()).expand([dim - 1]).to_event(1))


@MODELS.register()
def moved_funnel():
    """The funnel with x = (u - 3) / 0.2, and each y shifted and rescaled."""
    x = (pyro.sample("u", dist.Normal(3.0, 0.6)) - 3) / 0.2
    shift, scale = torch.linspace(-20, 20, 9), torch.logspace(-1, 3, 9)
    pyro.sample("y", dist.Normal(shift, scale * (x / 2).exp()).to_event(1))


@MODELS.register()
def banana():
    x = pyro.sample("x", dist.Normal(1.0, 1.0))
    pyro.sample("y", dist.Normal(x**2, 0.1))


@MODELS.register()
def normal100(dim=100, rho=0.9):
    """Covariance rho^|i - j|, written as the autoregression that it is."""
    y = pyro.sample("y", flat(dim))
    first = dist.Normal(0.0, 1.0).log_prob(y[0])
    pyro.factor(
        "chain", first + dist.Normal(rho * y[:-1], (1 - rho**2) ** 0.5).log_prob(y[1:]).sum()
    )


@MODELS.register("far_mean")
@MODELS.register("scales")
def independent_normal(mean, sd):
    pyro.sample("x", dist.Normal(mean, sd).to_event(1))


@MODELS.register("strong_directions")
@MODELS.register("correlated")
def stretched_normal(directions, stretch):
    """A unit normal but for an sd of ``stretch`` along each of the orthonormal ``directions``."""
    x = pyro.sample("x", flat(len(directions)))
    white = x + directions @ ((x @ directions) * (1 / stretch - 1))
    pyro.factor("normal", -white.square().sum() / 2)


@MODELS.register()
def eight_schools(y, sigma):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(y)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("obs", dist.Normal(theta, sigma), obs=y)


@MODELS.register()
def kidiq(x, y):
    beta = pyro.sample("beta", flat(4))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    with pyro.plate("children", len(y)):
        pyro.sample("obs", dist.Normal(x @ beta, sigma), obs=y)


@MODELS.register()
def diamonds(x, y):
    b = pyro.sample("b", dist.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    intercept = pyro.sample("Intercept", dist.StudentT(3.0, 8.0, 10.0))
    sigma = pyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3.0, 0.0, 10.0)))
    with pyro.plate("diamonds", len(y)):
        pyro.sample("obs", dist.Normal(intercept + x @ b, sigma), obs=y)


@MODELS.register("arK")
def ark(x, y):
    alpha = pyro.sample("alpha", dist.Normal(0.0, 10.0))
    beta = pyro.sample("beta", dist.Normal(0.0, 10.0).expand([x.shape[1]]).to_event(1))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    with pyro.plate("time", len(y)):
        pyro.sample("obs", dist.Normal(alpha + x @ beta, sigma), obs=y)


@MODELS.register()
def gp_regr(x, y):
    rho = pyro.sample("rho", dist.Gamma(25.0, 4.0))
    alpha = pyro.sample("alpha", dist.HalfNormal(2.0))
    sigma = pyro.sample("sigma", dist.HalfNormal(1.0))
    kernel = alpha**2 * torch.exp(-((x[:, None] - x) ** 2) / (2 * rho**2))
    covariance = kernel + sigma * torch.eye(len(x))
    pyro.sample("obs", dist.MultivariateNormal(torch.zeros_like(y), covariance), obs=y)


@MODELS.register()
def sparse_gp(x, y):
    """Half-Cauchy inverse squared lengthscales, under a global half-Cauchy scale."""
    variance = pyro.sample("variance", dist.Gamma(2.0, 0.15))
    noise = pyro.sample("noise", dist.Gamma(0.9, 10.0))
    shrinkage = pyro.sample("shrinkage", dist.HalfCauchy(0.1))
    with pyro.plate("inputs", x.shape[1]):
        relevance = pyro.sample("relevance", dist.HalfCauchy(shrinkage))
    distances = (x[:, None] - x).square() @ relevance
    covariance = variance * (-distances / 2).exp() + (noise + 1e-4) * torch.eye(len(x))
    pyro.sample("obs", dist.MultivariateNormal(torch.zeros_like(y), covariance), obs=y)


@MODELS.register()
def gauss_mix(y):
    mu = pyro.sample("mu", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
    pyro.factor("mu_prior", dist.Normal(0.0, 2.0).log_prob(mu).sum())
    sigma = pyro.sample("sigma", dist.HalfNormal(2.0).expand([2]).to_event(1))
    theta = pyro.sample("theta", dist.Beta(5.0, 5.0))
    weights = dist.Categorical(torch.stack([theta, 1 - theta]))
    with pyro.plate("data", len(y)):
        pyro.sample("obs", dist.MixtureSameFamily(weights, dist.Normal(mu, sigma)), obs=y)


@MODELS.register()
def arma(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    phi = pyro.sample("phi", dist.Normal(0.0, 2.0))
    theta = pyro.sample("theta", dist.Normal(0.0, 2.0))
    sigma = pyro.sample("sigma", dist.HalfCauchy(2.5))
    means = [mu + phi * mu]
    for previous in y[:-1]:
        means.append(mu + phi * previous + theta * (previous - means[-1]))
    with pyro.plate("time", len(y)):
        pyro.sample("obs", dist.Normal(torch.stack(means), sigma), obs=y)


@MODELS.register()
def hmm_example(y):
    rows = [pyro.sample(f"theta{k}", dist.Dirichlet(torch.ones(2))) for k in (1, 2)]
    mu = pyro.sample("mu", dist.ImproperUniform(constraints.positive_ordered_vector, (), (2,)))
    pyro.factor("mu_prior", dist.Normal(torch.tensor([3.0, 10.0]), 1.0).log_prob(mu).sum())
    # DiscreteHMM makes a transition before its first observation, so that one goes in by hand.
    first = dist.Normal(mu, 1.0).log_prob(y[0])
    pyro.factor("first", first.logsumexp(-1))
    chain = dist.DiscreteHMM(first, torch.stack(rows).log(), dist.Normal(mu, 1.0))
    pyro.sample("obs", chain, obs=y[1:])


@MODELS.register()
def lotka_volterra(y):
    typical = torch.tensor([1.0, 0.05, 1.0, 0.05])
    theta = pyro.sample("theta", dist.ImproperUniform(constraints.positive, (), (4,)))
    pyro.factor("theta_prior", dist.Normal(typical, typical.clamp(max=0.5)).log_prob(theta).sum())
    z_init = pyro.sample("z_init", dist.LogNormal(torch.full((2,), 10.0).log(), 1.0).to_event(1))
    sigma = pyro.sample("sigma", dist.LogNormal(-torch.ones(2), 1.0).to_event(1))
    growth, meeting = torch.stack([theta[0], -theta[2]]), torch.stack([-theta[1], theta[3]])

    def slope(logs):
        return growth + meeting * logs.exp().flip(0)

    path = [z_init.log()]
    for _ in range(2 * (len(y) - 1)):
        path.append(data.runge_kutta(slope, path[-1]))
    pyro.sample("obs", dist.LogNormal(torch.stack(path[::2]), sigma).to_event(2), obs=y)


@MODELS.register()
def logistic(x, y):
    beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([x.shape[1]]).to_event(1))
    with pyro.plate("data", len(y)):
        pyro.sample("obs", dist.Bernoulli(logits=x @ beta), obs=y)


@MODELS.register()
def item_response(y):
    items, students = (
        pyro.plate("items", len(y), dim=-2),
        pyro.plate("students", y.shape[1], dim=-1),
    )
    sigma_theta = pyro.sample("sigma_theta", dist.HalfCauchy(2.0))
    sigma_a = pyro.sample("sigma_a", dist.HalfCauchy(2.0))
    sigma_b = pyro.sample("sigma_b", dist.HalfCauchy(2.0))
    mu_b = pyro.sample("mu_b", dist.Normal(0.0, 5.0))
    with students:
        theta = pyro.sample("theta", dist.Normal(0.0, sigma_theta))
    with items:
        a = pyro.sample("a", dist.LogNormal(0.0, sigma_a))
        b = pyro.sample("b", dist.Normal(mu_b, sigma_b))
    with items, students:
        pyro.sample("obs", dist.Bernoulli(logits=a * (theta - b)), obs=y)


@MODELS.register()
def stochastic_volatility(y):
    phi = pyro.sample("phi", dist.Uniform(-1.0, 1.0))
    sigma = pyro.sample("sigma", dist.HalfCauchy(5.0))
    mu = pyro.sample("mu", dist.Cauchy(0.0, 10.0))
    h = pyro.sample("h", flat(len(y)))
    first = dist.Normal(mu, sigma / (1 - phi**2).sqrt()).log_prob(h[0])
    pyro.factor(
        "h_prior", first + dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum()
    )
    with pyro.plate("time", len(y)):
        pyro.sample("obs", dist.Normal(0.0, (h / 2).exp()), obs=y)


@MODELS.register()
def volatility_by_step(y):
    """The same posterior, with a site for each step."""
    phi = pyro.sample("phi", dist.Uniform(-1.0, 1.0))
    sigma = pyro.sample("sigma", dist.HalfCauchy(5.0))
    mu = pyro.sample("mu", dist.Cauchy(0.0, 10.0))
    h = [pyro.sample("h_000", dist.Normal(mu, sigma / (1 - phi**2).sqrt()))]
    for t in range(1, len(y)):
        h.append(pyro.sample(f"h_{t:03}", dist.Normal(mu + phi * (h[-1] - mu), sigma)))
    with pyro.plate("time", len(y)):
        pyro.sample("obs", dist.Normal(0.0, (torch.stack(h) / 2).exp()), obs=y)

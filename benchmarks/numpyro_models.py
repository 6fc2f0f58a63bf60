"""The same targets in NumPyro, for the peers and the references."""

import functools

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import lax
from numpyro.infer.reparam import LocScaleReparam, TransformReparam

from . import data


def flat(size):
    return dist.ImproperUniform(dist.constraints.real, (), (size,))


def funnel(dim=10):
    x = numpyro.sample("x", dist.Normal(0, 3))
    numpyro.sample("y", dist.Normal(0, jnp.exp(x / 2)).expand([dim - 1]))


def banana():
    x = numpyro.sample("x", dist.Normal(1, 1))
    numpyro.sample("y", dist.Normal(x**2, 0.1))


def normal100(rho=0.9):
    y = numpyro.sample("y", flat(100))
    rest = dist.Normal(rho * y[:-1], (1 - rho**2) ** 0.5).log_prob(y[1:]).sum()
    numpyro.factor("chain", dist.Normal(0, 1).log_prob(y[0]) + rest)


def eight_schools(y, sigma):
    mu = numpyro.sample("mu", dist.Normal(0, 5))
    tau = numpyro.sample("tau", dist.HalfCauchy(5))
    theta = numpyro.sample("theta", dist.Normal(mu, tau).expand([len(y)]))
    numpyro.sample("obs", dist.Normal(theta, sigma), obs=y)


def kidiq(x, y):
    beta = numpyro.sample("beta", flat(4))
    numpyro.sample(
        "obs", dist.Normal(x @ beta, numpyro.sample("sigma", dist.HalfCauchy(2.5))), obs=y
    )


def diamonds(x, y):
    b = numpyro.sample("b", dist.Normal(0, 1).expand([x.shape[1]]))
    intercept = numpyro.sample("Intercept", dist.StudentT(3, 8, 10))
    sigma = numpyro.sample("sigma", dist.FoldedDistribution(dist.StudentT(3, 0, 10)))
    numpyro.sample("obs", dist.Normal(intercept + x @ b, sigma), obs=y)


def sparse_gp(x, y):
    """Non-centred by hand, which NUTS needs."""
    variance = numpyro.sample("variance", dist.Gamma(2.0, 0.15))
    noise = numpyro.sample("noise", dist.Gamma(0.9, 10.0))
    shrinkage = numpyro.sample("shrinkage", dist.HalfCauchy(0.1))
    relevance = shrinkage * numpyro.sample("base", dist.HalfCauchy(1.0).expand([x.shape[1]]))
    distances = jnp.square(x[:, None] - x) @ numpyro.deterministic("relevance", relevance)
    covariance = variance * jnp.exp(-distances / 2) + (noise + 1e-4) * jnp.eye(len(x))
    numpyro.sample("obs", dist.MultivariateNormal(jnp.zeros_like(y), covariance), obs=y)


def arma(y):
    mu, sigma = (
        numpyro.sample("mu", dist.Normal(0, 10)),
        numpyro.sample("sigma", dist.HalfCauchy(2.5)),
    )
    phi, theta = (numpyro.sample(name, dist.Normal(0, 2)) for name in ("phi", "theta"))

    def step(mean, value):
        return mu + phi * value + theta * (value - mean), mean

    numpyro.sample("obs", dist.Normal(lax.scan(step, mu + phi * mu, y)[1], sigma), obs=y)


def logistic(x, y):
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([x.shape[1]]))
    numpyro.sample("obs", dist.Bernoulli(logits=x @ beta), obs=y)


def item_response(y):
    sigma_theta, sigma_a, sigma_b = (
        numpyro.sample(f"sigma_{name}", dist.HalfCauchy(2)) for name in ("theta", "a", "b")
    )
    mu_b = numpyro.sample("mu_b", dist.Normal(0, 5))
    theta = numpyro.sample("theta", dist.Normal(0, sigma_theta).expand([y.shape[1]]))
    log_normal = dist.TransformedDistribution(
        dist.Normal(jnp.zeros((len(y), 1)), 1),
        [dist.transforms.AffineTransform(0, sigma_a), dist.transforms.ExpTransform()],
    )
    a = numpyro.sample("a", log_normal)
    b = numpyro.sample("b", dist.Normal(mu_b, sigma_b).expand([len(y), 1]))
    numpyro.sample("obs", dist.Bernoulli(logits=a * (theta - b)), obs=y)


def stochastic_volatility(y, centered=True):
    phi = numpyro.sample("phi", dist.Uniform(-1, 1))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(5))
    stationary = sigma / jnp.sqrt(1 - phi**2)
    if centered:
        mu = numpyro.sample("mu", dist.Cauchy(0, 10))
        h = numpyro.sample("h", flat(len(y)))
        rest = dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum()
        numpyro.factor("h_prior", dist.Normal(mu, stationary).log_prob(h[0]) + rest)
    else:
        # As phi nears 1 the data fix h[0] but not mu, so mu is the one to take from the other.
        first = numpyro.sample("first_base", flat(1))[0]
        z = numpyro.sample("z", dist.Normal(0, 1).expand([len(y)]))
        mu = numpyro.deterministic("mu", first - z[0] * stationary)
        numpyro.factor("mu_prior", dist.Cauchy(0, 10).log_prob(mu))
        shocks = (z * sigma).at[0].set(z[0] * stationary)
        _, path = lax.scan(lambda last, shock: (phi * last + shock,) * 2, 0.0, shocks)
        h = numpyro.deterministic("h", mu + path)
    numpyro.sample("obs", dist.Normal(0, jnp.exp(h / 2)), obs=y)


def bound(target, posteriordb=None, centered=True):
    arrays = {name: jnp.asarray(a) for name, a in data.load(target, posteriordb).items()}
    if target.startswith("funnel"):
        return functools.partial(funnel, int(target.removeprefix("funnel") or 10))
    model = functools.partial(globals()[target], **arrays)
    if centered or target == "logistic":
        return model
    if target == "stochastic_volatility":
        return functools.partial(model, centered=False)
    config = {"theta": LocScaleReparam(0), "b": LocScaleReparam(0), "a": TransformReparam()}
    return numpyro.handlers.reparam(model, config=config)

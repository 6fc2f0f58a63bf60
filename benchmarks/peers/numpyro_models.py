"""The same targets in NumPyro, for the peers and the references."""

import functools

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import lax
from numpyro.infer.reparam import LocScaleReparam, TransformReparam

from .. import references
from ..models import data
from ..models.data import runge_kutta


def flat(size):
    return dist.ImproperUniform(dist.constraints.real, (), (size,))


def funnel(dim=10):
    x = numpyro.sample("x", dist.Normal(0, 3))
    numpyro.sample("y", dist.Normal(0, jnp.exp(x / 2)).expand([dim - 1]))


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


def sparse_gp(x, y, centred):
    variance = numpyro.sample("variance", dist.Gamma(2.0, 0.15))
    noise = numpyro.sample("noise", dist.Gamma(0.9, 10.0))
    shrinkage = numpyro.sample("shrinkage", dist.HalfCauchy(0.1))
    if centred:
        relevance = numpyro.sample("relevance", dist.HalfCauchy(shrinkage).expand([x.shape[1]]))
    else:
        base = numpyro.sample("relevance_base", dist.HalfCauchy(1.0).expand([x.shape[1]]))
        relevance = numpyro.deterministic("relevance", shrinkage * base)
    distances = jnp.square(x[:, None] - x) @ relevance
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


def hmm_example(y):
    moves = jnp.stack([numpyro.sample(f"theta{k}", dist.Dirichlet(jnp.ones(2))) for k in (1, 2)])
    support = dist.constraints.positive_ordered_vector
    mu = numpyro.sample("mu", dist.ImproperUniform(support, (), (2,)))
    numpyro.factor("mu_prior", dist.Normal(jnp.array([3.0, 10.0]), 1).log_prob(mu).sum())
    emissions, log_moves = dist.Normal(mu, 1).log_prob(y[:, None]), jnp.log(moves)

    def step(forward, emission):
        return emission + jnp.logaddexp(*(forward[:, None] + log_moves)), None

    numpyro.factor("obs", jnp.logaddexp(*lax.scan(step, emissions[0], emissions[1:])[0]))


def lotka_volterra(y):
    typical = jnp.array([1, 0.05, 1, 0.05])
    theta = numpyro.sample("theta", dist.ImproperUniform(dist.constraints.positive, (), (4,)))
    numpyro.factor("theta_prior", dist.Normal(typical, typical.clip(max=0.5)).log_prob(theta).sum())
    start = jnp.log(numpyro.sample("z_init", dist.LogNormal(jnp.log(10.0), 1).expand([2])))
    sigma = numpyro.sample("sigma", dist.LogNormal(-1, 1).expand([2]))
    growth, meeting = jnp.stack([theta[0], -theta[2]]), jnp.stack([-theta[1], theta[3]])

    def step(logs, _):
        return (runge_kutta(lambda z: growth + meeting * jnp.exp(z)[::-1], logs),) * 2

    path = lax.scan(step, start, length=2 * (len(y) - 1))[1][1::2]
    numpyro.sample("obs", dist.LogNormal(jnp.concatenate([start[None], path]), sigma), obs=y)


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


def stochastic_volatility(y, centred):
    phi = numpyro.sample("phi", dist.Uniform(-1, 1))
    sigma = numpyro.sample("sigma", dist.HalfCauchy(5))
    stationary = sigma / jnp.sqrt(1 - phi**2)
    if centred:
        mu = numpyro.sample("mu", dist.Cauchy(0, 10))
        h = numpyro.sample("h", flat(len(y)))
        rest = dist.Normal(mu + phi * (h[:-1] - mu), sigma).log_prob(h[1:]).sum()
        numpyro.factor("h_prior", dist.Normal(mu, stationary).log_prob(h[0]) + rest)
    else:
        # As phi nears 1 the data fix h[0] but not mu, so mu is the one to take from the other.
        first = numpyro.sample("first_base", flat(1))[0]
        z = numpyro.sample("h_base", dist.Normal(0, 1).expand([len(y)]))
        mu = numpyro.deterministic("mu", first - z[0] * stationary)
        numpyro.factor("mu_prior", dist.Cauchy(0, 10).log_prob(mu))
        shocks = (z * sigma).at[0].set(z[0] * stationary)
        _, path = lax.scan(lambda last, shock: (phi * last + shock,) * 2, 0.0, shocks)
        h = numpyro.deterministic("h", mu + path)
    numpyro.sample("obs", dist.Normal(0, jnp.exp(h / 2)), obs=y)


def bound(target, posteriordb=None, centred=True):
    arrays = {name: jnp.asarray(a) for name, a in data.load(target, posteriordb).items()}
    model = functools.partial(globals()[target], **arrays)
    if target in ("stochastic_volatility", "sparse_gp"):
        return functools.partial(model, centred=centred)
    moved = {
        "funnel": {"y": LocScaleReparam(0)},
        "eight_schools": {"theta": LocScaleReparam(0)},
        "item_response": {
            "theta": LocScaleReparam(0), "b": LocScaleReparam(0), "a": TransformReparam()
        },
    }  # fmt: skip
    return model if centred else numpyro.handlers.reparam(model, config=moved.get(target, {}))


def draws_of(samples):
    """(chains, draws, dim), without the sites that only a non-centred form has."""
    return references.flatten(
        {n: v for n, v in samples.items() if not n.endswith(("_decentered", "_base"))}
    )

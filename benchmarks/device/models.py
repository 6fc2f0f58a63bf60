"""Cheap, data-heavy and dense models, each written once for Pyro and NumPyro.

A model takes the library's ``sample``, its distributions, its array module, and the data.
"""

import numpy as np


def _normal(sample, dist, name, *shape):
    return sample(name, dist.Normal(0.0, 1.0).expand(shape).to_event(len(shape)))


def eight_schools(sample, dist, xp, y, sigma):
    """Not centred, since NUTS would otherwise be biased."""
    mu, tau = sample("mu", dist.Normal(0.0, 5.0)), sample("tau", dist.HalfCauchy(5.0))
    theta = mu + tau * _normal(sample, dist, "eta", len(y))
    sample("y", dist.Normal(theta, sigma).to_event(1), obs=y)


def logistic(sample, dist, xp, x, y):
    logits = x @ _normal(sample, dist, "beta", x.shape[1])
    sample("y", dist.Bernoulli(logits=logits).to_event(1), obs=y)


def gaussian_process(sample, dist, xp, x, identity, y):
    height, length, noise = (
        sample(name, dist.LogNormal(-1.0, 1.0)) for name in ("height", "length", "noise")
    )
    covariance = height**2 * xp.exp(-(((x[:, None] - x) / length) ** 2) / 2)
    covariance = covariance + (noise**2 + 1e-3) * identity
    sample("y", dist.MultivariateNormal(0 * y, covariance), obs=y)


def network(sample, dist, xp, x, y):
    hidden = xp.tanh(x @ _normal(sample, dist, "inner", x.shape[1], 16) / x.shape[1] ** 0.5)
    mean = hidden @ _normal(sample, dist, "outer", 16) / 4
    sample("y", dist.Normal(mean, 0.5).to_event(1), obs=y)


MODELS = {model.__name__: model for model in (eight_schools, logistic, gaussian_process, network)}


def data_of(name, share):
    """Arrays of float32, with this ``share`` of the full number of rows."""
    rng = np.random.default_rng(0)
    if name == "eight_schools":
        parts = [28, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]
    elif name == "logistic":
        x = rng.normal(size=(int(200_000 * share), 100)) / 10
        parts = x, rng.logistic(x @ rng.normal(size=100)) > 0
    elif name == "gaussian_process":
        x = np.linspace(-3, 3, int(2000 * share))
        parts = x, np.eye(len(x)), rng.normal(np.sin(2 * x), 0.3)
    else:
        x = rng.normal(size=(int(2000 * share), 8))
        parts = x, rng.normal(np.sin(x[:, 0]) * x[:, 1], 0.5)
    return [np.asarray(part, np.float32) for part in parts]

"""Models whose log marginal likelihood is known. Each function gives the model, and that value."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special, stats

from .registry import Suite
from .writing import draw, normal, observe, tensor

MODELS = Suite("evidences", lambda name, posteriordb=None: MODELS[name].function()[0])


def integral(log_values, *axes):
    return special.logsumexp(log_values) + sum(math.log(axis[1] - axis[0]) for axis in axes)


@MODELS.register()
def regression():
    """Conjugate, with 50 coefficients and an unknown variance."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=(200, 50)) + rng.normal(size=(200, 1))
    y = x @ rng.normal(size=50) + rng.normal(size=200)

    def model():
        scale = pyro.sample("variance", dist.InverseGamma(3.0, 2.0)).sqrt()
        observe(dist.Normal(tensor(x) @ normal("beta", 0.0, scale, 50), scale), y)

    return model, stats.multivariate_t(shape=(np.eye(200) + x @ x.T) * 2 / 3, df=6).logpdf(y)


@MODELS.register()
def simplex():
    counts, prior = np.array([12.0, 0, 3, 30, 1, 7]), np.full(6, 0.7)

    def model():
        shares = pyro.sample("shares", dist.Dirichlet(tensor(prior)))
        pyro.sample("y", dist.Multinomial(int(counts.sum()), shares), obs=tensor(counts))

    return model, stats.dirichlet_multinomial(prior, int(counts.sum())).logpmf(counts)


def hierarchy(y, error):
    def model():
        mu, tau = normal("mu", 0.0, 5.0), pyro.sample("tau", dist.HalfCauchy(5.0))
        with pyro.plate("groups", len(y)):
            pyro.sample("y", dist.Normal(normal("theta", mu, tau), tensor(error)), obs=tensor(y))

    log_tau = np.linspace(-14, 8, 4000)
    variance = error**2 + np.exp(2 * log_tau)[:, None]
    precision, pull = (1 / variance).sum(1) + 1 / 25, (y / variance).sum(1)
    squares = (y**2 / variance + np.log(2 * np.pi * variance)).sum(1) - pull**2 / precision
    log_prior = stats.halfcauchy(scale=5).logpdf(np.exp(log_tau)) + log_tau
    return model, integral(log_prior - (squares + np.log(25 * precision)) / 2, log_tau)


@MODELS.register()
def eight_schools():
    return hierarchy(
        np.array([28.0, 8, -3, 7, -1, 1, 18, 12]), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    )


@MODELS.register()
def groups_200():
    rng = np.random.default_rng(0)
    error = rng.uniform(0.5, 3, 200)
    return hierarchy(rng.normal(rng.normal(2, 1, 200), error), error)


@MODELS.register()
def mixture():
    """Three means, and so six copies."""
    y = np.random.default_rng(0).normal(np.repeat([-5.0, 0, 5], 12))

    def model():
        means = dist.Normal(draw("means", dist.Normal(0.0, 5.0), 3), 1.0)
        observe(dist.MixtureSameFamily(dist.Categorical(torch.ones(3)), means), y)

    axis = np.linspace(-8, 8, 81)
    near, prior = stats.norm.pdf(y, axis[:, None]) / 3, stats.norm.logpdf(axis, 0, 5)
    planes = [np.log(own + near[:, None] + near).sum(-1) + prior[:, None] + prior for own in near]
    return model, integral(np.array(planes) + prior[:, None, None], axis, axis, axis)


@MODELS.register()
def two_modes():
    """A reading on a parabola, under a prior that favours one root; and a latent that follows
    it."""

    def model():
        x = normal("x", 25.0, 10.0)
        normal("follower", x, 1.0, 4)
        observe(dist.Normal(100 - (x - 15) ** 2 / 2, 1.0), [30.0])

    x = np.linspace(-10, 40, 50_001)
    return model, integral(
        stats.norm.logpdf(x, 25, 10) + stats.norm.logpdf(30, 100 - (x - 15) ** 2 / 2), x
    )


@MODELS.register()
def sleep():
    """Student's (1908) paired differences, under a Cauchy prior on the effect size. The prior on
    the precision is vague, and is the same as in ``sleep_null``."""
    return _paired(lambda: pyro.sample("effect", dist.Cauchy(0.0, 0.5**0.5))), None


@MODELS.register()
def sleep_null():
    return _paired(lambda: 0.0), None


def _paired(effect):
    def model():
        scale = pyro.sample("precision", dist.Gamma(1e-4, 1e-4)).rsqrt()
        observe(
            dist.Normal(effect() * scale, scale), [1.2, 2.4, 1.3, 1.3, 0, 1, 1.8, 0.8, 4.6, 1.4]
        )

    return model

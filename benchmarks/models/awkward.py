"""Small models that are hard to arrive at or to tune for.

Each case returns the model, its data, the quantity to average, and that quantity's true mean and
sd.
"""

import functools

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special

from .registry import Suite, suites
from .writing import draw, observe


def bound(name):
    """The model with its data, the quantity, and its mean and sd."""
    model, data, *truth = suites()["awkward"][name].function()
    data = [
        part.float() if part.is_floating_point() else part for part in map(torch.as_tensor, data)
    ]
    return functools.partial(model, *data), *truth


MODELS = Suite("awkward", lambda name, posteriordb=None: bound(name)[0])


@MODELS.register()
def plateau():
    """Purchases against income and age. Reference by importance sampling."""
    rng = np.random.default_rng(4)
    x = np.c_[np.ones(300), 5e4 * rng.lognormal(0, 0.4, 300), rng.uniform(20, 70, 300)]
    y = (rng.random(300) < special.expit(x @ [-2, 2e-5, 0.02])) * 1.0

    def model(x, y):
        observe(dist.Bernoulli(probs=(x @ draw("b", dist.Normal(0.0, 5.0), 3)).sigmoid()), y)

    return model, (x, y), lambda draws: draws["b"][:, 1], 2.172e-5, 5.74e-6


@MODELS.register()
def placebo():
    """A Hill curve with a dose of zero. Reference by quadrature."""
    dose = np.repeat([0.0, 0.25, 0.5, 1, 2, 4, 8], 6)
    y = dose**0.8 / (1 + dose**0.8) + 0.15 * np.random.default_rng(0).normal(size=42)

    def model(dose, y):
        z = (dose / pyro.sample("ec50", dist.LogNormal(0.0, 1.0))) ** pyro.sample(
            "hill", dist.LogNormal(0.0, 0.5)
        )
        observe(dist.Normal(z / (1 + z), 0.15), y)

    return model, (dose, y), lambda draws: draws["hill"], 0.936, 0.133


@MODELS.register()
def frozen():
    """A small term beside a large one, built by a constructor that reads p. By conjugacy p is
    Beta(20, 8)."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=40_000)

    def model(x, y, labels):
        observe(dist.Normal(pyro.sample("slope", dist.Normal(0.0, 5.0)) * x, 10.0), y)
        p = pyro.sample("p", dist.Beta(4.0, 4.0))
        with pyro.plate("labels", 20):
            pyro.sample("label", dist.Categorical(torch.FloatTensor([p, 1 - p])), obs=labels)

    return (
        model,
        (x, 2 * x + 10 * rng.normal(size=40_000), [0] * 16 + [1] * 4),
        lambda draws: draws["p"],
        0.714,
        0.084,
    )


@MODELS.register()
def slopes():
    """Correlated intercepts and slopes, centred. Reference from non-centred Stan."""
    rng = np.random.default_rng(10)
    group, day = np.repeat(np.arange(18), 10), np.tile(np.arange(10.0), 18)
    b = rng.normal(size=(18, 2)) * [25, 1.5] + [250, 10]
    y = b[group, 0] + b[group, 1] * day + 25 * rng.normal(size=180)

    def model(group, day, y):
        mu, tau = draw("mu", dist.Normal(0.0, 300.0), 2), draw("tau", dist.HalfNormal(50.0), 2)
        root, noise = (
            pyro.sample("L", dist.LKJCholesky(2, 2.0)),
            pyro.sample("s", dist.HalfNormal(50.0)),
        )
        with pyro.plate("groups", 18):
            b = pyro.sample("b", dist.MultivariateNormal(mu, scale_tril=tau[:, None] * root))
        observe(dist.Normal(b[group, 0] + b[group, 1] * day, noise), y)

    return model, (group, day, y), lambda draws: draws["tau"][:, 1], 1.313, 0.807


@MODELS.register()
def change_point():
    """The density jumps wherever tau passes a day. Reference in closed form."""
    day = np.arange(80.0)
    y = np.random.default_rng(7).poisson(np.where(day < 30, 4.0, 1.5)) * 1.0

    def model(day, y):
        tau = pyro.sample("tau", dist.Uniform(0.0, 80.0))
        early, late = (pyro.sample(name, dist.Exponential(0.3)) for name in ("early", "late"))
        observe(dist.Poisson(torch.where(day < tau, early, late)), y)

    return model, (day, y), lambda draws: draws["early"], 4.307, 0.382


@MODELS.register()
def summed_walk():
    """Counts over a random walk that is written with cumsum. Reference from Stan, good to 0.1
    sd."""
    rng = np.random.default_rng(2)
    y = rng.poisson(np.exp(2 + 0.05 * rng.normal(size=700).cumsum())) * 1.0

    def model(y):
        start, scale = (
            pyro.sample("start", dist.Normal(0.0, 5.0)),
            pyro.sample("scale", dist.HalfNormal(0.5)),
        )
        observe(
            dist.Poisson((start + draw("drift", dist.Normal(0.0, scale), 700).cumsum(0)).exp()), y
        )

    return model, (y,), lambda draws: draws["scale"], 0.0423, 0.0078


@MODELS.register()
def unlike_modes():
    """A size is measured, and the prior leans to one sign. Reference by quadrature."""
    m = np.linspace(-6, 6, 120_001)
    share = special.softmax(-(((m - 1) / 2) ** 2) / 2 - ((np.abs(m) ** 1.5 - 5) / 0.25) ** 2 / 2)[
        m > 0
    ].sum()

    def model(y):
        observe(dist.Normal(pyro.sample("m", dist.Normal(1.0, 2.0)).abs() ** 1.5, 0.25), y)

    return model, ([5.0],), lambda draws: draws["m"] > 0, share, (share * (1 - share)) ** 0.5

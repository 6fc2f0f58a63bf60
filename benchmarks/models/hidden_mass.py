"""Awkward models in which mass is easy to lose, or to make up."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from scipy import special

from .awkward import MODELS
from .writing import observe


def moments(log_weight, values):
    """By quadrature, on an even grid."""
    weight = special.softmax(log_weight)
    mean = (weight * values).sum()
    return mean, np.sqrt((weight * (values - mean) ** 2).sum())


@MODELS.register()
def two_roots(centre=0.0, width=100.0):
    """A reading on a parabola, so x is 3.17 or 26.83."""
    x = np.linspace(-10, 40, 50_001)
    truth = moments(-(((x - centre) / width) ** 2) / 2 - (70 - (x - 15) ** 2 / 2) ** 2 / 2, x > 15)

    def model(y):
        observe(
            dist.Normal(100 - (pyro.sample("x", dist.Normal(centre, width)) - 15) ** 2 / 2, 1.0), y
        )

    return model, ([30.0],), lambda draws: draws["x"] > 15, *truth


@MODELS.register()
def roots_and_labels():
    """The same with unequal roots, beside a mixture that has nothing to do with it."""
    roots, (reading,), *rest = two_roots(25.0, 10.0)

    def model(reading, z):
        means = pyro.sample("means", dist.Normal(0.0, 10.0).expand([2]).to_event(1))
        with pyro.plate("points", len(z)):
            pyro.sample(
                "z",
                dist.MixtureSameFamily(dist.Categorical(torch.ones(2)), dist.Normal(means, 1.0)),
                obs=z,
            )
        roots(reading)

    return model, (reading, np.random.default_rng(0).normal(np.repeat([-3, 3], 30))), *rest


@MODELS.register()
def phase():
    """A wide prior on a phase, which so has some twenty modes."""
    t, p = np.linspace(0, 6, 40), np.linspace(-150, 150, 60_001)
    y = np.sin(t + 1) + 0.3 * np.random.default_rng(0).normal(size=40)
    truth = moments(
        -((p / 30) ** 2) / 2 - (((y - np.sin(t + p[:, None])) / 0.3) ** 2).sum(1) / 2, np.abs(p)
    )

    def model(t, y):
        observe(dist.Normal((t + pyro.sample("p", dist.Normal(0.0, 30.0))).sin(), 0.3), y)

    return model, (t, y), lambda draws: draws["p"].abs(), *truth


@MODELS.register()
def background():
    """A signal over a known background. Its vague prior puts half of the mass on a plateau."""
    log_s = np.linspace(-15_000, 6, 1_000_001)
    s = np.exp(log_s)

    def model(y):
        observe(dist.Poisson(10 + pyro.sample("s", dist.Gamma(0.001, 0.001))), y)

    return (
        model,
        ([24.0],),
        lambda draws: draws["s"],
        *moments(0.001 * log_s - 1.001 * s + 24 * np.log(10 + s), s),
    )


@MODELS.register()
def rare_event():
    """One event in a million trials, written with probabilities."""
    a = np.linspace(-60, 0, 60_001)

    def model(y):
        observe(dist.Binomial(1e6, pyro.sample("a", dist.Normal(0.0, 10.0)).sigmoid()), y)

    return (
        model,
        ([1.0],),
        lambda draws: draws["a"],
        *moments(-a * a / 200 + a - 1e6 * np.logaddexp(0, a), a),
    )


@MODELS.register()
def miscoded_row():
    """A probit regression with one row far on the wrong side."""
    rng, b = np.random.default_rng(0), np.linspace(0, 4, 2001)
    x = np.r_[-6, rng.normal(size=999)]
    y = np.r_[1.0, 2 * x[1:] + rng.normal(size=999) > 0]
    truth = moments(-b * b / 50 + special.log_ndtr(b[:, None] * x * (2 * y - 1)).sum(1), b)

    def model(x, y):
        observe(
            dist.Bernoulli(dist.Normal(0.0, 1.0).cdf(pyro.sample("b", dist.Normal(0.0, 5.0)) * x)),
            y,
        )

    return model, (x, y), lambda draws: draws["b"], *truth


@MODELS.register()
def timestamps():
    """Whole seconds as int64, against a mean that the model computes in float64."""
    start, gaps = 1_700_000_060, np.random.default_rng(0).normal(0, 20, 50).round().astype(np.int64)
    d, s = np.meshgrid(np.linspace(-20, 20, 200), np.linspace(10, 45, 200))
    log_p = (
        -(((gaps - d[..., None]) / s[..., None]) ** 2).sum(-1) / 2
        - 50 * np.log(s)
        - (d * d + s * s) / 2e4
    )

    def model(y):
        shift, spread = (
            pyro.sample("d", dist.Normal(0.0, 100.0)),
            pyro.sample("s", dist.HalfNormal(100.0)),
        )
        observe(dist.Normal(start + shift.double(), spread), y)

    return model, (start + gaps,), lambda draws: draws["s"], *moments(log_p, s)


@MODELS.register()
def period():
    """One peak stands 70 nats above hundreds of others."""
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 400, 80))
    y = 3 * np.sin(2 * np.pi * t / 4.23 + 0.7) + rng.normal(size=80)
    grid = np.linspace(4.2, 4.26, 2001)
    waves = np.stack([f(2 * np.pi * t / grid[:, None]) for f in (np.sin, np.cos)], -1)
    squares = np.array([np.linalg.lstsq(x, y, rcond=None)[1][0] for x in waves])

    def model(t, y):
        angle = 2 * math.pi * t / pyro.sample("period", dist.Uniform(1.0, 30.0))
        a, b = (pyro.sample(name, dist.Normal(0.0, 3.0)) for name in "ab")
        observe(
            dist.Normal(a * angle.sin() + b * angle.cos(), pyro.sample("s", dist.HalfNormal(3.0))),
            y,
        )

    return model, (t, y), lambda draws: draws["period"], *moments(-38.5 * np.log(squares), grid)


@MODELS.register()
def batting():
    """A beta-binomial hierarchy with one mode, and a funnel towards no overdispersion."""
    y = np.random.default_rng(1).poisson(4, 40) * 1.0
    log_k, m = np.meshgrid(np.linspace(0, 14, 600), np.linspace(0.1, 0.4, 100))
    a, b = (np.exp(log_k) * m)[..., None], (np.exp(log_k) * (1 - m))[..., None]
    log_p = -1.5 * log_k + (special.betaln(a + y, b + 20 - y) - special.betaln(a, b)).sum(-1)

    def model(y):
        k, m = pyro.sample("k", dist.Pareto(1.0, 1.5)), pyro.sample("m", dist.Uniform(0.0, 1.0))
        with pyro.plate("players", len(y)):
            pyro.sample(
                "y", dist.Binomial(20, pyro.sample("p", dist.Beta(m * k, (1 - m) * k))), obs=y
            )

    return model, (y,), lambda draws: draws["k"].log(), *moments(log_p, log_k)

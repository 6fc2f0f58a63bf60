"""Latent Gaussian models, as their authors would write them. The data are simulated."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro.distributions import constraints

from .registry import Suite
from .writing import half_normal, normal, observe, tensor, uniform

MODELS = Suite("latent", lambda name, posteriordb=None: MODELS[name].function())


def flat(name, size):
    return pyro.sample(name, dist.ImproperUniform(constraints.real_vector, (), (size,)))


def penalty(name, values, scale):
    pyro.factor(name, dist.Normal(0.0, scale).log_prob(values).sum())


def sized(*lengths):
    def register(function):
        for length in lengths:
            MODELS.register(f"{function.__name__}_{length}", length)(function)
        return function

    return register


def walk_data(steps):
    rng = np.random.default_rng(0)
    return tensor(rng.normal(rng.normal(0, 0.1, steps).cumsum(), 1.0))


@sized(1000, 10_000)
def walk(steps):
    y = walk_data(steps)

    def model():
        level = flat("level", steps)
        penalty("walk", level.diff(), half_normal("drift", 1.0))
        observe(dist.Normal(level, half_normal("noise", 2.0)), y)

    return model


@sized(1000)
def walk_by_cumsum(steps):
    y = walk_data(steps)

    def model():
        level = normal("start", 0.0, 5.0) + half_normal("drift", 1.0) * normal(
            "z", 0.0, 1.0, steps
        ).cumsum(0)
        observe(dist.Normal(level, half_normal("noise", 2.0)), y)

    return model


@sized(1000, 10_000)
def volatility(steps):
    rng, h = np.random.default_rng(0), [0.0]
    for shock in rng.normal(0, 0.25, steps):
        h.append(0.95 * h[-1] + shock)
    y = tensor(rng.normal(0, np.exp((np.array(h[1:]) - 1) / 2)))

    def model():
        phi, sigma, mu = (
            uniform("phi", -1.0, 1.0),
            half_normal("sigma", 1.0),
            normal("mu", 0.0, 5.0),
        )
        h = flat("h", steps)
        penalty("first", h[0] - mu, sigma / (1 - phi**2).sqrt())
        penalty("steps", h[1:] - mu - phi * (h[:-1] - mu), sigma)
        observe(dist.Normal(0.0, (h / 2).exp()), y)

    return model


@sized(1000, 10_000)
def seasonal(steps, period=12):
    rng = np.random.default_rng(0)
    season = list(rng.normal(size=period - 1))
    while len(season) < steps:
        season.append(rng.normal(0, 0.05) - sum(season[1 - period :]))
    y = tensor(rng.normal(rng.normal(0, 0.1, steps).cumsum() + season, 0.5))

    def model():
        level, season = flat("level", steps), flat("season", steps)
        penalty("walk", level.diff(), half_normal("drift", 1.0))
        penalty("cycle", season.unfold(0, period, 1).sum(1), half_normal("wobble", 1.0))
        observe(dist.Normal(level + season, half_normal("noise", 2.0)), y)

    return model


@sized(8, 30)
def counts_on_a_grid(side):
    """Besag, York and Mollié's model, non-centred by hand, with a soft sum to zero."""
    rng, cells = np.random.default_rng(0), np.arange(side * side).reshape(side, side)
    one = torch.tensor(np.r_[cells[1:].ravel(), cells[:, 1:].ravel()])
    other = torch.tensor(np.r_[cells[:-1].ravel(), cells[:, :-1].ravel()])
    wave = np.sin(np.linspace(0, 5, side))
    y = tensor(
        rng.poisson(np.exp(1.5 + np.outer(wave, wave).ravel() + rng.normal(0, 0.2, cells.size)))
    )

    def model():
        field, own = flat("field", len(y)), normal("own", 0.0, 1.0, len(y))
        pyro.factor("neighbours", -(field[one] - field[other]).square().sum() / 2)
        penalty("sum", field.sum(), 0.001 * len(y))
        effect = half_normal("smooth", 1.0) * field + half_normal("rough", 1.0) * own
        observe(dist.Poisson((normal("base", 0.0, 5.0) + effect).exp()), y)

    return model

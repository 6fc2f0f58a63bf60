"""Models that are a Python loop over time. Each takes its data as an argument."""

import functools

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from . import data, standard
from .registry import Suite
from .writing import half_normal, log_normal, observe, tensor


def bound(name, posteriordb=None):
    model, y = MODELS[name].function(seed=0)
    return functools.partial(model, y)


MODELS = Suite("loops", bound)


@MODELS.register("kalman_5000", 5000)
@MODELS.register("kalman_500", 500)
def kalman(steps, seed):
    """A mean-reverting level, seen with noise, which the filter sums out."""

    def model(y):
        phi = pyro.sample("phi", dist.Uniform(-1.0, 1.0))
        drift, noise = half_normal("drift", 1.0) ** 2, half_normal("noise", 1.0) ** 2
        level, variance, means, variances = torch.zeros(()), torch.ones(()), [], []
        for reading in y:
            level, variance = phi * level, phi * phi * variance + drift
            means.append(level)
            variances.append(variance + noise)
            gain = variance / variances[-1]
            level, variance = level + gain * (reading - level), (1 - gain) * variance
        observe(dist.Normal(torch.stack(means), torch.stack(variances).sqrt()), y)

    rng, levels = np.random.default_rng(seed), [0.0]
    for shock in rng.normal(0, 0.5, steps):
        levels.append(0.9 * levels[-1] + shock)
    return model, tensor(rng.normal(levels[1:], 0.7))


@MODELS.register("arma_200", 200)
def arma(steps, seed):
    shocks, y = np.random.default_rng(seed).normal(0, 0.2, steps + 1), [0.0]
    for previous, shock in zip(shocks[:-1], shocks[1:], strict=True):
        y.append(0.8 * y[-1] + 0.3 * previous + shock)
    return standard.arma, tensor(y[1:])


@MODELS.register("rk4_200", 200)
def rk4(steps, seed):
    """Logistic growth, with a reading at every tenth step."""

    def solved(rate, capacity, start):
        path = [start]
        for _ in range(steps):
            path.append(data.runge_kutta(lambda n: rate * n * (1 - n / capacity), path[-1]))
        return torch.stack(path[::10])

    def model(y):
        path = solved(
            pyro.sample("rate", dist.Uniform(0.0, 0.5)),
            log_normal("capacity", 10, 1.0),
            log_normal("start", 1, 1.0),
        )
        observe(dist.LogNormal(path.log(), half_normal("noise", 0.5)), y)

    path = solved(*torch.tensor([0.08, 12.0, 0.5]))
    return model, path * tensor(np.random.default_rng(seed).lognormal(0, 0.1, len(path)))

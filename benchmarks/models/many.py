"""Small models that are fitted to many data sets. Each is written for one."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from .writing import tensor


def dose_response(log_dose, y):
    """A logistic curve of four parameters, and its noise."""
    bottom = pyro.sample("bottom", dist.Normal(0.0, 0.2))
    top = pyro.sample("top", dist.Normal(1.0, 0.2))
    middle = pyro.sample("middle", dist.Normal(0.0, 1.0))
    slope = pyro.sample("slope", dist.LogNormal(0.3, 0.4))
    noise = pyro.sample("noise", dist.LogNormal(-2.5, 0.5))
    mean = bottom + (top - bottom) * torch.sigmoid(slope * (log_dose - middle))
    with pyro.plate("wells", len(y)):
        pyro.sample("y", dist.Normal(mean, noise), obs=y)


def dose_response_data(rows, seed):
    """Data sets of these lengths, from the prior."""
    rng, found = np.random.default_rng(seed), []
    for count in rows:
        bottom, top, middle, slope, noise = rng.normal(
            [0, 1, 0, 0.3, -2.5], [0.2, 0.2, 1, 0.4, 0.5]
        )
        x = np.linspace(-4, 4, count)
        mean = bottom + (top - bottom) / (1 + np.exp(-np.exp(slope) * (x - middle)))
        found.append((tensor(x), tensor(rng.normal(mean, np.exp(noise)))))
    return found


def schools_data(count, seed):
    """Data sets for the standard eight schools, from the prior; and the values that made each."""
    rng, sigma = np.random.default_rng(seed), np.array([15.0, 10, 16, 11, 9, 11, 10, 18])
    mu, tau = rng.normal(0, 5, count), 5 * np.abs(rng.standard_cauchy(count))
    theta = rng.normal(mu[:, None], tau[:, None], (count, 8))
    datasets = [(tensor(y), tensor(sigma)) for y in rng.normal(theta, sigma)]
    return datasets, {"mu": mu, "tau": tau, "theta": theta}

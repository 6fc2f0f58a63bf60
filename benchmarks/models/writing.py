"""Short ways to write a Pyro model."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch


def tensor(x):
    return torch.tensor(x, dtype=torch.get_default_dtype())


def observe(distribution, y, name="y"):
    with pyro.plate(f"{name}_rows", len(y)):
        pyro.sample(name, distribution, obs=y if torch.is_tensor(y) else tensor(y))


def observe_all(distribution, y, name="y"):
    """As one event, with no plate."""
    pyro.sample(name, distribution.expand(y.shape).to_event(), obs=y)


def draw(name, distribution, *shape):
    return pyro.sample(name, distribution.expand(shape).to_event() if shape else distribution)


def normal(name, loc, scale, *shape):
    return draw(name, dist.Normal(loc, scale), *shape)


def half_normal(name, scale, *shape):
    return draw(name, dist.HalfNormal(scale), *shape)


def log_normal(name, median, scale, *shape):
    return draw(name, dist.LogNormal(float(np.log(median)), scale), *shape)


def uniform(name, low, high):
    return draw(name, dist.Uniform(low, high))

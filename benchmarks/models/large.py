"""Models with a dear gradient, or many latents."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from .registry import Suite
from .writing import half_normal, log_normal, normal, observe, tensor

MODELS = Suite("large", lambda name, posteriordb=None: MODELS[name].function())


@MODELS.register("gp_500", 500)
@MODELS.register("gp_200", 200)
def gp(rows):
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 10, rows)
    x, y = tensor(x), tensor(np.sin(x) + 0.3 * rng.normal(size=rows))

    def model():
        shape = (-((x[:, None] - x) ** 2) / (2 * log_normal("length", 1, 1.0) ** 2)).exp()
        kernel = half_normal("size", 2.0) ** 2 * shape + half_normal("noise", 1.0) ** 2 * torch.eye(
            rows
        )
        pyro.sample("y", dist.MultivariateNormal(torch.zeros(rows), kernel), obs=y)

    return model


def glmm_data(groups):
    """Poisson, with ten rows in each group."""
    rng, group = np.random.default_rng(0), np.arange(10 * groups) // 10
    x = rng.normal(size=10 * groups)
    return group, x, rng.poisson(np.exp(rng.normal(0.5, 0.5, groups)[group] + 0.3 * x))


@MODELS.register("glmm_20000", 20_000)
@MODELS.register("glmm_2000", 2000)
def glmm(groups):
    group, x, y = glmm_data(groups)
    group, x, y = torch.tensor(group), tensor(x), tensor(y)

    def model():
        level = normal("level", normal("mu", 0.0, 5.0), half_normal("spread", 1.0), groups)
        observe(dist.Poisson((level[group] + normal("slope", 0.0, 5.0) * x).exp()), y)

    return model

import math
import types

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks import references
from benchmarks.models import awkward
from torch_drghmc import DRGHMC, MCMC, diagnostics, sample
from torch_drghmc._base.ranks import Ranks
from torch_drghmc._density.mapping import TorchRunner
from torch_drghmc._health import mixing_checks
from torch_drghmc._health.monitor import Moments
from torch_drghmc._native.machine import NativeRunner
from torch_drghmc._pyro.drivers.mcmc_kernel import setup_of
from torch_drghmc._pyro.model.posterior import Posterior

BACK_ENDS = {"native": [NativeRunner], "torch": [TorchRunner]}
both_back_ends = pytest.mark.parametrize("back_end", BACK_ENDS)
EIGHT_SCHOOLS = (
    torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12]),
    torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18]),
)


def normal(x):
    return -0.5 * x.square().sum(-1)


def funnel(z):
    x, y = z[..., 0], z[..., 1:]
    return -(x**2) / 18 - y.shape[-1] * x / 2 - y.square().sum(-1) * (-x).exp() / 2


def funnel_draws(count, dim, dtype=torch.float64):
    z = torch.randn(count, dim, dtype=dtype)
    x = 3 * z[:, :1]
    return torch.cat([x, z[:, 1:] * (x / 2).exp()], 1)


def normal_mean(y):
    """Its posterior is Normal(sum(y) / (n + 1), 1 / sqrt(n + 1))."""
    mu = pyro.sample("mu", dist.Normal(0.0, 1.0))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Normal(mu, 1.0), obs=y)


def quiet_sample(log_prob, init, num_samples=30, **keywords):
    keywords = {"seed": 0, "disable_progbar": True} | keywords
    return sample(log_prob, init, num_samples, **keywords)


def fit(model, *args, kernel=None, num_samples=30, **keywords):
    keywords = {"num_chains": 128, "seed": 0, "disable_progbar": True} | keywords
    mcmc = MCMC(DRGHMC(model, **kernel or {}), num_samples, **keywords)
    mcmc.run(*args)
    return mcmc


def draws_of(mcmc, **keywords):
    return mcmc.get_samples(group_by_chain=True, **keywords)


def assert_mean(draws, expected, sigmas=4.5, least_ess=100):
    """The mean of (chains, draws, ...) is within a few standard errors, and these are small."""
    draws = draws.double()
    assert diagnostics.ess(draws).min() > least_ess
    error = (draws.mean((0, 1)) - torch.as_tensor(expected)).abs() / diagnostics.mcse(draws)
    assert error.max() < sigmas, f"{error.max():.1f} standard errors off"


def assert_share(events, expected, sigmas=4.5):
    """The standard error is that of the true share, since a low count makes its own too small."""
    ess = float(diagnostics.ess(events.double()))
    error = abs(float(events.double().mean()) - expected) / math.sqrt(
        expected * (1 - expected) / ess
    )
    assert ess > 100 and error < sigmas, f"{error:.1f} standard errors off"


def assert_normal(draws, mean, sd, **keywords):
    z = (draws.double() - torch.as_tensor(mean)) / torch.as_tensor(sd)
    assert_mean(z, 0.0, **keywords)
    assert_mean(z**2, 1.0, **keywords)


def quadrature_mean(log_density, low=-10.0, high=10.0):
    grid = torch.linspace(low, high, 20001, dtype=torch.float64)
    return (log_density(grid).softmax(0) * grid).sum()


def assert_normal_mean_posterior(draws, y, **keywords):
    assert_normal(draws, y.sum() / (len(y) + 1), 1 / math.sqrt(len(y) + 1), **keywords)


def exact_eight_schools():
    return {name: torch.tensor(mean) for name, mean in references.eight_schools_means().items()}


def lone_chain(draws):
    """The message of that check, or None."""
    outputs = types.SimpleNamespace(outputs=types.SimpleNamespace(label=str))
    run = types.SimpleNamespace(
        num_chains=len(draws), ranks=Ranks(), moments=Moments.of(draws), target=outputs
    )
    problem = mixing_checks.lone_chain(run)
    return problem and problem.message


def assert_case(name, **keywords):
    """Of the awkward models, whose references are good to a few hundredths of an sd."""
    model, quantity, mean, sd = awkward.bound(name)
    mcmc = fit(model, **keywords)
    found = quantity(mcmc.get_samples()).double().view(mcmc.num_chains, -1)
    assert diagnostics.ess(found) > 500
    assert abs(found.mean() - mean) < 4.5 * math.hypot(diagnostics.mcse(found), 0.01 * sd)
    return mcmc


def posterior_of(kernel, args=(), seed=0):
    setup = setup_of(kernel)
    return Posterior(kernel, setup.settings, args, {}, None, {}, seed, setup.store)

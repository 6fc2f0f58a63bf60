"""The speed targets in PyMC, for nutpie."""

import numpy as np
import pymc as pm

from . import data


def funnel():
    x = pm.Normal("x", 0, 3)
    pm.Normal("y", 0, pm.math.exp(x / 2), shape=9)


def normal100(rho=0.9):
    y = pm.Flat("y", shape=100)
    rest = pm.logp(pm.Normal.dist(rho * y[:-1], (1 - rho**2) ** 0.5), y[1:]).sum()
    pm.Potential("chain_prior", pm.logp(pm.Normal.dist(0, 1), y[0]) + rest)


def eight_schools(y, sigma):
    theta = pm.Normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), shape=len(y))
    pm.Normal("obs", theta, sigma, observed=y)


def kidiq(x, y):
    pm.Normal("obs", x @ pm.Flat("beta", shape=4), pm.HalfCauchy("sigma", 2.5), observed=y)


def diamonds(x, y):
    mean = pm.StudentT("Intercept", 3, mu=8, sigma=10) + x @ pm.Normal("b", 0, 1, shape=x.shape[1])
    pm.Normal("obs", mean, pm.HalfStudentT("sigma", 3, sigma=10), observed=y)


def logistic(x, y):
    pm.Bernoulli("obs", logit_p=x @ pm.Normal("beta", 0, 1, shape=x.shape[1]), observed=y)


def item_response(y):
    items = (len(y), 1)
    theta = pm.Normal("theta", 0, pm.HalfCauchy("sigma_theta", 2), shape=y.shape[1])
    a = pm.LogNormal("a", 0, pm.HalfCauchy("sigma_a", 2), shape=items)
    b = pm.Normal("b", pm.Normal("mu_b", 0, 5), pm.HalfCauchy("sigma_b", 2), shape=items)
    pm.Bernoulli("obs", logit_p=a * (theta - b), observed=y)


def stochastic_volatility(y):
    phi, sigma, mu = pm.Uniform("phi", -1, 1), pm.HalfCauchy("sigma", 5), pm.Cauchy("mu", 0, 10)
    h = pm.Flat("h", shape=len(y))
    first = pm.logp(pm.Normal.dist(mu, sigma / pm.math.sqrt(1 - phi**2)), h[0])
    pm.Potential(
        "h_prior", first + pm.logp(pm.Normal.dist(mu + phi * (h[:-1] - mu), sigma), h[1:]).sum()
    )
    pm.Normal("obs", 0, pm.math.exp(h / 2), observed=y)


def bound(target, posteriordb=None):
    arrays = {name: np.ascontiguousarray(a) for name, a in data.load(target, posteriordb).items()}
    with pm.Model() as model:
        globals()[target](**arrays)
    return model

"""The speed targets in PyMC, for nutpie."""

import inspect

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from ..models import data


def normal(name, loc, scale, shape, centred):
    if centred:
        return pm.Normal(name, loc, scale, shape=shape)
    return pm.Deterministic(name, loc + scale * pm.Normal(f"{name}_base", shape=shape))


def scan(step, start, sequences=(), parameters=(), steps=None):
    return pytensor.scan(step, sequences, start, parameters, steps, return_updates=False)


def bernoulli_logits(y, logits):
    """pm.Bernoulli would take a softplus for each outcome, and test each probability."""
    pm.Potential("obs", -pt.softplus((1 - 2 * y) * logits).sum())


def funnel(centred):
    normal("y", 0, pt.exp(pm.Normal("x", 0, 3) / 2), 9, centred)


def normal100(rho=0.9):
    y = pm.Flat("y", shape=100)
    rest = pm.logp(pm.Normal.dist(rho * y[:-1], (1 - rho**2) ** 0.5), y[1:]).sum()
    pm.Potential("chain_prior", pm.logp(pm.Normal.dist(0, 1), y[0]) + rest)


def eight_schools(y, sigma, centred):
    theta = normal("theta", pm.Normal("mu", 0, 5), pm.HalfCauchy("tau", 5), len(y), centred)
    pm.Normal("obs", theta, sigma, observed=y)


def kidiq(x, y):
    pm.Normal("obs", x @ pm.Flat("beta", shape=4), pm.HalfCauchy("sigma", 2.5), observed=y)


def diamonds(x, y):
    mean = pm.StudentT("Intercept", 3, mu=8, sigma=10) + x @ pm.Normal("b", 0, 1, shape=x.shape[1])
    pm.Normal("obs", mean, pm.HalfStudentT("sigma", 3, sigma=10), observed=y)


def logistic(x, y):
    bernoulli_logits(y, x @ pm.Normal("beta", 0, 1, shape=x.shape[1]))


def item_response(y, centred):
    items = (len(y), 1)
    theta = normal("theta", 0, pm.HalfCauchy("sigma_theta", 2), y.shape[1], centred)
    log_a = normal("a_base", 0, pm.HalfCauchy("sigma_a", 2), items, centred)
    b = normal("b", pm.Normal("mu_b", 0, 5), pm.HalfCauchy("sigma_b", 2), items, centred)
    bernoulli_logits(y, pm.Deterministic("a", pt.exp(log_a)) * (theta - b))


def stochastic_volatility(y, centred):
    phi, sigma, mu = pm.Uniform("phi", -1, 1), pm.HalfCauchy("sigma", 5), pm.Cauchy("mu", 0, 10)
    stationary = sigma / pt.sqrt(1 - phi**2)
    if centred:
        h = pm.Flat("h", shape=len(y))
        rest = pm.logp(pm.Normal.dist(mu + phi * (h[:-1] - mu), sigma), h[1:]).sum()
        pm.Potential("h_prior", pm.logp(pm.Normal.dist(mu, stationary), h[0]) + rest)
    else:
        z = pm.Normal("h_base", shape=len(y))
        shocks = (z * sigma)[0].set(z[0] * stationary)
        path = scan(lambda shock, last, phi: phi * last + shock, 0 * mu, [shocks], [phi])
        h = pm.Deterministic("h", mu + path)
    pm.Normal("obs", 0, pt.exp(h / 2), observed=y)


def sparse_gp(x, y, centred):
    variance, noise = pm.Gamma("variance", 2, 0.15), pm.Gamma("noise", 0.9, 10)
    shrinkage, inputs = pm.HalfCauchy("shrinkage", 0.1), x.shape[1]
    if centred:
        relevance = pm.HalfCauchy("relevance", shrinkage, shape=inputs)
    else:
        base = pm.HalfCauchy("relevance_base", 1, shape=inputs)
        relevance = pm.Deterministic("relevance", shrinkage * base)
    gaps = np.square(x[:, None] - x).reshape(-1, inputs) / -2
    kernel = variance * pt.exp(gaps @ relevance).reshape((len(x), len(x)))
    pm.MvNormal("obs", 0 * y, kernel + (noise + 1e-4) * np.eye(len(x)), observed=y)


def arma(y):
    mu, phi, theta = pm.Normal("mu", 0, 10), pm.Normal("phi", 0, 2), pm.Normal("theta", 0, 2)
    gaps = y - mu - phi * pt.concatenate([mu[None], y[:-1]])
    surprises = scan(lambda gap, last, theta: gap - theta * last, 0 * mu, [gaps], [theta])
    pm.Potential("obs", pm.logp(pm.Normal.dist(0, pm.HalfCauchy("sigma", 2.5)), surprises))


def hmm_example(y):
    log_moves = pt.log(pt.stack([pm.Dirichlet(f"theta{k}", np.ones(2)) for k in (1, 2)]))
    gaps = pm.HalfFlat("mu_base", shape=2)
    mu = pm.Deterministic("mu", gaps.cumsum())
    emissions = pm.logp(pm.Normal.dist(mu, 1), y[:, None])

    def step(emission, forward, log_moves):
        return emission + pt.logaddexp(forward[0] + log_moves[0], forward[1] + log_moves[1])

    last = scan(step, emissions[0], [emissions[1:]], [log_moves])[-1]
    pm.Potential("obs", pt.logsumexp(last) + pm.logp(pm.Normal.dist([3, 10], 1), mu).sum())


def lotka_volterra(y):
    typical = np.array([1, 0.05, 1, 0.05])
    theta = pm.TruncatedNormal("theta", typical, typical.clip(max=0.5), lower=0)
    start = pt.log(pm.LogNormal("z_init", np.log(10), 1, shape=2))

    def step(logs, growth, meeting):
        return data.runge_kutta(lambda z: growth + meeting * pt.exp(z)[::-1], logs)

    rates = [pt.stack([theta[0], -theta[2]]), pt.stack([-theta[1], theta[3]])]
    path = pt.concatenate([start[None], scan(step, start, (), rates, 2 * (len(y) - 1))[1::2]])
    pm.LogNormal("obs", path, pm.LogNormal("sigma", -1, 1, shape=2), observed=y)


def bound(target, posteriordb=None, centred=True):
    arrays = {name: np.ascontiguousarray(a) for name, a in data.load(target, posteriordb).items()}
    build = globals()[target]
    form = {"centred": centred} if "centred" in inspect.signature(build).parameters else {}
    with pm.Model(check_bounds=False) as model:
        build(**arrays, **form)
    return model

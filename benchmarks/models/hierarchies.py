"""Textbook hierarchies, each written once for both Pyro and NumPyro."""

import functools

import numpy as np

from . import data
from .registry import Suite

MODELS = Suite("hierarchies", lambda name, posteriordb=None: bound(name, posteriordb))


class Language:
    """What a model needs of Pyro or NumPyro, so that it is written once."""

    def __init__(self, ppl, dist, arrays, centred=True):
        self.sample, self.dist, self.arrays, self.centred = ppl.sample, dist, arrays, centred

    def effects(self, name, loc, scale, size, df=None):
        family = self.dist.Normal if df is None else functools.partial(self.dist.StudentT, df)
        if self.centred:
            return self.sample(name, family(loc, scale).expand([size]).to_event(1))
        return loc + scale * self.sample(name, family(0.0, 1.0).expand([size]).to_event(1))

    def scale(self, name):
        return self.sample(name, self.dist.HalfNormal(1.0))

    def mean(self, name="mu"):
        return self.sample(name, self.dist.Normal(0.0, 5.0))

    def observe(self, mean, y):
        self.sample("y", self.dist.Normal(mean, self.scale("sigma")).to_event(1), obs=y)


@MODELS.register()
def surgical(m, n, r):
    mu = m.sample("mu", m.dist.Normal(0.0, 1000.0))
    sigmasq = m.sample("sigmasq", m.dist.InverseGamma(0.001, 0.001))
    b = m.effects("b", mu, sigmasq**0.5, len(n))
    m.sample("r", m.dist.Binomial(n, logits=b).to_event(1), obs=r)


@MODELS.register()
def heavy_tailed(m, n, r):
    b = m.effects("b", m.mean(), m.scale("tau"), len(n), df=4.0)
    m.sample("r", m.dist.Binomial(n, logits=b).to_event(1), obs=r)


@MODELS.register("varying_slopes_strong", spread=1.0, rows_each=20)
@MODELS.register("varying_slopes_weak", spread=0.2, rows_each=3)
def varying_slopes(m, group, x, y):
    a = m.effects("a", m.mean(), m.scale("tau"), 85)
    b = m.effects("b", m.mean("mu_b"), m.scale("tau_other"), 85)
    m.observe(a[group] + b[group] * x, y)


@MODELS.register("correlated_slopes_strong", spread=1.0, rows_each=20)
@MODELS.register("correlated_slopes_weak", spread=0.2, rows_each=3)
def correlated_slopes(m, group, x, y):
    stack = m.arrays.stack
    mean, scales = stack([m.mean(), m.mean("mu_b")]), stack([m.scale("tau"), m.scale("tau_other")])
    factor = scales[:, None] * m.sample("factor", m.dist.LKJCholesky(2, 2.0))
    if m.centred:
        prior = m.dist.MultivariateNormal(mean, scale_tril=factor)
        line = m.sample("line", prior.expand([85]).to_event(1))
    else:
        line = (
            mean + m.sample("line", m.dist.Normal(0.0, 1.0).expand([85, 2]).to_event(2)) @ factor.T
        )
    m.observe(line[group, 0] + line[group, 1] * x, y)


@MODELS.register("crossed_strong", spread=1.0, rows_each=20)
@MODELS.register("crossed_weak", spread=0.2, rows_each=3)
def crossed(m, group, other, y):
    a = m.effects("a", 0.0, m.scale("tau"), 30)
    b = m.effects("b", 0.0, m.scale("tau_other"), 15)
    m.observe(m.mean() + a[group] + b[other], y)


@MODELS.register("three_levels_strong", spread=1.0, rows_each=20)
@MODELS.register("three_levels_weak", spread=0.2, rows_each=3)
def three_levels(m, group, other, y):
    top = m.effects("top", m.mean(), m.scale("tau"), 8)
    m.observe(m.effects("middle", top[other], m.scale("tau_other"), 48)[group], y)


def load(target, posteriordb=None):
    """The model, and its data as NumPy arrays."""
    random = np.random.default_rng(2024)
    if target == "surgical":
        counts = data.read_posteriordb(posteriordb, "data/data", "surgical_data")
        return surgical, {name: np.array(counts[name], float) for name in "nr"}
    if target == "heavy_tailed":
        n, logits = random.integers(10, 80, 20), -1 + 0.35 * random.standard_t(4, 20)
        return heavy_tailed, {
            "n": 1.0 * n,
            "r": 1.0 * random.binomial(n, 1 / (1 + np.exp(-logits))),
        }
    model, facts = MODELS[target]
    spread, each = facts["spread"], facts["rows_each"]

    def effects(size):
        return random.normal(0, spread, size)

    if model is crossed:
        group, other = (random.integers(size, size=30 * each) for size in (30, 15))
        mean, arrays = effects(30)[group] + effects(15)[other], {"other": other}
    elif model is three_levels:
        group, other = random.integers(48, size=48 * each), np.arange(48) // 6
        mean, arrays = (effects(8)[other] + effects(48))[group], {"other": other}
    else:
        group, x = random.integers(85, size=85 * each), random.normal(size=85 * each)
        mean, arrays = effects(85)[group] + (effects(85) - 0.5)[group] * x, {"x": x}
    return model, arrays | {"group": group, "y": random.normal(1 + mean, 1)}


def bound(target, posteriordb=None):
    import pyro
    import pyro.distributions
    import torch

    model, arrays = load(target, posteriordb)
    tensors = {name: torch.tensor(a) for name, a in arrays.items()}
    tensors = {name: t.float() if t.is_floating_point() else t for name, t in tensors.items()}
    return functools.partial(model, Language(pyro, pyro.distributions, torch), **tensors)

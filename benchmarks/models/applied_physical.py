"""Applied models from physics, chemistry and the earth sciences."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from .applied import MODELS
from .writing import draw, half_normal, log_normal, normal, observe, tensor, uniform


@MODELS.register(
    parameters="real<offset=656, multiplier=0.1> centre; real<lower=0> width, peak, sky;",
    model="centre ~ normal(656, 1); width ~ lognormal(0, 1); peak ~ normal(0, 100);"
    "sky ~ normal(0, 100); y ~ poisson(sky + peak * exp(-0.5 * square((nm - centre) / width)));",
    level="centre",
    size="width",
    plain="peak sky",
)
def emission_line(u, rng):
    nm = np.linspace(650, 662, 120)
    y = rng.poisson(20 + 45 * np.exp(-0.5 * ((nm - 656.3) / 0.5) ** 2))

    def model():
        z = (u(nm) - normal("centre", u(656), u.k)) / log_normal("width", u.k, 1.0)
        rate = half_normal("sky", 100.0) + half_normal("peak", 100.0) * (-0.5 * z**2).exp()
        observe(dist.Poisson(rate), y)

    return model


@MODELS.register(
    parameters="real<offset=20> start; real<lower=0, upper=100> knot; real slope; real<lower=0> s;",
    model="start ~ normal(0, 100); slope ~ normal(0, 10); s ~ exponential(0.1);"
    "y ~ normal(start + slope * sqrt(fmax(load - knot, 1e-300)) .* fmax(load - knot, 0), s);",
    level="start",
    plain="knot",
    size="slope s",
)
def wear_after_a_threshold(u, rng):
    load = rng.uniform(0, 100, 80)
    y = 20 + 0.1 * (load - 45).clip(0) ** 1.5 + 2 * rng.normal(size=80)

    def model():
        excess = tensor(load) - uniform("knot", 0.0, 100.0)
        wear = torch.where(excess > 0, normal("slope", 0.0, 10 * u.k) * excess**1.5, 0.0)
        mean = normal("start", u(0), 100 * u.k) + wear
        observe(dist.Normal(mean, draw("s", dist.Exponential(0.1 / u.k))), u(y))

    return model


@MODELS.register(
    parameters="real mu; real<lower=0> amp, length, s;",
    model="matrix[20, 20] k = amp^2 * (1 + gap / length) .* exp(-gap / length); mu ~ normal(0, 10);"
    "amp ~ normal(0, 3); length ~ lognormal(log(20), 0.5); s ~ lognormal(-1, 0.5);"
    "y ~ multi_normal(rep_vector(mu, 20), add_diag(k, s^2));",
    level="mu",
    size="amp length s",
)
def kriging(u, rng):
    place = rng.uniform(0, 100, (20, 2))
    gap = np.linalg.norm(place[:, None] - place, axis=-1)
    y = np.sin(place[:, 0] / 20) * 2 + 0.3 * rng.normal(size=20)

    def model():
        length = log_normal("length", 20 * u.k, 0.5)
        r = ((u.size(gap) / length) ** 2).sqrt()
        k = half_normal("amp", 3 * u.k) ** 2 * (1 + r) * (-r).exp()
        k = k + log_normal("s", u.k / math.e, 0.5) ** 2 * torch.eye(20)
        pyro.sample(
            "y", dist.MultivariateNormal(normal("mu", u(0), 10 * u.k).expand(20), k), obs=u(y)
        )

    return model


@MODELS.register(
    parameters="real<multiplier=10> loc; real<lower=0> scale; real<lower=0.01, upper=0.5> xi;",
    model="vector[60] z = 1 + xi * (y - loc) / scale; loc ~ normal(0, 1000);"
    "scale ~ normal(0, 100); target += -log(scale) - (1 + 1 / xi) * log(z) - pow(z, -1 / xi);",
    level="loc",
    size="scale",
    plain="xi",
)
def flood_maxima(u, rng):
    y = 100 + 25 * (rng.exponential(size=60) ** -0.2 - 1) / 0.2

    def model():
        scale, xi = half_normal("scale", 100 * u.k), uniform("xi", 0.01, 0.5)
        z = 1 + xi * (u(y) - normal("loc", u(0), 1000 * u.k)) / scale
        terms = -scale.log() - (1 + 1 / xi) * z.log() - z ** (-1 / xi)
        pyro.factor("y", torch.where(z > 0, terms, -math.inf).sum())

    return model


@MODELS.register(
    parameters="real<multiplier=10> loga; real<offset=50, multiplier=5> energy; real<lower=0> s;",
    model="loga ~ normal(0, 100); energy ~ uniform(0, 500); s ~ normal(0, 1);"
    "y ~ lognormal(loga - energy ./ (0.008314 * kelvin), s);",
    level="energy",
    plain="s loga",
)
def arrhenius(u, rng):
    kelvin = np.linspace(290, 350, 15)
    y = np.exp(18 - 55 / (0.008314 * kelvin) + 0.1 * rng.normal(size=15))

    def model():
        energy = uniform("energy", u(0), u(500)) - u.shift
        rate = normal("loga", 0.0, 100.0).exp() * torch.exp(-energy / u.size(0.008314 * kelvin))
        observe(dist.LogNormal(rate.log(), half_normal("s", 1.0)), y)

    return model


@MODELS.register(
    parameters="real<offset=10, multiplier=0.01> middle; real<lower=0, upper=0.1> depth;"
    "real<lower=0> half, s;",
    model="middle ~ normal(10, 0.05); half ~ lognormal(log(0.06), 0.5); s ~ normal(0, 0.01);"
    "y ~ normal(1 - depth * sqrt(fmax(1 - square((day - middle) / half), 1e-30)) .*"
    "fmax(1 - square((day - middle) / half), 0), s);",
    level="middle",
    size="half",
    plain="depth s",
)
def planet_transit(u, rng):
    day = np.linspace(9.75, 10.25, 150)
    y = 1 - 0.012 * (1 - ((day - 10.01) / 0.07) ** 2).clip(0) ** 1.5 + 0.002 * rng.normal(size=150)

    def model():
        z = (u(day) - normal("middle", u(10), 0.05 * u.k)) / log_normal("half", 0.06 * u.k, 0.5)
        dip = torch.where(z.abs() < 1, (1 - z**2).sqrt() ** 3, 0.0)
        observe(dist.Normal(1 - uniform("depth", 0.0, 0.1) * dip, half_normal("s", 0.01)), y)

    return model


@MODELS.register(
    parameters="real<offset=30, multiplier=5> east; real<offset=60, multiplier=5> north;"
    "real<offset=100> start; real<lower=0> s;",
    model="east ~ uniform(0, 100); north ~ uniform(0, 100); start ~ normal(100, 50);"
    "s ~ exponential(1); y ~ normal(start + sqrt(square(x - east) + square(z - north)) / 6, s);",
    level="east north start",
    size="s",
)
def earthquake(u, rng):
    x, z = np.r_[0.0, rng.uniform(0, 100, 11)], np.r_[0.0, rng.uniform(0, 100, 11)]
    y = 103 + np.hypot(x - 35, z - 62) / 6 + 0.2 * rng.normal(size=12)

    def model():
        place = torch.FloatTensor([uniform("east", u(0), u(100)), uniform("north", u(0), u(100))])
        distance = ((torch.stack([u(x), u(z)], 1) - place) ** 2).sum(1) ** 0.5
        arrival = normal("start", u(100), 50 * u.k) + distance / 6
        observe(dist.Normal(arrival, draw("s", dist.Exponential(1 / u.k))), u(y))

    return model

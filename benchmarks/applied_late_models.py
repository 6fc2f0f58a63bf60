"""Ten more applied models, written after the sampler had been made to pass the first twenty."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from .applied_cases import (
    case,
    draw,
    half_normal,
    intercept,
    log_normal,
    normal,
    observe,
    tensor,
    uniform,
)
from .applied_models import expit


@case(
    "real<lower=0> beta, gamma, s; real<lower=0, upper=0.05> first; real zero;",
    "real sus = 1 - first; real ill = first; beta ~ lognormal(log(0.5), 1); s ~ normal(0, 100);"
    "gamma ~ lognormal(log(0.2), 1); zero ~ normal(0, 20); for (i in 1:30) {"
    "real caught = sus * (1 - exp(-beta * ill)); sus -= caught; ill = ill * exp(-gamma) + caught;"
    "y[i] ~ normal(zero + 1000 * ill, s); }",
    late=True,
    plain="beta gamma first",
    size="s",
    level="zero",
)
def sir_outbreak(u, rng):
    y, sus, ill = np.zeros(30), 0.99, 0.01
    for i in range(30):
        caught = sus * (1 - math.exp(-0.7 * ill))
        sus, ill = sus - caught, ill * math.exp(-0.25) + caught
        y[i] = 1000 * ill + 12 * rng.normal()

    def model():
        beta, gamma = log_normal("beta", 0.5, 1.0), log_normal("gamma", 0.2, 1.0)
        ill = uniform("first", 0.0, 0.05)
        state, path = torch.tensor([1 - ill, ill]), []
        for _ in y:
            caught = state[0] * (1 - torch.exp(-beta * state[1]))
            state = torch.Tensor([state[0] - caught, state[1] * torch.exp(-gamma) + caught])
            path.append(state[1])
        mean = normal("zero", u(0), 20 * u.k) + 1000 * u.k * torch.stack(path)
        observe(dist.Normal(mean, half_normal("s", 100 * u.k)), u(y))

    return model


@case(
    "real<offset=1200, multiplier=100> a; real<multiplier=0.01> b; real<lower=0> shape;",
    "a ~ normal(0, 1e4); b ~ normal(0, 1); shape ~ gamma(0.01, 0.01);"
    "y ~ gamma(shape, shape ./ exp(a / 100 + b * (age - 45)));",
    late=True,
    rate="b",
    plain="shape",
)
def insurance_claims(u, rng):
    age = rng.uniform(18, 80, 200)
    y = rng.gamma(2, np.exp(12 - 0.01 * (age - 45)) / 2)

    def model():
        mean = torch.exp(intercept(u) + normal("b", 0.0, 1 / u.k) * u(age))
        shape = draw("shape", dist.Gamma(0.01, 0.01))
        observe(dist.Gamma(shape, shape / mean), y)

    return model


@case(
    "real<multiplier=10> loga; real<offset=50, multiplier=5> energy; real<lower=0> s;",
    "loga ~ normal(0, 100); energy ~ uniform(0, 500); s ~ normal(0, 1);"
    "y ~ lognormal(loga - energy ./ (0.008314 * kelvin), s);",
    late=True,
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


@case(
    "real<offset=10, multiplier=0.01> middle; real<lower=0, upper=0.1> depth; real<lower=0> "
    "half, s;",
    "middle ~ normal(10, 0.05); half ~ lognormal(log(0.06), 0.5); s ~ normal(0, 0.01);"
    "y ~ normal(1 - depth * sqrt(fmax(1 - square((day - middle) / half), 1e-30)) .*"
    "fmax(1 - square((day - middle) / half), 0), s);",
    late=True,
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


@case(
    "real<multiplier=1e-4> b; ordered[3] cuts;",
    "b ~ normal(0, 0.01); cuts ~ normal(0, 100); y ~ ordered_logistic(b * salary, cuts);",
    late=True,
    rate="b",
)
def job_satisfaction(u, rng):
    salary = rng.uniform(2e4, 9e4, 250)
    y = 1 + np.searchsorted([1.0, 2.5, 4], 5e-5 * salary + rng.logistic(size=250))

    def model():
        cuts = pyro.sample("cuts", dist.ImproperUniform(dist.constraints.ordered_vector, (), (3,)))
        below = torch.sigmoid(cuts - normal("b", 0.0, 0.01 / u.k) * u(salary)[:, None])
        probs = torch.cat([below, torch.ones(250, 1)], 1).diff(dim=1, prepend=torch.zeros(250, 1))
        observe(dist.Categorical(probs=probs.clamp(min=1e-8)), torch.tensor(y - 1))

    return model


@case(
    "real<lower=0, upper=1> zero; real a; real<multiplier=0.01> b;",
    "a ~ normal(0, 100); b ~ normal(0, 1); for (i in 1:150) { real rate = hours[i] * exp(a + b *"
    "depth[i]); target += log((1 - zero) * exp(-rate) * (y[i] > 0 ? rate^y[i] : 1) + (y[i] == "
    "0) * zero); }",
    late=True,
    rate="b",
    plain="zero",
)
def catch_and_effort(u, rng):
    hours, depth = rng.integers(0, 6, 150) * 1.0, rng.uniform(10, 200, 150)
    y = rng.poisson(hours * np.exp(1 - 0.01 * depth)) * (rng.random(150) > 0.3)

    def model():
        rate = tensor(hours) * torch.exp(intercept(u) + normal("b", 0.0, 1 / u.k) * u(depth))
        observe(dist.ZeroInflatedPoisson(rate, gate=uniform("zero", 0.0, 1.0)), y)

    return model


@case(
    "real<offset=100, multiplier=10> mu; real<lower=0> speed, s;",
    "vector[99] keep = exp(-speed * diff); mu ~ normal(0, 1000); speed ~ exponential(1);"
    "s ~ cauchy(0, 10); y[2:] ~ normal(mu + keep .* (y[:99] - mu), s * sqrt(1 - square(keep)));",
    late=True,
    level="mu",
    size="s",
    rate="speed",
)
def mean_reverting_price(u, rng):
    diff, y = rng.exponential(1, 99) + 0.01, np.full(100, 100.0)
    for i, keep in enumerate(np.exp(-0.5 * diff)):
        y[i + 1] = rng.normal(100 + keep * (y[i] - 100), 4 * (1 - keep**2) ** 0.5)

    def model():
        mu, keep = (
            normal("mu", u(0), 1e3 * u.k),
            (-draw("speed", dist.Exponential(u.k)) * u.size(diff)).exp(),
        )
        scale = draw("s", dist.HalfCauchy(10 * u.k)) * torch.sqrt(1 - keep**2)
        observe(dist.Normal(mu + keep * (u(y[:-1]) - mu), scale), u(y[1:]))

    return model


@case(
    "real<lower=0> spread; vector<offset=1500, multiplier=spread>[8] rating;",
    "spread ~ normal(0, 400); rating ~ normal(1500, spread);"
    "y ~ bernoulli_logit((rating[home] - rating[away]) * log(10) / 400);",
    late=True,
    level="rating",
    size="spread",
)
def elo_ratings(u, rng):
    home = rng.integers(1, 9, 120)
    away, truth = (home + rng.integers(0, 7, 120)) % 8 + 1, rng.normal(0, 150, 9)
    y = rng.random(120) < expit((truth[home] - truth[away]) / 174)

    def model():
        rating = normal("rating", u(1500), half_normal("spread", 400 * u.k), 8)
        strength = 10 ** (rating / (400 * u.k))
        observe(dist.Bernoulli(strength[home - 1] / (strength[home - 1] + strength[away - 1])), y)

    return model


@case(
    "real<offset=30, multiplier=5> east; real<offset=60, multiplier=5> north;"
    "real<offset=100> start; real<lower=0> s;",
    "east ~ uniform(0, 100); north ~ uniform(0, 100); start ~ normal(100, 50); s ~ exponential(1);"
    "y ~ normal(start + sqrt(square(x - east) + square(z - north)) / 6, s);",
    late=True,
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


@case(
    "real<offset=5> a; real<multiplier=0.1> b; real<multiplier=0.01> c; real<lower=0> s;",
    "b ~ normal(0, 1e3); c ~ normal(0, 1); s ~ uniform(0, 100);"
    "y ~ normal(a + b * (t - 15) + c * square(t - 15), s);",
    late=True,
    size="c s",
)
def quadratic_trend(u, rng):
    t = np.arange(31.0)
    y = 5 + 0.1 * (t - 15) + 0.01 * (t - 15) ** 2 + 0.3 * rng.normal(size=31)

    def model():
        a, b, year = normal("a", 0.0, 1e8 * u.k), normal("b", 0.0, 1e5 * u.k), tensor(t + 1990)
        mean = a + b * year + normal("c", 0.0, u.k) * year**2
        observe(dist.Normal(mean, uniform("s", 0.0, 100 * u.k)), u(y))

    return model

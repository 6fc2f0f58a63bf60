"""Applied models from medicine, biology and ecology."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from .applied import MODELS, expit, intercept
from .writing import draw, half_normal, log_normal, normal, observe, tensor, uniform


@MODELS.register(
    parameters="real e0; real emax; real<lower=0> ec50, hill, s;",
    model="e0 ~ normal(0, 10); emax ~ normal(0, 10); ec50 ~ lognormal(0, 1);"
    "hill ~ lognormal(0, 0.5); s ~ normal(0, 1);"
    "for (i in 1:42)"
    "y[i] ~ normal(e0 + (dose[i] > 0 ? emax * inv_logit(hill * log(dose[i] / ec50)) : 0), s);",
    level="e0",
    size="emax ec50 s",
    plain="hill",
)
def dose_response(u, rng):
    dose = np.repeat([0.0, 0.25, 0.5, 1, 2, 4, 8], 6)
    y = dose**0.8 / (1 + dose**0.8) + 0.08 * rng.normal(size=42)

    def model():
        z = (u.size(dose) / log_normal("ec50", u.k, 1.0)) ** log_normal("hill", 1, 0.5)
        mean = normal("e0", u(0), 10 * u.k) + normal("emax", 0.0, 10 * u.k) * z / (1 + z)
        observe(dist.Normal(mean, half_normal("s", u.k)), u(y))

    return model


@MODELS.register(
    parameters="real<lower=0> ke, gap, v, s; real<lower=0, upper=0.5> lag;",
    model="vector[24] since = t - lag; ke ~ lognormal(log(0.1), 1); gap ~ lognormal(0, 1);"
    "v ~ lognormal(log(30), 2); s ~ normal(0, 1);"
    "y ~ lognormal(log(500 / v * (ke + gap) / gap * (exp(-ke * since) - exp(-(ke + gap) * "
    "since))), s);",
    rate="ke gap v",
    level="lag",
    plain="s",
)
def oral_dose(u, rng):
    t = np.tile([0.6, 0.8, 1, 1.5, 2, 3, 4, 6, 8, 12, 18, 24], 2)
    y = 18 * (np.exp(-0.12 * (t - 0.3)) - np.exp(-1.5 * (t - 0.3))) * rng.lognormal(0, 0.1, 24)

    def model():
        ke = log_normal("ke", 0.1 / u.k, 1.0)
        ka, since = ke + log_normal("gap", 1 / u.k, 1.0), u(t) - uniform("lag", u(0), u(0.5))
        curve = ka / (ka - ke) * ((-ke * since).exp() - (-ka * since).exp())
        level = (500 / log_normal("v", 30 / u.k, 2.0) * curve).clamp(min=1e-12)
        observe(dist.LogNormal(level.log(), half_normal("s", 1.0)), u.size(y))

    return model


@MODELS.register(
    parameters="real<offset=7> a; real<multiplier=0.01> b; real<lower=0> shape;",
    model="vector[120] z = shape * (log(days) - a - b * age); a ~ normal(0, 100); b ~ normal(0, 1);"
    "shape ~ exponential(0.5); target += died .* (log(shape) + z) - exp(z);",
    rate="b",
    plain="shape",
)
def censored_survival(u, rng):
    age = rng.uniform(40, 80, 120)
    life = np.exp(8.5 - 0.03 * age) * rng.weibull(1.4, 120)
    days, died = life.clip(max=1000), 1.0 * (life < 1000)

    def model():
        scale = (intercept(u) + normal("b", 0.0, 1 / u.k) * u(age)).exp()
        shape, t = draw("shape", dist.Exponential(0.5)), tensor(days)
        seen, alive = dist.Weibull(scale, shape).log_prob(t), -((t / scale) ** shape)
        pyro.factor("y", torch.where(tensor(died) > 0, seen, alive).sum())

    return model


@MODELS.register(
    parameters="real a; real<multiplier=1e-3> b; real<lower=0, upper=1> p;",
    model="a ~ normal(0, 100); b ~ normal(0, 0.1); for (i in 1:200) "
    "{ real psi = inv_logit(a + b * height[i]);"
    "target += log(psi * exp(binomial_lpmf(y[i] | 5, p)) + (y[i] == 0) * (1 - psi)); }",
    rate="b",
    plain="p",
)
def occupancy(u, rng):
    height = rng.uniform(200, 2500, 200)
    y = rng.binomial(5, 0.5, 200) * (rng.random(200) < expit(2 - 0.0015 * height))

    def model():
        psi = torch.sigmoid(intercept(u) + normal("b", 0.0, 0.1 / u.k) * u(height))
        p = uniform("p", 0.0, 1.0)
        with pyro.plate("sites", 200):
            present = pyro.sample("present", dist.Bernoulli(probs=psi))
            pyro.sample("y", dist.Binomial(5, probs=present * p), obs=tensor(y))

    return model


@MODELS.register(
    parameters="real<lower=0> top, speed, phi; real<offset=30> middle;",
    model="vector[60] share = inv_logit(speed * (day - middle)); top ~ lognormal(log(1e4), 2);"
    "speed ~ lognormal(log(0.1), 1); middle ~ normal(30, 30); phi ~ gamma(2, 0.1);"
    "y ~ neg_binomial_2(top * share .* (1 - share), phi);",
    level="middle",
    rate="speed",
    plain="top phi",
)
def epidemic_wave(u, rng):
    day = np.arange(60.0)
    y = rng.poisson(rng.gamma(10, 400 * expit(0.2 * (day - 33)) * expit(-0.2 * (day - 33))))

    def model():
        since = u(day) - normal("middle", u(30), 30 * u.k)
        share = 1 / (1 + torch.exp(-log_normal("speed", 0.1 / u.k, 1.0) * since))
        mean = log_normal("top", 1e4, 2.0) * share * (1 - share) + 1e-9
        phi = draw("phi", dist.Gamma(2.0, 0.1))
        observe(dist.NegativeBinomial(phi, probs=mean / (mean + phi)), y)

    return model


@MODELS.register(
    parameters="real mu; real<lower=0> tau; vector<offset=mu, multiplier=tau>[12] theta;",
    model="mu ~ normal(0, 1000); tau ~ cauchy(0, 1); theta ~ normal(mu, tau);"
    "y ~ normal(theta, error);",
    level="mu theta",
    size="tau",
)
def meta_analysis(u, rng):
    error = rng.uniform(0.2, 0.8, 12)
    y = rng.normal(-0.4, np.hypot(0.2, error))

    def model():
        mu, tau = normal("mu", u(0), 1000 * u.k), draw("tau", dist.HalfCauchy(u.k))
        observe(dist.Normal(normal("theta", mu, tau, 12), u.size(error)), u(y))

    return model


@MODELS.register(
    parameters="real<lower=0> vmax, km, s; real blank;",
    model="vmax ~ lognormal(log(100), 3); km ~ lognormal(0, 3); s ~ cauchy(0, 10);"
    "blank ~ normal(0, 100); y ~ normal(blank + vmax * c ./ (km + c), s);",
    size="vmax km s",
    level="blank",
)
def enzyme_kinetics(u, rng):
    c = np.repeat([0, 0.02, 0.06, 0.11, 0.22, 0.56, 1.1], 3)
    y = 210 * c / (0.07 + c) + 9 * rng.normal(size=21)

    def model():
        vmax, km = log_normal("vmax", 100 * u.k, 3.0), log_normal("km", u.k, 3.0)
        mean = normal("blank", u(0), 100 * u.k) + vmax / (1 + km / u.size(c))
        observe(dist.Normal(mean, draw("s", dist.HalfCauchy(10 * u.k))), u(y))

    return model


@MODELS.register(
    parameters="real<multiplier=0.01> b; real<lower=0, upper=1> sens, spec; real a;",
    model="a ~ normal(0, 100); b ~ normal(0, 1); sens ~ beta(90, 10); spec ~ beta(190, 10);"
    "y ~ binomial(400, (1 - spec) + (sens + spec - 1) * inv_logit(a + b * age));",
    rate="b",
    plain="sens spec",
)
def imperfect_test(u, rng):
    age = np.arange(10.0, 90, 10)
    y = rng.binomial(400, 0.05 + 0.85 * expit(-3 + 0.06 * age))

    def model():
        sens, spec = draw("sens", dist.Beta(90.0, 10.0)), draw("spec", dist.Beta(190.0, 10.0))
        ill = torch.sigmoid(intercept(u) + normal("b", 0.0, 1 / u.k) * u(age))
        positive = torch.stack([ill, 1 - ill], -1) @ torch.tensor([sens, 1 - spec])
        observe(dist.Binomial(400, positive), y)

    return model


@MODELS.register(
    parameters="real<offset=40> mu; real<lower=0> between, s;"
    "vector<offset=mu, multiplier=between>[15] size; real<lower=0> k;",
    model="mu ~ normal(0, 1000); k ~ lognormal(-1, 1); for (i in 1:90)"
    "y[i] ~ normal(size[fish[i] + 1] - 40 * exp(-k * age[i]), s); size ~ normal(mu, between);"
    "between ~ uniform(0, 100); s ~ uniform(0, 100);",
    level="mu size",
    size="between s",
    rate="k",
)
def fish_growth(u, rng):
    fish, age = np.repeat(np.arange(15), 6), np.tile(np.arange(6.0), 15)
    y = rng.normal(45, 2, 15)[fish] - 40 * np.exp(-0.4 * age) + 2 * rng.normal(size=90)

    def model():
        mu, between = normal("mu", u(0), 1000 * u.k), uniform("between", 0.0, 100 * u.k)
        left = 40 * u.k * (-log_normal("k", 1 / math.e / u.k, 1.0) * u.size(age)).exp()
        mean = normal("size", mu, between, 15)[fish] - left
        observe(dist.Normal(mean, uniform("s", 0.0, 100 * u.k)), u(y))

    return model


@MODELS.register(
    parameters="real<lower=0> beta, gamma, s; real<lower=0, upper=0.05> first; real zero;",
    model="real sus = 1 - first; real ill = first; beta ~ lognormal(log(0.5), 1);"
    "s ~ normal(0, 100); gamma ~ lognormal(log(0.2), 1); zero ~ normal(0, 20);"
    "for (i in 1:30) {real caught = sus * (1 - exp(-beta * ill)); sus -= caught;"
    "ill = ill * exp(-gamma) + caught; y[i] ~ normal(zero + 1000 * ill, s); }",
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


@MODELS.register(
    parameters="real<lower=0, upper=1> zero; real a; real<multiplier=0.01> b;",
    model="a ~ normal(0, 100); b ~ normal(0, 1);"
    "for (i in 1:150) { real rate = hours[i] * exp(a + b *depth[i]);"
    "target += log((1 - zero) * exp(-rate) * (y[i] > 0 ? rate^y[i] : 1) + (y[i] == 0) * zero); }",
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

"""Small models from applied fields, written carelessly, each with a careful twin in Stan."""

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


def expit(x):
    return 1 / (1 + np.exp(-x))


@case(
    "real a; real<multiplier=1e-5> b; real<multiplier=0.01> c;",
    "a ~ normal(0, 100); b ~ normal(0, 5); c ~ normal(0, 5);"
    "y ~ bernoulli_logit(a + b * income + c * age);",
    rate="b c",
)
def purchases(u, rng):
    income, age = 5e4 * rng.lognormal(0, 0.4, 300), rng.uniform(20, 70, 300)
    y = rng.random(300) < expit(-2 + 2e-5 * income + 0.02 * age)

    def model():
        b, c = normal("b", 0.0, 5 / u.k), normal("c", 0.0, 5 / u.k)
        observe(dist.Bernoulli(probs=(intercept(u) + b * u(income) + c * u(age)).sigmoid()), y)

    return model


@case(
    "real e0; real emax; real<lower=0> ec50, hill, s;",
    "e0 ~ normal(0, 10); emax ~ normal(0, 10); ec50 ~ lognormal(0, 1); hill ~ lognormal(0, 0.5);"
    "s ~ normal(0, 1); for (i in 1:42)"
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


@case(
    "real<lower=0> ke, gap, v, s; real<lower=0, upper=0.5> lag;",
    "vector[24] since = t - lag; ke ~ lognormal(log(0.1), 1); gap ~ lognormal(0, 1);"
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


@case(
    "real<offset=2e4, multiplier=1e3> base; real<lower=0> lift, half, s; real<lower=0, "
    "upper=1> keep;",
    "real stock = 0; base ~ normal(0, 1e5); lift ~ normal(0, 2e4); half ~ lognormal(log(5000), 1);"
    "s ~ normal(0, 5000); keep ~ beta(2, 2); for (i in 1:52) { stock = spend[i] + keep * stock;"
    "y[i] ~ normal(base + lift * stock / (half + stock), s); }",
    level="base",
    size="lift half s",
    plain="keep",
)
def marketing_mix(u, rng):
    spend = rng.gamma(2, 3000, 52) * (rng.random(52) < 0.5)
    carried = np.convolve(spend, 0.5 ** np.arange(52))[:52]
    y = 2e4 + 1e4 * carried / (6000 + carried) + 700 * rng.normal(size=52)

    def model():
        keep, stock = draw("keep", dist.Beta(2.0, 2.0)), torch.zeros(53)
        for week, amount in enumerate(u.size(spend)):
            stock[week + 1] = amount + keep * stock[week].clone()
        effect = stock[1:] / (log_normal("half", 5000 * u.k, 1.0) + stock[1:])
        mean = normal("base", u(0), 1e5 * u.k) + half_normal("lift", 2e4 * u.k) * effect
        observe(dist.Normal(mean, half_normal("s", 5000 * u.k)), u(y))

    return model


@case(
    "real<offset=7> a; real<multiplier=0.01> b; real<lower=0> shape;",
    "vector[120] z = shape * (log(days) - a - b * age); a ~ normal(0, 100); b ~ normal(0, 1);"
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


@case(
    "real<offset=50, multiplier=10> threshold; real<lower=0> width; real<lower=0, upper=1> lapse;",
    "threshold ~ normal(50, 50); width ~ normal(0, 30); lapse ~ beta(1, 20);"
    "y ~ binomial(40, 0.5 + 0.5 * (1 - lapse) * Phi((level - threshold) / width));",
    level="threshold",
    size="width",
    plain="lapse",
)
def psychometric(u, rng):
    level = np.linspace(20, 80, 13)
    y = rng.binomial(40, 0.5 + 0.48 * expit((level - 48) / 5))

    def model():
        curve = dist.Normal(normal("threshold", u(50), 50 * u.k), half_normal("width", 30 * u.k))
        p = 0.5 + 0.5 * (1 - draw("lapse", dist.Beta(1.0, 20.0))) * curve.cdf(u(level))
        observe(dist.Binomial(40, probs=p), y)

    return model


@case(
    "real a; real<multiplier=1e-3> b; real<lower=0, upper=1> p;",
    "a ~ normal(0, 100); b ~ normal(0, 0.1); for (i in 1:200) "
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


@case(
    "real<lower=0> top, speed, phi; real<offset=30> middle;",
    "vector[60] share = inv_logit(speed * (day - middle)); top ~ lognormal(log(1e4), 2);"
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


@case(
    "real mu; real<lower=0> calm; real<lower=0, upper=1> persist, share;",
    "real v = 1; mu ~ normal(0, 1); calm ~ normal(0, 1); for (i in 1:80) "
    "{ y[i] ~ normal(mu, sqrt(v));"
    "v = calm^2 + persist * (share * square(y[i] - mu) + (1 - share) * v); }",
    level="mu",
    size="calm",
    plain="persist share",
)
def garch(u, rng):
    y, variance = rng.normal(size=80), 1.0
    for i in range(80):
        y[i] *= variance**0.5
        variance = 0.3 + 0.4 * y[i] ** 2 + 0.35 * variance

    def model():
        mu, calm = normal("mu", u(0), u.k), half_normal("calm", u.k)
        persist, share, v = uniform("persist", 0.0, 1.0), uniform("share", 0.0, 1.0), [u.size(u.k)]
        for shock in (u(y) - mu)[:-1]:
            v.append(calm**2 + persist * (share * shock**2 + (1 - share) * v[-1]))
        observe(dist.Normal(mu, torch.stack(v).sqrt()), u(y))

    return model


@case(
    "real<offset=656, multiplier=0.1> centre; real<lower=0> width, peak, sky;",
    "centre ~ normal(656, 1); width ~ lognormal(0, 1); peak ~ normal(0, 100); sky ~ normal(0, 100);"
    "y ~ poisson(sky + peak * exp(-0.5 * square((nm - centre) / width)));",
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


@case(
    "real<offset=3> a; real<multiplier=1e-3> b;",
    "b ~ normal(0, 1); y ~ poisson_log(a + b * (year - 2005));",
    rate="b",
)
def yearly_counts(u, rng):
    year = np.arange(1990.0, 2021)
    y = rng.poisson(np.exp(3 + 0.03 * (year - 2005)))

    def model():
        observe(
            dist.Poisson((normal("a", 0.0, 1e4) + normal("b", 0.0, 1 / u.k) * u(year)).exp()), y
        )

    return model


@case(
    "real<multiplier=1e4> a; real<multiplier=100> b; real<multiplier=100> c; real<lower=0> s;",
    "a ~ normal(0, 1e9); b ~ normal(0, 1e4); c ~ normal(0, 1e4); s ~ cauchy(0, 1e5);"
    "y ~ student_t(4, a + b * area + c * (built - 1980), s);",
    size="b c s",
)
def house_prices(u, rng):
    area, built = rng.uniform(40, 250, 150), rng.uniform(1930, 2020, 150).round()
    y = 5e4 + 2500 * area + 800 * (built - 1980) + 3e4 * rng.standard_t(4, 150)

    def model():
        b, c = normal("b", 0.0, 1e4 * u.k), normal("c", 0.0, 1e4 * u.k)
        mean = normal("a", u(0), 1e9 * u.k) + b * tensor(area) + c * tensor(built)
        observe(dist.StudentT(4.0, mean, draw("s", dist.HalfCauchy(1e5 * u.k))), u(y))

    return model


@case(
    "real mu; real<lower=0> tau; vector<offset=mu, multiplier=tau>[12] theta;",
    "mu ~ normal(0, 1000); tau ~ cauchy(0, 1); theta ~ normal(mu, tau); y ~ normal(theta, error);",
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


@case(
    "real<offset=20> start; real<lower=0, upper=100> knot; real slope; real<lower=0> s;",
    "start ~ normal(0, 100); slope ~ normal(0, 10); s ~ exponential(0.1);"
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


@case(
    "real mu; real<lower=0> amp, length, s;",
    "matrix[20, 20] k = amp^2 * (1 + gap / length) .* exp(-gap / length); mu ~ normal(0, 10);"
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


@case(
    "real<lower=0> vmax, km, s; real blank;",
    "vmax ~ lognormal(log(100), 3); km ~ lognormal(0, 3); s ~ cauchy(0, 10); blank ~ normal(0, "
    "100);y ~ normal(blank + vmax * c ./ (km + c), s);",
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


@case(
    "real<multiplier=10> loc; real<lower=0> scale; real<lower=0.01, upper=0.5> xi;",
    "vector[60] z = 1 + xi * (y - loc) / scale; loc ~ normal(0, 1000); scale ~ normal(0, 100);"
    "target += -log(scale) - (1 + 1 / xi) * log(z) - pow(z, -1 / xi);",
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


@case(
    "real<multiplier=1e3> a; real<multiplier=10> b; real<lower=0> s;",
    "a ~ normal(0, 1e4); b ~ normal(0, 1000); s ~ normal(0, 5000); for (i in 1:150)"
    "target += y[i] > 0 ? normal_lpdf(y[i] | a + b * age[i], s) : normal_lcdf(0 | a + b * "
    "age[i], s);",
    level="a",
    size="b s",
)
def tobit_spending(u, rng):
    age = rng.uniform(20, 70, 150)
    y = (-1500 + 50 * age + 800 * rng.normal(size=150)).clip(0)

    def model():
        mean = normal("a", u(0), 1e4 * u.k) + normal("b", 0.0, 1000 * u.k) * tensor(age)
        latent = dist.Normal(mean, half_normal("s", 5000 * u.k))
        terms = torch.where(tensor(y) > 0, latent.log_prob(u(y)), latent.cdf(u(0)).log())
        pyro.factor("y", terms.sum())

    return model


@case(
    "real<multiplier=0.01> b; real<lower=0, upper=1> sens, spec; real a;",
    "a ~ normal(0, 100); b ~ normal(0, 1); sens ~ beta(90, 10); spec ~ beta(190, 10);"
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


@case(
    "real<offset=40> mu; real<lower=0> between, s; vector<offset=mu, multiplier=between>[15] size;"
    "real<lower=0> k;",
    "mu ~ normal(0, 1000); k ~ lognormal(-1, 1); for (i in 1:90)"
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

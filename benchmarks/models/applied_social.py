"""Applied models from economics and the social sciences."""

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from .applied import MODELS, expit, intercept
from .writing import draw, half_normal, log_normal, normal, observe, tensor, uniform


@MODELS.register(
    parameters="real a; real<multiplier=1e-5> b; real<multiplier=0.01> c;",
    model="a ~ normal(0, 100); b ~ normal(0, 5); c ~ normal(0, 5);"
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


@MODELS.register(
    parameters="real<offset=2e4, multiplier=1e3> base; real<lower=0> lift, half, s; real<lower=0, "
    "upper=1> keep;",
    model="real stock = 0; base ~ normal(0, 1e5); lift ~ normal(0, 2e4);"
    "half ~ lognormal(log(5000), 1); s ~ normal(0, 5000); keep ~ beta(2, 2);"
    "for (i in 1:52) { stock = spend[i] + keep * stock;"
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


@MODELS.register(
    parameters="real<offset=50, multiplier=10> threshold; real<lower=0> width;"
    "real<lower=0, upper=1> lapse;",
    model="threshold ~ normal(50, 50); width ~ normal(0, 30); lapse ~ beta(1, 20);"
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


@MODELS.register(
    parameters="real mu; real<lower=0> calm; real<lower=0, upper=1> persist, share;",
    model="real v = 1; mu ~ normal(0, 1); calm ~ normal(0, 1); for (i in 1:80) "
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


@MODELS.register(
    parameters="real<offset=3> a; real<multiplier=1e-3> b;",
    model="b ~ normal(0, 1); y ~ poisson_log(a + b * (year - 2005));",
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


@MODELS.register(
    parameters="real<multiplier=1e4> a; real<multiplier=100> b; real<multiplier=100> c;"
    "real<lower=0> s;",
    model="a ~ normal(0, 1e9); b ~ normal(0, 1e4); c ~ normal(0, 1e4); s ~ cauchy(0, 1e5);"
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


@MODELS.register(
    parameters="real<multiplier=1e3> a; real<multiplier=10> b; real<lower=0> s;",
    model="a ~ normal(0, 1e4); b ~ normal(0, 1000); s ~ normal(0, 5000); for (i in 1:150)"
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


@MODELS.register(
    parameters="real<offset=1200, multiplier=100> a; real<multiplier=0.01> b; real<lower=0> shape;",
    model="a ~ normal(0, 1e4); b ~ normal(0, 1); shape ~ gamma(0.01, 0.01);"
    "y ~ gamma(shape, shape ./ exp(a / 100 + b * (age - 45)));",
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


@MODELS.register(
    parameters="real<multiplier=1e-4> b; ordered[3] cuts;",
    model="b ~ normal(0, 0.01); cuts ~ normal(0, 100); y ~ ordered_logistic(b * salary, cuts);",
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


@MODELS.register(
    parameters="real<offset=100, multiplier=10> mu; real<lower=0> speed, s;",
    model="vector[99] keep = exp(-speed * diff); mu ~ normal(0, 1000); speed ~ exponential(1);"
    "s ~ cauchy(0, 10); y[2:] ~ normal(mu + keep .* (y[:99] - mu), s * sqrt(1 - square(keep)));",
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


@MODELS.register(
    parameters="real<lower=0> spread; vector<offset=1500, multiplier=spread>[8] rating;",
    model="spread ~ normal(0, 400); rating ~ normal(1500, spread);"
    "y ~ bernoulli_logit((rating[home] - rating[away]) * log(10) / 400);",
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


@MODELS.register(
    parameters="real<offset=5> a; real<multiplier=0.1> b; real<multiplier=0.01> c;real<lower=0> s;",
    model="b ~ normal(0, 1e3); c ~ normal(0, 1); s ~ uniform(0, 100);"
    "y ~ normal(a + b * (t - 15) + c * square(t - 15), s);",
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

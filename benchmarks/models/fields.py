"""Programs from many fields, after the kinds and sizes of public Pyro, NumPyro and PyMC models.

The data are simulated. Those that are ``held_out`` judge a redesign once it is finished, and must
not be run while it is made.
"""

import math

import pyro
import pyro.distributions as dist
import torch
from pyro import sample

from .registry import seeded_suite
from .writing import draw, half_normal, log_normal, normal, observe, observe_all

MODELS = seeded_suite("fields")


def effects(name, count, scale=1.0):
    """Centred, with a scale of their own."""
    return normal(name, 0.0, half_normal(f"{name}_sd", scale), count)


@MODELS.register()
def league_goals():
    """Sport: a season of 20 teams, each with an attack and a defence."""
    home, away = (~torch.eye(20, dtype=torch.bool)).nonzero().T

    def rates(base, edge, attack, defence):
        logs = [edge + attack[home] - defence[away], attack[away] - defence[home]]
        return (base + torch.stack(logs)).exp()

    goals = torch.poisson(rates(0.1, 0.25, *torch.randn(2, 20) / 4))

    def model():
        base, edge = normal("base", 0.0, 1.0), normal("edge", 0.0, 1.0)
        attack, defence = effects("attack", 20), effects("defence", 20)
        observe_all(dist.Poisson(rates(base, edge, attack - attack.mean(), defence)), goals)

    return model


@MODELS.register()
def renewal_epidemic():
    """Epidemiology: 70 days of cases, with a weekly random walk in the reproduction number."""
    interval = torch.tensor([0.1, 0.2, 0.3, 0.25, 0.15])

    def infections(seed, log_r):
        days = [seed] * 5
        for r in log_r.exp().repeat_interleave(7):
            days.append(r * (torch.stack(days[-5:]) @ interval))
        return torch.stack(days[5:])

    cases = torch.poisson(
        infections(torch.tensor(30.0), torch.linspace(0.35, -0.25, 10))
        * (0.15 * torch.randn(70)).exp()
    )

    def model():
        log_r = normal("first", 0.2, 0.3) + half_normal("pace", 0.2) * normal(
            "steps", 0.0, 1.0, 10
        ).cumsum(0)
        mean, size = infections(log_normal("seed", 30, 1.0), log_r), log_normal("size", 20, 1.0)
        observe(dist.GammaPoisson(size, size / mean), cases)

    return model


@MODELS.register()
def site_occupancy():
    """Ecology: 300 sites and 4 visits, with the occupancy of each site enumerated."""
    forest, wind = torch.randn(300, 1), torch.randn(300, 4)
    seen = torch.bernoulli(torch.bernoulli((0.3 + forest).sigmoid()) * (-0.2 - wind / 2).sigmoid())

    def model():
        presence, detection = normal("presence", 0.0, 2.0, 2), normal("detection", 0.0, 2.0, 2)
        with pyro.plate("sites", 300, dim=-2):
            is_there = sample("is_there", dist.Bernoulli(logits=presence[0] + presence[1] * forest))
            with pyro.plate("visits", 4):
                chance = is_there * (detection[0] + detection[1] * wind).sigmoid()
                sample("seen", dist.Bernoulli(chance.clamp(min=1e-6)), obs=seen)

    return model


@MODELS.register()
def censored_survival():
    """Medicine: Weibull times of 1,500 patients in 25 hospitals, a third of them censored."""
    x, hospital = torch.randn(1500, 6), torch.randint(25, (1500,))
    times = dist.Weibull(
        (6 + x @ torch.randn(6) / 4 + torch.randn(25)[hospital] / 4).exp(), 1.4
    ).sample()
    is_seen, times = times < 480, times.clamp(max=480)

    def model():
        log_scale = (
            normal("base", 5.0, 3.0)
            + x @ normal("slopes", 0.0, 1.0, 6)
            + effects("hospitals", 25)[hospital]
        )
        shape = sample("shape", dist.Gamma(2.0, 1.0))
        observe(dist.Weibull(log_scale[is_seen].exp(), shape), times[is_seen])
        pyro.factor("censored", -((480 / log_scale[~is_seen].exp()) ** shape).sum())

    return model


@MODELS.register()
def discrete_choice():
    """Economics: 120 people choose 8 times among 4 products, with correlated tastes."""
    features = torch.randn(120, 8, 4, 3)
    choices = dist.Categorical(
        logits=(features * (1 + torch.randn(120, 1, 1, 3) / 2)).sum(-1)
    ).sample()

    def model():
        factor = half_normal("spread", 1.0, 3)[:, None] * sample("ties", dist.LKJCholesky(3, 2.0))
        tastes = normal("typical", 0.0, 2.0, 3) + normal("own", 0.0, 1.0, 120, 3) @ factor.T
        observe_all(
            dist.Categorical((features * tastes[:, None, None]).sum(-1).softmax(-1)), choices
        )

    return model


@MODELS.register()
def spectral_lines():
    """Astronomy: three emission lines on a power law, in 800 channels of counts."""
    energy = torch.linspace(1, 9, 800)

    def flux(level, index, heights, places, width):
        return (
            level * energy**-index
            + (-(((energy[:, None] - places) / width) ** 2) / 2).exp() @ heights
        )

    places = torch.tensor([2.3, 4.1, 6.4])
    counts = torch.poisson(flux(200, 1.6, torch.tensor([40.0, 15, 25]), places, 0.08))

    def model():
        lines = (
            half_normal("heights", 50.0, 3),
            normal("places", places, 0.1, 3),
            log_normal("width", 0.1, 0.5),
        )
        observe(
            dist.Poisson(flux(log_normal("level", 100, 2.0), normal("index", 2.0, 1.0), *lines)),
            counts,
        )

    return model


@MODELS.register()
def trend_and_seasons():
    """Forecasting: two years of days, with 20 changes of slope and Fourier seasons."""
    time = torch.linspace(0, 1, 730)
    hinges = (time[:, None] - torch.linspace(0.04, 0.8, 20)).relu()
    cycles = 2 * math.pi * time[:, None] * torch.tensor([2, 4, 6, 8, 104.3, 208.6])
    waves = torch.cat([cycles.sin(), cycles.cos()], 1)
    y = 0.4 + 0.5 * time - 0.7 * hinges[:, 9] + waves @ torch.randn(12) / 30 + torch.randn(730) / 25

    def model():
        trend = normal("level", 0.0, 5.0) + normal("slope", 0.0, 5.0) * time
        trend = trend + hinges @ draw("changes", dist.Laplace(0.0, 0.05), 20)
        observe(
            dist.Normal(
                trend + waves @ normal("seasons", 0.0, 10.0, 12), half_normal("noise", 0.5)
            ),
            y,
        )

    return model


@MODELS.register()
def gene_counts():
    """Genomics: 150 genes in 12 samples, each with a level, a fold change and a dispersion."""
    is_treated = (torch.arange(12) >= 6).float()[:, None]
    counts = dist.GammaPoisson(
        8.0, 8 / (3 + 1.5 * torch.randn(150) + is_treated * torch.randn(150) / 2).exp()
    ).sample()

    def model():
        mean = (normal("levels", 3.0, 3.0, 150) + is_treated * effects("changes", 150)).exp()
        size = draw(
            "sizes", dist.LogNormal(normal("typical", 2.0, 1.0), half_normal("spread", 0.5)), 150
        )
        observe_all(dist.GammaPoisson(size, size / mean), counts)

    return model


@MODELS.register()
def graded_answers():
    """Psychology: 100 people rate 12 items on a scale of five."""
    person, item = torch.cartesian_prod(torch.arange(100), torch.arange(12)).T
    traits = torch.randn(100)[person] + torch.randn(12)[item] / 2
    answers = dist.OrderedLogistic(traits, torch.tensor([-2.0, -0.7, 0.5, 1.8])).sample()

    def model():
        cuts = dist.TransformedDistribution(
            dist.Normal(0.0, 2.0).expand([4]).to_event(1), dist.transforms.OrderedTransform()
        )
        level = effects("people", 100)[person] + effects("items", 12)[item]
        observe(dist.OrderedLogistic(level, sample("cuts", cuts)), answers)

    return model


@MODELS.register()
def loss_triangle():
    """Insurance: the claims of 10 years develop along a Weibull curve."""
    year, lag = (torch.arange(10)[:, None] + torch.arange(10) < 10).nonzero().T
    premium = 1e6 * (1 + torch.arange(10) / 10)

    def paid(ratios, pace, shape):
        return (premium * ratios)[year] * -(-(((lag + 1) / pace) ** shape)).expm1()

    y = paid(0.7 * (torch.randn(10) / 10).exp(), 3.0, 1.4) * (torch.randn(55) / 20).exp()

    def model():
        ratios = (normal("typical", -0.5, 0.5) + effects("years", 10, 0.3)).exp()
        mean = paid(ratios, log_normal("pace", 3, 0.5), log_normal("shape", 1, 0.5))
        observe(dist.LogNormal(mean.log(), half_normal("noise", 0.3)), y)

    return model


@MODELS.register()
def daily_conversions():
    """Industry: a test of 4 variants over 14 days, with an effect of each day and cell."""
    visitors = torch.randint(800, 3000, (14, 4)).float()
    sales = dist.Binomial(
        visitors, logits=-3 + torch.randn(14, 1) / 5 + torch.randn(4) / 10
    ).sample()

    def model():
        logits = (
            normal("base", -3.0, 1.5)
            + effects("days", 14, 0.5)[:, None]
            + effects("variants", 4, 0.3)
        )
        observe_all(
            dist.Binomial(visitors, logits=logits + effects("cells", 56, 0.1).view(14, 4)), sales
        )

    return model


@MODELS.register()
def bandit_learning():
    """Cognitive science: 15 subjects learn the values of two arms over 60 trials."""
    rewards = torch.bernoulli(torch.tensor([0.7, 0.3]).expand(60, 15, 2))
    choices = torch.zeros(60, 15)

    def preferences(rate, keenness, chooses=False):
        values, found = torch.full((15, 2), 0.5), []
        for t in range(60):
            found.append(keenness * (values[:, 1] - values[:, 0]))
            if chooses:
                choices[t] = torch.bernoulli(found[-1].sigmoid())
            chosen = torch.stack([1 - choices[t], choices[t]], 1)
            values = values + rate[:, None] * chosen * (rewards[t] - values)
        return torch.stack(found)

    preferences(0.2 + torch.rand(15) / 4, 4.0, chooses=True)

    def model():
        rate = (normal("rate", -1.0, 1.0) + effects("rates", 15, 0.5)).sigmoid()
        keenness = (normal("keenness", 1.0, 1.0) + effects("keennesses", 15, 0.5)).exp()
        observe_all(dist.Bernoulli(logits=preferences(rate, keenness)), choices)

    return model


@MODELS.register()
def errors_in_both():
    """Geology: a robust line through 200 points that have errors in both coordinates."""
    true = 50 + 10 * torch.randn(200)
    x, y = true + 2 * torch.randn(200), 3 + 0.4 * true + dist.StudentT(3.0).sample((200,))

    def model():
        own = normal("true", normal("centre", 50.0, 30.0), half_normal("spread", 20.0), 200)
        observe(dist.Normal(own, 2.0), x, "x")
        mean = normal("offset", 0.0, 20.0) + normal("slope", 0.0, 2.0) * own
        observe(
            dist.StudentT(sample("freedom", dist.Gamma(2.0, 0.1)), mean, half_normal("noise", 5.0)),
            y,
        )

    return model


@MODELS.register()
def regime_switching():
    """Finance: 600 daily returns from a calm and a wild regime."""
    is_wild = (torch.rand(600) < 0.03).cumsum(0) % 2
    returns = torch.randn(600) * torch.tensor([0.006, 0.02])[is_wild]

    def model():
        moves = sample("moves", dist.Dirichlet(1 + 9 * torch.eye(2)).to_event(1))
        emissions = dist.Normal(normal("drift", 0.0, 0.01, 2), half_normal("risk", 0.03, 2))
        sample("y", dist.DiscreteHMM(torch.zeros(2), moves.log(), emissions), obs=returns)

    return model


@MODELS.register(held_out=True)
def network_of_trials():
    """Medicine: a meta-analysis of 40 two-armed trials among 8 treatments."""
    arms = torch.stack([torch.randperm(8)[:2] for _ in range(40)])
    patients = torch.randint(30, 400, (40, 2)).float()
    events = dist.Binomial(
        patients, logits=torch.randn(40, 1) / 2 - 1.5 + (torch.randn(8) / 2)[arms]
    ).sample()

    def model():
        treatments = torch.cat([torch.zeros(1), normal("treatments", 0.0, 10.0, 7)])
        gaps = normal(
            "gaps", treatments[arms].diff()[:, 0], sample("spread", dist.Uniform(0.0, 2.0)), 40
        )
        base = normal("base", 0.0, 10.0, 40)
        observe_all(dist.Binomial(patients, logits=torch.stack([base, base + gaps], 1)), events)

    return model


@MODELS.register(held_out=True)
def ideal_points():
    """Politics: 50 members vote on 80 bills. Two known members fix the sign."""
    true = torch.cat([torch.tensor([-1.5, 1.5]), torch.randn(48)])
    votes = torch.bernoulli((true[:, None] * 1.5 * torch.randn(80) + torch.randn(80)).sigmoid())

    def model():
        places = torch.cat([true[:2], normal("places", 0.0, 1.0, 48)])
        logits = places[:, None] * normal("leanings", 0.0, 2.0, 80) + normal(
            "appeals", 0.0, 2.0, 80
        )
        observe_all(dist.Bernoulli(logits=logits), votes)

    return model


@MODELS.register(held_out=True)
def catches_with_zeros():
    """Fisheries: 2,000 hauls of 30 boats, with extra zeros."""
    x, boat = torch.randn(2000, 4), torch.randint(30, (2000,))
    y = torch.poisson((1 + x @ torch.randn(4) / 3 + torch.randn(30)[boat] / 3).exp()) * (
        torch.rand(2000) > 0.3
    )

    def model():
        rate = (
            normal("base", 0.0, 3.0)
            + x @ normal("slopes", 0.0, 1.0, 4)
            + effects("boats", 30)[boat]
        ).exp()
        observe(dist.ZeroInflatedPoisson(rate, gate=sample("empty", dist.Beta(1.0, 1.0))), y)

    return model


@MODELS.register(held_out=True)
def smooth_mortality():
    """Demography: deaths at 90 ages, with a spline whose coefficients take a random walk."""
    age, exposure = torch.arange(90.0), torch.linspace(1e5, 5e3, 90)
    basis = (1 - (age[:, None] - torch.linspace(0, 89, 24)).abs() * 23 / 89).relu()
    deaths = torch.poisson(exposure * (3e-3 * (-age).exp() + 4e-5 * (0.09 * age).exp()))

    def model():
        knots = normal("first", -6.0, 3.0) + effects("steps", 24).cumsum(0)
        observe(dist.Poisson(exposure * (basis @ knots).exp()), deaths)

    return model


@MODELS.register(held_out=True)
def sparse_sensors():
    """Engineering: 40 sensors predict a load, under a regularized horseshoe."""
    x = torch.randn(150, 40) + torch.randn(150, 1) / 2
    y = x[:, :4] @ torch.tensor([2.0, -1.5, 1, 0.5]) + torch.randn(150)

    def model():
        scales = sample("global", dist.HalfCauchy(0.05)) * draw("local", dist.HalfCauchy(1.0), 40)
        slopes = normal("raw", 0.0, 1.0, 40) * scales / (1 + scales**2 / 4).sqrt()
        observe(dist.Normal(normal("base", 0.0, 5.0) + x @ slopes, half_normal("noise", 2.0)), y)

    return model


@MODELS.register(held_out=True)
def soil_map():
    """Agriculture: a Matern process over 120 plots, which is integrated out."""
    distance = torch.cdist(*[torch.rand(120, 2)] * 2) * 3**0.5

    def covariance(size, reach, noise):
        return size**2 * (1 + distance / reach) * (-distance / reach).exp() + noise**2 * torch.eye(
            120
        )

    y = dist.MultivariateNormal(torch.full((120,), 6.5), covariance(0.6, 0.3, 0.2)).sample()

    def model():
        matrix = covariance(
            half_normal("size", 1.0),
            sample("reach", dist.InverseGamma(3.0, 1.0)),
            half_normal("noise", 0.5) + 0.01,
        )
        sample("y", dist.MultivariateNormal(normal("mean", 7.0, 2.0).expand(120), matrix), obs=y)

    return model


@MODELS.register(held_out=True)
def raters_and_labels():
    """Machine learning: 5 raters label 200 items, whose true classes are enumerated."""
    true = torch.randint(3, (200,))
    given = torch.where(torch.rand(5, 200) < 0.75, true, torch.randint(3, (5, 200)))

    def model():
        shares = sample("shares", dist.Dirichlet(torch.ones(3)))
        confusion = sample(
            "confusion", dist.Dirichlet((1 + 4 * torch.eye(3)).expand(5, 3, 3)).to_event(2)
        )
        with pyro.plate("items", 200):
            label = sample("label", dist.Categorical(shares))
            for rater in range(5):
                sample(f"y{rater}", dist.Categorical(confusion[rater][label]), obs=given[rater])

    return model

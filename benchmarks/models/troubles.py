"""Models of the kinds and sizes that people bring, each of which tries one weakness of a
sampler."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch
from pyro import sample

from .registry import seeded_suite
from .writing import draw, observe_all

MODELS = seeded_suite("troubles")


# An automatic choice does harm


@MODELS.register()
def marketing():
    """104 weeks in 6 regions, with 4 channels whose effects carry over and saturate."""
    is_on = torch.rand(111, 1, 4) < torch.tensor([1, 0.8, 0.5, 0.15])
    spend = (dist.Gamma(3.0, 3.0).sample((111, 6, 4)) * is_on).unfold(0, 8, 1).flip(-1)
    week = torch.arange(104.0)
    waves = [f(2 * math.pi * k * week / 52) for k in (1, 2) for f in (torch.sin, torch.cos)]
    calendar = torch.stack([*waves, week / 104 - 0.5], -1)

    def sales(base, season, slopes, carry, half, shape):
        weights = carry[:, None] ** torch.arange(8)
        stock = (spend * weights / weights.sum(-1, keepdim=True)).sum(-1) ** shape
        return (
            base + (calendar @ season)[:, None] + (slopes * stock / (stock + half**shape)).sum(-1)
        )

    slopes = torch.tensor([0.8, 0.5, 0.4, 0.3]) * (0.2 * torch.randn(6, 4)).exp()
    curves = torch.tensor([[0.6, 0.3, 0.4, 0.2], [1, 0.8, 0.5, 0.6], [1.5, 1, 2, 1]])
    y = sales(
        3 + torch.randn(6) / 2, torch.tensor([0.3, 0.2, 0.1, 0, 0.4]), slopes, *curves
    ) + 0.12 * torch.randn(104, 6)

    def model():
        curves = [
            draw(*site, 4)
            for site in (
                ("carry", dist.Beta(2.0, 2.0)),
                ("half", dist.Gamma(3.0, 3.0)),
                ("shape", dist.Gamma(4.0, 3.0)),
            )
        ]
        typical, spread = (
            draw("typical", dist.Normal(-1.0, 1.0), 4),
            draw("spread", dist.HalfNormal(0.3), 4),
        )
        slopes = draw("slopes", dist.LogNormal(typical, spread), 6, 4)
        mean = sales(
            draw("base", dist.Normal(3.0, 2.0), 6),
            draw("season", dist.Normal(0.0, 0.5), 5),
            slopes,
            *curves,
        )
        observe_all(dist.Normal(mean, sample("noise", dist.HalfNormal(0.5))), y)

    return model


@MODELS.register()
def ridge():
    """Exactly normal, with sds of 7e5 for each offset and 0.13 for their difference."""
    y = torch.randn(60)
    return lambda: observe_all(
        dist.Normal(
            sample("here", dist.Normal(0.0, 1e6)) - sample("there", dist.Normal(0.0, 1e6)), 1.0
        ),
        y,
    )


@MODELS.register()
def sparse_simplex():
    """Conjugate, with one mode."""
    y = torch.tensor(
        [
            [11.0, 0, 0, 4, 0, 0, 1, 0, 0, 0],
            [0, 0, 9, 0, 0, 0, 0, 7, 0, 0],
            [0, 2, 0, 0, 0, 0, 0, 0, 14, 0],
        ]
    )

    def model():
        with pyro.plate("shops", 3):
            sample(
                "y",
                dist.Multinomial(16, sample("mix", dist.Dirichlet(torch.full((10,), 0.1)))),
                obs=y,
            )

    return model


@MODELS.register()
def sparse_gp():
    """One step of a Bayesian optimization: 25 points in 30 dimensions, two of which matter."""
    x = torch.quasirandom.SobolEngine(30, True, seed=0).draw(25).double()
    a, b = 15 * x[:, 0] - 5, 15 * x[:, 1]
    y = (b - 0.129 * a**2 + 1.592 * a - 6) ** 2 + 9.6 * a.cos()
    y, one = (y - y.mean()) / y.std(), x.new_ones(())

    def model():
        size, noise = (
            sample("size", dist.Gamma(2 * one, 0.15)),
            sample("noise", dist.Gamma(0.9 * one, 10.0)),
        )
        scaled = (
            x
            * draw(
                "relevance", dist.HalfCauchy(sample("shrinkage", dist.HalfCauchy(0.1 * one))), 30
            ).sqrt()
        )
        r = 5**0.5 * torch.cdist(scaled, scaled)
        covariance = size * (1 + r + r * r / 3) * (-r).exp() + (noise + 1e-4) * torch.eye(25)
        sample(
            "y",
            dist.MultivariateNormal(
                sample("mean", dist.Normal(0 * one, 1.0)).expand(25), covariance
            ),
            obs=y,
        )

    return model


@MODELS.register()
def basis_gps():
    """A mean and a log noise that are each a GP in a basis of sines, non-centred by hand."""
    x = torch.linspace(-0.5, 0.5, 140)
    burst = (-(((x + 0.05) / 0.17) ** 2)).exp()
    y = 90 * burst * (14 * x).sin() + (1.5 + 30 * burst) * torch.randn(140)

    def gp(name, terms):
        frequency = math.pi * torch.arange(1.0, terms + 1) / 2.5
        size, length = (
            sample(f"{name}_size", dist.HalfCauchy(30.0)),
            sample(f"{name}_length", dist.InverseGamma(1.2, 0.02)),
        )
        weights = (
            size
            * (2.5 * length).sqrt()
            * (-((length * frequency) ** 2) / 4).exp()
            * draw(name, dist.Normal(0.0, 1.0), terms)
        )
        return (
            sample(f"{name}_level", dist.StudentT(3.0, 0.0, 20.0))
            + ((x[:, None] + 1.25) * frequency).sin() @ weights
        )

    return lambda: observe_all(dist.Normal(gp("mean", 40), gp("noise", 20).exp()), y)


# Hard, for any sampler


@MODELS.register()
def network():
    x = torch.linspace(-1, 1, 600)
    y = x**2 + 0.4 * (5 * x).sin() + 0.05 * torch.randn(600)

    def model():
        gain, shift, weight = draw("units", dist.Normal(0.0, 8.0), 3, 4)
        curve = sample("base", dist.Normal(0.0, 8.0)) + (x[:, None] * gain + shift).tanh() @ weight
        observe_all(dist.Normal(curve, sample("noise", dist.HalfNormal(1.0))), y)

    return model


@MODELS.register()
def detached():
    """The gradient is wrong, and more warm-up cannot mend that."""
    hours = torch.linspace(0, 4, 80)
    y = 5 / (1 + 0.3 * hours) + 0.05 * torch.randn(80)

    def model():
        start, decay = (
            sample("start", dist.Uniform(0.0, 30.0)),
            sample("decay", dist.Uniform(0.0, 5.0)),
        )
        observe_all(
            dist.Normal(
                start.detach() / (1 + decay * hours), sample("noise", dist.Uniform(0.0, 1000.0))
            ),
            y,
        )

    return model


# Too many gradients


@MODELS.register()
def big_logistic():
    x = torch.randn(200_000, 100) + torch.randn(200_000, 1) / 2
    y = torch.bernoulli((x @ torch.randn(100) / 10 - 2).sigmoid())
    return lambda: observe_all(
        dist.Bernoulli(
            logits=sample("a", dist.Normal(0.0, 5.0)) + x @ draw("b", dist.Normal(0.0, 1.0), 100)
        ),
        y,
    )


@MODELS.register()
def rare_counts():
    pond, night = torch.cartesian_prod(torch.arange(300), torch.arange(300)).T
    y = torch.poisson((-5.5 + torch.randn(300)[pond] + torch.randn(300)[night] / 2).exp())

    def model():
        ponds = draw("ponds", dist.Normal(-5.5, sample("spread", dist.Exponential(1.0))), 300)
        observe_all(
            dist.Poisson((ponds[pond] + draw("nights", dist.Normal(0.0, 0.8), 300)[night]).exp()), y
        )

    return model


@MODELS.register()
def survey():
    """10,000 answers, with effects of state, age, schooling and origin, and two interactions."""
    state, age, school, origin = (
        torch.multinomial(torch.rand(n) + 0.1, 10_000, True) for n in (50, 6, 5, 4)
    )
    factors = {
        "state": (state, 50, 0.3),
        "age": (age, 6, 0.2),
        "school": (school, 5, 0.3),
        "origin": (origin, 4, 0.5),
        "school_origin": (4 * school + origin, 20, 0.08),
        "state_origin": (4 * state + origin, 200, 0.0),
    }
    y = torch.bernoulli(
        sum(sd * torch.randn(n)[index] for index, n, sd in factors.values()).sigmoid()
    )

    def model():
        logits = sample("mean", dist.Normal(0.0, 2.0))
        for name, (index, n, _) in factors.items():
            logits = (
                logits
                + draw(name, dist.Normal(0.0, sample(f"sd_{name}", dist.HalfNormal(1.0))), n)[index]
            )
        observe_all(dist.Bernoulli(logits=logits), y)

    return model


@MODELS.register()
def long_series():
    y = torch.randn(5000).cumsum(0) / 10 + torch.randn(5000) / 2

    def model():
        step, noise = draw("scales", dist.HalfNormal(1.0), 2)
        shocks = draw("shocks", dist.Normal(0.0, 1.0), 5000)
        observe_all(
            dist.Normal(torch.cat([10 * shocks[:1], step * shocks[1:]]).cumsum(0), noise), y
        )

    return model


@MODELS.register()
def integrated_gp():
    """Given three scalars the posterior is exactly normal. With the velocity integrated out by
    hand, it is easy."""
    time = torch.arange(64.0)
    y = (0.1 + 0.15 * (time / 9).cos()).cumsum(0) + 0.4 * torch.randn(64)

    def model():
        reach, pace = (
            sample("reach", dist.LogNormal(2.0, 0.5)),
            sample("pace", dist.HalfNormal(0.5)),
        )
        covariance = pace**2 * (
            -(((time[:, None] - time) / reach) ** 2) / 2
        ).exp() + 1e-5 * torch.eye(64)
        velocity = sample("velocity", dist.MultivariateNormal(torch.zeros(64), covariance))
        observe_all(dist.Normal(velocity.cumsum(0), sample("blur", dist.HalfNormal(0.5))), y)

    return model


# How it is written makes it slow


def cooling(solve):
    """The posterior is easy, as `closed_form` shows."""
    times = torch.linspace(0, 3, 12)
    y = (-times).exp() + 0.05 * torch.randn(12)
    return lambda: observe_all(
        dist.Normal(
            solve(sample("rate", dist.LogNormal(0.0, 0.5)), times),
            sample("noise", dist.LogNormal(-3.0, 0.5)),
        ),
        y,
    )


@MODELS.register()
def closed_form():
    return cooling(lambda rate, times: (-rate * times).exp())


@MODELS.register()
def adaptive_solver():
    from torchdiffeq import odeint

    return cooling(
        lambda rate, times: odeint(lambda t, heat: -rate * heat, torch.tensor(1.0), times)
    )


@MODELS.register()
def custom_function():
    class Decay(torch.autograd.Function):
        @staticmethod
        def forward(context, rate, times):
            curve = torch.from_numpy(np.exp(-rate.detach().numpy() * times.numpy()))
            context.save_for_backward(curve, times)
            return curve

        @staticmethod
        def backward(context, upstream):
            return -(upstream * math.prod(context.saved_tensors)).sum(), None

    return cooling(Decay.apply)


def doses(advance):
    """24 subjects take 4 doses, 12 hours apart, and eliminate them at a rate that saturates."""
    dose, hours = (
        torch.tensor([100.0, 200, 400]).repeat(8),
        [[0.5, 1, 2, 4, 8, 12], [12], [12], [1, 2, 4, 12]],
    )

    def levels(own, half):
        absorb, most, volume = own.exp().unbind(-1)

        def slope(_, x):
            return torch.stack(
                [-absorb * x[0], (absorb * x[0] - most * x[1] / (half + x[1])) / volume]
            )

        x, found = torch.zeros(2, 24), []
        for times in hours:
            path = advance(slope, x + torch.stack([dose, 0 * dose]), [0.0, *times])
            x, found = path[-1], [*found, path[1:, 1]]
        return torch.cat(found)

    typical = torch.tensor([1.0, 40, 35]).log()
    y = levels(typical + torch.randn(24, 3) / 4, 5.0) * (0.15 * torch.randn(12, 24)).exp()

    def model():
        mean, spread = (
            draw("mean", dist.Normal(typical, 0.5), 3),
            draw("spread", dist.HalfNormal(0.3), 3),
        )
        factor = spread[:, None] * sample("correlation", dist.LKJCholesky(3, 2.0))
        own = draw("own", dist.MultivariateNormal(mean, scale_tril=factor), 24)
        observe_all(
            dist.LogNormal(
                levels(own, sample("half", dist.LogNormal(1.5, 0.5))).log(),
                sample("noise", dist.HalfNormal(0.3)),
            ),
            y,
        )

    return model


@MODELS.register()
def doses_by_hand():
    def runge_kutta(slope, x, times, h=0.5):
        path = [x]
        for start, end in itertools.pairwise(times):
            for _ in range(round((end - start) / h)):
                a = slope(0, x)
                b = slope(0, x + h / 2 * a)
                c = slope(0, x + h / 2 * b)
                x = x + h / 6 * (a + 2 * b + 2 * c + slope(0, x + h * c))
            path.append(x)
        return torch.stack(path)

    return doses(runge_kutta)


@MODELS.register()
def doses_by_odeint():
    from torchdiffeq import odeint

    return doses(
        lambda slope, x, times: odeint(slope, x, torch.tensor(times), rtol=1e-4, atol=1e-5)
    )


@MODELS.register()
def blur_by_fft():
    axis, taps = torch.linspace(-1, 1, 48), torch.tensor([1.0, 4, 6, 4, 1]) / 16
    blur = torch.fft.rfft2(taps[:, None] * taps, s=(48, 48))

    def picture(centre, size, glow):
        spot = glow / (1 + ((axis[:, None] - centre[0]) ** 2 + (axis - centre[1]) ** 2) / size**2)
        return torch.fft.irfft2(torch.fft.rfft2(spot) * blur)

    y = picture([0.1, -0.2], 0.25, 2.0) + torch.randn(48, 48) / 10

    def model():
        size, glow = (
            sample("size", dist.LogNormal(-1.5, 0.5)),
            sample("glow", dist.LogNormal(0.0, 1.0)),
        )
        observe_all(
            dist.Normal(picture(draw("centre", dist.Normal(0.0, 0.3), 2), size, glow), 0.1), y
        )

    return model


@MODELS.register()
def sliced_at_a_latent():
    y = torch.cat([torch.randn(35), 1 + torch.randn(25)])

    def model():
        level = torch.zeros(60)
        level[(60 * sample("share", dist.Beta(2.0, 2.0))).long() :] = sample(
            "step", dist.Normal(0.0, 2.0)
        )
        observe_all(dist.Normal(level, 1.0), y)

    return model


@MODELS.register()
def word_by_word():
    """An admixture, with an enumerated site for each of 120 items."""
    baskets = torch.randint(4, (8, 15)) + 6 * torch.randint(3, (8, 1))

    def model():
        aisles = sample("aisles", dist.Dirichlet(torch.full((3, 20), 0.05)).to_event(1))
        for n, basket in enumerate(baskets):
            taste = sample(f"taste{n}", dist.Dirichlet(torch.full((3,), 0.3)))
            for k in pyro.markov(range(15)):
                sample(
                    f"item{n}.{k}",
                    dist.Categorical(aisles[sample(f"aisle{n}.{k}", dist.Categorical(taste))]),
                    obs=basket[k],
                )

    return model

"""Models with copies of a mode, with unlike modes, and with parameters that are not identified."""

import math

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from .registry import Suite
from .writing import draw, half_normal, normal, observe, tensor


def _suite(name):
    suite = Suite(name, lambda entry, posteriordb=None: suite[entry].function()[0])
    return suite


COPIES, UNLIKE, UNIDENTIFIED = map(_suite, ("copies", "unlike", "unidentified"))


@COPIES.register("enumerated_5", 5, True)
@COPIES.register("enumerated_4", 4, True)
@COPIES.register("enumerated_3", 3, True)
@COPIES.register("enumerated_2", 2, True)
@COPIES.register("mixture_5", 5)
@COPIES.register("mixture_4", 4)
@COPIES.register("mixture_3", 3)
@COPIES.register("mixture_2", 2)
def mixture(count, enumerated=False):
    """Also, as for all that have copies, constrained values in one labelling."""
    rng, centres = np.random.default_rng(count), 4.0 * np.arange(count) - 2 * (count - 1)
    y = tensor(rng.normal(rng.choice(centres, 100 * count), 0.8))

    def model(ordered=False):
        weights = draw("weights", dist.Dirichlet(torch.full((count,), 2.0)))
        mu, sigma = _means(count, ordered), draw("sigma", dist.LogNormal(0.0, 0.5), count)
        if not enumerated:
            return observe(
                dist.MixtureSameFamily(dist.Categorical(weights), dist.Normal(mu, sigma)), y
            )
        with pyro.plate("rows", len(y)):
            z = pyro.sample("z", dist.Categorical(weights))
            pyro.sample("y", dist.Normal(mu[z], sigma[z]), obs=y)

    return model, {"mu": tensor(centres), "sigma": torch.ones(count)}


def _means(count, ordered):
    if not ordered:
        return normal("mu", 0.0, 10.0, count)
    mu = pyro.sample("mu", dist.ImproperUniform(dist.constraints.ordered_vector, (), (count,)))
    pyro.factor("mu_prior", dist.Normal(0.0, 10.0).log_prob(mu).sum())
    return mu


@COPIES.register()
def hmm():
    rng, centres = np.random.default_rng(3), np.array([-3.0, 0, 4])
    states = np.cumsum(rng.choice(3, 200, p=[0.8, 0.1, 0.1])) % 3
    y = tensor(rng.normal(centres[states], 0.7))

    def model(ordered=False):
        moves = draw("moves", dist.Dirichlet(torch.ones(3)), 3)
        emission = dist.Normal(_means(3, ordered), half_normal("sigma", 2.0))
        pyro.sample("y", dist.DiscreteHMM(torch.zeros(3), moves.log(), emission), obs=y)

    return model, {"mu": tensor(centres), "sigma": tensor(1.0)}


@COPIES.register()
def one_factor():
    rng, truth = np.random.default_rng(4), np.array([1.0, 0.8, -0.6, 0.9, 0.7, 1.2])
    y = tensor(rng.normal(rng.normal(size=(80, 1)) * truth, 0.5))

    def model():
        mean = normal("scores", 0.0, 1.0, 80, 1) * normal("mu", 0.0, 1.0, 6)
        pyro.sample("y", dist.Normal(mean, half_normal("sigma", 1.0)).to_event(2), obs=y)

    return model, {"mu": tensor(truth), "scores": y @ tensor(truth / 5)[:, None]}


@UNLIKE.register("two_widths_100", 100)
@UNLIKE.register("two_widths_20", 20)
@UNLIKE.register("two_widths_1", 1)
def two_widths(dim, weight=0.05):
    """A mode with heavy tails, and a normal one that is five times narrower. Also, as for all
    unlike modes, a test of the draws for one mode, and its true weight."""

    def model():
        df, loc, scale = tensor([[10, 1e3], [-1, 1], [0.1, 0.02]])[..., None].expand(3, 2, dim)
        weights = dist.Categorical(tensor([weight, 1 - weight]))
        pyro.sample("x", dist.MixtureSameFamily(weights, dist.StudentT(df, loc, scale).to_event(1)))

    return model, lambda draws: draws["x"][..., 0] < 0.5, weight


@UNLIKE.register()
def aliased():
    """A sinusoid that is sampled almost regularly. The weight is by quadrature."""
    rng = np.random.default_rng(5)
    t = np.arange(12) + 0.012 * rng.normal(size=12)
    y = np.cos(2 * np.pi * 0.2 * t) + 0.3 * rng.normal(size=12)
    grid = np.linspace(0, 1, 200_001)
    level = -np.square(y - np.cos(2 * np.pi * grid[:, None] * t)).sum(1) / (2 * 0.3**2)
    mass = np.exp(level - level.max())

    def model():
        observe(
            dist.Normal((2 * math.pi * draw("f", dist.Uniform(0.0, 1.0)) * tensor(t)).cos(), 0.3), y
        )

    return model, lambda draws: draws["f"] > 0.5, mass[grid > 0.5].sum() / mass.sum()


@UNLIKE.register()
def spike_and_slab():
    widths = np.array([0.001, 3.0])
    evidence = np.exp(-2 / (1 + widths**2)) / np.sqrt(1 + widths**2)
    in_the_slab = 0.01 * np.exp(-(1.8**2) / 1.8) / np.sqrt(2 * np.pi * 0.9)

    def model():
        prior = dist.MixtureSameFamily(
            dist.Categorical(torch.ones(2)), dist.Normal(0.0, tensor(widths))
        )
        observe(dist.Normal(pyro.sample("m", prior), 1.0), [2.0])

    return (
        model,
        lambda draws: draws["m"].abs() < 0.005,
        evidence @ [1, in_the_slab] / evidence.sum(),
    )


@UNIDENTIFIED.register("network_2000", 38, 50)
@UNIDENTIFIED.register("network_25")
def network(inputs=1, hidden=8, rows=60):
    """It has (inputs + 2) hidden + 1 weights. Also its predictions, from draws."""
    rng = np.random.default_rng(6)
    x = rng.uniform(-2, 2, (rows, inputs))
    x, y = tensor(x), tensor(np.sin(2 * x[:, 0]) + 0.2 * rng.normal(size=rows))
    shapes = {"w1": (inputs, hidden), "b1": (1, hidden), "w2": (hidden, 1), "b2": (1, 1)}

    def predict(w):
        return ((x @ w["w1"] / inputs**0.5 + w["b1"]).tanh() @ w["w2"] + w["b2"])[..., 0]

    def model():
        observe(
            dist.Normal(predict({n: normal(n, 0.0, 1.0, *s) for n, s in shapes.items()}), 0.2), y
        )

    return model, predict


@UNIDENTIFIED.register()
def factorization():
    rng = np.random.default_rng(7)
    y = tensor(rng.normal(rng.normal(size=(30, 2)) @ rng.normal(size=(2, 25)), 0.3))

    def predict(w):
        return (w["left"] @ w["right"]).flatten(-2)

    def model():
        parts = {"left": normal("left", 0.0, 1.0, 30, 2), "right": normal("right", 0.0, 1.0, 2, 25)}
        observe(dist.Normal(predict(parts), 0.3), y.flatten())

    return model, predict

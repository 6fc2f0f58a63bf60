"""Seeded random models: the batched density, gradient and values are Pyro's own."""

import random

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from torch.distributions import biject_to, transforms

from torch_drghmc import DRGHMC
from torch_drghmc._pyro.model.isolation import isolated

from ..helpers import both_back_ends, posterior_of

pytestmark = pytest.mark.slow

# Each takes a real and a positive scalar, both of which depend on earlier sites.
PRIORS = [
    lambda a, b: dist.Normal(a, b),
    lambda a, b: dist.StudentT(2 + b, a, b),
    lambda a, b: dist.Laplace(a, b),
    lambda a, b: dist.LogNormal(a.tanh(), b),
    lambda a, b: dist.HalfCauchy(b),
    lambda a, b: dist.Gamma(b, 1 + a.abs()),
    lambda a, b: dist.Beta(b, 1 + b),
    lambda a, b: dist.Uniform(a.clamp(min=3), a.clamp(min=3) + b),
    lambda a, b: dist.Uniform(-1 - torch.relu(a - 4), 2.0),
    lambda a, b: dist.Pareto(b.clamp(min=2), 3.0),
    lambda a, b: dist.Dirichlet(b * torch.tensor([1.0, 2, 3])),
    lambda a, b: dist.MultivariateNormal(a * torch.ones(2), b * torch.eye(2) + 0.5),
    lambda a, b: dist.TransformedDistribution(dist.Normal(a, b), [transforms.SoftplusTransform()]),
    lambda a, b: dist.TransformedDistribution(
        dist.Gumbel(a, b + 2), [transforms.AffineTransform(a, b)]
    ),
]
LIKELIHOODS = [
    (lambda a, b: dist.Normal(a, b), [0.3, -2.0, 1.5]),
    (lambda a, b: dist.Bernoulli(logits=a), [1.0, 0.0, 1.0]),
    (lambda a, b: dist.Poisson(b), [0.0, 3.0, 1.0]),
    (lambda a, b: dist.NegativeBinomial(b, logits=a), [2.0, 0.0, 7.0]),
    (lambda a, b: dist.Uniform(0.0, (5 + a).clamp(min=1, max=7)), [0.5, 2.0, 0.1]),
]
LINKS = [
    lambda x: x,
    lambda x: x.sin() * 3,
    lambda x: torch.where(x > 4, x, -x / 2),
    lambda x: x if x > 0.5 else 2 * x.cos(),
    lambda x: x + (1 if abs(x) > 4 else 0),
]


def random_model(seed):
    chance = random.Random(seed)
    sites = [
        (
            chance.choice(PRIORS),
            *chance.choices(LINKS, k=2),
            chance.choice(["", "plate", "event", "mask"]),
        )
        for _ in range(chance.randint(1, 3))
    ]
    (likelihood, data), last, scale = (
        chance.choice(LIKELIHOODS),
        chance.choice(LINKS),
        chance.random(),
    )
    mask = torch.tensor([True, chance.random() < 0.5, True])

    def parameters(values, one, other):
        a, b = (
            link(value.mean().asinh() * 2)
            for link, value in ((one, values[-1]), (other, values[0]))
        )
        return a, 0.5 + torch.nn.functional.softplus(b)

    def model():
        values = [pyro.sample("a", dist.Normal(0.0, 3.0))]
        for index, (prior, one, other, shape) in enumerate(sites):
            distribution, name = prior(*parameters(values, one, other)), f"x{index}"
            if shape in ("", "event"):
                distribution = distribution.expand([2]).to_event(1) if shape else distribution
                values.append(pyro.sample(name, distribution))
                continue
            with (
                pyro.plate(f"plate{index}", 3),
                poutine.mask(mask=mask if shape == "mask" else True),
            ):
                values.append(pyro.sample(name, distribution))
        with pyro.plate("data", 3), poutine.mask(mask=mask), poutine.scale(scale=scale):
            pyro.sample("y", likelihood(*parameters(values, last, last)), obs=torch.tensor(data))

    return model


def by_pyro(model, free):
    """With each site's transform made in the run, which ``initialize_model`` does not do."""
    jacobians = []

    class Constrain(poutine.messenger.Messenger):
        def _pyro_sample(self, site):
            if site["name"] in free:
                transform, point = biject_to(site["fn"].support), free[site["name"]]
                site["value"] = transform(point)
                jacobians.append(transform.log_abs_det_jacobian(point, site["value"]).sum())

    trace = poutine.trace(Constrain()(model)).get_trace()
    return trace.log_prob_sum() + sum(jacobians), {n: trace.nodes[n]["value"] for n in free}


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


@both_back_ends
@pytest.mark.parametrize("seed", range(25))
def test_random_model(seed, back_end, float64):
    model = random_model(seed)
    with isolated(seed):
        posterior = posterior_of(DRGHMC(model, compile=back_end == "native"), seed=seed)
        target, layout = posterior.target(None), posterior.coordinates
        points = torch.randn(12, layout.size) * torch.logspace(-1, 0.9, 12)[:, None]
        found = zip(points, *posterior.density(points), target.output(points), strict=True)
        assert not posterior.density.rowwise
        for point, value, gradient, constrained in found:
            with torch.enable_grad():
                point = point.clone().requires_grad_()
                expected, values = by_pyro(model, layout.split(point))
                torch.testing.assert_close(value, expected.detach(), rtol=1e-6, atol=1e-6)
                if expected.isfinite():
                    (slope,) = torch.autograd.grad(expected, point)
                    torch.testing.assert_close(gradient, slope, rtol=1e-5, atol=1e-5)
            torch.testing.assert_close(constrained, target.outputs.join(values).detach())

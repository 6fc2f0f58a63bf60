"""Choose the degree of a polynomial by K-fold cross-validation, with the folds fitted in one
call."""

import math

import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC, MCMC

FOLDS = 10


def model(x, y, degree):
    weights = pyro.sample("weights", dist.Normal(0.0, 2.0).expand([degree + 1]).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(torch.vander(x, degree + 1) @ weights, noise), obs=y)


if __name__ == "__main__":
    pyro.set_rng_seed(0)
    x = 4 * torch.rand(60) - 2
    y = 1 + x - 0.7 * x**2 + 0.5 * torch.randn(60)
    fold = torch.arange(len(y)) % FOLDS

    datasets = {
        (degree, k): (x[fold != k], y[fold != k], degree)
        for degree in (1, 2, 6)
        for k in range(FOLDS)
    }
    scores = {}
    for (degree, k), fit in MCMC(DRGHMC(model)).run_many(datasets).items():
        held_out = fit.log_likelihood(x[fold == k], y[fold == k], degree)["y"].flatten(0, 1)
        pointwise = held_out.logsumexp(0) - math.log(len(held_out))
        scores[degree] = scores.get(degree, 0.0) + float(pointwise.sum())
    for degree, score in scores.items():
        print(f"Degree {degree}: expected log predictive density {score:.1f}")
    print(f"The best is degree {max(scores, key=scores.get)}.")

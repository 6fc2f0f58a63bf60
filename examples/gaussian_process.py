"""A fully Bayesian gpytorch GP, whose sparse prior finds the 2 inputs of 20 that matter."""

import argparse

import gpytorch
import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC, MCMC


class Process(gpytorch.models.ExactGP):
    def __init__(self, x, y):
        noise_prior = gpytorch.priors.LogNormalPrior(-4.0, 1.0)
        likelihood = gpytorch.likelihoods.GaussianLikelihood(
            noise_prior=noise_prior, noise_constraint=gpytorch.constraints.Positive()
        )
        super().__init__(x, y, likelihood)
        self.kernel = gpytorch.kernels.ScaleKernel(
            gpytorch.kernels.MaternKernel(), outputscale_prior=gpytorch.priors.GammaPrior(2.0, 0.5)
        )

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(x.new_zeros(len(x)), self.kernel(x))


def model(process, x, y):
    shrinkage = pyro.sample("shrinkage", dist.HalfCauchy(0.1))
    with pyro.plate("inputs", x.shape[1]):
        relevance = pyro.sample("relevance", dist.HalfCauchy(shrinkage))
    # gpytorch's fast solvers are random, and the log density must be exact.
    with gpytorch.settings.fast_computations(False, False, False):
        sampled = process.pyro_sample_from_prior()
        pyro.sample("y", sampled.likelihood(sampled.forward(x * relevance.sqrt())), obs=y)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--draws", type=int, help="of one chain, for a quick look")
    options = parser.parse_args()
    device = options.device
    torch.manual_seed(0)
    x = torch.rand(30, 20)
    y = (4 * x[:, 0]).sin() + 2 * (x[:, 1] - 0.5) ** 2 + 0.1 * torch.randn(30)
    x, y = x.to(device), y.to(device)

    mcmc = MCMC(DRGHMC(model), options.draws, seed=0)
    mcmc.run(Process(x, y).to(device), x, y)
    mcmc.summary()
    order = mcmc.get_samples()["relevance"].median(0).values.argsort(descending=True)
    print("The most relevant inputs:", order[:2].tolist())

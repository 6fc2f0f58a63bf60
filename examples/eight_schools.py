"""Centered eight schools (Rubin 1981), whose funnel NUTS cannot enter, to an ESS of 20,000."""

import argparse

import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC, MCMC


def model(effect, standard_error):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(effect)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("effect", dist.Normal(theta, standard_error), obs=effect)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    device = parser.parse_args().device
    effect = torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12], device=device)
    standard_error = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18], device=device)

    mcmc = MCMC(DRGHMC(model), target_ess=20_000, seed=0)
    mcmc.run(effect, standard_error)
    mcmc.summary()
    in_neck = (mcmc.get_samples()["tau"] < 0.5).float().mean()
    print(f"P(tau < 0.5) = {in_neck:.3f}; quadrature gives 0.101.")

"""Simulation-based calibration (Talts et al. 2018) of centred eight schools.

Draw parameters from the prior and data from those, and fit each data set. If the model and the
sampler are right, the true value's rank among the draws is uniform.
"""

import argparse

import pyro
import pyro.distributions as dist
import torch
from matplotlib import pyplot

from torch_drghmc import DRGHMC, MCMC

ERROR = torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18])
BINS = 10


def model(effect=None):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(ERROR)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("effect", dist.Normal(theta, ERROR), obs=effect)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=200)
    count = parser.parse_args().fits
    pyro.set_rng_seed(0)
    truth = pyro.infer.Predictive(model, num_samples=count)()
    fits = MCMC(DRGHMC(model), save_params=["mu", "tau"]).run_many(truth["effect"])

    figure, panels = pyplot.subplots(1, 2, figsize=(8, 3), layout="constrained", sharey=True)
    expected = len(fits) / BINS
    spread = 2 * (expected * (1 - 1 / BINS)) ** 0.5
    for panel, site in zip(panels, ("mu", "tau"), strict=True):
        ranks = [
            (fit.get_samples()[site] < truth[site][k]).float().mean() for k, fit in fits.items()
        ]
        panel.hist(torch.stack(ranks).numpy(), BINS, (0, 1))
        panel.axhspan(expected - spread, expected + spread, color="grey", alpha=0.3)
        panel.set_xlabel(f"rank of the true {site}")
    figure.savefig("ranks.png")
    print(f"Wrote ranks.png, from {len(fits)} fits. Nearly all bars should end in the grey band.")

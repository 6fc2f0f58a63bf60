"""Varying intercepts and slopes, from the fit to a posterior predictive check and ArviZ plots."""

import argparse
from pathlib import Path

import arviz
import matplotlib.pyplot as plt
import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC, MCMC

GROUPS, ROWS = 6, 20


def model(x, y=None):
    zeros = x.new_zeros(2)
    mean = pyro.sample("mean", dist.Normal(zeros, 5.0).to_event(1))
    spread = pyro.sample("spread", dist.HalfNormal(zeros + 1).to_event(1))
    noise = pyro.sample("noise", dist.HalfNormal(x.new_ones(())))
    with pyro.plate("group", GROUPS, dim=-2):
        line = pyro.sample("line", dist.Normal(mean, spread).to_event(1))
        with pyro.plate("row", ROWS, dim=-1):
            pyro.sample("y", dist.Normal(line[..., 0] + line[..., 1] * x, noise), obs=y)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--out", type=Path, default=Path(), help="folder for the plots")
    options = parser.parse_args()
    pyro.set_rng_seed(0)
    x = torch.randn(GROUPS, ROWS, device=options.device)
    truth = {"mean": x.new_tensor([1, -2]), "spread": x.new_ones(2), "noise": x.new_tensor(0.5)}
    y = pyro.poutine.trace(pyro.condition(model, truth)).get_trace(x).nodes["y"]["value"]

    mcmc = MCMC(DRGHMC(model), seed=0)
    mcmc.run(x, y)
    mcmc.summary()

    predicted = pyro.infer.Predictive(model, mcmc.get_samples(400))(x)["y"]
    # quantile would compute in float64, which some devices lack.
    low, high = predicted.sort(0).values[[19, 379]]
    print(
        f"90% predictive intervals hold {((low < y) & (y < high)).float().mean():.0%} of the data."
    )

    data = mcmc.to_arviz(
        log_likelihood=True,
        coords={"term": ["intercept", "slope"]},
        dims={"mean": ["term"], "spread": ["term"]},
    )
    print(arviz.summary(data, var_names=["mean", "spread", "noise"]))
    arviz.plot_forest(data, var_names=["mean", "spread", "noise"], combined=True)
    plt.savefig(options.out / "posterior.png", bbox_inches="tight")
    print(f"Wrote {options.out / 'posterior.png'}")

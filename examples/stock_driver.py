"""One chain in Pyro's own driver: the only change from NUTS is the kernel's name."""

import argparse

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC

from torch_drghmc import DRGHMC


def model(x, y):
    weights = pyro.sample("weights", dist.Normal(x.new_zeros(3), 2.0).to_event(1))
    with pyro.plate("data", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=x @ weights), obs=y)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cpu")
    pyro.set_rng_seed(0)
    x = torch.randn(500, 3, device=parser.parse_args().device)
    y = dist.Bernoulli(logits=x @ x.new_tensor([1.0, -2.0, 0.5])).sample()

    mcmc = MCMC(DRGHMC(model), num_samples=1000, warmup_steps=500)
    mcmc.run(x, y)
    mcmc.summary()

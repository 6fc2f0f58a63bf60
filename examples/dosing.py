"""Repeated doses of a drug, through torchdiffeq's adaptive solver as it is written."""

import pyro
import pyro.distributions as dist
import torch
from torchdiffeq import odeint

from torch_drghmc import DRGHMC, MCMC

HOURS = torch.tensor([0.0, 0.5, 1, 2, 4, 8, 12])  # of the blood samples, after each dose


def levels(doses, absorption, capacity):
    """The gut empties into the blood, which is cleared at a rate that saturates."""

    def slope(_, amounts):
        gut, blood = amounts
        return torch.stack([-absorption * gut, absorption * gut - capacity * blood / (5 + blood)])

    amounts, found = torch.zeros(2), []
    for dose in doses:
        path = odeint(slope, amounts + torch.tensor([dose, 0.0]), HOURS, rtol=1e-4, atol=1e-5)
        amounts = path[-1]
        found.append(path[1:, 1])
    return torch.stack(found)


def model(doses, measured=None):
    absorption = pyro.sample("absorption", dist.LogNormal(0.0, 0.5))
    capacity = pyro.sample("capacity", dist.LogNormal(0.0, 0.5))
    noise = pyro.sample("noise", dist.HalfNormal(0.3))
    expected = levels(doses, absorption, capacity)
    pyro.sample("measured", dist.LogNormal(expected.log(), noise).to_event(2), obs=measured)


def main():
    torch.manual_seed(0)
    doses = [10.0, 10.0]
    measured = levels(doses, 1.2, 0.8) * (0.1 * torch.randn(2, 6)).exp()
    mcmc = MCMC(DRGHMC(model), seed=0)
    mcmc.run(doses, measured)
    mcmc.summary()

    peaks = mcmc.predictive(400)([10.0, 10.0, 20.0])["measured"][:, -1].amax(1)
    print(f"After a third dose of 20, the peak is {peaks.mean():.1f} ± {peaks.std():.1f}.")


if __name__ == "__main__":
    main()

"""Fit a dose-response curve to each compound of a table, and get a table back."""

import numpy as np
import pandas as pd
import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC, MCMC


def model(log_dose, response):
    """Written for one compound."""
    potency = pyro.sample("potency", dist.Normal(0.0, 2.0))
    slope = pyro.sample("slope", dist.LogNormal(0.0, 0.5))
    noise = pyro.sample("noise", dist.LogNormal(-2.5, 0.5))
    with pyro.plate("wells", len(response)):
        mean = torch.sigmoid(slope * (log_dose - potency))
        pyro.sample("response", dist.Normal(mean, noise), obs=response)


def screen(compounds=30, wells=400):
    """Made-up readings. The compounds have unlike numbers of wells."""
    rng = np.random.default_rng(0)
    compound, log_dose = rng.integers(compounds, size=wells), rng.uniform(-4, 4, wells)
    mean = 1 / (1 + np.exp(rng.normal(size=compounds)[compound] - log_dose))
    names = [f"C{number:02}" for number in compound]
    return pd.DataFrame(
        {"compound": names, "log_dose": log_dose, "response": rng.normal(mean, 0.08)}
    )


if __name__ == "__main__":
    datasets = {
        name: {column: torch.tensor(rows[column].to_numpy()) for column in ("log_dose", "response")}
        for name, rows in screen().groupby("compound")
    }
    fits = MCMC(DRGHMC(model), seed=0).run_many(datasets)
    fits.summary()
    table = pd.DataFrame(fits.table())
    print(table[table.parameter == "potency"].nsmallest(5, "mean").to_string(index=False))

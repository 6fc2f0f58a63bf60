"""A daily pipeline: refit as the data grow, gate on the verdict, save, load and forecast."""

import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC, MCMC

WEEKS, HORIZON = 10, 2


def model(day, weeks, orders=None):
    """Orders follow a weekly level, which drifts, and a pattern over the days of the week."""
    start = pyro.sample("start", dist.Normal(4.0, 2.0))
    drift = pyro.sample("drift", dist.HalfNormal(0.2))
    with pyro.plate("weeks", weeks):
        steps = pyro.sample("steps", dist.Normal(0.0, drift))
    with pyro.plate("weekdays", 7):
        pattern = pyro.sample("pattern", dist.Normal(0.0, 0.3))
    rate = (start + steps.cumsum(-1)[day // 7] + pattern[day % 7]).exp()
    with pyro.plate("days", len(day)):
        pyro.sample("orders", dist.Poisson(rate), obs=orders)


def main():
    torch.manual_seed(0)
    day = torch.arange(7 * WEEKS)
    level = 4 + 0.1 * torch.randn(WEEKS).cumsum(0)
    orders = torch.poisson((level[day // 7] - 0.4 * (day % 7 > 4)).exp())

    latest = None
    for days in range(len(day) - 2, len(day) + 1):
        mcmc = MCMC(DRGHMC(model), seed=days, start_from=latest, disable_progbar=True)
        mcmc.run(day[:days], WEEKS, orders[:days])
        print(f"Day {days}: {mcmc}")
        if mcmc.result.verdict != "good":
            raise SystemExit("\n".join(["Not published.", *mcmc.result.warnings]))
        latest = mcmc
    latest.result.save("orders.npz")

    # Another process needs only the file, the model and its data.
    served = MCMC(DRGHMC(model))
    served.load("orders.npz", day, WEEKS, orders)
    ahead = len(day) + torch.arange(7 * HORIZON)
    forecast = served.predictive(extend=["steps"])(ahead, WEEKS + HORIZON)["orders"]
    for week, totals in enumerate(forecast.unflatten(1, (HORIZON, 7)).sum(2).T, 1):
        low, middle, high = totals.quantile(torch.tensor([0.05, 0.5, 0.95]))
        print(f"Week +{week}: {middle:.0f} orders, 90% between {low:.0f} and {high:.0f}")


if __name__ == "__main__":
    main()

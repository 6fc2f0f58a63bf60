"""After a fit: ``predictive`` beside Pyro's ``Predictive``, and a refit beside a cold run."""

import time

import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC, MCMC

from ..harness import cli
from ..models.writing import draw

LEVELS = {"state": 50, "age": 6, "school": 5, "origin": 4}
_DRAWS = 1000


def survey(cells, y=None):
    state, _, school, origin = cells
    indices = dict(zip(LEVELS.items(), cells, strict=True))
    indices |= {
        ("school_origin", 20): 4 * school + origin,
        ("state_origin", 200): 4 * state + origin,
    }
    logits = pyro.sample("mean", dist.Normal(0.0, 2.0))
    for (name, count), index in indices.items():
        spread = pyro.sample(f"sd_{name}", dist.HalfNormal(1.0))
        logits = logits + draw(name, dist.Normal(0.0, spread), count)[index]
    with pyro.plate("rows", len(state)):
        pyro.sample("y", dist.Bernoulli(logits=logits), obs=y)


def renewal(days, cases=None):
    growth = pyro.sample("growth", dist.Normal(0.0, 0.1))
    steps = draw("steps", dist.Normal(0.0, 0.03), -(-days // 7))
    reproduction, weights = (growth + steps.cumsum(0)).exp(), torch.tensor([0.1, 0.2, 0.4, 0.3])
    infections = [pyro.sample("seed", dist.LogNormal(4.0, 1.0))] * 4
    for day in range(days):
        infections.append(reproduction[day // 7] * torch.stack(infections[-4:]) @ weights)
    with pyro.plate("days", days):
        pyro.sample("cases", dist.Poisson(torch.stack(infections[4:])), obs=cases)


def groups(group, x, y):
    slope, mean = (
        pyro.sample("slope", dist.Normal(0.0, 1.0)),
        pyro.sample("mean", dist.Normal(0.0, 2.0)),
    )
    level = draw("level", dist.Normal(mean, pyro.sample("spread", dist.HalfNormal(1.0))), 500)
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Bernoulli(logits=level[group] + slope * x), obs=y)


def timed(function, *args):
    began = time.process_time()
    function(*args)
    return time.process_time() - began


def fitted(model, args, seed, **keywords):
    mcmc = MCMC(DRGHMC(model), seed=seed, disable_progbar=True, **keywords)
    return mcmc, timed(mcmc.run, *args)


def main():
    parser = cli.parser(__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed = parser.parse_args().seed
    cli.one_quiet_thread()
    torch.manual_seed(0)
    cells = torch.stack([torch.randint(count, (12_000,)) for count in LEVELS.values()])
    effects = sum(0.3 * torch.randn(n)[own] for n, own in zip(LEVELS.values(), cells, strict=True))
    answers, group, x = (
        effects.sigmoid().bernoulli(),
        torch.randint(500, (11_000,)),
        torch.randn(11_000),
    )
    rows = group, x, (torch.randn(500)[group] + x).sigmoid().bernoulli()
    epidemic, _ = fitted(renewal, (130, torch.poisson(torch.full((130,), 60.0))), seed)

    cli.print_row("task", "ours, s", "Predictive or a cold run, s", "times as fast", header=True)
    fits = {}
    for model, data in [
        (groups, lambda n: [r[:n] for r in rows]),
        (survey, lambda n: (cells[:, :n], answers[:n])),
    ]:
        fits[model], _ = fitted(model, data(10_000), seed)
        warm, cold = (
            fitted(model, data(11_000), seed, start_from=s)[1] for s in (fits[model], None)
        )
        cli.print_row(f"refit {model.__name__}", f"{warm:.2f}", f"{cold:.2f}", f"{cold / warm:.1f}")
    for model, mcmc, new in [(survey, fits[survey], cells), (renewal, epidemic, 130)]:
        ours = timed(lambda: mcmc.predictive(_DRAWS)(new))  # noqa: B023
        theirs = timed(pyro.infer.Predictive(model, mcmc.get_samples(_DRAWS)), new)
        cli.print_row(
            f"predict {model.__name__}", f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.1f}"
        )


if __name__ == "__main__":
    main()

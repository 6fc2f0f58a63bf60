"""Whether the reported standard errors can be believed, and whether warnings go to wrong runs."""

import math
import warnings

import numpy as np
import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC, MCMC, sample

from .. import references
from ..harness import cli
from ..models import standard


def gamma_and_beta():
    pyro.sample("g", dist.Gamma(torch.tensor([1.0, 3.0]), 2.0).to_event(1))
    pyro.sample("p", dist.Beta(torch.tensor([2.0, 0.5]), 3.0).to_event(1))


def correlated():
    covariance = 0.9 ** (torch.arange(5.0)[:, None] - torch.arange(5.0)).abs()
    pyro.sample("x", dist.MultivariateNormal(torch.arange(5.0), covariance))


def heavy_tailed():
    pyro.sample("x", dist.StudentT(5.0, 3.0, torch.tensor([0.1, 1.0, 10.0])).to_event(1))


def exact_targets():
    """Each model, and the means of its first coordinates. The funnel's y are too heavy-tailed."""
    means = list(references.eight_schools_means().values())
    return {
        "eight_schools": (standard.bound("eight_schools"), np.concatenate(means[:3])),
        "funnel": (standard.funnel, [0.0]),
        "banana": (standard.banana, [1.0, 2.0]),
        "gamma_and_beta": (gamma_and_beta, [0.5, 1.5, 0.4, 1 / 7]),
        "correlated": (correlated, [0.0, 1, 2, 3, 4]),
        "heavy_tailed": (heavy_tailed, [3.0] * 3),
    }


SIZES = {
    "4 × 1,000": {"num_chains": 4, "num_samples": 1000},
    "64 × 100": {"num_chains": 64, "num_samples": 100},
    "1,024 × 20": {"num_chains": 1024, "num_samples": 20},
    "16,384 × 5": {"num_chains": 16384, "num_samples": 5},
    "no numbers": {},
    "target_ess=10,000": {"target_ess": 10_000},
}


def right_run(model, truth, seed, sizes, **kernel):
    mcmc = MCMC(DRGHMC(model, **kernel), seed=seed, disable_progbar=True, **sizes)
    mcmc.run()
    found = mcmc.result.diagnostics().values()
    mean, error = (
        torch.cat([site[n].flatten() for site in found])[: len(truth)] for n in ("mean", "mcse")
    )
    return {"z": (mean - torch.tensor(truth)) / error, "warnings": mcmc.result.warnings}


def normal(x):
    return -x.square().sum(-1) / 2


def wrong_runs(seed):
    """By what is wrong with each."""
    starts = torch.randn(256, 10, generator=torch.Generator().manual_seed(seed))
    quiet = {"seed": seed, "disable_progbar": True}
    schools, as_written = standard.bound("eight_schools"), {"reparameterize": False}

    def plain(log_prob, init=starts, **keywords):
        return lambda: sample(log_prob, init, 50, **quiet, **keywords)

    def of_a_model(model, kernel, **keywords):
        def run():
            mcmc = MCMC(
                DRGHMC(model, **kernel), **{"num_samples": 50, "num_chains": 256} | quiet | keywords
            )
            mcmc.run()
            return mcmc.result

        return run

    def two_modes(x):
        return torch.logaddexp(normal(x - 9), normal(x + 9) + math.log(4))

    def edge():
        pyro.factor("edge", -0.9 * (1 - pyro.sample("p", dist.Uniform(0.0, 1.0))).log())

    return {
        "improper": plain(lambda x: normal(x[:, 1:])),
        "two modes, ignored": plain(two_modes, starts[:, :1] + 0.1 * starts, modes="ignore"),
        "short warm-up": plain(lambda x: normal(x - 1000), warmup_steps=2),
        "no warm-up": plain(lambda x: normal(x - 20), warmup_steps=0, step_size=0.1),
        "rounding, no warm-up": plain(lambda x: normal(x) + 1e8, warmup_steps=0),
        "mass cut off": of_a_model(edge, {}),
        "funnel, no retries": of_a_model(
            standard.funnel, as_written | {"max_proposals": 1}, warmup_steps=60
        ),
        "neck, short warm-up": of_a_model(
            schools, as_written, num_chains=4096, num_samples=5, warmup_steps=45
        ),
    }


def main():
    parser = cli.parser(__doc__)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(11, 21)))
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    targets, rows = exact_targets(), {}
    for index, (label, sizes) in enumerate(SIZES.items()):
        rows[label] = [
            cli.recorded(
                options,
                f"calibration-{name}-{index}-{seed}",
                lambda t=target, s=seed + 1000 * index, z=sizes: right_run(*t, s, z),
            )
            for name, target in targets.items()
            for seed in options.seeds
        ]
    rows["all"] = [run for runs in rows.values() for run in runs]
    rows["eight schools as written, 256 × 50"] = [
        cli.recorded(
            options,
            f"calibration-as-written-{seed}",
            lambda s=seed: right_run(
                *targets["eight_schools"],
                s,
                {"num_chains": 256, "num_samples": 50},
                reparameterize=False,
            ),
        )
        for seed in options.seeds
    ]
    cli.print_row("run", "runs", "means within 2 standard errors", "rms z", "warned", header=True)
    for label, runs in rows.items():
        z = np.concatenate([run["z"] for run in runs])
        cells = (f"{np.mean(abs(z) < 2):.1%}", f"{np.sqrt(np.mean(z**2)):.2f}")
        cli.print_row(label, len(runs), *cells, sum(bool(run["warnings"]) for run in runs))

    print()
    cli.print_row("wrong on purpose", "warned", "first warning", header=True)
    for name in wrong_runs(0):
        found = [
            cli.recorded(
                options, f"wrong-{name}-{seed}", lambda s=seed, n=name: wrong_runs(s)[n]().warnings
            )
            for seed in options.seeds[:3]
        ]
        cli.print_row(
            name, f"{sum(map(bool, found))} of {len(found)}", found[0][0][:60] if found[0] else ""
        )


if __name__ == "__main__":
    main()

"""Many data sets in one call: wall time beside a loop, Stan and NumPyro; memory; calibration."""

import argparse
import json
import resource
import subprocess
import sys
import time
import warnings

import numpy as np

from ..harness import cli

# The model, the rows of each data set, and keywords of the driver.
CASES = {
    "curves": ("curves", lambda rng: rng.integers(8, 25, 1000), {}),
    "schools": ("schools", lambda rng: [8] * 1000, {}),
    "all_lengths": ("curves", lambda rng: np.arange(8, 1008), {}),
    "moments_1000": ("curves", lambda rng: rng.integers(8, 25, 1000), {"keep": "moments"}),
    "moments_10000": ("curves", lambda rng: rng.integers(8, 25, 10_000), {"keep": "moments"}),
}
_LOOPED = 250  # data sets, evenly spaced, from which a loop's time is taken
_RANKED, _BINS = 99, 10  # draws of each fit, far enough apart to be independent
_CURVE_SITES = ("bottom", "top", "middle", "slope", "noise")
_STAN_CURVE = """
data { int n; vector[n] x; vector[n] y; }
parameters { real bottom; real top; real middle; real<lower=0> slope; real<lower=0> noise; }
model {
  bottom ~ normal(0, 0.2); top ~ normal(1, 0.2); middle ~ normal(0, 1);
  slope ~ lognormal(0.3, 0.4); noise ~ lognormal(-2.5, 0.5);
  y ~ normal(bottom + (top - bottom) * inv_logit(slope * (x - middle)), noise);
}
"""


def problem(case, seed):
    from ..models import many, standard

    kind, rows, keywords = CASES[case]
    rows = rows(np.random.default_rng(seed))
    if kind == "schools":
        return standard.eight_schools, *many.schools_data(len(rows), seed), keywords
    return many.dose_response, many.dose_response_data(rows, seed), None, keywords


def least_p_value(fits, truth):
    """Of uniform ranks (Talts et al. 2018), over the coordinates, with Bonferroni's correction."""
    from scipy import stats

    ranks = []
    for label, fit in fits.items():
        draws = fit.result.draws.flatten(0, 1).numpy()
        draws = draws[np.linspace(0, len(draws) - 1, _RANKED).astype(int)]
        ranks.append((draws < np.hstack([truth[name][label] for name in sorted(truth)])).sum(0))
    columns = np.array(ranks).T * _BINS // (_RANKED + 1)
    values = [stats.chisquare(np.bincount(column, minlength=_BINS)).pvalue for column in columns]
    return min(1.0, len(values) * min(values))


def ours(case, options):
    """``--how`` is a number of workers, of which 0 is this process, or "loop" for one kernel and a
    ``run`` for each data set. ``--copy`` names another copy of the package."""
    sys.path[:0] = [options.copy] if options.copy else []
    from torch_drghmc import DRGHMC, MCMC

    cli.one_quiet_thread()
    model, datasets, truth, keywords = problem(case, options.seed)
    keywords = keywords | {"disable_progbar": True}
    MCMC(DRGHMC(model), seed=0, **keywords).run(*datasets[0])  # It pays for lazy imports.
    kernel, began = DRGHMC(model), time.perf_counter()
    if options.how == "loop":
        for seed, data in enumerate(some := datasets[:: len(datasets) // _LOOPED]):
            MCMC(kernel, seed=seed, **keywords).run(*data)
        return {"seconds": (time.perf_counter() - began) * len(datasets) / len(some)}
    keywords |= {"workers": int(options.how)} if int(options.how) else {}
    fits = MCMC(kernel, seed=options.seed, **keywords).run_many(datasets)
    record = {"seconds": time.perf_counter() - began}
    record["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    table = fits.table()
    verdicts = dict(zip(table["label"], table["verdict"], strict=True))
    record["good"] = [*verdicts.values()].count("good") / len(datasets)
    return record | ({"p": least_p_value(fits, truth)} if truth else {})


def _draws_needed(draws):
    """For the median fit to reach an ESS of 1,000, from 500 draws (chains, draws, fits, dim)."""
    import torch

    from torch_drghmc import diagnostics

    sizes = torch.minimum(*(diagnostics.ess(draws, method) for method in ("bulk", "tail")))
    return int(500 * 1000 / sizes.amin(1).median())


def stan_seconds(options):
    """A loop over the curves, with the chains and lengths that ``numpyro_seconds`` has."""
    import stanli
    import torch

    datasets = problem("curves", options.seed)[1]

    def timed(some, count):
        began, draws = time.perf_counter(), []
        for x, y in some:
            data = {"n": len(x), "x": x.tolist(), "y": y.tolist()}
            fit = stanli.Model(stan_code=_STAN_CURVE, data=data).sample(
                chains=2, warmup=500, samples=count, refresh=0
            )
            draws.append(np.stack([fit.draws(name) for name in _CURVE_SITES], -1))
        return torch.tensor(np.stack(draws, 2)), time.perf_counter() - began

    count = _draws_needed(timed(datasets[:50], 500)[0])
    return {
        "seconds": timed(datasets[:: len(datasets) // _LOOPED], count)[1] * len(datasets) / _LOOPED
    }


def numpyro_seconds(options):
    """NUTS under ``vmap``, on 1,000 data sets of 16 rows: two chains, with 500 steps of warm-up,
    and then as many draws as the median fit needs for an ESS of 1,000."""
    import jax
    import numpyro
    import numpyro.distributions as dist
    import torch

    from ..models import many

    def model(x, y):
        bottom = numpyro.sample("bottom", dist.Normal(0.0, 0.2))
        top = numpyro.sample("top", dist.Normal(1.0, 0.2))
        middle = numpyro.sample("middle", dist.Normal(0.0, 1.0))
        slope = numpyro.sample("slope", dist.LogNormal(0.3, 0.4))
        mean = bottom + (top - bottom) * jax.nn.sigmoid(slope * (x - middle))
        numpyro.sample(
            "y", dist.Normal(mean, numpyro.sample("noise", dist.LogNormal(-2.5, 0.5))), obs=y
        )

    def timed(count):
        def fit(key, x, y):
            mcmc = numpyro.infer.MCMC(
                numpyro.infer.NUTS(model), num_warmup=500, num_samples=count, num_chains=2,
                chain_method="vectorized", progress_bar=False,
            )  # fmt: skip
            mcmc.run(key, x, y)
            return jax.numpy.stack([*mcmc.get_samples(group_by_chain=True).values()], -1)

        began, keys = time.perf_counter(), jax.random.split(jax.random.PRNGKey(0), len(data[0]))
        return np.array(jax.jit(jax.vmap(fit))(keys, *data)), time.perf_counter() - began

    datasets = many.dose_response_data([16] * 1000, options.seed)
    data = [torch.stack(part).numpy() for part in zip(*datasets, strict=True)]
    draws = torch.from_numpy(timed(500)[0]).permute(1, 2, 0, 3)
    return {"seconds": timed(_draws_needed(draws))[1]}


def main():
    peers = {"stan": stan_seconds, "numpyro": numpyro_seconds}
    parser = cli.parser(__doc__, [*CASES, *peers])
    parser.add_argument("--ways", nargs="+", default=["0", "2", "loop"], help="workers, or loop")
    parser.add_argument("--other", help="also time run_many of the package in this folder")
    parser.add_argument("--seed", type=int, default=1)
    for hidden in ("--case", "--how", "--copy"):
        parser.add_argument(hidden, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if case := options.case:
        warnings.simplefilter("ignore")
        return print(json.dumps(peers[case](options) if case in peers else ours(case, options)))

    cli.print_row("case", "how", "seconds", "good", "peak GB", "p of the ranks", header=True)
    for case in options.targets:
        ways = {"": []} if case in peers else {how: ["--how", how] for how in options.ways}
        if options.other and case in CASES:
            ways["the other copy"] = ["--how", "0", "--copy", options.other]
        for how, more in ways.items():
            command = [
                sys.executable,
                "-m",
                __spec__.name,
                f"--seed={options.seed}",
                "--case",
                case,
            ]
            found = json.loads(subprocess.check_output([*command, *more]).splitlines()[-1])
            forms = {"seconds": ".0f", "good": ".1%", "peak": ".2f", "p": ".2f"}
            cells = (format(found[k], f) if k in found else "" for k, f in forms.items())
            cli.print_row(case, f"{how} workers" if how.isdigit() else how, *cells)


if __name__ == "__main__":
    main()

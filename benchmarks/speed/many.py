"""Many data sets in one call: CPU time beside a loop and beside NumPyro, memory, and
calibration."""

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
_LOOPED = 100  # data sets, evenly spaced, from which a loop's time is taken
_RANKED, _BINS = 99, 10  # draws of each fit, far enough apart to be independent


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
    """With ``--loop``, a new driver for each data set, by the copy of the package that it names."""
    sys.path[:0] = [options.loop] if options.loop else []
    from torch_drghmc import DRGHMC, MCMC

    cli.one_quiet_thread()
    model, datasets, truth, keywords = problem(case, options.seed)
    keywords = keywords | {"disable_progbar": True}
    MCMC(DRGHMC(model), seed=0, **keywords).run(*datasets[0])  # It pays for lazy imports.
    began = time.process_time()
    if options.loop:
        for seed, data in enumerate(some := datasets[:: len(datasets) // _LOOPED]):
            MCMC(DRGHMC(model), seed=seed, **keywords).run(*data)
        return {"seconds": (time.process_time() - began) * len(datasets) / len(some)}
    fits = MCMC(DRGHMC(model), seed=options.seed, **keywords).run_many(datasets)
    record = {"seconds": time.process_time() - began}
    record["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    table = fits.table()
    verdicts = dict(zip(table["label"], table["verdict"], strict=True))
    record["good"] = [*verdicts.values()].count("good") / len(datasets)
    return record | ({"p": least_p_value(fits, truth)} if truth else {})


def numpyro_seconds(options):
    """NUTS under ``vmap``, on 1,000 data sets of 16 rows: two chains, with 500 steps of warm-up,
    and then as many draws as the median fit needs for an ESS of 1,000."""
    import jax
    import numpyro
    import numpyro.distributions as dist
    import torch

    from torch_drghmc import diagnostics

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

        began, keys = time.process_time(), jax.random.split(jax.random.PRNGKey(0), len(data[0]))
        return np.array(jax.jit(jax.vmap(fit))(keys, *data)), time.process_time() - began

    datasets = many.dose_response_data([16] * 1000, options.seed)
    data = [torch.stack(part).numpy() for part in zip(*datasets, strict=True)]
    draws = torch.from_numpy(timed(500)[0]).permute(1, 2, 0, 3)
    sizes = torch.minimum(*(diagnostics.ess(draws, method) for method in ("bulk", "tail")))
    return {"seconds": timed(int(500 * 1000 / sizes.amin(1).median()))[1]}


def main():
    parser = cli.parser(__doc__, [*CASES, "numpyro"])
    parser.add_argument("--other", help="for the loop: a folder made by `pip install --target`")
    parser.add_argument("--seed", type=int, default=1)
    for hidden in ("--worker", "--loop"):
        parser.add_argument(hidden, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if case := options.worker:
        warnings.simplefilter("ignore")
        return print(
            json.dumps(numpyro_seconds(options) if case == "numpyro" else ours(case, options))
        )

    def measured(case, *more):
        command = [sys.executable, "-m", __spec__.name, f"--seed={options.seed}", "--worker", case]
        return json.loads(subprocess.check_output([*command, *more]).splitlines()[-1])

    cli.print_row(
        "case", "CPU seconds", "a loop's", "good", "peak GB", "p of the ranks", header=True
    )
    for case in options.targets:
        found = measured(case)
        if options.other and case in CASES and not CASES[case][2]:
            found["loop"] = measured(case, "--loop", options.other)["seconds"]
        forms = {"seconds": ".0f", "loop": ".0f", "good": ".1%", "peak": ".2f", "p": ".2f"}
        cli.print_row(case, *(format(found[k], f) if k in found else "" for k, f in forms.items()))


if __name__ == "__main__":
    main()

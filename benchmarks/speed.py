"""Side by side with the fastest samplers. Each run is a process of its own, with a time limit."""

import argparse
import functools
import json
import os
import resource
import shutil
import subprocess
import sys
import warnings

import numpy as np

from . import cli
from .samplers import SAMPLERS
from .verdict import judge

TARGETS = (
    "funnel", "eight_schools", "kidiq", "diamonds", "logistic", "normal100", "item_response",
    "stochastic_volatility", "arma",
)  # fmt: skip
RATE_ONLY = "drghmc"  # a long run; "drghmc_short" has no numbers, and gives the time to ESS 1,000
FAMILIES = ("drghmc", "stan", "numpyro", "nutpie", "blackjax", "pyro")


def work(options):
    warnings.simplefilter("ignore")
    (target,), (sampler,) = options.targets, options.samplers
    draws, setup, sampling = SAMPLERS[sampler](target, options)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    record = {
        "whole": sampler == "drghmc_short",
        "setup": setup,
        "sampling": sampling,
        "peak_gb": peak,
    }
    print(
        json.dumps(record | judge(draws, target, options.posteriordb), default=lambda v: v.item())
    )


def launch(target, sampler, options):
    cache = (cli.out(options) / "caches" / f"{target}-{sampler}").resolve()
    shutil.rmtree(cache, ignore_errors=True)
    if sampler.startswith("nutpie"):
        # PyTensor's library of operations is built once on a machine, whatever the model.
        cache = cache.parent / "nutpie"
    environment = os.environ | {
        "NUMBA_CACHE_DIR": str(cache / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={cache / 'pytensor'}",
    }
    command = [sys.executable, "-m", "benchmarks.speed", *sys.argv[1:], "--worker"]
    command += ["--targets", target, "--samplers", sampler]
    try:
        done = subprocess.run(
            command, env=environment, capture_output=True, text=True, timeout=options.limit
        )
    except subprocess.TimeoutExpired:
        return {"failed": f"over {options.limit:.0f} s"}
    if done.returncode:
        return {"failed": done.stderr.strip().rpartition("\n")[2][:200]}
    return json.loads(done.stdout.strip().rpartition("\n")[2])


def rate(run):
    return run["ess"] / run["sampling"]


def to_1000(run):
    """Our whole run with no numbers; a peer's set-up, and sampling at its measured rate."""
    return run["setup"] + (run["sampling"] if run["whole"] else 1000 / rate(run))


def usable(run):
    return "failed" not in run and not run["biased"] and run["mixed"]


def print_runs(runs):
    columns = ("error", "ESS/s", "s to ESS 1,000", "peak GB")
    cli.print_row("target", "sampler", *columns, header=True)
    for (target, sampler), run in runs.items():
        if "failed" in run:
            cli.print_row(target, sampler, run["failed"], "", "", "")
            continue
        error, figures = f"{run['error']:.2g}", ["", ""]
        if usable(run):
            figures = map(rounded, (rate(run), sampler != RATE_ONLY and to_1000(run)))
        else:
            error += ", biased" if run["biased"] else ", not mixed"
        cli.print_row(target, sampler, error, *figures, f"{run['peak_gb']:.1f}")


def rounded(value):
    return f"{float(f'{value:.3g}'):,.7g}" if value else ""


def report(runs, options):
    def best(family, score):
        """For each target, over the family's settings."""
        scores = {target: [] for target in options.targets}
        for (target, sampler), run in runs.items():
            counts = sampler.startswith(family) and (score is rate or sampler != RATE_ONLY)
            scores[target] += [score(run)] if counts and usable(run) else []
        return [max(found, default=None) for found in scores.values()]

    print_runs(runs)
    print()
    cli.print_row("ours over the peer's best", *options.targets, "geometric mean", header=True)
    for label, score in (("ESS/s", rate), ("speed to ESS 1,000", lambda run: 1 / to_1000(run))):
        for family in FAMILIES[1:]:
            pairs = zip(best("drghmc", score), best(family, score), strict=True)
            ratios = [ours / theirs if ours and theirs else None for ours, theirs in pairs]
            mean = cli.geometric_mean([ratio for ratio in ratios if ratio])
            cli.print_row(f"{label}, {family}", *map(rounded, (*ratios, mean)))
    plot({family: best(family, rate) for family in FAMILIES}, options)


def plot(rates, options):
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(figsize=(8, 4.2), layout="constrained")
    for (family, values), marker in zip(rates.items(), "osD^vP", strict=True):
        axes.plot(
            [v or np.nan for v in values], options.targets, marker, label=family, markersize=8
        )
    axes.set(xscale="log", xlabel="least ESS per second while sampling (more is better)")
    axes.set_title(
        "Each sampler's best setting; no mark if biased, unmixed or out of time", fontsize=10
    )
    axes.invert_yaxis()
    axes.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=len(rates))
    figure.savefig(cli.out(options) / "speed.png", dpi=110)


def main():
    parser = cli.parser(__doc__, TARGETS)
    parser.add_argument("--samplers", nargs="+", default=list(SAMPLERS), choices=list(SAMPLERS))
    parser.add_argument("--seconds", type=float, default=4, help="the least that a peer samples")
    parser.add_argument("--limit", type=float, default=300, help="seconds for one run")
    parser.add_argument("--seed", type=int, default=11)
    parser.add_argument("--report", action="store_true", help="of the runs in --out; start none")
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return work(options)
    runs = {}
    for target in options.targets:
        for sampler in options.samplers:
            name = f"speed-{target}-{sampler}-{options.seed}"
            if not options.report or (cli.out(options) / f"{name}.json").exists():
                print(name, end=" " * 20 + "\r", file=sys.stderr, flush=True)
                compute = functools.partial(launch, target, sampler, options)
                runs[target, sampler] = cli.recorded(options, name, compute)
    report(runs, options)


if __name__ == "__main__":
    main()

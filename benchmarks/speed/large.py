"""Dear gradients and large models, to an ESS of 1,000. Each case is a process of its own."""

import argparse
import functools
import json
import resource
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import pyro
from pyro.infer.mcmc.util import initialize_model
from pyro.ops.integrator import potential_grad

from torch_drghmc._native.library import load

from ..harness import cli
from ..harness.running import default_run
from ..models.large import MODELS, glmm_data
from ..peers.stan_models import FOLDER
from .report import spread


def measure(case, seed):
    model, built, inside = MODELS.bind(case), load(), []
    work = built.work

    def timed(*arguments):
        began = time.process_time()
        more = work(*arguments)
        inside.append(time.process_time() - began)
        return more

    with mock.patch.object(built, "work", timed):
        mcmc, seconds, told = default_run(model, seed, 1000)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    last = {name: draws[0, -1] for name, draws in mcmc.result.samples.items()}
    with pyro.validation_enabled(False):
        _, potential, transforms, _ = initialize_model(model)
        point, began = {name: transforms[name](last[name]) for name in last}, time.process_time()
        for _ in range(30):
            potential_grad(potential, point)
    each = (time.process_time() - began) / 30
    return {"seconds": seconds, "told": told, "peak": peak, "pyro": each, "inside": sum(inside)}


def by_stan(case, seed):
    """A floor under its time: its set-up and the warm-up of two chains, with no draws."""
    import stanli

    groups = int(case.split("_")[1])
    group, x, y = glmm_data(groups)
    given = {"rows": len(x), "groups": groups, "group": group + 1, "x": x, "y": y}
    given = {name: np.asarray(value).tolist() for name, value in given.items()}
    began = time.process_time()
    model = stanli.Model(stan_file=str(FOLDER / "glmm.stan"), data=given)
    model.sample(chains=2, parallel_chains=1, warmup=500, samples=1, seed=seed, refresh=0)
    return f"{time.process_time() - began:.0f}"


def launch(sampler, case, seed, limit=None):
    command = [
        sys.executable,
        "-m",
        "benchmarks.speed.large",
        "--worker",
        sampler,
        "--targets",
        case,
    ]
    command += ["--seeds", str(seed)]
    try:
        return json.loads(subprocess.check_output(command, timeout=limit).splitlines()[-1])
    except subprocess.TimeoutExpired:
        return f"over {limit:.0f}"


def print_case(case, options):
    def run(sampler, seed, limit=None):
        compute = functools.partial(launch, sampler, case, seed, limit)
        return cli.recorded(options, f"large-{case}-{sampler}-{seed}", compute)

    runs = [run("ours", seed) for seed in options.seeds]
    # Pyro's time varies by half from one process to the next, so its best counts.
    gradient = min(r["pyro"] for r in runs)
    cli.print_row(
        case,
        spread([r["seconds"] for r in runs]),
        spread([r["seconds"] / gradient for r in runs]),
        f"{np.median([r['inside'] / r['seconds'] for r in runs]):.0%}",
        f"{max(r['peak'] for r in runs):.2f}",
        sum(bool(r["told"]) for r in runs),
        run("stan", options.seeds[0], options.limit) if case.startswith("glmm") else "",
    )


def main():
    parser = cli.parser(__doc__, MODELS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    parser.add_argument("--limit", type=float, default=300, help="seconds for Stan")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        cli.one_quiet_thread()
        work = by_stan if options.worker == "stan" else measure
        return print(json.dumps(work(options.targets[0], options.seeds[0])))
    columns = ("CPU seconds", "in Pyro's gradients", "in the native engine", "peak GB", "warned")
    cli.print_row("case", *columns, "Stan's warm-up alone", header=True)
    for case in options.targets:
        print_case(case, options)


if __name__ == "__main__":
    main()

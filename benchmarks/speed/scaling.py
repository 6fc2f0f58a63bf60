"""Time and memory as chains, data, dimension, run length and ranks grow. One process a case."""

import argparse
import functools
import json
import resource
import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import torch
import torch.distributed

from torch_drghmc import DRGHMC, MCMC, diagnostics

from ..harness import cli
from ..models import data, standard

RATE = "gradients a second"
FIXED = {
    "step_size": 0.005,
    "steps_per_sample": 10,
    "damping": 0.1,
    "max_proposals": 4,
    "metric": "identity",
    "reparameterize": False,
}


def peak_gb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def run(model, settings, *arguments, **keywords):
    mcmc = MCMC(DRGHMC(model, **settings), *arguments, seed=1, disable_progbar=True, **keywords)
    mcmc.run()
    return mcmc.result


def logistic(rows=1000, columns=25):
    arrays = data.logistic(rows, columns)
    return functools.partial(
        standard.logistic, **{k: torch.tensor(v).float() for k, v in arrays.items()}
    )


def throughput(model, chains, draws):
    """Gradients a second, at best of three."""
    results = [run(model, FIXED, draws, 0, num_chains=chains) for _ in range(3)]
    return round(max(float(r.num_grad_evals.sum()) / r.seconds["sampling"] for r in results))


def many_chains():
    result = run(standard.bound("eight_schools"), {}, 5, num_chains=100_000)
    neck = (result.samples["tau"] < 0.5).double()
    found = {"P(tau < 0.5)": neck.mean(), "its standard error": diagnostics.mcse(neck)}
    return {name: round(float(value), 5) for name, value in found.items()} | outcome(result)


def million_rows_linear():
    x = torch.randn(1_000_000, 4, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    x, y = x[:, :3].contiguous(), x @ torch.tensor([1.0, -2.0, 0.5, 1.0], dtype=x.dtype)
    result = run(functools.partial(standard.ark, x, y), {}, 20, num_chains=256)
    error = (result.samples["beta"].mean((0, 1)) - torch.linalg.solve(x.T @ x, x.T @ y)).abs().max()
    return {"error in sd": round(1000 * float(error), 3)} | outcome(result)


def million_rows_logistic():
    """With so many rows the posterior is normal about its mode, which Newton's method finds."""
    model = logistic(1_000_000, 3)
    result = run(model, {}, 5, num_chains=256)
    x, y = (model.keywords[name].double() for name in "xy")
    mode = x.new_zeros(3)
    for _ in range(10):
        p = (x @ mode).sigmoid()
        covariance = torch.linalg.inv((x.T * p * (1 - p)) @ x + torch.eye(3))
        mode += covariance @ (x.T @ (y - p) - mode)
    error = (result.samples["beta"].mean((0, 1)) - mode).abs() / covariance.diagonal().sqrt()
    return {"error in sd": round(float(error.max()), 3)} | outcome(result)


def outcome(result):
    return {"warnings": len(result.warnings), "seconds": round(sum(result.seconds.values()))}


def by_chains(model, chain_ticks):
    return {
        f"{chains:,} chains": throughput(model, chains, max(2, chain_ticks // (10 * chains + 3000)))
        for chains in (16, 64, 256, 1024, 4096)
    }


def million_ticks():
    peaks = {}

    def note(kernel, params, stage, index):
        if index + 1 in (10_000, 100_000):
            peaks[f"peak GB at {10 * (index + 1):,} iterations"] = round(peak_gb(), 3)

    run(
        standard.bound("normal100"),
        FIXED | {"step_size": 0.1},
        100_000,
        0,
        num_chains=4,
        keep="moments",
        hook_fn=note,
    )
    return peaks


def on_ranks(size, rank=0, store=None):
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder:
        store, others = store or (Path(folder) / "store").as_uri(), []
        if rank == 0:
            code = "from benchmarks.speed.scaling import on_ranks; on_ranks({}, {}, {!r})"
            command = [sys.executable, "-W", "ignore", "-c"]
            others = [
                subprocess.Popen([*command, code.format(size, r, store)]) for r in range(1, size)
            ]
        torch.distributed.init_process_group("gloo", store, world_size=size, rank=rank)
        result = run(
            logistic(), FIXED, 100, 0, num_chains=1025,
            process_group=torch.distributed.group.WORLD,
        ).gather()  # fmt: skip
        slowest = torch.tensor(result.seconds["sampling"])
        torch.distributed.all_reduce(slowest, torch.distributed.ReduceOp.MAX)
        torch.distributed.destroy_process_group()
        for process in others:
            process.wait()
    return {RATE: round(float(result.num_grad_evals.sum() / slowest))}


CASES = {
    "base": lambda: {RATE: throughput(logistic(), 1024, 40)},
    "chains_x10": lambda: {RATE: throughput(logistic(), 10_240, 4)},
    "data_x10": lambda: {RATE: throughput(logistic(rows=10_000), 1024, 4)},
    "dimension_x10": lambda: {RATE: throughput(logistic(columns=250), 1024, 10)},
    "chains_tiny": lambda: by_chains(standard.bound("eight_schools"), 2_000_000),
    "chains_logistic": lambda: by_chains(logistic(), 300_000),
    "one_rank": lambda: on_ranks(1),
    "two_ranks": lambda: on_ranks(2),
    "many_chains": many_chains,
    "million_rows_linear": million_rows_linear,
    "million_rows_logistic": million_rows_logistic,
    "million_ticks": million_ticks,
}


def main():
    parser = cli.parser(__doc__, CASES)
    parser.add_argument("--worker", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        warnings.simplefilter("ignore")
        cli.use_device(options)
        found = CASES[options.targets[0]]()
        return print(json.dumps(found | {"peak GB": round(peak_gb(), 2)}))

    def launch(case):
        command = [sys.executable, "-m", __spec__.name, "--worker", "--device", options.device]
        return json.loads(
            subprocess.check_output([*command, "--targets", case], text=True).splitlines()[-1]
        )

    cli.print_row("case", "measured", header=True)
    for case in options.targets:
        found = cli.recorded(options, f"scaling-{case}", functools.partial(launch, case))
        cli.print_row(case, "; ".join(f"{name}: {value:,}" for name, value in found.items()))


if __name__ == "__main__":
    main()

"""How often a default run is right on models that are hard to arrive at or to tune for."""

import functools

import numpy as np

from ..harness import cli
from ..harness.running import default_run
from ..models import registry
from ..models.awkward import bound


def measure(name, seed):
    model, quantity, mean, sd = bound(name)
    mcmc, seconds, told = default_run(model, seed, 60)
    error = mcmc and abs(float(quantity(mcmc.get_samples()).double().mean()) - mean) / sd
    return {"error": error, "seconds": seconds, "told": told}


def main():
    parser = cli.parser(__doc__, registry.suites()["awkward"])
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(11, 21)))
    options = parser.parse_args()
    cli.one_quiet_thread()
    columns = ("right and unwarned", "largest error, in sd", "median seconds", "longest")
    cli.print_row("case", *columns, header=True)
    for name in options.targets:
        runs = [
            cli.recorded(options, f"awkward-{name}-{seed}", functools.partial(measure, name, seed))
            for seed in options.seeds
        ]
        errors = np.array([np.inf if run["error"] is None else run["error"] for run in runs])
        good = sum(
            error < 0.25 and all("copies" in message for message in run["told"])
            for error, run in zip(errors, runs, strict=True)
        )
        seconds = [run["seconds"] for run in runs]
        cells = (f"{errors.max():.2f}", f"{np.median(seconds):.1f}", f"{max(seconds):.1f}")
        cli.print_row(name, f"{good} of {len(runs)}", *cells)


if __name__ == "__main__":
    main()

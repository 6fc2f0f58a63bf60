"""The log evidence against exact values: its error, the coverage of its interval, and its cost."""

import time

import numpy as np

from ..harness import cli
from ..harness.running import default_run
from ..models.evidences import MODELS

TARGETS = [name for name in MODELS if not name.startswith("sleep")]


def measure(model, seed):
    mcmc, seconds, _ = default_run(model, seed, 60)
    began = time.process_time()
    return [*mcmc.log_evidence(), (time.process_time() - began) / seconds]


def main():
    parser = cli.parser(__doc__, TARGETS)
    parser.add_argument("--first", type=int, default=1000, help="seed")
    parser.add_argument("--count", type=int, default=200, help="of seeds")
    options = parser.parse_args()
    cli.one_quiet_thread()
    columns = (
        "exact",
        "mean error",
        "standard error",
        "within 1.96",
        "within 3",
        "time over the run's",
    )
    cli.print_row("model", *columns, header=True)
    for name in options.targets:
        model, exact = MODELS[name].function()
        values, errors, costs = np.array(
            [
                cli.recorded(
                    options, f"evidence-{name}-{seed}", lambda m=model, s=seed: measure(m, s)
                )
                for seed in range(options.first, options.first + options.count)
            ]
        ).T
        shares = (f"{(abs(values - exact) < z * errors).mean():.1%}" for z in (1.96, 3))
        cells = f"{exact:.3f}", f"{(values - exact).mean():.3f}", f"{np.median(errors):.3f}"
        cli.print_row(name, *cells, *shares, f"{np.median(costs):.2f}")


if __name__ == "__main__":
    main()

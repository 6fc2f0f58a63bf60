"""What a first and a second set-up cost on models with a loop, in plain runs of the model."""

import resource
import statistics
import time

import pyro

from torch_drghmc import DRGHMC, MCMC

from ..harness import cli
from ..models import loops


def plain_seconds(model, y):
    """Of Pyro's own log density, with no gradient."""
    began = time.perf_counter()
    pyro.poutine.trace(model).get_trace(y).log_prob_sum()
    return time.perf_counter() - began


def setup_seconds(kernel, y, seed):
    mcmc = MCMC(kernel, seed=seed, disable_progbar=True)
    mcmc.run(y)
    return mcmc.result.seconds["setup"], sum(mcmc.result.seconds.values())


def main():
    parser = cli.parser(__doc__, ["arma_200", "rk4_200", "kalman_500", "kalman_5000"])
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(5)))
    options = parser.parse_args()
    cli.one_quiet_thread()
    model, y = loops.arma(20, 0)
    setup_seconds(DRGHMC(model), y, 0)  # It pays for lazy imports.
    titles = "first set-up", "on new data", "first call, s", "second call, s", "peak GB"
    cli.print_row("model", "plain run, ms", *titles, header=True)
    for name in options.targets:
        rows, make = [], loops.MODELS[name].function
        for seed in options.seeds:
            model, y = make(seed=seed)
            kernel, plain = DRGHMC(model), [plain_seconds(model, y) for _ in range(3)]
            first, second = (setup_seconds(kernel, y, seed) for y in (y, make(seed=seed + 1)[1]))
            plain = statistics.median(plain + [plain_seconds(model, y) for _ in range(2)])
            rows.append([1000 * plain, first[0] / plain, second[0] / plain, first[1], second[1]])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        medians = map(statistics.median, zip(*rows, strict=True))
        cli.print_row(name, *(f"{value:.3g}" for value in (*medians, peak)))


if __name__ == "__main__":
    main()

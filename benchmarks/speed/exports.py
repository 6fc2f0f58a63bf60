"""The time of each export of the applied models, as a share of the time of their fit."""

import time
import warnings

import numpy as np

from ..harness import cli
from ..harness.running import default_run
from ..models import registry

EXPORTS = (
    "log_likelihood", "log_prior", "prior", "posterior_predictive", "include_deterministic",
    "include_discrete",
)  # fmt: skip
_DRAWS = 1600


def shares(name, seed):
    """A default fit has 1,600 draws or more, so an export is timed on one with just that many."""
    from torch_drghmc import DRGHMC, MCMC

    model, found = registry.bound(f"applied/{name}"), {}
    fitted, seconds, _ = default_run(model, seed, 60)
    if fitted is None:
        return found
    mcmc = MCMC(DRGHMC(model), _DRAWS // 16, num_chains=16, seed=seed, disable_progbar=True)
    mcmc.run()
    for export in EXPORTS:
        began = time.process_time()
        try:
            mcmc.to_arviz(**{export: True})
        except (ValueError, NotImplementedError):  # An improper prior has no draws.
            continue
        found[export] = (time.process_time() - began) / seconds
    return found


def main():
    parser = cli.parser(__doc__, registry.suites()["applied"])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    cli.one_quiet_thread()
    warnings.simplefilter("ignore")
    shares(options.targets[0], options.seed)  # It pays for lazy imports.
    found = {name: shares(name, options.seed) for name in options.targets}
    cli.print_row("export", "models", "median", "largest", "of the model", header=True)
    for export in EXPORTS:
        own = {name: each[export] for name, each in found.items() if export in each}
        worst, median = max(own, key=own.get), np.median([*own.values()])
        cli.print_row(export, len(own), f"{median:.2f}", f"{own[worst]:.2f}", worst)


if __name__ == "__main__":
    main()

"""Latent Gaussian models on defaults, against a long run of the same model as it is written."""

import numpy as np

from ..harness import cli
from ..harness.running import default_run
from ..models.latent import MODELS
from .real import largest_z, least_ess, moments

TARGETS = ("walk_1000", "walk_by_cumsum_1000", "volatility_1000", "seasonal_1000")


def measure(name, seed, limit, **kernel):
    mcmc, seconds, _ = default_run(MODELS.bind(name), seed, limit, **kernel)
    if mcmc is None:
        return {"seconds": seconds}
    result = mcmc.result
    found = {"sites": moments(result.samples), "gradients": int(result.num_grad_evals.sum())}
    return found | {"seconds": seconds, "warned": bool(result.warnings)}


def main():
    parser = cli.parser(__doc__, TARGETS)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(21, 26)))
    parser.add_argument("--limit", type=float, default=600, help="CPU seconds for a run")
    parser.add_argument("--without-reference", action="store_true")
    options = parser.parse_args()
    cli.one_quiet_thread()
    columns = "unwarned", "seconds", "ESS per 1,000 gradients", "as written: seconds", "largest z"
    cli.print_row("model", *columns, header=True)
    for name in options.targets:

        def record(seed, name=name, **kernel):
            label = f"latent-{name}-{seed}-{len(kernel)}"
            return cli.recorded(
                options, label, lambda: measure(name, seed, options.limit, **kernel)
            )

        runs = [record(seed) for seed in options.seeds]
        ended = [run for run in runs if "sites" in run]
        rates = [1000 * least_ess(run) / run["gradients"] for run in ended] or [np.nan]
        cells = [f"{sum(not run['warned'] for run in ended)} of {len(runs)}"]
        cells += [f"{np.median([run['seconds'] for run in runs]):.1f}"]
        cells += [f"{np.median(rates):.0f} ({min(rates):.0f} to {max(rates):.0f})"]
        if not options.without_reference:
            plain = record(0, reparameterize=False)
            is_done = ended and "sites" in plain
            z = f"{max(largest_z(run, plain) for run in ended):.1f}" if is_done else ""
            cells += [f"{'' if 'sites' in plain else 'over '}{plain['seconds']:.0f}", z]
        cli.print_row(name, *cells)


if __name__ == "__main__":
    main()

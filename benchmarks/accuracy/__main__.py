"""The accuracy table: every target on defaults from a cold start, for several seeds."""

import time
import warnings

import numpy as np

from torch_drghmc import DRGHMC, MCMC, diagnostics

from .. import references
from ..harness import cli
from ..models import standard
from ..models.data import NeedsPosteriordb
from . import TARGETS


def measure(target, seed, options):
    is_funnel = "funnel" in target
    reference = None if is_funnel else references.reference(target, options.posteriordb)
    chains, draws = (512, 50) if is_funnel else (256, 100)
    kernel = DRGHMC(standard.bound(target, options.posteriordb))
    mcmc = MCMC(
        kernel, draws, options.warmup_steps, num_chains=chains, seed=seed, disable_progbar=True
    )
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mcmc.run()
    result = mcmc.result
    record = {
        "seconds": time.perf_counter() - started - result.seconds["compile"],
        "warnings": result.warnings,
        "ess_per_1000": 1000 * diagnostics.ess(result.draws).min() / result.num_grad_evals.sum(),
        "warmup_gradients": result.num_warmup_grad_evals.double().mean(),
        "steps_per_sample": result.tuning["steps_per_sample"],
    }
    values = result.draws.double().cpu().numpy()
    if is_funnel:
        x = (values[..., 0] - 3) / 0.2 if target == "moved_funnel" else values[..., 0]
        return record | {"tails": [np.mean(x < -5), np.mean(x > 5)]}
    return record | {"error": reference.errors(references.moments_of(values)).max()}


def main():
    parser = cli.parser(__doc__, TARGETS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13, 14, 15])
    parser.add_argument("--warmup-steps", type=int)
    options = parser.parse_args()
    cli.use_device(options)
    columns = (
        "warned",
        "warm-up gradients",
        "iterations a draw",
        "ESS per 1,000 gradients",
        "seconds",
    )
    cli.print_row("target", "largest error, or range of tail masses", *columns, header=True)
    for target in options.targets:
        try:
            runs = [
                cli.recorded(
                    options,
                    f"accuracy-{target}-{options.warmup_steps}-{seed}",
                    lambda target=target, seed=seed: measure(target, seed, options),
                )
                for seed in options.seeds
            ]
        except NeedsPosteriordb:
            cli.print_row(target, "needs --posteriordb", *[""] * len(columns))
            continue

        def median(key, runs=runs):
            return np.median([run[key] for run in runs])

        tails = np.array([run.get("tails", []) for run in runs])
        cli.print_row(
            target,
            f"{tails.min():.3f} to {tails.max():.3f}"
            if tails.size
            else f"{max(run['error'] for run in runs):.3f}",
            f"{sum(bool(run['warnings']) for run in runs)} of {len(runs)}",
            f"{median('warmup_gradients'):,.0f}",
            f"{median('steps_per_sample'):,.0f}",
            f"{median('ess_per_1000'):.3g}",
            f"{median('seconds'):.0f}",
        )


if __name__ == "__main__":
    main()

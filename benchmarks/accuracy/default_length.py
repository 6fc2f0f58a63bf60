"""The run with no numbers on each target: ArviZ's verdict, and the cost over hand-picked sizes."""

import time
import warnings

import numpy as np

from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._base.estimators import by_ranks

from ..harness import cli
from ..models import standard
from ..models.data import NeedsPosteriordb
from . import TARGETS

EASY = 5  # iterations a draw
HAND_PICKED = {4: 1600, 16: 500}  # chains, and the most draws


def fewest_gradients(model, seed):
    """With hindsight: of the shortest run that passes, warm-up included."""
    costs = []
    for chains, most in HAND_PICKED.items():
        mcmc = MCMC(DRGHMC(model), most, num_chains=chains, seed=seed, disable_progbar=True)
        mcmc.run()
        result = mcmc.result
        for count in np.geomspace(most / 10, most, 17).astype(int):
            bulk, tail, rhat = by_ranks(result.draws[:, :count]).T
            if min(bulk.min(), tail.min()) >= 1000 and rhat.max() <= 1.01:
                costs.append(
                    int(
                        result.num_warmup_grad_evals.sum() + result.draw_grad_evals[:, :count].sum()
                    )
                )
                break
    return min(costs, default=None)


def measure(target, seed, options):
    import arviz

    model = standard.bound(target, options.posteriordb)
    mcmc = MCMC(DRGHMC(model), seed=seed, disable_progbar=True)
    started = time.perf_counter()
    mcmc.run()
    seconds, result = time.perf_counter() - started, mcmc.result
    table = arviz.summary(mcmc.to_arviz(), kind="diagnostics", round_to="none")
    is_easy = result.tuning["steps_per_sample"] <= EASY
    return {
        "seconds": seconds,
        "size": f"{mcmc.num_chains} × {result.num_samples}",
        "ess": table[["ess_bulk", "ess_tail"]].min(axis=None),
        "rhat": table.r_hat.max(),
        "warnings": result.warnings,
        "gradients": int((result.num_grad_evals + result.num_warmup_grad_evals).sum()),
        "by_hand": fewest_gradients(model, seed) if is_easy else None,
    }


def main():
    parser = cli.parser(__doc__, TARGETS)
    parser.add_argument("--seed", type=int, default=11)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    columns = (
        "size",
        "least ESS",
        "largest R-hat",
        "warned",
        "gradients over hand-picked",
        "seconds",
    )
    cli.print_row("target", *columns, header=True)
    for target in options.targets:
        try:
            name = f"no-numbers-{target}-{options.seed}"
            run = cli.recorded(options, name, lambda t=target: measure(t, options.seed, options))
        except NeedsPosteriordb:
            continue
        cli.print_row(
            target,
            run["size"],
            f"{run['ess']:,.0f}",
            f"{run['rhat']:.4f}",
            "; ".join(run["warnings"]) or "no",
            f"{run['gradients'] / run['by_hand']:.2f}" if run["by_hand"] else "",
            f"{run['seconds']:.1f}",
        )


if __name__ == "__main__":
    main()

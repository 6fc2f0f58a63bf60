"""Against Pyro's NUTS: gradients a second with 1,024 chains, and one chain in Pyro's own driver."""

import time
import warnings

import pyro
import torch

from torch_drghmc import DRGHMC, MCMC, diagnostics

from .. import references
from ..harness import cli
from ..models import standard

TARGETS = ("eight_schools", "kidiq", "logistic", "item_response")


def gradient_rates():
    model, calls = standard.bound("eight_schools"), []

    def counted():
        calls.append(None)
        model()

    pyro.set_rng_seed(1)
    started = time.perf_counter()
    pyro.infer.MCMC(pyro.infer.NUTS(counted), 40, 40, disable_progbar=True).run()
    nuts = len(calls) / (time.perf_counter() - started)
    mcmc = MCMC(DRGHMC(model), 100, num_chains=1024, seed=1, disable_progbar=True)
    mcmc.run()
    return {
        "nuts": nuts,
        "ours": mcmc.result.num_grad_evals.sum() / mcmc.result.seconds["sampling"],
    }


def one_chain(kernel, target, options):
    pyro.set_rng_seed(1)
    model = standard.bound(target, options.posteriordb)
    # With a diagonal metric NUTS takes hundreds of steps a draw on kidiq.
    settings = {"full_mass": True} if kernel is pyro.infer.NUTS and target == "kidiq" else {}
    mcmc = pyro.infer.MCMC(
        kernel(model, **settings), options.draws, options.warmup, disable_progbar=True
    )
    started = time.perf_counter()
    mcmc.run()
    seconds = time.perf_counter() - started
    samples = {name: value.cpu() for name, value in mcmc.get_samples(group_by_chain=True).items()}
    return {
        "seconds": seconds,
        "ess": diagnostics.ess(torch.tensor(references.flatten(samples))).min(),
    }


def main():
    parser = cli.parser(__doc__, TARGETS)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--warmup", type=int, default=250)
    options = parser.parse_args()
    cli.use_device(options)
    warnings.simplefilter("ignore")
    rates = cli.recorded(options, "gradient-rates", gradient_rates)
    print(
        f"Eight schools, gradients a second: {rates['ours']:,.0f} with 1,024 chains, "
        f"{rates['nuts']:,.0f} by Pyro's NUTS; ratio {rates['ours'] / rates['nuts']:,.0f}.\n"
    )
    cli.print_row("target", "DRGHMC", "NUTS", "ratio of ESS per second", header=True)
    ratios = []
    for target in options.targets:
        ours, nuts = (
            cli.recorded(
                options,
                f"one-chain-{target}-{k.__name__}",
                lambda k=k, t=target: one_chain(k, t, options),
            )
            for k in (DRGHMC, pyro.infer.NUTS)
        )
        ratios.append(ours["ess"] / ours["seconds"] / (nuts["ess"] / nuts["seconds"]))
        cells = (f"ESS {run['ess']:.0f} in {run['seconds']:.1f} s" for run in (ours, nuts))
        cli.print_row(target, *cells, f"{ratios[-1]:.1f}")
    cli.print_row("geometric mean", "", "", f"{cli.geometric_mean(ratios):.1f}")


if __name__ == "__main__":
    main()

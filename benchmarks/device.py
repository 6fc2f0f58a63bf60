"""Check a device's answers against the CPU's, and print its gradients a second."""

import argparse
import sys

import torch

from torch_drghmc import DRGHMC, MCMC

from .harness import cli
from .models import hierarchies, standard

_MOST_ERRORS = 4.5  # standard errors of a difference


def fit(model, device, kernel=None, **keywords):
    data = {name: part.to(device) for name, part in model.keywords.items()}
    mcmc = MCMC(DRGHMC(model, **kernel or {}), disable_progbar=True, **keywords)
    mcmc.run(**data)
    return mcmc


def largest_error(one, other):
    """Over the means and the second moments."""
    first, second = (
        torch.cat([r.chain_mean, r.chain_variance + r.chain_mean**2], 1) for r in (one, other)
    )
    errors = (first.var(0) / len(first) + second.var(0) / len(second)).sqrt()
    return float(((first.mean(0) - second.mean(0)).abs() / errors).max())


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--chains", nargs="+", type=int, default=[256, 1024, 4096, 16384, 65536])
    parser.add_argument("--ess", type=int, default=20_000, help="of each check")
    options = parser.parse_args()
    targets = {name: standard.bound(name) for name in ("eight_schools", "logistic")}
    targets["crossed"] = hierarchies.bound("crossed_strong")
    can_compile = torch.device(options.device).type == "cuda"

    columns = [f"{chains:,} chains" for chains in options.chains]
    cli.print_row("target", "route", "largest z", *columns, header=True)
    failures = 0
    for name, model in targets.items():
        sizes = {"num_chains": 256, "target_ess": options.ess}
        checked = fit(model, "cpu", seed=1, **sizes)
        expected = checked.result
        # Compiling takes about a minute for each size, so only one model does, at two sizes.
        for compile in (False, True) if can_compile and name == "eight_schools" else (False,):
            found = fit(model, options.device, {"compile": compile}, seed=2, **sizes).result
            error, rates = largest_error(found, expected), []
            failures += error > _MOST_ERRORS or bool(found.warnings) or found.compiled != compile
            for chains in options.chains:
                if compile and chains != options.chains[-1]:
                    rates.append("")
                    continue
                starts = checked._model.coordinates.split(expected.final_position)
                starts = {
                    n: s.repeat_interleave(-(-chains // 256), 0)[:chains] for n, s in starts.items()
                }
                timed = fit(
                    model,
                    options.device,
                    expected.tuning | {"compile": compile, "steps_per_sample": 8},
                    num_samples=options.ess // 500,
                    warmup_steps=0,
                    num_chains=chains,
                    initial_params={n: s.to(options.device) for n, s in starts.items()},
                ).result
                rates.append(f"{int(timed.num_grad_evals.sum()) / timed.seconds['sampling']:,.0f}")
            cli.print_row(name, found.route, f"{error:.1f}", *rates)
    print(
        "\nThe last columns are gradients a second.",
        "A CHECK FAILED." if failures else "All answers agree.",
    )
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())

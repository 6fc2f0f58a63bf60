"""Run the paper's experiments. Finished runs in --out are reused, so the command resumes."""

import sys
import warnings

import numpy as np
import torch

from torch_drghmc import sample

from ..harness import cli
from . import figures, nuts, protocol

COMPARED = ("eight_schools", "banana", "normal100", "item_response", "stochastic_volatility")
SWEPT = ("funnel", "eight_schools", "normal100")
SAMPLERS = (
    "NUTS",
    "HMC",
    "G-HMC",
    "DR-HMC",
    "DR-G-HMC",
    "DR-G-HMC, full refresh",
    "our defaults, as written",
    "our defaults",
)
SWEEPS = {
    "damping": (0.01, 0.04, 0.08, 0.12, 0.16, 0.2),
    "max_proposals": (2, 3, 4),
    "reduction_factor": (2, 4, 8, 12),
    "factor": (2, 4, 8, 12),
}
PAPERS_VALUES = {"damping": 0.08, "max_proposals": 3, "reduction_factor": 4, "factor": 2}


def measured(target, sampler, budget, options, detailed=False, **changes):
    changes = {name: value for name, value in changes.items() if value != PAPERS_VALUES[name]}

    def compute():
        print(
            f"running {sampler} on {target}, {budget:,} gradients", changes or "", file=sys.stderr
        )
        if sampler == "NUTS":
            return nuts.run(target, borrowed(target, options), budget, options, detailed)
        if sampler.startswith("our"):
            settings = {"reparameterize": not sampler.endswith("as written")}
            return protocol.run(target, settings, budget, options, detailed)
        settings = protocol.settings_of(sampler, borrowed(target, options), **changes)
        return protocol.run(target, settings, budget, options, detailed)

    parts = ("paper", target, sampler, protocol.chains_of(target, options), budget)
    parts += (*changes.keys(), *changes.values(), *["detailed"] * detailed)
    return cli.recorded(
        options, "-".join(map(str, parts)).replace(", ", "-").replace(" ", "-"), compute
    )


def borrowed(target, options):
    return cli.recorded(options, f"paper-tuning-{target}", lambda: nuts.tuning(target, options))


def median_errors(run):
    return " / ".join(f"{np.median(run[kind][-1]):.3f}" for kind in figures.KINDS)


def step_sizes(options):
    """One iteration from each point of a grid, in many trials."""

    def funnel(z):
        return (
            -(z[:, 0] ** 2) / 18 - 4.5 * z[:, 0] - z[:, 1:].square().sum(-1) * (-z[:, 0]).exp() / 2
        )

    x, y = torch.linspace(-8, 6, options.grid), torch.linspace(-4, 4, options.grid)

    def compute():
        points = torch.cartesian_prod(x, y).double().repeat_interleave(options.chains, 0)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            counts = sample(
                funnel, points[:, [0] + [1] * 9], 1, warmup_steps=0, seed=0, acceptance="paper",
                step_size=2, reduction_factor=4, max_proposals=10,
                disable_progbar=True,
            ).num_accepted.view(len(x), len(y), -1, 10).sum(2)  # fmt: skip
        return (counts * 2 / 4.0 ** torch.arange(10)).sum(-1) / counts.sum(-1)

    accepted = np.array(
        cli.recorded(options, f"paper-steps-{options.grid}-{options.chains}", compute)
    )
    figures.step_sizes(x.cpu(), y.cpu(), accepted, cli.out(options) / "paper-step-sizes.png")
    axis = accepted[:, options.grid // 2]
    print(f"Accepted step size at y = 0: {axis[0]:.3g} at x = -8, {axis[-1]:.3g} at x = 6.")


def funnels(options):
    runs = {}
    cli.print_row("dimension", "sampler", "P(x < -5)", "P(x > 5)", "median errors", header=True)
    for dim in options.dimensions:
        target = "funnel" if dim == 10 else f"funnel{dim}"
        budget = options.budget
        runs[dim] = {
            s: measured(target, s, budget, options, True) for s in ("NUTS", "DR-HMC", "DR-G-HMC")
        }
        for sampler, run in runs[dim].items():
            mass = np.array(run["histogram"]) / np.sum(run["histogram"])
            tails = mass[protocol.BINS[1:] <= -5].sum(), mass[protocol.BINS[:-1] >= 5].sum()
            cli.print_row(dim, sampler, *(f"{tail:.3f}" for tail in tails), median_errors(run))
    figures.histograms(runs, cli.out(options) / "paper-funnels.png")
    if 10 in runs:
        figures.error_curves(runs[10], cli.out(options) / "paper-funnel-errors.png")


def samplers(options):
    runs = {}
    cli.print_row("median errors: means / second moments", *options.samplers, header=True)
    for target in options.targets or COMPARED:
        budget = options.budget
        found = {(s, None): measured(target, s, budget, options) for s in options.samplers}
        cli.print_row(target, *map(median_errors, found.values()))
        runs[target] = found
    title = f"Samplers at {options.budget:,} gradients a chain"
    figures.boxes(
        runs, title, "sampler, in the legend's order", cli.out(options) / "paper-samplers.png"
    )


def sweeps(options):
    budget = options.sweep_budget
    cli.print_row(
        "setting", "target", "sampler", "median error in means at each value", header=True
    )
    for name, values in SWEEPS.items():
        runs = {}
        for target in options.targets or SWEPT:
            runs[target] = {}
            for sampler in ("DR-G-HMC",) if name == "damping" else options.swept:
                found = [measured(target, sampler, budget, options, **{name: v}) for v in values]
                runs[target] |= {(sampler, v): run for v, run in zip(values, found, strict=True)}
                errors = ", ".join(f"{np.median(run['mean_error'][-1]):.3f}" for run in found)
                cli.print_row(f"{name} {values}", target, sampler, errors)
        label = "step size over that of NUTS" if name == "factor" else name
        title = f"Sweep over {label}, {budget:,} gradients a chain"
        figures.boxes(runs, title, label, cli.out(options) / f"paper-sweep-{name}.png")


def wall_time(options):
    cli.print_row("target", "DR-G-HMC, µs a gradient", "DR-HMC", header=True)
    for target in options.targets or ("funnel250", "item_response"):
        budget = options.budget // 50
        runs = [measured(target, s, budget, options) for s in ("DR-G-HMC", "DR-HMC")]
        cli.print_row(target, *(f"{1e6 * run['seconds_each']:.1f}" for run in runs))


EXPERIMENTS = {f.__name__: f for f in (step_sizes, funnels, samplers, sweeps, wall_time)}
QUICK = {
    "budget": 3000, "sweep_budget": 300, "chains": 20, "grid": 9, "dimensions": [10],
    "targets": ["banana"],
}  # fmt: skip


def main(arguments=None):
    parser = cli.parser(__doc__)
    parser.add_argument(
        "--experiments", nargs="+", default=list(EXPERIMENTS), choices=list(EXPERIMENTS)
    )
    parser.add_argument("--quick", action="store_true", help="small budgets and one target")
    parser.add_argument("--budget", type=int, default=10**6, help="gradients a chain")
    parser.add_argument("--sweep-budget", type=int, default=10**5)
    parser.add_argument("--chains", type=int, default=100)
    parser.add_argument("--costly-chains", type=int, help=f"for {', '.join(protocol.COSTLY)}")
    parser.add_argument("--costly-nuts-chains", type=int, help="of those, how many NUTS runs")
    parser.add_argument("--grid", type=int, default=29, help="points a side for the step sizes")
    parser.add_argument("--dimensions", nargs="+", type=int, default=[10, 50, 100, 250])
    parser.add_argument("--targets", nargs="+", help="instead of each experiment's own")
    parser.add_argument("--samplers", nargs="+", default=SAMPLERS, choices=SAMPLERS)
    parser.add_argument("--swept", nargs="+", default=["DR-G-HMC", "DR-HMC"], help="samplers")
    if parser.parse_args(arguments).quick:
        parser.set_defaults(**QUICK)
    options = parser.parse_args(arguments)
    cli.use_device(options)
    for name in options.experiments:
        print(f"\n{name}\n")
        EXPERIMENTS[name](options)


if __name__ == "__main__":
    main()

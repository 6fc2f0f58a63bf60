"""The tables and the figure of the speed benchmark, from ``runs[target][sampler]``, by seed."""

import functools

import numpy as np

from ..harness import cli
from .samplers import PEERS

HIERARCHIES = ("funnel", "eight_schools", "item_response", "stochastic_volatility", "sparse_gp")
OTHERS = ("logistic", "normal100", "arma", "hmm_example", "lotka_volterra")
LINEAR = ("kidiq", "diamonds")
OURS = {"drghmc-1000": None, "drghmc-100000": 100_000}  # and their target_ess


def seconds_to(ess, run):
    """Our whole run, or a peer's set-up, and the draws still to come at the measured rate."""
    if run["whole"]:
        return run["whole"] + max(0, ess - run["ess"]) * seconds_each(run)
    return run["setup"] + ess * seconds_each(run)


def seconds_each(run):
    return run["sampling"] / run["ess"]


# Each measure is a cost, and has our run that gives it.
MEASURES = {
    "seconds to ESS 1,000": (functools.partial(seconds_to, 1000), "drghmc-1000"),
    "seconds to ESS 100,000": (functools.partial(seconds_to, 100_000), "drghmc-100000"),
    "ESS a second while sampling": (seconds_each, "drghmc-100000"),
}


def usable(run):
    return "failed" not in run and not run["biased"] and run["mixed"]


def costs(seeds, cost):
    """A run that is wrong never gets there."""
    return [cost(run) if usable(run) else np.inf for run in seeds]


def median(runs, sampler, cost):
    return np.median(costs(runs.get(sampler, []), cost) or [np.inf])


def best(runs, cost, families=tuple(PEERS)):
    """The name of the best setting and its median cost, or None and infinity."""
    medians = {s: median(runs, s, cost) for s in runs if s.startswith(families)}
    name = min(medians, key=medians.get, default=None)
    return (name, medians[name]) if name and medians[name] < np.inf else (None, np.inf)


def leaders(runs):
    return {best(runs, cost)[0] for cost, _ in MEASURES.values()}


def rounded(value):
    return f"{float(f'{value:.2g}'):,.7g}" if 0 < value < np.inf else "–"


def spread(values):
    right = [value for value in values if 0 < value < np.inf]
    ends = f" ({rounded(min(right))} to {rounded(max(right))})" if len(right) > 1 else ""
    wrong = f", wrong on {len(values) - len(right)}" if 0 < len(right) < len(values) else ""
    return rounded(np.median(values)) + ends + wrong


def label(sampler):
    return " ".join(part for part in (sampler or "").split("-") if part != "centred")


def print_measure(title, runs):
    cost, ours = MEASURES[title]
    shown = (lambda c: 1 / c) if cost is seconds_each else (lambda c: c)
    print()
    cli.print_row(title, "ours", "best peer", "which", "times as fast", header=True)
    for name, group in (("not linear", HIERARCHIES + OTHERS), ("linear", LINEAR)):
        ratios = []
        for target in filter(runs.__contains__, group):
            peer, theirs = best(runs[target], cost)
            both = [costs(runs[target].get(s, []), cost) or [np.inf] for s in (ours, peer)]
            ratios.append(theirs / np.median(both[0]))
            figures = (spread([shown(c) for c in found]) for found in both)
            cli.print_row(target, *figures, label(peer), rounded(ratios[-1]))
        mean = cli.geometric_mean([ratio for ratio in ratios if 0 < ratio < np.inf])
        cli.print_row(f"**{name}: geometric mean**", "", "", "", f"**{rounded(mean)}**")


def print_each_peer(runs):
    cost, ours = MEASURES["seconds to ESS 1,000"]
    print()
    cli.print_row("seconds to ESS 1,000", "our set-up and warm-up", "ours", *PEERS, header=True)
    for target, found in runs.items():
        own = [median(found, ours, c) for c in (lambda run: run["setup"], cost)]
        cli.print_row(target, *map(rounded, (*own, *(best(found, cost, p)[1] for p in PEERS))))


def print_runs(runs):
    columns = ("error", "set-up, s", "ESS a second", "peak GB")
    cli.print_row("target", "sampler", *columns, header=True)
    for target, found in runs.items():
        for sampler, (run, *_) in found.items():
            if "failed" in run:
                cli.print_row(target, sampler, run["failed"], "", "", "")
                continue
            fault = ", biased" if run["biased"] else "" if run["mixed"] else ", not mixed"
            figures = map(rounded, (run["setup"], 1 / seconds_each(run), run["peak_gb"]))
            cli.print_row(target, sampler, f"{run['error']:.2g}{fault}", *figures)


def plot(runs, path):
    import matplotlib.pyplot as plt

    figure, panels = plt.subplots(1, 2, figsize=(9, 4.6), sharey=True, layout="constrained")
    for axes, (title, (cost, ours)) in zip(panels, list(MEASURES.items())[:2], strict=True):
        own = [median(found, ours, cost) for found in runs.values()]
        for order, (peer, marker) in enumerate(zip(PEERS, "sD^vP", strict=True), 1):
            times = [best(found, cost, peer)[1] for found in runs.values()]
            axes.plot(times, list(runs), marker, color=f"C{order}", label=peer, alpha=0.8)
        axes.plot(own, list(runs), "o", color="k", markersize=8, label="torch_drghmc")
        axes.set(xscale="log", xlabel=f"{title}, from the call")
        axes.grid(alpha=0.3)
    panels[0].invert_yaxis()
    figure.suptitle("Each peer's best setting and form; no mark if it was wrong or out of time")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
    figure.savefig(path, dpi=100)


def report(runs, path):
    print_runs(runs)
    for title in MEASURES:
        print_measure(title, runs)
    print_each_peer(runs)
    plot(runs, path)

"""The figures. Each says in its own titles what it shows."""

import matplotlib
import numpy as np

matplotlib.use("Agg")
import matplotlib.pyplot as plt  # noqa: E402

from .protocol import BINS  # noqa: E402

COLOURS = {
    "DR-G-HMC": "C0", "DR-HMC": "C2", "NUTS": "C3", "HMC": "C7", "G-HMC": "C5",
    "DR-G-HMC, full refresh": "C1", "our defaults": "C4", "our defaults, as written": "C6",
}  # fmt: skip
KINDS = {"mean_error": "error in means", "square_error": "error in second moments"}


def _grid(rows, columns, title, size=(3.1, 3.1), **keywords):
    figure, axes = plt.subplots(
        rows, columns, squeeze=False, layout="constrained",
        figsize=(max(7, size[0] * columns), size[1] * rows + 0.5), **keywords,
    )  # fmt: skip
    figure.suptitle(title, fontsize=11)
    return figure, axes


def _save(figure, path):
    figure.savefig(path, dpi=85)
    plt.close(figure)


def step_sizes(x, y, accepted, path):
    figure, ((axes,),) = _grid(
        1, 1, "Mean accepted step size over the 10-D funnel (ε = 2, r = 4, K = 10)", (7, 4)
    )
    mesh = axes.pcolormesh(x, y, np.transpose(accepted), norm="log")
    axes.set(xlabel="x (the neck is to the left)", ylabel="y, the same in all nine coordinates")
    figure.colorbar(mesh, label="step size; white if no proposal was accepted")
    _save(figure, path)


def error_curves(runs, path):
    figure, (row,) = _grid(
        1,
        2,
        "10-D funnel: largest standardized error; mean (solid) and median (dashed) of the chains",
        (4, 3.2),
    )
    for axes, (kind, label) in zip(row, KINDS.items(), strict=True):
        for sampler, run in runs.items():
            axes.loglog(
                run["gradients"], np.mean(run[kind], 1), "o-", label=sampler, color=COLOURS[sampler]
            )
            axes.loglog(run["gradients"], np.median(run[kind], 1), "--", color=COLOURS[sampler])
        axes.set(xlabel="gradients a chain", ylabel=label)
    row[0].legend()
    _save(figure, path)


def histograms(runs_by_dim, path):
    title = "Draws of the funnel's log scale x, against its exact Normal(0, 3)"
    title += "\nA lone spike is a chain that started too deep for the sampler's smallest step"
    figure, (row,) = _grid(1, len(runs_by_dim), title, sharey=True)
    grid = np.linspace(BINS[0], BINS[-1], 200)
    for axes, (dim, runs) in zip(row, runs_by_dim.items(), strict=True):
        axes.fill_between(
            grid, np.exp(-(grid**2) / 18) / np.sqrt(18 * np.pi), color="0.85", label="exact"
        )
        for order, (sampler, run) in enumerate(runs.items()):
            density = np.array(run["histogram"]) / np.sum(run["histogram"]) / np.diff(BINS)
            axes.stairs(
                density,
                BINS,
                label=sampler,
                color=COLOURS[sampler],
                linewidth=3 - 2 * order / (len(runs) - 1),
            )
        budget = float(f"{run['gradients'][-1]:.1g}")
        axes.set(yscale="log", ylim=(2e-4, 0.4), xlabel="x (the neck is to the left)")
        axes.set_title(f"{dim}-D, about {budget:,.0f} gradients a chain", fontsize=9)
    row[0].set_ylabel("density")
    figure.legend(*row[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    _save(figure, path)


def boxes(runs_by_target, title, xlabel, path):
    """``runs_by_target[target][sampler, value]``; the value is None outside a sweep."""
    title = f"{title}\nEach chain's largest standardized error: quartiles, median and mean (dashed)"
    figure, axes = _grid(2, len(runs_by_target), title)
    legend = {}
    for column, (target, runs) in zip(axes.T, runs_by_target.items(), strict=True):
        for panel, kind in zip(column, KINDS, strict=True):
            drawn = panel.boxplot(
                [run[kind][-1] for run in runs.values()],
                tick_labels=["" if value is None else f"{value:g}" for _, value in runs],
                patch_artist=True, showmeans=True, meanline=True, medianprops={"color": "k"},
                meanprops={"color": "k"}, flierprops={"markersize": 2},
            )  # fmt: skip
            for box, (sampler, _) in zip(drawn["boxes"], runs, strict=True):
                box.set_facecolor(COLOURS[sampler])
                legend[sampler] = box
            panel.set_yscale("log")
        column[0].set_title(target.replace("_", " "))
        column[1].set_xlabel(xlabel)
    for panel, label in zip(axes[:, 0], KINDS.values(), strict=True):
        panel.set_ylabel(label)
    columns = min(len(legend), 2 * len(runs_by_target) + 1)
    figure.legend(legend.values(), legend, loc="outside lower center", ncols=columns)
    _save(figure, path)

"""Copies of a mode, unlike modes, and parameters that are not identified, all on defaults."""

import functools
import json

import numpy as np
from pyro.infer.autoguide import init_to_value

from torch_drghmc import diagnostics

from .. import references
from ..harness import cli
from ..harness.running import default_run
from ..models.multimodal import COPIES, UNIDENTIFIED, UNLIKE

_LIMIT = 200  # CPU seconds


def largest_z(draws, mean, error):
    """Of the means of (chains, draws, values), from others with this standard error."""
    gap = draws.double().mean((0, 1)).numpy() - np.asarray(mean)
    return float(np.abs(gap / np.hypot(diagnostics.mcse(draws).numpy(), error)).max())


def _is_good(mcmc):
    return mcmc is not None and not mcmc.result.warnings


@functools.cache
def _in_one_labelling(name):
    """The median seconds of runs that start in one. Also the means of the ordered form or, for a
    free sign, of such a run."""
    model, start = COPIES[name].function()
    strategy = {"init_strategy": init_to_value(values=start)}
    runs = [default_run(model, seed, _LIMIT, **strategy) for seed in range(3)]
    if name != "one_factor":
        runs.append(default_run(functools.partial(model, True), 0, _LIMIT, **strategy))
    return np.median([seconds for _, seconds, _ in runs[:3]]), runs[-1][0].result.samples["mu"]


def copies(name, seed):
    baseline, theirs = _in_one_labelling(name)
    mcmc, seconds, _ = default_run(COPIES[name].function()[0], seed, _LIMIT)
    record = {"good": _is_good(mcmc), "seconds": seconds, "ratio": seconds / baseline, "z": np.inf}
    if mcmc is not None:
        mu = mcmc.result.samples["mu"]
        centre = mu.mean((0, 1))
        mu = mu * centre[0].sign() if name == "one_factor" else mu[..., centre.argsort()]
        record["z"] = largest_z(mu, theirs.mean((0, 1)), diagnostics.mcse(theirs).numpy())
    return record


def unlike(name, seed):
    model, is_inside, weight = UNLIKE[name].function()
    mcmc, seconds, _ = default_run(model, seed, _LIMIT)
    z = largest_z(is_inside(mcmc.result.samples)[..., None].float(), weight, 0) if mcmc else np.inf
    return {"good": _is_good(mcmc), "seconds": seconds, "z": np.nan_to_num(z, nan=np.inf)}


def unidentified(name, seed):
    """Good means that the predictions have an ESS of 1,000, and nothing else was warned of."""
    model, predict = UNIDENTIFIED[name].function()
    mcmc, seconds, _ = default_run(model, seed, _LIMIT)
    if mcmc is None:
        return {"good": False, "seconds": seconds, "z": np.inf}
    predictions, warnings = predict(mcmc.result.samples), mcmc.result.warnings
    ess = float(diagnostics.ess(predictions, "bulk").min())
    stored = json.loads((references.FOLDER / "predictions.json").read_text()).get(name)
    return {
        "good": ess >= 1000 and all("not identified" in warning for warning in warnings),
        "seconds": seconds,
        "ess": ess,
        "z": largest_z(predictions[..., :: stored["every"]], stored["mean"], stored["mcse"])
        if stored
        else 0,
    }


def make_references():
    """The predictions of long runs of Stan's NUTS."""
    import inspect

    import stanli
    import torch

    programs = {
        "network_25": "data { matrix[60, 1] x; vector[60] y; } parameters { matrix[1, 8] w1;"
        "matrix[1, 8] b1; matrix[8, 1] w2; matrix[1, 1] b2; } model { to_vector(w1) ~ std_normal();"
        "b1[1] ~ std_normal(); w2[, 1] ~ std_normal(); b2[1] ~ std_normal();"
        "y ~ normal(tanh(x * w1 + rep_matrix(b1[1], 60)) * w2[, 1] + b2[1, 1], 0.2); }",
        "factorization": "data { matrix[30, 25] y; } parameters { matrix[30, 2] left;"
        "matrix[2, 25] right; } model { to_vector(left) ~ std_normal();"
        "to_vector(right) ~ std_normal(); to_vector(y) ~ normal(to_vector(left * right), 0.3); }",
    }
    found = {}
    for name, code in programs.items():
        model, predict = UNIDENTIFIED[name].function()
        known = inspect.getclosurevars(predict).nonlocals | inspect.getclosurevars(model).nonlocals
        data = {key: value.tolist() for key, value in known.items() if torch.is_tensor(value)}
        fit = stanli.Model(stan_code=code, data=data).sample(chains=2, samples=2000, refresh=0)
        draws = predict({n: torch.tensor(np.asarray(fit.draws(n))).float() for n in fit.variables})
        every = draws.shape[-1] // 30
        figures = {"mean": draws.mean((0, 1)), "mcse": diagnostics.mcse(draws)}
        found[name] = {k: [round(x, 6) for x in v[::every].tolist()] for k, v in figures.items()}
        found[name]["every"] = every
    (references.FOLDER / "predictions.json").write_text(json.dumps(found) + "\n")


KINDS = dict.fromkeys(COPIES, copies) | dict.fromkeys(UNLIKE, unlike)
KINDS |= dict.fromkeys(UNIDENTIFIED, unidentified)


def main():
    parser = cli.parser(__doc__, KINDS)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(11, 21)))
    parser.add_argument("--references", action="store_true", help="make them anew, with Stan")
    options = parser.parse_args()
    if options.references:
        return make_references()
    cli.one_quiet_thread()
    columns = ("good", "largest z", "median seconds", "over one labelling: median, largest")
    cli.print_row("model", *columns, header=True)
    for name in options.targets:
        runs = [
            cli.recorded(
                options, f"modes-{name}-{seed}", functools.partial(KINDS[name], name, seed)
            )
            for seed in options.seeds
        ]
        ratios = [run["ratio"] for run in runs if "ratio" in run]
        cli.print_row(
            name,
            f"{sum(run['good'] for run in runs)} of {len(runs)}",
            f"{max(run['z'] for run in runs):.1f}",
            f"{np.median([run['seconds'] for run in runs]):.1f}",
            f"{np.median(ratios):.1f}, {max(ratios):.1f}" if ratios else "",
        )


if __name__ == "__main__":
    main()

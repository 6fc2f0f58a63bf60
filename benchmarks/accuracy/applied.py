"""Careless models from applied fields, each in four units: is any run wrong and unwarned?"""

import collections
import json

import numpy as np

from torch_drghmc import diagnostics

from .. import references
from ..harness import cli
from ..harness.running import default_run
from ..models import applied, registry
from ..models.applied import BACK, UNITS

MODELS = registry.suites()["applied"]
REFERENCES = references.FOLDER / "applied.json"
LEVELS = np.array([0.1, 0.5, 0.9])
OUTCOMES = ("right, unwarned", "right, warned", "wrong, warned", "wrong, unwarned", "unfinished")


def reference(case):
    """Quantiles from Stan in float64. Chains that end far below the best are left out."""
    import stanli

    code, data = case.stan_program()
    fit = stanli.Model(stan_code=code, data=data).sample(
        chains=8, samples=4000, delta=0.95, metric="dense_e", init_radius=1, refresh=0
    )
    level = np.median(fit.sampler_stats[..., stanli.SAMPLER_COLUMNS.index("lp__")], 1)
    found = {}
    for site in case.sites:
        draws = np.asarray(fit.draws(site))[level > level.max() - 5]
        draws = draws.reshape(*draws.shape[:2], -1)
        quantiles = np.quantile(draws, LEVELS, (0, 1))
        ess = min(float(diagnostics.ess(draws, method).min()) for method in ("bulk", "tail"))
        digits = [[float(f"{value:.7g}") for value in row] for row in quantiles]
        found[site] = {"quantiles": digits, "ess": round(ess)}
    return found


def largest_z(draws, expected, ess=1000):
    """Of the shares of draws below the reference's quantiles, were there ``ess`` effective ones."""
    below = (draws.reshape(len(draws), 1, -1) < np.array(expected["quantiles"])).mean(0)
    error = np.sqrt(LEVELS * (1 - LEVELS) * (1 / ess + 1 / expected["ess"]))
    return float(np.abs((below.T - LEVELS) / error).max())


def outcome(record):
    """Only a ``ConvergenceWarning`` excuses a wrong run. A refused model counts as unfinished."""
    if "z" not in record:
        return "unfinished"
    return f"{'right' if record['z'] < 4.5 else 'wrong'}, {'un' * (not record['warned'])}warned"


def measure(name, units, seed, limit):
    case, expected = applied.case(name), json.loads(REFERENCES.read_text())[name]
    try:
        mcmc, seconds, told = default_run(case.pyro_model(units), seed, limit)
    except ValueError as refusal:
        return {"seconds": 0, "told": [str(refusal)]}
    record = {"seconds": seconds, "told": told}
    if mcmc is not None:
        draws = mcmc.get_samples()
        record["warned"] = bool(mcmc.result.warnings)
        record["z"] = max(
            largest_z(BACK[kind](draws[site].double().numpy(), units), expected[site])
            for site, kind in case.sites.items()
        )
    return record


def main():
    parser = cli.parser(__doc__, MODELS)
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(11, 21)))
    parser.add_argument("--limit", type=float, default=30, help="CPU seconds for a run")
    parser.add_argument("--references", action="store_true", help="make them anew, with Stan")
    options = parser.parse_args()
    if options.references:
        known = json.loads(REFERENCES.read_text()) if REFERENCES.exists() else {}
        for name in options.targets:
            known[name] = reference(applied.case(name))
            REFERENCES.write_text(json.dumps(known) + "\n")
            print(name, "least ESS", min(site["ess"] for site in known[name].values()), flush=True)
        return
    cli.one_quiet_thread()
    cli.print_row("model", *OUTCOMES, "median seconds", header=True)
    everything = []

    def row(label, runs):
        counts = collections.Counter(map(outcome, runs))
        seconds = np.median([run["seconds"] for run in runs])
        cli.print_row(label, *(counts[kind] for kind in OUTCOMES), f"{seconds:.1f}")

    for name in options.targets:
        runs = [
            cli.recorded(
                options,
                f"applied-{name}-{index}-{seed}",
                lambda n=name, u=units, s=seed: measure(n, u, s, options.limit),
            )
            | {"units": label}
            for index, (label, units) in enumerate(UNITS.items())
            for seed in options.seeds
        ]
        row(name, runs)
        everything += runs
    for label in UNITS:
        row(f"all, {label}", [run for run in everything if run["units"] == label])
    row("**all**", everything)


if __name__ == "__main__":
    main()

"""Realistic programs, on defaults and with each mechanism off: where does the time go?"""

import functools
import sys

import numpy as np

from ..harness import cli

WAYS = {
    "defaults": {},
    "no search": {"modes": "ignore"},
    "as written": {"reparameterize": False},
    "plain": {"modes": "ignore", "reparameterize": False},
}
PHASES = ("setup", "compile", "warmup", "sampling")


def measure(label, way, seed, limit):
    from torch_drghmc import diagnostics

    from ..harness.running import default_run
    from ..models import registry

    mcmc, seconds, _ = default_run(registry.bound(label), seed, limit, **WAYS[way])
    if mcmc is None:
        return {"verdict": "unfinished", "seconds": seconds}
    result = mcmc.result
    level = result.log_prob.double()  # It is the same for every copy of a mode.
    return {
        "verdict": "warned" if result.warnings else "good",
        "seconds": seconds,
        "shares": [result.seconds[name] / sum(result.seconds.values()) for name in PHASES],
        "gradients": [int(result.num_warmup_grad_evals.sum()), int(result.num_grad_evals.sum())],
        "level": [float(level.mean()), float(diagnostics.mcse(level))],
    }


def cells(record, first):
    """The last is how far the mean log density is from that of the first way, in standard
    errors."""
    if "shares" not in record:
        return "", "", ""
    gap = ""
    if record is not first and "level" in first:
        (mean, error), (other, its_error) = record["level"], first["level"]
        gap = f"{(mean - other) / np.hypot(error, its_error):.1f}"
    shares = " / ".join(f"{share:.0%}" for share in record["shares"])
    return shares, " + ".join(f"{count / 1000:,.0f}" for count in record["gradients"]), gap


def main():
    parser = cli.parser(__doc__)
    parser.add_argument("--targets", nargs="+", help="SUITE/NAME; all that are not held out")
    parser.add_argument("--held-out", action="store_true", help="run those, and only at the end")
    parser.add_argument("--ways", nargs="+", default=list(WAYS), choices=WAYS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--limit", type=float, default=40, help="CPU seconds for a run")
    parser.add_argument("--label", default="run", help="keeps another version's records apart")
    parser.add_argument("--other", help="time the copy of the package in this folder")
    options = parser.parse_args()
    sys.path[:0] = [options.other] if options.other else []
    from ..models import registry

    cli.one_quiet_thread()
    measure("standard/banana", "defaults", 0, options.limit)  # It pays for lazy imports.
    labels = options.targets or [
        f"{suite}/{name}"
        for suite in ("fields", "troubles")
        for name, entry in registry.suites()[suite].items()
        if entry.facts.get("held_out", False) == options.held_out
    ]
    titles = "verdict", "CPU seconds", " / ".join(PHASES), "thousand gradients", "z of the level"
    cli.print_row("model", "seed", "way", *titles, header=True)
    for label in labels:
        for seed in options.seeds:
            records = []
            for way in options.ways:
                name = f"realistic-{label.replace('/', '-')}-{way}-{seed}-{options.label}"
                run = functools.partial(measure, label, way, seed, options.limit)
                records.append(record := cli.recorded(options, name, run))
                outcome = record["verdict"], f"{record['seconds']:.1f}"
                cli.print_row(label, seed, way, *outcome, *cells(record, records[0]))


if __name__ == "__main__":
    main()

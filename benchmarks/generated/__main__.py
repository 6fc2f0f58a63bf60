"""Small models drawn at random: is any wrong under a good verdict?"""

import collections
import functools

import numpy as np

from ..harness import cli
from . import judge
from .grammar import generate
from .quadrature import Unresolved, marginals


def reference(generated):
    try:
        return marginals(generated)
    except Unresolved:
        return None


def print_failure(seed, generated, record):
    worst = f", z = {record['z']:.1f} in {record['site']}" if "z" in record else ""
    print(f"# Model {seed}: {record['outcome']}{worst}, {record['seconds']:.1f} s")
    for message in record["told"]:
        print(f"# {message}")
    print(f"from torch_drghmc import DRGHMC, MCMC\n{generated.source}\n")
    print(f"mcmc = MCMC(DRGHMC(model), seed={seed})\nmcmc.run()\nmcmc.summary()\n", flush=True)


def main():
    parser = cli.parser(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first model")
    parser.add_argument("--count", type=int, default=200, help="of models that have a reference")
    parser.add_argument("--label", default="run", help="keeps another version's records apart")
    parser.add_argument("--show", nargs="*", default=["wrong, good"], choices=judge.OUTCOMES)
    options = parser.parse_args()
    cli.one_quiet_thread()
    groups, seed = collections.defaultdict(list), options.first - 1
    while len(groups["**all**"]) < options.count:
        generated = generate(seed := seed + 1)
        exact = cli.recorded(options, f"generated-{seed}", functools.partial(reference, generated))
        if exact is None:
            continue
        run = functools.partial(judge.run, generated, exact, seed)
        record = cli.recorded(options, f"generated-{seed}-{options.label}", run)
        if record["outcome"] in options.show:
            print_failure(seed, generated, record)
        for group in (generated.tags[0], "**all**"):
            groups[group].append(record)
    cli.print_row("curve", "models", *judge.OUTCOMES, "median seconds", header=True)
    for group in sorted(groups, key=lambda name: (name == "**all**", name)):
        counts = collections.Counter(record["outcome"] for record in groups[group])
        seconds = np.median([record["seconds"] for record in groups[group]])
        cli.print_row(
            group, counts.total(), *map(counts.__getitem__, judge.OUTCOMES), f"{seconds:.2f}"
        )
    skipped = seed + 1 - options.first - options.count
    print(f"\nQuadrature did not converge on {skipped} more models, which were not run.")


if __name__ == "__main__":
    main()

"""Small models drawn at random: is any wrong under a good verdict?"""

import collections
import functools

import numpy as np

from ..harness import cli
from . import judge
from .grammar import generate
from .quadrature import Unresolved, marginals

_IN_A_CALL = 50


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


def records(cases, options):
    seeds = list(cases)
    for start in range(0, len(seeds), _IN_A_CALL if options.many else 1):
        name = f"generated-{(seed := seeds[start])}-{options.label}"
        if options.many:
            some = [cases[seed] for seed in seeds[start : start + _IN_A_CALL]]
            run = functools.partial(judge.run_many, some, seed)
            yield from cli.recorded(options, f"{name}-many-{len(some)}", run)
        else:
            yield cli.recorded(options, name, functools.partial(judge.run, *cases[seed], seed))


def main():
    parser = cli.parser(__doc__)
    parser.add_argument("--first", type=int, default=0, help="the seed of the first model")
    parser.add_argument("--count", type=int, default=200, help="of models that have a reference")
    parser.add_argument("--label", default="run", help="keeps another version's records apart")
    parser.add_argument("--show", nargs="*", default=["wrong, good"], choices=judge.OUTCOMES)
    parser.add_argument("--many", action="store_true", help="fit them through run_many")
    options = parser.parse_args()
    cli.one_quiet_thread()
    groups, cases, seed = collections.defaultdict(list), {}, options.first - 1
    while len(cases) < options.count:
        generated = generate(seed := seed + 1)
        exact = cli.recorded(options, f"generated-{seed}", functools.partial(reference, generated))
        if exact is not None:
            cases[seed] = generated, exact
    skipped = seed + 1 - options.first - options.count
    for (seed, (generated, _)), record in zip(cases.items(), records(cases, options), strict=True):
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
    print(f"\nQuadrature did not converge on {skipped} more models, which were not run.")


if __name__ == "__main__":
    main()

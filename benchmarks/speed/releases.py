"""CPU seconds of a default run, side by side with another installed copy of the package."""

import argparse
import json
import os
import subprocess
import sys

import numpy as np

from ..harness import cli


def serve(options):
    """Run each model and seed that standard input names, with the copy that ``--worker`` names."""
    sys.path.insert(0, options.worker)
    from ..harness.running import default_run
    from ..models import registry

    cli.one_quiet_thread()
    default_run(registry.bound("standard/banana"), 0, options.limit)  # It pays for lazy imports.
    for line in sys.stdin:
        label, seed = line.split()
        model = registry.bound(label, options.posteriordb)
        print(json.dumps(default_run(model, int(seed), options.limit)[1]), flush=True)


def main():
    parser = cli.parser(__doc__)
    parser.add_argument("other", help="a folder made by `pip install --no-deps --target`")
    parser.add_argument("--targets", nargs="+", default=["standard"], help="SUITE or SUITE/NAME")
    parser.add_argument("--seeds", nargs="+", type=int, default=list(range(11, 16)))
    parser.add_argument("--limit", type=float, default=60, help="CPU seconds for a run")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return serve(options)
    from ..models import registry

    command = [sys.executable, "-m", __spec__.name, *sys.argv[1:], "--worker"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    workers = [subprocess.Popen([*command, path], **pipes) for path in (os.getcwd(), options.other)]

    def seconds(worker, label, seed):
        print(label, seed, file=worker.stdin, flush=True)
        return json.loads(worker.stdout.readline())

    labels = [
        label
        for target in options.targets
        for label in (
            [target] if "/" in target else [f"{target}/{n}" for n in registry.suites()[target]]
        )
    ]
    cli.print_row("model", "median seconds", "the other's", "ratio", header=True)
    ratios = []
    for label in labels:
        # The two take turns, so that a busy moment of the machine slows both.
        runs = [[seconds(worker, label, seed) for worker in workers] for seed in options.seeds]
        ours, theirs = np.median(runs, 0)
        ratios.append(ours / theirs)
        cli.print_row(label, f"{ours:.3f}", f"{theirs:.3f}", f"{ratios[-1]:.2f}")
    print(f"\nGeometric mean of the ratios: {cli.geometric_mean(ratios):.2f}")
    for worker in workers:
        worker.communicate()


if __name__ == "__main__":
    main()

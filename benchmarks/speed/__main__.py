"""Side by side with the fastest samplers. Each run is a process of its own, with no cache."""

import argparse
import functools
import json
import os
import resource
import subprocess
import sys
import tempfile
import warnings

from ..harness import cli
from . import report, samplers
from .report import HIERARCHIES, LINEAR, OTHERS, OURS
from .verdict import judge

TARGETS = (*HIERARCHIES, *OTHERS, *LINEAR)
# Unless told otherwise, the peers take the kind of metric with which Stan does best.
_DENSE = ("sparse_gp", "arma", "hmm_example", "lotka_volterra", *LINEAR)
_BIASED_IF_CENTRED = ("funnel", "eight_schools")
# On the other targets BlackJAX is wrong, or out of time.
_BLACKJAX = {
    ("funnel", "chees", "noncentred"), ("eight_schools", "chees", "noncentred"),
    ("item_response", "chees", "centred"), ("logistic", "meads", "centred"),
    ("normal100", "meads", "centred"),
}  # fmt: skip


def likely_settings(target):
    is_dense = target in _DENSE
    choices = {
        "stan": "dense" if is_dense else "diag",
        "numpyro": "dense" if is_dense or target == "normal100" else "diag",
        "nutpie": "low_rank" if is_dense else "diag",
        "walnutpie": "diag",
    }

    def may_win(peer, choice, form):
        if peer == "blackjax":
            return (target, choice, form) in _BLACKJAX
        # The nearest rivals are shown on the centred form too.
        biased = form == "centred" and target in _BIASED_IF_CENTRED
        return choice == choices[peer] and (not biased or peer in ("stan", "walnutpie"))

    return [setting for setting in every_setting(target) if may_win(*setting.split("-"))]


def every_setting(target):
    forms = ("centred", "noncentred") if target in HIERARCHIES else ("centred",)
    return [
        f"{peer}-{choice}-{form}"
        for peer, (_, choices) in samplers.PEERS.items()
        for choice in choices
        for form in forms
        if peer != "walnutpie" or target in ("funnel", "eight_schools")
    ]


def work(options):
    warnings.simplefilter("ignore")
    (target,), sampler = options.targets, options.worker
    if sampler in OURS:
        found = samplers.drghmc(target, options, OURS[sampler])
    else:
        peer, choice, form = sampler.split("-")
        found = samplers.PEERS[peer][0](target, options, form == "centred", choice)
    record = {
        "setup": found.setup_seconds,
        "sampling": found.sampling_seconds,
        "whole": found.whole_seconds,
        "peak_gb": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
    }
    record |= judge(found.draws, target, options.posteriordb)
    print(json.dumps(record, default=lambda value: value.item()))


def launch(target, sampler, seed, options):
    print(target, sampler, seed, end=" " * 20 + "\r", file=sys.stderr, flush=True)
    command = [sys.executable, "-m", "benchmarks.speed", *sys.argv[1:], "--worker", sampler]
    command += ["--targets", target, "--seed", str(seed)]
    limit = None if sampler in OURS else options.limit
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {
            "NUMBA_CACHE_DIR": cache,
            "PYTENSOR_FLAGS": f"base_compiledir={cache}",
        }
        if sampler.startswith(("nutpie", "stan")):
            # Their chains have a core each, so the threads of BLAS would only fight for them.
            environment |= {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        try:
            done = subprocess.run(
                command, env=environment, capture_output=True, text=True, timeout=limit
            )
        except subprocess.TimeoutExpired:
            return {"failed": f"over {limit:.0f} s"}
    if done.returncode:
        return {"failed": done.stderr.strip().rpartition("\n")[2][:200]}
    return json.loads(done.stdout.strip().rpartition("\n")[2])


def runs_of(target, options):
    """By sampler, a run for each seed. Most peers' settings that lead in nothing get only one."""

    def run(sampler, seed):
        compute = functools.partial(launch, target, sampler, seed, options)
        return cli.recorded(options, f"speed-{target}-{sampler}-{seed}", compute)

    peers = every_setting(target) if options.all_settings else likely_settings(target)
    wanted = [s for s in (*OURS, *peers) if s.startswith(tuple(options.samplers))]
    runs = {sampler: [run(sampler, options.seeds[0])] for sampler in wanted}
    always = {*OURS, *(s for s in runs if s.startswith("stan") and target not in HIERARCHIES)}
    while pending := [
        sampler
        for sampler, done in runs.items()
        if sampler in always | report.leaders(runs) and len(done) < len(options.seeds)
    ]:
        for sampler in pending:
            runs[sampler] += [run(sampler, seed) for seed in options.seeds[1:]]
    return runs


def main():
    parser = cli.parser(__doc__, TARGETS)
    parser.add_argument("--samplers", nargs="+", default=[""], help="how their names start")
    parser.add_argument("--all-settings", action="store_true", help="also those that do not win")
    parser.add_argument("--seeds", nargs="+", type=int, default=[21, 22, 23])
    parser.add_argument("--seconds", type=float, default=2, help="the least that a peer samples")
    parser.add_argument("--limit", type=float, default=100, help="seconds for a run of a peer")
    parser.add_argument("--worker", help=argparse.SUPPRESS)
    parser.add_argument("--seed", type=int, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.worker:
        return work(options)
    runs = {target: runs_of(target, options) for target in options.targets}
    report.report(runs, cli.out(options) / "speed.png")


if __name__ == "__main__":
    main()

"""Check every feature on a device, time it beside the CPU and NumPyro, and write a report.

Each part can be run alone, and adds to the report as it goes.
"""

import argparse
import platform
import signal
import sys
import time
import traceback
from pathlib import Path

import pyro
import torch

import torch_drghmc

from . import timings
from .checks import CHECKS, compared
from .models import MODELS

_DEAR_CHAINS = {"logistic": 4096, "gaussian_process": 64}  # the most that are timed


class _OutOfTime(BaseException):
    pass


def _most_chains(name, options):
    return min(max(options.chains), _DEAR_CHAINS.get(name, 2**16))


def checks(options):
    """Each job is a title, a function and its arguments."""
    for name in options.checks:
        yield name, compared, name, options.device, options.ess


def ticks(options):
    for tick in options.ticks:
        for name in options.models:
            most = _most_chains(name, options)
            counts = sorted({min(chains, most) for chains in options.chains})
            for chains in [most] if tick == "compiled" else counts:  # Each count is compiled anew.
                given = name, options.device, options.share, chains, tick
                yield f"{name}, {chains:,} chains, {tick}", timings.rate, *given


def _runs(options, device):
    limit = 50 * options.minutes / (len(options.goals) * len(options.models))
    for ess in options.goals:
        for name in options.models:
            yield f"{name} to ESS {ess:,}", timings.ours, name, device, options.share, ess, limit


def runs(options):
    return _runs(options, options.device)


def cpu(options):
    return _runs(options, "cpu")


def numpyro(options):
    for name in options.models:
        for chains in sorted({16, min(1024, _most_chains(name, options))}):
            given = name, options.share, chains, options.goals
            yield f"{name}, {chains:,} chains", timings.numpyro_nuts, *given


def constants(options):
    for name in options.models:
        sizes = options.share, _most_chains(name, options), "compiled" in options.ticks
        yield name, timings.constants, name, options.device, *sizes


PARTS = {part.__name__: part for part in (checks, ticks, runs, cpu, numpyro, constants)}


def report(jobs, write, seconds):
    """Whether any job failed. Those that are not done within ``seconds`` are given up."""

    def stop(*_):
        raise _OutOfTime

    has_failed, end = False, time.monotonic() + seconds
    before = signal.signal(signal.SIGALRM, stop)
    for title, function, *args in jobs:
        try:
            if (left := end - time.monotonic()) <= 0:
                stop()
            signal.setitimer(signal.ITIMER_REAL, left)
            outcome = function(*args)
        except _OutOfTime:
            outcome = "out of time"
        except Exception:
            has_failed, outcome = True, f"FAILED\n```\n{traceback.format_exc(limit=-8)}```"
        finally:
            signal.setitimer(signal.ITIMER_REAL, 0)
        write(f"- {title}: {outcome}")
    signal.signal(signal.SIGALRM, before)
    return has_failed


def _heading(device):
    if torch.device(device).type == "cuda" and torch.cuda.is_available():
        device = f"{torch.cuda.get_device_name(device)}, CUDA {torch.version.cuda}"
    versions = [f"{part.__name__} {part.__version__}" for part in (torch_drghmc, torch, pyro)]
    return "; ".join(
        [device, *versions, f"Python {platform.python_version()}", platform.platform()]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    for name, all_ in dict(parts=PARTS, checks=CHECKS, models=MODELS, ticks=timings.TICKS).items():
        parser.add_argument(f"--{name}", nargs="+", choices=all_, default=list(all_))
    parser.add_argument("--chains", nargs="+", type=int, default=[256, 1024, 4096, 16384, 65536])
    parser.add_argument("--goals", nargs="+", type=int, default=[1000, 10**6], help="of the ESS")
    parser.add_argument("--ess", type=int, default=20_000, help="of each check")
    parser.add_argument("--share", type=float, default=1, help="of the data, for a rehearsal")
    parser.add_argument("--minutes", type=float, default=7.5, help="for each part")
    parser.add_argument("--report", type=Path, default=Path("device-report.md"))
    options = parser.parse_args()

    def write(line):
        print(line, flush=True)
        with options.report.open("a", encoding="utf-8") as file:
            print(line, file=file)

    write(_heading(options.device))
    failed = []
    for part in options.parts:
        write(f"\n## {part}\n")
        failed += [part] * report(PARTS[part](options), write, 60 * options.minutes)
    write(f"\nFAILED: {', '.join(failed)}.\n" if failed else "\nNothing failed.\n")
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())

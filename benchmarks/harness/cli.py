"""Options, resumable records and tables."""

import argparse
import json
import logging
import os
from pathlib import Path

import numpy as np


def parser(description, targets=None):
    result = argparse.ArgumentParser(description=description)
    result.add_argument("--posteriordb", metavar="PATH", help="a clone of stan-dev/posteriordb")
    result.add_argument("--out", default="benchmark-results", help="finished runs here are reused")
    result.add_argument("--device", default="cpu")
    if targets:
        result.add_argument("--targets", nargs="+", default=list(targets), metavar="NAME")
    return result


def use_device(options):
    """A default device slows every torch call from Python, so the CPU is left implicit."""
    import torch

    if options.device != "cpu":
        torch.set_default_device(options.device)


def one_quiet_thread():
    """For benchmarks that count CPU seconds."""
    import torch

    torch.set_num_threads(1)
    logging.disable()


def fuse_jax_loops():
    """Before JAX is imported. A small loop then becomes one function, several times as fast."""
    flag = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=1000000"
    if flag not in (flags := os.environ.get("XLA_FLAGS", "")):
        os.environ["XLA_FLAGS"] = f"{flags} {flag}".strip()


def out(options):
    folder = Path(options.out)
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def recorded(options, name, compute):
    """The record of this name, computed unless an earlier run of the command left it."""
    path = out(options) / f"{name}.json"
    if not path.exists():
        partial = path.with_suffix(".partial")
        partial.write_text(json.dumps(compute(), default=lambda value: value.tolist()))
        partial.replace(path)
    return json.loads(path.read_text())


def geometric_mean(values):
    return float(np.exp(np.mean(np.log(values)))) if len(values) else float("nan")


def print_row(*cells, header=False):
    """One row of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if header:
        print("|" + "---|" * len(cells), flush=True)

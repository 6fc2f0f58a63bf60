"""Interrupt a run at random moments, and count the times that it leaves any global state
changed."""

import argparse
import gc
import random
import signal
import sys
import time
import warnings

import pyro
import torch
from pyro.poutine import runtime

from torch_drghmc import DRGHMC, MCMC

from ..models import standard


def global_state():
    return {
        "gradients": (torch.is_grad_enabled(), torch.is_inference_mode_enabled()),
        "handlers": [*runtime._PYRO_STACK],
        "plates": [*runtime._DIM_ALLOCATOR._stack],
        "validation": (
            pyro.poutine.is_validation_enabled(),
            pyro.infer.is_validation_enabled(),
            torch.distributions.Distribution._validate_args,
        ),
        "modes": (torch._C._len_torch_function_stack(), torch._C._len_torch_dispatch_stack()),
        "vmap": torch._C._functorch.peek_interpreter_stack() is None,
        "threads": torch.get_num_threads(),
        "generator": torch.get_rng_state().numpy().tobytes(),
        "collector": gc.isenabled(),
        "filters": [*warnings.filters],
        "tracer": sys.gettrace(),
        "broadcasting": torch.broadcast_shapes,
    }


def faults(count, seed):
    """What was found changed after each of ``count`` interrupts. One kernel serves a few runs, so
    that both a first recording and its reuse are interrupted. The last run of each is whole."""
    model, moments, found = standard.bound("eight_schools"), random.Random(seed), []

    def draws(kernel):
        mcmc = MCMC(kernel, 10, num_chains=16, seed=0, disable_progbar=True)
        mcmc.run(**model.keywords)
        return mcmc.result.draws

    usual, began = draws(DRGHMC(model)), time.perf_counter()
    draws(DRGHMC(model))
    seconds, before, made = time.perf_counter() - began, global_state(), 0

    def interrupt(*_):
        nonlocal made
        made += 1
        raise KeyboardInterrupt

    handler = signal.signal(signal.SIGALRM, interrupt)
    try:
        while made < count:
            kernel = DRGHMC(model)
            for _ in range(5):
                try:
                    signal.setitimer(signal.ITIMER_REAL, seconds * moments.random() ** 2)
                    draws(kernel)
                    signal.setitimer(signal.ITIMER_REAL, 0)
                except KeyboardInterrupt:
                    pass
                found += [name for name, now in global_state().items() if now != before[name]]
            found += ["draws"] * (not torch.equal(draws(kernel), usual))
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, handler)
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    print(
        f"Changed after {options.count:,} interrupts:",
        faults(options.count, options.seed) or "nothing",
    )


if __name__ == "__main__":
    main()

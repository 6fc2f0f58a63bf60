"""Ticks, whole runs, and the constants of the model of run time. Each gives a line of text."""

import functools
import time
import warnings
from contextlib import nullcontext
from unittest import mock

import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._engine import cost, torch_back_end
from torch_drghmc._kernel.metric import Metric

from .models import MODELS, data_of

TICKS = ("plain", "replayed", "compiled")
_TIMED_SECONDS = 0.5  # the least by which the long run must outlast the short one


def _model(name, device, share):
    data = [torch.from_numpy(part).to(device) for part in data_of(name, share)]
    return functools.partial(MODELS[name], pyro.sample, dist, torch), data


def _result(model, data, kernel, **keywords):
    mcmc = MCMC(DRGHMC(model, **kernel), seed=0, disable_progbar=True, **keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "CUDA graph|The sampler could not")
        mcmc.run(*data)
    return mcmc.result


def _tick_seconds(name, device, share, chains, tick):
    """From the difference of two runs, in which capture and the final checks cancel. The step is
    so small that no chain retries. Also the seconds of compilation."""
    model, data = _model(name, device, share)
    sizes = {"num_chains": chains, "num_samples": 1, "warmup_steps": 0, "keep": "moments"}
    uncaptured = mock.patch.object(torch_back_end, "_can_capture", lambda *_: False)

    def seconds(ticks):
        kernel = {"step_size": 1e-6, "steps_per_sample": ticks, "compile": tick == "compiled"}
        with uncaptured if tick == "plain" else nullcontext():
            return _result(model, data, kernel, **sizes).seconds

    compiling = seconds(8)["compile"]  # The first run also pays for lazy imports.
    short, ticks = seconds(8)["sampling"], 8
    while (longer := seconds(8 + ticks)["sampling"] - short) < _TIMED_SECONDS:
        ticks *= 4
    return longer / ticks, compiling


def rate(name, device, share, chains, tick):
    seconds, _ = _tick_seconds(name, device, share, chains, tick)
    return f"{seconds * 1e3:.3g} ms a tick, {chains / seconds:,.0f} gradients a second"


def _to_the_goal(seconds, ess, goal):
    return f"{seconds:.3g} s" + (f", but only to an ESS of {ess:,.0f}" if ess < goal else "")


def ours(name, device, share, ess, limit):
    model, data = _model(name, device, share)
    began = time.perf_counter()
    result = _result(model, data, {}, target_ess=ess, max_seconds=limit)
    seconds, table = time.perf_counter() - began, result.table()
    reached = min(table["ess_bulk"] + table["ess_tail"])
    about = f"{len(result.draws):,} chains, {result.route}, {result.verdict}"
    return f"{_to_the_goal(seconds, reached, ess)} ({about})"


def numpyro_nuts(name, share, chains, goals):
    """On JAX's default device: compilation and warm-up, and then the draws at their rate."""
    import jax
    import numpy as np
    import numpyro

    from torch_drghmc import diagnostics

    model = functools.partial(MODELS[name], numpyro.sample, numpyro.distributions, jax.numpy)
    kernel, began = numpyro.infer.NUTS(model), time.perf_counter()
    data = tuple(map(jax.numpy.asarray, data_of(name, share)))
    state = kernel.init(jax.random.split(jax.random.PRNGKey(0), chains), 300, None, data, {})

    def step(state, _):
        return (state := kernel.sample(state, data, {})), state.z

    # NumPyro's own driver would compile this again at every call.
    hundred = jax.jit(lambda state: jax.lax.scan(step, state, length=100))
    for _ in range(4):  # Three are the warm-up.
        start = time.perf_counter()
        state, path = jax.block_until_ready(hundred(state))
    first, sampling = time.perf_counter() - began, time.perf_counter() - start
    draws = [np.array(part).swapaxes(0, 1) for part in path.values()]
    ess = min(
        float(diagnostics.ess(torch.from_numpy(part), kind).min())
        for part in draws
        for kind in ("bulk", "tail")
    )
    found = [f"{first + sampling * max(goal / ess - 1, 0):.3g} s to {goal:,}" for goal in goals]
    return f"{', '.join(found)} (on {jax.default_backend()}, at {ess / sampling:,.0f} ESS a second)"


def constants(name, device, share, chains, compiles):
    """Each assumed constant of ``_engine/cost.py`` that this model shows, beside its value."""
    model, data = _model(name, device, share)
    density = MCMC(DRGHMC(model))._posterior_given(data, {}, 0).density
    few, many = (_tick_seconds(name, device, share, n, "replayed")[0] for n in (2, chains))
    native = cost.chain_seconds(density, Metric(torch.ones(density.dim)))
    found = {
        "_OPERATION_SECONDS": few / (cost._KERNEL_OPERATIONS + density.work.operations),
    }
    if many > 2 * few:  # Otherwise the chains' own work is lost in the noise.
        found["_DEVICE_SPEEDUP"] = cost._TORCH_SLOWDOWN * native * (chains - 2) / (many - few)
    lines = [f"{key} {value:.3g} (assumed {getattr(cost, key):g})" for key, value in found.items()]
    if compiles:
        seconds = _tick_seconds(name, device, share, chains, "compiled")[1]
        lines.append(f"compile_seconds {seconds:.3g} (assumed {cost.compile_seconds(density):.3g})")
    return "; ".join(lines)

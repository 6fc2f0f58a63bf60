"""Each sampler of the speed benchmark, as ``run(target, options) -> Measured``.

A peer warms up once, then samples in pieces for ``options.seconds``, or about eight times that if
its draws are too few to judge. Its compilation is counted as set-up. Imports are not timed.
"""

import functools
import os
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

from . import cli, data, references
from .verdict import judge

CORES = os.cpu_count()
STAN = Path(__file__).parent / "stan"
WARMUP = 500
RATE_ESS = {"funnel": 10**5, "eight_schools": 10**5, "kidiq": 10**5, "item_response": 4000}
RATE_ESS |= {"stochastic_volatility": 1000}  # of the run that gives our rate; otherwise 30,000
ENSEMBLE = 128  # chains for BlackJAX


class Measured(NamedTuple):
    draws: np.ndarray  # (chains, draws, dim)
    setup_seconds: float  # tracing, compilation and warm-up
    sampling_seconds: float


def _timed(function):
    started = time.perf_counter()
    return function(), time.perf_counter() - started


def _undecided(parts, target, options):
    verdict = judge(np.concatenate(parts, 1), target, options.posteriordb)
    return (
        verdict["error"] < 1
        and not verdict["biased"]
        and (verdict["ess"] < 50 or not verdict["mixed"])
    )


def _pieces(piece, started, target, options, duration=None):
    """Call ``piece`` for more draws until time is up. Its first call also compiles."""
    first, first_seconds = _timed(piece)
    setup, parts, seconds = time.perf_counter() - started, [], 0.0
    duration = duration or options.seconds
    while seconds < duration:
        part, taken = _timed(piece)
        parts.append(part)
        seconds += taken
        if duration <= seconds < 7 * options.seconds and _undecided(parts, target, options):
            duration = 2 * seconds
    each = min(seconds / len(parts), first_seconds)
    return Measured(np.concatenate([first, *parts], 1), setup - each, seconds + each)


def drghmc(target, options, long):
    from torch_drghmc import DRGHMC, MCMC

    from . import models

    cli.use_device(options)
    kernel = DRGHMC(models.bound(target, options.posteriordb))
    sizes = {"target_ess": RATE_ESS.get(target, 30_000), "num_chains": 64} if long else {}
    mcmc = MCMC(kernel, seed=options.seed, disable_progbar=True, **sizes)
    _, seconds = _timed(mcmc.run)
    sampling = mcmc.result.seconds["sampling"]
    return Measured(mcmc.result.draws.double().cpu().numpy(), seconds - sampling, sampling)


def pyro_nuts(target, options):
    """One chain a core would need a process each; so one chain runs, and its rate is multiplied."""
    import pyro
    import torch

    from . import models

    torch.set_num_threads(1)
    pyro.set_rng_seed(options.seed)
    pyro.enable_validation(False)
    dense = target in ("kidiq", "diamonds")
    model = models.bound(target, options.posteriordb)
    kernel = pyro.infer.NUTS(model, full_mass=dense, jit_compile=True, ignore_jit_warnings=True)
    started = time.perf_counter()
    kernel.setup(WARMUP // 2)
    params = kernel.initial_params

    def piece(count=10):
        nonlocal params
        kept = [params := kernel.sample(params) for _ in range(count)]
        stacked = {name: torch.stack([draw[name] for draw in kept]) for name in params}
        return references.flatten(
            {n: kernel.transforms[n].inv(v)[None] for n, v in stacked.items()}
        )

    piece(WARMUP // 2)
    # It is slow, and few draws would understate its ESS.
    measured = _pieces(piece, started, target, options, 8 * options.seconds)
    return measured._replace(sampling_seconds=measured.sampling_seconds / CORES)


def _jax(options, fused):
    """One host device a core."""
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={CORES}"
    if fused:
        cli.fuse_jax_loops()
    import jax

    return jax


def numpyro_nuts(target, options, dense):
    jax = _jax(options, fused=True)
    from numpyro.infer import MCMC, NUTS

    from . import numpyro_models

    model = numpyro_models.bound(target, options.posteriordb)
    started = time.perf_counter()
    kernel = NUTS(model, dense_mass=dense)
    mcmc = MCMC(kernel, num_warmup=WARMUP, num_samples=1, num_chains=CORES, progress_bar=False)
    mcmc.run(jax.random.key(options.seed))
    state = jax.block_until_ready(mcmc.last_state)
    constrain = kernel.postprocess_fn((), {})
    setup = time.perf_counter() - started

    # MCMC.run compiles at every call, so sampling is timed on a loop that is compiled once.
    @jax.pmap
    def advance(state):
        def step(state, _):
            state = kernel.sample(state, (), {})
            return state, constrain(state.z)

        return jax.lax.scan(step, state, length=100)

    def piece():
        nonlocal state
        state, draws = advance(state)
        return references.flatten(draws)

    piece()
    return _pieces(piece, started, target, options)._replace(setup_seconds=setup)


def blackjax_ensemble(target, options, method):
    jax = _jax(options, fused=False)  # Its batched loops gain nothing.
    import blackjax
    import optax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model

    from . import numpyro_models

    model = numpyro_models.bound(target, options.posteriordb)
    started = time.perf_counter()
    key, start_key, warmup_key = jax.random.split(jax.random.key(options.seed), 3)
    info = initialize_model(key, model)
    flat, unravel = ravel_pytree(info.param_info.z)
    starts = jax.random.uniform(start_key, (ENSEMBLE, len(flat)), minval=-2, maxval=2)

    def log_density(position):
        return -info.potential_fn(unravel(position))

    if method == "meads":
        warmup = blackjax.meads_adaptation(log_density, ENSEMBLE)
        (states, tuned), _ = warmup.run(warmup_key, starts, num_steps=4 * WARMUP)
        kernel, thinning = blackjax.ghmc(log_density, **tuned), 10
    else:
        warmup = blackjax.chees_adaptation(log_density, ENSEMBLE)
        (states, tuned), _ = warmup.run(
            warmup_key, starts, 0.1, optax.adam(0.025, b1=0, b2=0.95), WARMUP
        )
        kernel, thinning = blackjax.dynamic_hmc(log_density, **tuned), 1

    @jax.pmap
    def advance(key, states):
        def step(states, key):
            return jax.vmap(kernel.step)(jax.random.split(key, ENSEMBLE // CORES), states)[0], None

        def draw(states, key):
            states, _ = jax.lax.scan(step, states, jax.random.split(key, thinning))
            return states, jax.vmap(lambda z: info.postprocess_fn(unravel(z)))(states.position)

        return jax.lax.scan(draw, states, jax.random.split(key, 10))

    states = jax.tree.map(lambda x: np.asarray(x).reshape(CORES, -1, *x.shape[1:]), states)

    def piece():
        nonlocal key, states
        key, used = jax.random.split(key)
        states, draws = advance(jax.random.split(used, CORES), states)
        by_chain = {n: np.swapaxes(v, 1, 2).reshape(ENSEMBLE, 10, -1) for n, v in draws.items()}
        return references.flatten(by_chain)

    return _pieces(piece, started, target, options)


def nutpie_nuts(target, options, low_rank):
    """nutpie computes in float64 only."""
    import nutpie

    from . import pymc_models

    model = pymc_models.bound(target, options.posteriordb)
    compiled, compile_seconds = _timed(lambda: nutpie.compile_pymc_model(model))

    def run(draws, tune):
        return nutpie.sample(
            compiled, draws=draws, tune=tune, chains=CORES, cores=CORES, seed=options.seed,
            progress_bar=False, low_rank_modified_mass_matrix=low_rank,
        )  # fmt: skip

    # It cannot continue a run, so sampling is the difference of two runs with the same warm-up.
    _, first_use_seconds = _timed(lambda: run(1, 5))
    short, short_seconds = _timed(lambda: run(20, WARMUP))
    warmup_steps = float(short.warmup_sample_stats["n_steps"].sum()) / CORES
    draw_seconds = short_seconds * float(short.sample_stats["n_steps"].mean()) / warmup_steps
    draws = int(np.clip(max(options.seconds, short_seconds) / draw_seconds, 200, 30_000))
    trace, seconds = _timed(lambda: run(20 + draws, WARMUP))
    samples = {variable.name: trace.posterior[variable.name][:, 20:] for variable in model.free_RVs}
    setup = compile_seconds + first_use_seconds + short_seconds
    return Measured(references.flatten(samples), setup, seconds - short_seconds)


def stan_nuts(target, options, metric, centred):
    """Stan's own NUTS, through stanli, in float64."""
    import stanli

    source, arrays = STAN / f"{target}.stan", data.load(target, options.posteriordb)
    if not centred and "centred" not in source.read_text():
        raise SystemExit("it has only one form")
    shape = arrays.get("x", arrays.get("y", np.zeros(1))).shape
    given = {name: a.astype(int) if np.isin(a, (0, 1)).all() else a for name, a in arrays.items()}
    given |= {"centred": int(centred), "rows": shape[0], "columns": shape[-1]}
    model, set_up = _timed(lambda: stanli.Model(stan_file=str(source), data=given))

    def run(draws):
        sizes = {"chains": CORES, "warmup": WARMUP, "samples": draws}
        return model.sample(**sizes, seed=options.seed, metric=metric, refresh=0)

    # It cannot continue a run, so sampling is the difference of two runs with the same warm-up.
    _, short_seconds = _timed(lambda: run(1))
    draws = int(np.clip(2 * WARMUP * options.seconds / short_seconds, 2 * WARMUP, 50_000))
    fit, seconds = _timed(lambda: run(draws))
    samples = {name: fit.draws(name) for name in fit.variables if not name.startswith("raw")}
    return Measured(references.flatten(samples), set_up + short_seconds, seconds - short_seconds)


SAMPLERS = {
    "drghmc": functools.partial(drghmc, long=True),
    "drghmc_short": functools.partial(drghmc, long=False),
    **{
        f"stan_{metric}{'' if centred else '_noncentred'}": functools.partial(
            stan_nuts, metric=f"{metric}_e", centred=centred
        )
        for metric in ("diag", "dense")
        for centred in (True, False)
    },
    "numpyro_diag": functools.partial(numpyro_nuts, dense=False),
    "numpyro_dense": functools.partial(numpyro_nuts, dense=True),
    "nutpie_diag": functools.partial(nutpie_nuts, low_rank=False),
    "nutpie_low_rank": functools.partial(nutpie_nuts, low_rank=True),
    "blackjax_meads": functools.partial(blackjax_ensemble, method="meads"),
    "blackjax_chees": functools.partial(blackjax_ensemble, method="chees"),
    "pyro": pyro_nuts,
}

"""Each sampler of the speed benchmark, as ``run(target, options, ...) -> Measured``.

A peer warms up once, then samples in pieces for ``options.seconds``, or about eight times that if
its draws are too few to judge. Its compilation is counted as set-up. Imports are not timed.
"""

import os
import time
from typing import NamedTuple
from unittest import mock

import numpy as np

from .. import references
from ..harness import cli
from ..peers import stan_models
from .verdict import judge

CORES = os.cpu_count()
WARMUP = 500
ENSEMBLE = 128  # chains for BlackJAX
_MOST_ELEMENTS = 2**24  # of a peer's draws


class Measured(NamedTuple):
    draws: np.ndarray  # (chains, draws, dim)
    setup_seconds: float  # recording or compilation, and warm-up
    sampling_seconds: float
    whole_seconds: float | None = None  # of a run that stops by itself, with its checks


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


def _pieces(piece, started, target, options):
    """Call ``piece`` for more draws until time is up. Its first call also compiles."""
    first, first_seconds = _timed(piece)
    setup, parts, seconds = time.perf_counter() - started, [], 0.0
    duration = options.seconds
    while seconds < duration:
        part, taken = _timed(piece)
        parts.append(part)
        seconds += taken
        if duration <= seconds < 7 * options.seconds and _undecided(parts, target, options):
            duration = 2 * seconds
    each = min(seconds / len(parts), first_seconds)
    return Measured(np.concatenate([first, *parts], 1), setup - each, seconds + each)


def _by_difference(run, built_seconds, options):
    """For a sampler that cannot continue a run: two runs with the same warm-up."""
    short, short_seconds = _timed(lambda: run(1))
    # Both times are noisy, so their difference must be much the larger part.
    wanted = 2 * WARMUP * max(options.seconds / short_seconds, 4)
    draws, seconds = _timed(lambda: run(int(min(wanted, _MOST_ELEMENTS / short.size))))
    return Measured(draws, built_seconds + short_seconds, seconds - short_seconds)


def drghmc(target, options, target_ess):
    from torch_drghmc import DRGHMC, MCMC
    from torch_drghmc._run.driver import Run

    from ..models import standard

    cli.use_device(options)
    written = "volatility_by_step" if target == "stochastic_volatility" else target
    model = standard.bound(written, options.posteriordb)
    look, looks = Run._look, []

    def timed_look(*arguments):
        """No peer computes its ESS as it samples, so ours counts only in the whole time."""
        found, seconds = _timed(lambda: look(*arguments))
        looks.append(seconds)
        return found

    mcmc = MCMC(DRGHMC(model), target_ess=target_ess, seed=options.seed, disable_progbar=True)
    with mock.patch.object(Run, "_look", timed_look):
        _, whole = _timed(mcmc.run)
    sampling = mcmc.result.seconds["sampling"]
    draws = mcmc.result.draws.cpu().numpy()
    return Measured(draws, whole - sampling, sampling - sum(looks), whole)


def stan(target, options, centred, metric):
    """Stan's own NUTS, in float64."""
    import stanli

    arguments = stan_models.arguments(target, options.posteriordb, centred)
    model, built_seconds = _timed(lambda: stanli.Model(**arguments))

    def run(draws):
        sizes = {"chains": CORES, "warmup": WARMUP, "samples": draws}
        fit = model.sample(**sizes, seed=options.seed, metric=f"{metric}_e", refresh=0)
        return stan_models.draws_of(fit)

    return _by_difference(run, built_seconds, options)


def walnutpie(target, options, centred, metric):
    """WALNUTS on the Stan program. Its metric is always diagonal."""
    import stanli
    from walnutpie import walnuts_stan

    arguments = stan_models.arguments(target, options.posteriordb, centred)
    model, built_seconds = _timed(lambda: stanli.bridgestan_model(**arguments))

    def run(draws):
        chains = walnuts_stan(
            model, num_chains=CORES, seed=options.seed, min_warmup_iter=WARMUP,
            max_warmup_iter=WARMUP, min_sampling_iter=draws, max_sampling_iter=draws,
        )  # fmt: skip
        names = [name for name in chains[0].parameters if not name.startswith("raw")]
        return references.flatten({name: [chain[name] for chain in chains] for name in names})

    return _by_difference(run, built_seconds, options)


def _jax(options, fused):
    """One host device a core."""
    os.environ["XLA_FLAGS"] = f"--xla_force_host_platform_device_count={CORES}"
    if fused:
        cli.fuse_jax_loops()
    import jax

    return jax


def numpyro(target, options, centred, metric):
    jax = _jax(options, fused=True)
    from numpyro.infer import MCMC, NUTS

    from ..peers import numpyro_models

    model = numpyro_models.bound(target, options.posteriordb, centred)
    started = time.perf_counter()
    kernel = NUTS(model, dense_mass=metric == "dense")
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
        return numpyro_models.draws_of(draws)

    piece()
    return _pieces(piece, started, target, options)._replace(setup_seconds=setup)


def blackjax(target, options, centred, method):
    jax = _jax(options, fused=False)  # Its batched loops gain nothing.
    import blackjax
    import optax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model

    from ..peers import numpyro_models

    model = numpyro_models.bound(target, options.posteriordb, centred)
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
        return numpyro_models.draws_of(by_chain)

    piece()  # The next call compiles again, for states that are now spread over the devices.
    setup = time.perf_counter() - started
    return _pieces(piece, started, target, options)._replace(setup_seconds=setup)


def nutpie(target, options, centred, metric):
    """On PyMC and numba, in float64."""
    import nutpie

    from ..peers import pymc_models

    model = pymc_models.bound(target, options.posteriordb, centred)
    compiled, built_seconds = _timed(lambda: nutpie.compile_pymc_model(model))
    names = [v.name for v in (*model.free_RVs, *model.deterministics) if "_base" not in v.name]

    def run(draws, tune=WARMUP):
        trace = nutpie.sample(
            compiled, draws=draws, tune=tune, chains=CORES, cores=CORES, seed=options.seed,
            progress_bar=False, low_rank_modified_mass_matrix=metric == "low_rank",
        )  # fmt: skip
        return references.flatten({name: trace.posterior[name] for name in names})

    _, first_use_seconds = _timed(lambda: run(1, 5))
    return _by_difference(run, built_seconds + first_use_seconds, options)


# A peer's function, and its choices of metric or method.
PEERS = {
    "stan": (stan, ("diag", "dense")),
    "numpyro": (numpyro, ("diag", "dense")),
    "nutpie": (nutpie, ("diag", "low_rank")),
    "blackjax": (blackjax, ("meads", "chees")),
    "walnutpie": (walnutpie, ("diag",)),
}

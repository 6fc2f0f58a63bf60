"""The batched gradient against JAX's, and the share of that speed which the sampler keeps."""

import time

import numpy as np

from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._pyro.posterior import Posterior, isolated

from . import cli, models
from .speed import TARGETS

CHAINS = 1024


def seconds_per_call(function, duration=1.0):
    """The median over calls, after the first."""
    function()
    times, end = [], time.perf_counter() + duration
    while time.perf_counter() < end:
        started = time.perf_counter()
        function()
        times.append(time.perf_counter() - started)
    return float(np.median(times))


def bare_gradient(model, position):
    """The density alone, as written."""
    with isolated(0):
        density = Posterior(DRGHMC(model, reparameterize=False), (), {}, None, {}, 0).density
    return lambda: float(density(position)[0][-1])


def jax_gradient(target, position, posteriordb):
    import jax
    from jax.flatten_util import ravel_pytree
    from numpyro.infer.util import initialize_model

    from . import numpyro_models

    info = initialize_model(jax.random.key(0), numpyro_models.bound(target, posteriordb))
    unravel = ravel_pytree(info.param_info.z)[1]
    function = jax.jit(jax.vmap(jax.value_and_grad(lambda x: info.potential_fn(unravel(x)))))
    points = jax.numpy.asarray(position.cpu().numpy())
    return lambda: jax.block_until_ready(function(points))


def measure(target, options):
    model = models.bound(target, options.posteriordb)
    tuned = MCMC(DRGHMC(model), 1, num_chains=64, seed=1, disable_progbar=True)
    tuned.run()
    position = tuned.result.final_position.repeat(CHAINS // 64, 1)
    ours = seconds_per_call(bare_gradient(model, position))

    thinning = min(tuned.result.tuning["steps_per_sample"], 50)
    kernel = DRGHMC(model, **tuned.result.tuning | {"steps_per_sample": thinning})
    starts = tuned._model.coordinates.split(position)
    draws = max(2, round(2 / (thinning * (ours + 3e-4))))
    mcmc = MCMC(kernel, draws, 0, starts, CHAINS, seed=1, disable_progbar=True)
    mcmc.run()
    useful = float(mcmc.result.num_grad_evals.sum()) / mcmc.result.seconds["sampling"]
    theirs = seconds_per_call(jax_gradient(target, position, options.posteriordb))
    return {"ours": ours, "jax": theirs, "useful": useful}


def main():
    options = cli.parser(__doc__, TARGETS).parse_args()
    cli.use_device(options)
    columns = ("gradient, ms", "JAX, ms", "ratio", "useful gradients a second", "of the bare rate")
    cli.print_row("target", *columns, header=True)
    for target in options.targets:
        run = cli.recorded(options, f"gradient-{target}", lambda t=target: measure(t, options))
        cli.print_row(
            target,
            f"{1000 * run['ours']:.2f}",
            f"{1000 * run['jax']:.2f}",
            f"{run['ours'] / run['jax']:.2f}",
            f"{run['useful']:,.0f}",
            f"{run['useful'] * run['ours'] / CHAINS:.0%}",
        )


if __name__ == "__main__":
    main()

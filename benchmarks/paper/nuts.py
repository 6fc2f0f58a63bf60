"""NumPyro's NUTS, standing in for Stan's: the tuning that the paper borrows, and its errors."""

import numpy as np

from .. import cli
from . import protocol


def run(target, budget, options, detailed=False):
    cli.fuse_jax_loops()
    import jax
    import jax.numpy as jnp
    from jax.flatten_util import ravel_pytree
    from numpyro.infer import NUTS

    from .. import numpyro_models

    is_funnel = target.startswith("funnel")
    kernel = NUTS(
        numpyro_models.bound(target, options.posteriordb), adapt_mass_matrix=not is_funnel
    )
    starts = {n: jnp.asarray(v.cpu().numpy()) for n, v in protocol.starts(target, options).items()}
    first = kernel.init(jax.random.key(0), 500, jax.tree.map(lambda v: v[0], starts), (), {})
    constrain = kernel.postprocess_fn((), {})
    bins = jnp.asarray(protocol.BINS)

    @jax.jit
    def warm_up(state):
        def step(state, _):
            state = kernel.sample(state, (), {})
            return state, state.num_steps

        state, _ = jax.lax.scan(step, state, length=500)
        return jax.lax.scan(step, state, length=200)

    # One tuning, the median of a few, serves all chains and all samplers.
    tunings = [warm_up(first._replace(rng_key=jax.random.key(seed))) for seed in range(3)]
    tunings.sort(key=lambda tuning: float(tuning[0].adapt_state.step_size))
    tuned, steps = tunings[1]
    inverse_mass = ravel_pytree(tuned.adapt_state.inverse_mass_matrix)[0]

    @jax.jit
    def advance(state, count):
        def step(_, carry):
            state, total, histogram, spent = carry
            state = kernel.sample(state, (), {})
            flat = ravel_pytree(constrain(state.z))[0]
            place = jnp.clip(jnp.searchsorted(bins, flat[0]) - 1, 0, len(bins) - 2)
            total = total + jnp.concatenate([flat, flat**2])
            return state, total, histogram.at[place].add(1), spent + state.num_steps

        empty = (state, jnp.zeros(2 * len(inverse_mass)), jnp.zeros(len(bins) - 1, int), 0)
        return jax.lax.fori_loop(0, count, step, empty)

    potential = jax.jit(jax.value_and_grad(kernel._potential_fn_gen()))
    states = []
    for chain in range(options.chains):
        z = jax.tree.map(lambda values, chain=chain: values[chain], starts)
        energy, gradient = potential(z)
        key = jax.random.key(10 + chain)
        states.append(tuned._replace(z=z, z_grad=gradient, potential_energy=energy, rng_key=key))

    spent = draws = total = histogram = 0
    gradients, moments = [], []
    for goal in protocol.stage_budgets(budget, detailed):
        while spent < 0.97 * goal:
            ahead = (goal - spent) * (1 if spent > goal / 20 else 0.2)
            count = int(ahead / (spent / draws if draws else float(steps.mean()))) + 1
            states, *parts = zip(*(advance(state, count) for state in states), strict=True)
            sums, counts, costs = (np.array(part, dtype=float) for part in parts)
            spent, draws = spent + costs.mean(), draws + count
            total, histogram = total + sums, histogram + counts.sum(0)
        gradients.append(spent)
        moments.append(total / draws)
    tuning = {
        "step_size": float(tuned.adapt_state.step_size),
        "inverse_mass": np.asarray(inverse_mass),
        "steps": np.quantile(steps, 0.9),
    }
    return protocol.summarize(target, options, gradients, moments, histogram=histogram, **tuning)

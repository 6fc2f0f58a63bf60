"""Stan's NUTS: the tuning that the paper borrows from it, and its own errors."""

import numpy as np

from ..peers import stan_models
from . import protocol

_TUNED_CHAINS = 9
_PIECE_ELEMENTS = 2**23


def tuning(target, options):
    """Batched chains share one tuning, so it is that of the chain with the median step size."""
    starts = protocol.starts(target, options)[:_TUNED_CHAINS].double().cpu().numpy()
    fit = stan_models.bound(target, options.posteriordb).sample(
        chains=len(starts),
        inits=starts,
        metric="unit_e" if target.startswith("funnel") else "diag_e",
        refresh=0,
    )
    median = np.argsort(fit.step_size)[len(starts) // 2]
    inverse_mass, steps = fit.inv_metric[median], stan_models.leapfrog_steps(fit)[median]
    return {
        "step_size": fit.step_size[median],
        "inverse_mass": np.ones(starts.shape[1]) if inverse_mass is None else inverse_mass,
        "steps": np.quantile(steps, 0.9),
    }


def run(target, tuned, budget, options, detailed):
    model = stan_models.bound(target, options.posteriordb)
    position = protocol.starts(target, options).double().cpu().numpy()
    if target in protocol.COSTLY:
        position = position[: options.costly_nuts_chains]
    spent = draws = total = histogram = seed = 0
    gradients, moments = [], []
    for goal in protocol.stage_budgets(budget, detailed):
        while spent < 0.97 * goal:
            ahead = (goal - spent) * (1 if spent > goal / 20 else 0.2)
            count = int(ahead / (spent / draws if draws else tuned["steps"])) + 1
            fit = model.sample(
                chains=len(position),
                seed=(seed := seed + 1),
                warmup=0,
                samples=min(count, _PIECE_ELEMENTS // position.size),
                inits=position,
                adapt_engaged=False,
                step_size=tuned["step_size"],
                inv_metric=np.asarray(tuned["inverse_mass"]),
                refresh=0,
            )
            values = stan_models.draws_of(fit)
            position = protocol.unconstrained(values[:, -1], target, options).cpu().numpy()
            spent += stan_models.leapfrog_steps(fit).sum(1).mean()
            draws += values.shape[1]
            total += np.concatenate([values.sum(1), np.square(values).sum(1)], -1)
            histogram += np.histogram(values[..., 0], protocol.BINS)[0]
        gradients.append(spent)
        moments.append(total / draws)
    return protocol.summarize(target, options, gradients, moments, histogram=histogram)

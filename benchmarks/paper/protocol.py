"""The paper's protocol: chains from reference draws, tuned from NUTS, on a gradient budget."""

import math
import warnings

import numpy as np
import torch
from torch.distributions import biject_to, constraints

from torch_drghmc import DRGHMC, MCMC

from .. import references
from ..harness import cli
from ..models import standard
from ..peers import stan_models

BINS = np.linspace(-14, 14, 57)
# Moments are accumulated over every fifth one-step iteration; neighbours add next to nothing.
THINNING = 5
COSTLY = ("funnel50", "funnel100", "funnel250", "item_response", "stochastic_volatility")
_STARTS = 100
STAGES = 6  # points on a curve of error against gradients

_SUPPORTS = {
    "tau": constraints.positive,
    "sigma": constraints.positive,
    "sigma_a": constraints.positive,
    "sigma_b": constraints.positive,
    "sigma_theta": constraints.positive,
    "a": constraints.positive,
    "phi": constraints.interval(-1.0, 1.0),
}


def site_shapes(target, options):
    import pyro

    trace = pyro.poutine.trace(standard.bound(target, options.posteriordb)).get_trace()
    nodes = pyro.poutine.util.prune_subsample_sites(trace).nodes
    return {n: nodes[n]["value"].shape for n in sorted(trace.stochastic_nodes) if n in nodes}


def split(flat, shapes):
    parts = flat.split([shape.numel() for shape in shapes.values()], -1)
    return {n: p.reshape(len(flat), *s) for (n, s), p in zip(shapes.items(), parts, strict=True)}


def unconstrained(draws, target, options):
    values = split(torch.tensor(draws), site_shapes(target, options))
    parts = [biject_to(_SUPPORTS.get(n, constraints.real)).inv(v) for n, v in values.items()]
    return torch.cat([part.reshape(len(draws), -1) for part in parts], 1)


def chains_of(target, options):
    return options.costly_chains if options.costly_chains and target in COSTLY else options.chains


def _non_centred_draws(target, options):
    model = stan_models.bound(target, options.posteriordb, centred=False)
    fit = model.sample(chains=2, warmup=500, samples=5 * _STARTS, thin=10, delta=0.9, refresh=0)
    return np.concatenate(stan_models.draws_of(fit))


def starts(target, options):
    """The same reference draws for every sampler, unconstrained."""
    random, count = np.random.default_rng(0), chains_of(target, options)
    z = random.normal(size=(count, 250))
    if target.startswith("funnel"):
        draws = z[:, : references.funnel_dim(target)] * np.exp(1.5 * z[:, :1])
        draws[:, 0] = 3 * z[:, 0]
    elif target == "banana":
        draws = np.stack([1 + z[:, 0], (1 + z[:, 0]) ** 2 + 0.1 * z[:, 1]], 1)
    elif target == "normal100":
        lags = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
        draws = z[:, :100] @ np.linalg.cholesky(0.9**lags).T
    elif target in references.FROM_POSTERIORDB:
        pool = references.posteriordb_draws(target, options.posteriordb)
        draws = random.choice(pool.reshape(-1, pool.shape[-1]), count, replace=False)
    else:
        pool = cli.recorded(
            options, f"paper-starts-{target}", lambda: _non_centred_draws(target, options)
        )
        draws = random.choice(pool, count, replace=count > _STARTS)
    return unconstrained(draws, target, options).to(torch.get_default_dtype())


def stage_budgets(budget, detailed):
    return np.geomspace(budget / 100, budget, STAGES) if detailed else [budget]


def summarize(target, options, gradients, moments, **extra):
    """``moments`` is (stages, chains, 2 dim). Errors are each chain's worst, per kind of moment."""
    errors = references.reference(target, options.posteriordb).errors(np.asarray(moments))
    means, squares = (part.max(-1) for part in np.split(errors, 2, -1))
    return {"gradients": gradients, "mean_error": means, "square_error": squares, **extra}


def settings_of(sampler, nuts, factor=2, **changes):
    """A sampler of the paper as keywords of the one kernel."""
    long = sampler in ("HMC", "DR-HMC")
    settings = {
        "acceptance": "paper",
        "reparameterize": False,
        "metric": torch.tensor(nuts["inverse_mass"]),
        # Without retries, twice the step of NUTS would be unstable.
        "step_size": nuts["step_size"] * (factor if sampler.startswith("DR") else 1),
        "max_proposals": 3 if sampler.startswith("DR") else 1,
        "reduction_factor": 4,
        "damping": 1 if long or sampler.endswith("full refresh") else 0.08,
        "num_steps": max(2, round(nuts["steps"])) if long else 1,
        "steps_per_sample": 1 if long else THINNING,
    }
    return settings | changes


def run(target, settings, budget, options, detailed):
    """Sample until the chains have spent ``budget`` gradients on average, warm-up included.

    Each stage is a run that keeps only moments, and starts where the last one ended. Chains stop
    after equal numbers of iterations: stopping each at its own budget would favour costly regions.
    ``detailed`` adds the errors along the way and the histogram of x.
    """
    model, shapes = standard.bound(target, options.posteriordb), site_shapes(target, options)
    params, histogram = split(starts(target, options), shapes), np.zeros(len(BINS) - 1)
    xs = []

    def count_x(kernel, params, stage, index):
        xs.extend([params["x"].cpu()] * (stage == "Sample"))
        if len(xs) == 1000:
            histogram[:] += np.histogram(torch.stack(xs), BINS)[0]
            xs.clear()

    spent = sampled = draws = total = seconds = 0
    gradients, moments, seed = [], [], 0
    for goal in stage_budgets(budget, detailed):
        while spent < 0.97 * goal:
            # The cost of a draw is first estimated from a fifth of the way.
            ahead = (goal - spent) * (1 if sampled > goal / 20 else 0.2)
            count = math.ceil(ahead * draws / sampled) if draws else 4
            mcmc = MCMC(
                DRGHMC(model, **settings),
                count,
                0 if "step_size" in settings else None,
                params,
                chains_of(target, options),
                hook_fn=count_x if detailed else None,
                disable_progbar=True,
                seed=(seed := seed + 1),
                keep="moments",
            )
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                mcmc.run()
            result = mcmc.result
            settings = {"reparameterize": False} | result.tuning
            params = split(result.final_position, shapes)
            sampled += float(result.num_grad_evals.double().mean())
            spent += float((result.num_grad_evals + result.num_warmup_grad_evals).double().mean())
            mean = result.chain_mean
            total = total + count * torch.cat([mean, result.chain_variance + mean**2], -1).numpy()
            draws, seconds = draws + count, seconds + result.seconds["sampling"]
        gradients.append(spent)
        moments.append(total / draws)
    if xs:
        histogram += np.histogram(torch.stack(xs), BINS)[0]
    each = seconds / (sampled * chains_of(target, options))
    return summarize(target, options, gradients, moments, histogram=histogram, seconds_each=each)

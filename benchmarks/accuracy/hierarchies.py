"""Textbook hierarchies, written centred, against NumPyro's NUTS on both hand-written forms."""

import functools
import time
import warnings

import numpy as np

from ..harness import cli
from ..models.hierarchies import MODELS, Language, bound, load

SCALES = ("tau", "tau_other", "sigma", "sigmasq")


def described(samples, gradients):
    """The least ESS for each 1,000 gradients, and the moments of the logs of the scales."""
    import torch

    from torch_drghmc import diagnostics

    draws = {name: torch.tensor(np.asarray(value)) for name, value in samples.items()}
    draws.pop("factor", None)  # It has constant entries.
    logs = torch.stack([draws[name].double().log() for name in SCALES if name in draws], -1)
    moments = torch.cat([logs, (logs - logs.mean((0, 1))).square()], -1)
    least = min(float(diagnostics.ess(value, "bulk").min()) for value in draws.values())
    return {
        "ess_per_1000": 1000 * least / gradients,
        "moments": moments.mean((0, 1)),
        "errors": diagnostics.mcse(moments),
    }


def by_nuts(target, posteriordb, centred, draws, acceptance):
    import jax
    import numpyro

    jax.config.update("jax_enable_x64", True)
    model, arrays = load(target, posteriordb)
    language = Language(numpyro, numpyro.distributions, jax.numpy, centred)
    kernel = numpyro.infer.NUTS(
        functools.partial(model, language, **arrays), target_accept_prob=acceptance
    )
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
    gradients = int(mcmc.get_extra_fields()["num_steps"].sum())
    return described(mcmc.get_samples(group_by_chain=True), gradients)


def by_us(target, posteriordb, seed):
    from torch_drghmc import DRGHMC, MCMC

    mcmc = MCMC(
        DRGHMC(bound(target, posteriordb)), 200, num_chains=64, seed=seed, disable_progbar=True
    )
    started = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        mcmc.run()
    result, seconds = mcmc.result, time.perf_counter() - started
    return described(result.samples, int(result.num_grad_evals.sum())) | {
        "warmup": result.num_warmup_grad_evals.double().mean(),
        "seconds": seconds,
        "warnings": result.warnings,
    }


def main():
    parser = cli.parser(__doc__, MODELS)
    parser.add_argument("--seeds", nargs="+", type=int, default=[11, 12, 13])
    options = parser.parse_args()
    cli.fuse_jax_loops()
    columns = (
        "NUTS, centred",
        "NUTS, non-centred",
        "ours",
        "warm-up gradients",
        "largest z",
        "warned",
    )
    cli.print_row("target", *columns, header=True)
    for target in options.targets:
        if target == "surgical" and options.posteriordb is None:
            continue

        def run(name, function, *arguments, target=target):
            compute = functools.partial(function, target, options.posteriordb, *arguments)
            return cli.recorded(options, f"hierarchy-{target}-{name}", compute)

        nuts = [run(f"nuts-{centred}", by_nuts, centred, 4000, 0.8) for centred in (True, False)]
        truth = run("reference", by_nuts, False, 12_000, 0.95)
        ours = [run(seed, by_us, seed) for seed in options.seeds]
        errors = [
            np.subtract(r["moments"], truth["moments"]) / np.hypot(r["errors"], truth["errors"])
            for r in ours
        ]
        cli.print_row(
            target,
            *(f"{r['ess_per_1000']:.3g}" for r in nuts),
            f"{np.median([r['ess_per_1000'] for r in ours]):.3g}",
            f"{np.median([r['warmup'] for r in ours]):,.0f}",
            f"{np.abs(errors).max():.1f}",
            f"{sum(bool(r['warnings']) for r in ours)} of {len(ours)}",
        )


if __name__ == "__main__":
    main()

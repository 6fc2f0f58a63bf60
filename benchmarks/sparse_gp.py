"""Seconds from the call to ESS 400 on a sparse-prior GP, ours and then NumPyro's, with no cache."""

import os
import time

import numpy as np
import torch

from torch_drghmc import DRGHMC, MCMC, diagnostics

from . import cli, models, references

ESS = 400


def described(samples, seconds):
    logs = torch.tensor(references.flatten(samples)).log()
    least = min(float(diagnostics.ess(logs, method).min()) for method in ("bulk", "tail"))
    return {
        "ess": least,
        "seconds": seconds,
        "mean": logs.mean((0, 1)),
        "error": diagnostics.mcse(logs),
    }


def ours(seed):
    mcmc = MCMC(
        DRGHMC(models.bound("sparse_gp")),
        num_chains=32,
        target_ess=ESS,
        seed=seed,
        disable_progbar=True,
    )
    started = time.perf_counter()
    mcmc.run()
    return described(mcmc.result.samples, time.perf_counter() - started)


def numpyro_nuts(seed):
    """Two chains with a short warm-up. The draws are the fewest, in hundreds, that give the ESS."""
    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
    cli.fuse_jax_loops()
    import jax
    from numpyro.infer import MCMC, NUTS

    from . import numpyro_models

    model = numpyro_models.bound("sparse_gp", centred=False)
    for draws in range(300, 3000, 100):
        jax.clear_caches()
        started = time.perf_counter()
        mcmc = MCMC(
            NUTS(model), num_warmup=300, num_samples=draws, num_chains=2, progress_bar=False
        )
        mcmc.run(jax.random.key(seed))
        samples = {n: np.asarray(v) for n, v in mcmc.get_samples(True).items() if "_base" not in n}
        found = described(samples, time.perf_counter() - started)
        if found["ess"] >= ESS:
            break
    return found


def main():
    parser = cli.parser(__doc__)
    parser.add_argument("--seed", type=int, default=1)
    seed = parser.parse_args().seed
    one, other = runs = ours(seed), numpyro_nuts(seed)
    for name, run in zip(("torch_drghmc", "NumPyro"), runs, strict=True):
        print(f"{name}: ESS {run['ess']:.0f} in {run['seconds']:.1f} s")
    z = (one["mean"] - other["mean"]) / one["error"].hypot(other["error"])
    print(f"The means of the logs differ by at most {z.abs().max():.1f} standard errors.")


if __name__ == "__main__":
    main()

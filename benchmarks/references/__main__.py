"""Make the references that are neither exact nor posteriordb's, by long non-centred NUTS runs."""

import json
import os

import numpy as np

from .. import references
from ..harness import cli


def main():
    parser = cli.parser(__doc__, references.FROM_NUTS)
    parser.add_argument("--draws", type=int, default=20_000, help="for each of two chains")
    options = parser.parse_args()
    os.environ["XLA_FLAGS"] = "--xla_force_host_platform_device_count=2"
    import jax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    from ..peers import numpyro_models

    jax.config.update("jax_enable_x64", True)
    for target in options.targets:
        kernel = NUTS(
            numpyro_models.bound(target, options.posteriordb, False), target_accept_prob=0.95
        )
        mcmc = MCMC(
            kernel, num_warmup=1000, num_samples=options.draws, num_chains=2, progress_bar=False
        )
        mcmc.run(jax.random.key(0))
        draws = numpyro_models.draws_of(mcmc.get_samples(group_by_chain=True))
        draws = np.log(draws) if target in references.IN_LOGS else draws
        moments = np.concatenate([draws, draws**2], -1)
        columns = {
            "mean": moments.mean((0, 1)),
            "sd": moments.std((0, 1)),
            "ess": effective_sample_size(moments),
        }
        content = {key: [float(f"{v:.5g}") for v in column] for key, column in columns.items()}
        content["divergences"] = int(mcmc.get_extra_fields()["diverging"].sum())
        name = references.stored_name(target, options.posteriordb)
        (references.FOLDER / f"{name}.json").write_text(json.dumps(content) + "\n")
        print(
            name,
            "least ESS",
            columns["ess"].min(),
            "divergences",
            content["divergences"],
            flush=True,
        )


if __name__ == "__main__":
    main()

"""The same targets as the Stan programs in stan/, through stanli.

Parameters are declared in the order of the Pyro model's sites, so that the two have the same
unconstrained coordinates. Those named raw are a hierarchy's, centred or not as the data say.
"""

from pathlib import Path

import numpy as np

from .. import references
from ..models import data

FOLDER = Path(__file__).parent / "stan"


def arguments(target, posteriordb, centred):
    arrays = data.load(target, posteriordb)
    shape = arrays.get("x", arrays.get("y", np.zeros(1))).shape
    given = {
        n: (a.astype(int) if np.isin(a, (0, 1)).all() else a).tolist() for n, a in arrays.items()
    }
    given |= {"centred": int(centred), "rows": shape[0], "columns": shape[-1]}
    if target.startswith("funnel"):
        target, given["dim"] = "funnel", references.funnel_dim(target)
    return {"stan_file": str(FOLDER / f"{target}.stan"), "data": given}


def bound(target, posteriordb=None, centred=True):
    import stanli

    return stanli.Model(**arguments(target, posteriordb, centred))


def draws_of(fit):
    """(chains, draws, dim)."""
    return references.flatten({n: fit.draws(n) for n in fit.variables if not n.startswith("raw")})


def leapfrog_steps(fit):
    """(chains, draws)."""
    import stanli

    return fit.sampler_stats[..., stanli.SAMPLER_COLUMNS.index("n_leapfrog__")]

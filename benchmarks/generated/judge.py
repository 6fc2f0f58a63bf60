"""Run a generated model on defaults, and hold each marginal against quadrature."""

import contextlib
import io
import itertools
import re

import numpy as np

from ..harness.running import default_run, default_runs
from .quadrature import LEVELS, Unresolved, marginals

OUTCOMES = ("right, good", "right, not good", "wrong, not good", "wrong, good", "unfinished")
LIMIT = 10  # CPU seconds
# Standard errors, at the ESS that a default run promises. That is 0.08 in the CDF at the median,
# and the whole of a tail of 2.5%.
_LARGEST_Z, _PROMISED_ESS = 5.0, 1000


@np.errstate(divide="ignore")
def _unconstrained(generated, draws):
    priors = generated.priors.items()
    return {name: prior.unconstrained(draws[name].double().numpy()) for name, prior in priors}


def largest_z(generated, exact, draws, notes):
    """Of the shares of the draws below the exact quantiles. A run may keep one sign of a symmetric
    site only if a note says so."""
    symmetric = [name for name in exact if exact[name]["of the size"] is not None]
    is_told = any(
        "copies" in note and re.search(rf"\b{name}\b", note) for note in notes for name in symmetric
    )
    found = {}
    for name, values in _unconstrained(generated, draws).items():
        quantiles = np.array(exact[name]["quantiles"])
        if is_told and name in symmetric:
            values, quantiles = np.abs(values), np.array(exact[name]["of the size"])
        z = ((values[:, None] < quantiles).mean(0) - LEVELS) / np.sqrt(LEVELS * (1 - LEVELS))
        low, high = generated.priors[name].representable
        found[name] = np.abs(z)[(quantiles > low) & (quantiles < high)].max(initial=0)
    site = max(found, key=found.get)
    return float(found[site] * _PROMISED_ESS**0.5), site


def _hints(generated, exact, draws):
    """The draws, and their mirror images in the real sites, since a run may keep one sign. A value
    that float32 has rounded onto an edge is replaced by one of the site's quantiles."""
    columns, signs = [], []
    for name, values in _unconstrained(generated, draws).items():
        low, high = generated.priors[name].representable
        quantiles = np.resize(exact[name]["quantiles"], len(values))
        columns.append(np.where((values > low) & (values < high), values, quantiles))
        signs.append([1] if generated.priors[name].value is np.exp else [1, -1])
    points = np.stack(columns, 1)[:: -(-len(values) // 2000)]
    return np.concatenate([points * sign for sign in itertools.product(*signs)])


def run(generated, exact, seed, limit=LIMIT):
    try:
        found = default_run(generated.model(), seed, limit)
    except Exception as error:
        return {"outcome": "unfinished", "seconds": 0, "told": [repr(error)]}
    return judged(generated, exact, *found)


def run_many(cases, seed, limit=LIMIT):
    """``cases`` are pairs of a generated model and its reference."""
    found = default_runs([generated.model() for generated, _ in cases], seed, limit)
    return [judged(*case, *each) for case, each in zip(cases, found, strict=True)]


def judged(generated, exact, mcmc, seconds, told):
    record = {"outcome": "unfinished", "seconds": seconds, "told": told}
    if mcmc is None:
        return record
    with contextlib.redirect_stdout(io.StringIO()) as summary:
        mcmc.summary()
    is_good = "Verdict: good" in summary.getvalue()
    draws, notes = mcmc.get_samples(), mcmc.result.notes
    z, site = largest_z(generated, exact, draws, notes)
    if z >= _LARGEST_Z and is_good:  # Quadrature can miss the end of a thin ridge, so look harder.
        with contextlib.suppress(Unresolved):
            hints = _hints(generated, exact, draws)
            z, site = largest_z(generated, marginals(generated, 8, hints), draws, notes)
    outcome = f"{'right' if z < _LARGEST_Z else 'wrong'}, {'not ' * (not is_good)}good"
    return record | {"outcome": outcome, "z": z, "site": site}

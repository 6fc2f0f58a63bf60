"""Reference moments of each target: exact, posteriordb's, or from long runs of NUTS."""

import json
import math
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ..models.data import load, read_posteriordb

FOLDER = Path(__file__).parent
FROM_NUTS = ("logistic", "item_response", "stochastic_volatility", "sparse_gp")
IN_LOGS = ("sparse_gp",)  # Its half-Cauchy values have no moments.
FROM_POSTERIORDB = {
    "eight_schools": "eight_schools-eight_schools_noncentered",
    "kidiq": "kidiq-kidscore_interaction",
    "diamonds": "diamonds-diamonds",
    "arK": "arK-arK",
    "gp_regr": "gp_pois_regr-gp_regr",
    "gauss_mix": "low_dim_gauss_mix-low_dim_gauss_mix",
    "arma": "arma-arma11",
    "hmm_example": "hmm_example-hmm_example",
    "lotka_volterra": "hudson_lynx_hare-lotka_volterra",
}


class Reference(NamedTuple):
    """Of every coordinate and then of every square, with sites in order of name."""

    mean: np.ndarray
    sd: np.ndarray
    ess: np.ndarray

    def errors(self, moments):
        """Standardized by the reference's sd."""
        return np.abs(moments - self.mean) / self.sd


def flatten(samples):
    """{site: (chains, draws, ...)} to (chains, draws, dim) in float64."""
    parts = [np.asarray(samples[name], dtype=float) for name in sorted(samples)]
    return np.concatenate([part.reshape(*part.shape[:2], -1) for part in parts], -1)


def moments_of(draws):
    return np.concatenate([part.mean((0, 1), dtype=float) for part in (draws, np.square(draws))])


def stored_name(target, posteriordb):
    if target == "volatility_by_step":
        return "stochastic_volatility"
    return target + "_simulated" * (target == "item_response" and posteriordb is None)


def funnel_dim(target):
    return int(target.removeprefix("funnel") or 10)


def _exact(first, second, fourth):
    first, second, fourth = (np.asarray(m, dtype=float) for m in (first, second, fourth))
    sd = np.sqrt(np.concatenate([second - first**2, fourth - second**2]))
    return Reference(np.concatenate([first, second]), sd, np.full(len(sd), np.inf))


def _gaussian(mean, sd):
    return _exact(mean, mean**2 + sd**2, mean**4 + 6 * mean**2 * sd**2 + 3 * sd**4)


def eight_schools_means():
    """By quadrature over tau, with mu and theta integrated out. "neck" is P(tau < 0.5)."""
    y, error = load("eight_schools").values()
    tau = (np.arange(200_000)[:, None] + 0.5) / 1000
    precision = 1 / (error**2 + tau**2)
    mu_precision = 1 / 25 + precision.sum(1, keepdims=True)
    mu = (precision * y).sum(1, keepdims=True) / mu_precision
    evidence = (np.log(precision) - precision * y**2).sum(1, keepdims=True) - np.log(mu_precision)
    weight = np.exp((evidence + mu_precision * mu**2) / 2) / (1 + tau**2 / 25)
    theta = (y * tau**2 + mu * error**2) * precision
    values = {"mu": mu, "tau": tau, "theta": theta, "neck": tau < 0.5}
    return {name: (weight * value).sum(0) / weight.sum() for name, value in values.items()}


def posteriordb_draws(target, posteriordb):
    chains = read_posteriordb(
        posteriordb, "reference_posteriors/draws/draws", FROM_POSTERIORDB[target]
    )
    names = sorted(chains[0], key=lambda name: name.partition("[")[0])
    return np.array([[chain[name] for name in names] for chain in chains]).transpose(0, 2, 1)


def reference(target, posteriordb=None):
    if target.startswith("funnel"):
        ones = np.ones(funnel_dim(target) - 1)
        return _exact([0, *0 * ones], [9, *math.exp(4.5) * ones], [243, *3 * math.exp(18) * ones])
    if target == "normal100":
        return _gaussian(np.zeros(100), np.ones(100))
    if target in ("scales", "far_mean"):
        return _gaussian(**load(target))
    if target in ("correlated", "strong_directions"):
        shape = load(target)
        sd = np.sqrt(1 + shape["directions"] ** 2 @ (shape["stretch"] ** 2 - 1))
        return _gaussian(0 * sd, sd)
    if target == "banana":
        # Normal(1, 1) has second, fourth and eighth moments of 2, 10 and 764.
        return _exact([1, 2], [2, 10.01], [10, 764 + 6 * 10 * 0.01 + 3e-4])
    if target in FROM_POSTERIORDB:
        draws = posteriordb_draws(target, posteriordb)
        moments = np.concatenate([draws, draws**2], -1)
        return Reference(moments.mean((0, 1)), moments.std((0, 1)), np.full(moments.shape[-1], 1e4))
    content = json.loads((FOLDER / f"{stored_name(target, posteriordb)}.json").read_text())
    return Reference(*(np.array(content[name]) for name in Reference._fields))

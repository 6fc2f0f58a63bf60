"""The targets' data as NumPy arrays: posteriordb's where it is given, otherwise simulated."""

import json
import zipfile
from pathlib import Path

import numpy as np


class NeedsPosteriordb(Exception):
    pass


def read_posteriordb(root, folder, name):
    if root is None:
        raise NeedsPosteriordb(name)
    root = Path(root)
    root = root / "posterior_database" if (root / "posterior_database").exists() else root
    with zipfile.ZipFile(root / folder / f"{name}.json.zip") as archive:
        return json.loads(archive.read(archive.namelist()[0]))


def load(target, posteriordb=None):
    """Keyword arguments for the target's model."""

    def real(name):
        values = read_posteriordb(posteriordb, "data/data", name)
        return {key: np.asarray(value, dtype=float) for key, value in values.items()}

    random = np.random.default_rng(2024)
    if target == "eight_schools":
        return {
            "y": np.array([28.0, 8, -3, 7, -1, 1, 18, 12]),
            "sigma": np.array([15.0, 10, 16, 11, 9, 11, 10, 18]),
        }
    if target == "kidiq":
        data = real("kidiq")
        school, iq = data["mom_hs"], data["mom_iq"]
        return {
            "x": np.stack([np.ones_like(iq), school, iq, school * iq], 1),
            "y": data["kid_score"],
        }
    if target == "diamonds":
        data = real("diamonds")
        return {"x": data["X"][:, 1:] - data["X"][:, 1:].mean(0), "y": data["Y"]}
    if target == "arK":
        data = real("arK")
        order, y = int(data["K"]), data["y"]
        return {"x": np.stack([y[order - k : -k] for k in range(1, order + 1)], 1), "y": y[order:]}
    if target == "gp_regr":
        return {key: real("gp_pois_regr")[key] for key in ("x", "y")}
    if target == "gauss_mix":
        return {"y": real("low_dim_gauss_mix")["y"]}
    if target in ("arma", "hmm_example"):
        return {"y": real(target)["y"]}
    if target == "lotka_volterra":
        data = real("hudson_lynx_hare")
        return {"y": np.concatenate([data["y_init"][None], data["y"]])}
    if target == "sparse_gp":
        x = random.uniform(size=(50, 20))
        y = np.sin(4 * x[:, 0]) + 2 * (x[:, 1] - 0.5) ** 2 + random.normal(0, 0.1, 50)
        return {"x": x, "y": (y - y.mean()) / y.std()}
    if target == "logistic":
        return logistic(1000, 25)
    if target == "item_response":
        if posteriordb is not None:
            return {"y": real("irt_2pl")["y"]}
        slope, difficulty = random.lognormal(0, 0.4, (20, 1)), random.normal(0, 1.5, (20, 1))
        logits = slope * (random.normal(size=100) - difficulty)
        return {"y": (random.logistic(size=logits.shape) < logits).astype(float)}
    if "volatility" in target:
        mean, persistence, scale = -1.02, 0.95, 0.25  # as in the Stan User's Guide
        h = [random.normal(mean, scale / np.sqrt(1 - persistence**2))]
        for _ in range(499):
            h.append(random.normal(mean + persistence * (h[-1] - mean), scale))
        return {"y": random.normal(0, np.exp(np.array(h) / 2))}
    if target == "scales":
        return {"mean": np.zeros(9), "sd": np.logspace(-4, 4, 9)}
    if target == "far_mean":
        return {"mean": np.full(10, 1000.0), "sd": np.ones(10)}
    if target == "correlated":
        # Two coordinates with correlation 0.999.
        return {"directions": np.full((2, 1), 0.5**0.5), "stretch": np.sqrt([1.999 / 0.001])}
    if target == "strong_directions":
        directions = np.linalg.qr(random.normal(size=(2000, 5))).Q
        return {"directions": directions, "stretch": np.array([100.0, 50, 30, 20, 10])}
    return {}


def logistic(rows, columns):
    random = np.random.default_rng(2024)
    x = random.normal(size=(rows, columns))
    logits = x @ random.normal(0, 2.5 / np.sqrt(columns), columns)
    return {"x": x, "y": (random.logistic(size=rows) < logits).astype(float)}


def runge_kutta(slope, z, step=0.5):
    """One step of the classical method, for the arrays of any library."""
    k1 = slope(z)
    k2 = slope(z + step / 2 * k1)
    k3 = slope(z + step / 2 * k2)
    k4 = slope(z + step * k3)
    return z + step / 6 * (k1 + 2 * (k2 + k3) + k4)

"""Small models from applied fields are written carelessly, in any units, and each has a careful
twin in Stan. This is what they share; the models are in the modules named for their fields."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .registry import Suite
from .writing import normal, tensor


class Units(NamedTuple):
    """A measurement x becomes k x + shift. One with a true zero, such as a dose, becomes k x."""

    k: float = 1.0
    shift: float = 0.0

    def __call__(self, x):
        return tensor(np.asarray(x) * self.k + self.shift)

    def size(self, x):
        return tensor(np.asarray(x) * self.k)


UNITS = {"as is": Units(), "× 1e-4": Units(1e-4), "× 1e5": Units(1e5), "+ 2,000": Units(1, 2000)}
# From a site's draws back to the first units.
BACK = {
    "plain": lambda v, u: v,
    "level": lambda v, u: (v - u.shift) / u.k,
    "size": lambda v, u: v / u.k,
    "rate": lambda v, u: v * u.k,
}


class Case(NamedTuple):
    make: Callable  # from units and a generator of data, to a Pyro model
    parameters: str  # the blocks of a Stan program for the same posterior, in the first units
    model: str
    sites: dict  # those that are judged, and how they depend on the units

    def pyro_model(self, units):
        return self.make(units, np.random.default_rng(list(self.make.__name__.encode())))

    def stan_program(self):
        """Also its data: the arrays that the Pyro model closes over."""
        found = inspect.getclosurevars(self.pyro_model(Units())).nonlocals
        arrays = {name: a for name, a in found.items() if isinstance(a, np.ndarray)}
        declared = [
            f"array[{len(a)}] int {name};"
            if a.dtype.kind != "f"
            else f"{('vector', 'matrix')[a.ndim - 1]}{list(a.shape)} {name};"
            for name, a in arrays.items()
        ]
        code = f"data {{ {' '.join(declared)} }} parameters {{ {self.parameters} }}"
        data = {name: (a + 0).tolist() for name, a in arrays.items()}
        return f"{code} model {{ {self.model} }}", data


def case(name):
    """A fact of its entry other than the Stan blocks is a kind in ``BACK``, and names the sites
    of that kind."""
    make, facts = MODELS[name]
    kinds = {site: kind for kind in BACK for site in facts.get(kind, "").split()}
    return Case(make, facts["parameters"], facts["model"], kinds)


MODELS = Suite("applied", lambda name, posteriordb=None: case(name).pyro_model(Units()))


def expit(x):
    return 1 / (1 + np.exp(-x))


def intercept(u, name="a"):
    """Vague, and more so where a shift of the predictor moves it far."""
    return normal(name, 0.0, 100.0 + 10 * u.shift)

"""What the applied models share: units of measurement, a register, and short ways to write."""

import inspect
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyro
import pyro.distributions as dist
import torch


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
    is_late: bool  # written after the sampler had been made to pass the others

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


CASES = {}


def case(parameters, model, late=False, **sites):
    """Each keyword is a kind in ``BACK``, and has the names of the sites of that kind."""

    def register(make):
        kinds = {site: kind for kind, names in sites.items() for site in names.split()}
        CASES[make.__name__] = Case(make, parameters, model, kinds, late)
        return make

    return register


def tensor(x):
    return torch.tensor(x, dtype=torch.get_default_dtype())


def observe(distribution, y, name="y"):
    with pyro.plate(f"{name}_rows", len(y)):
        pyro.sample(name, distribution, obs=y if torch.is_tensor(y) else tensor(y))


def draw(name, distribution, *shape):
    return pyro.sample(name, distribution.expand(shape).to_event() if shape else distribution)


def normal(name, loc, scale, *shape):
    return draw(name, dist.Normal(loc, scale), *shape)


def half_normal(name, scale, *shape):
    return draw(name, dist.HalfNormal(scale), *shape)


def log_normal(name, median, scale, *shape):
    return draw(name, dist.LogNormal(float(np.log(median)), scale), *shape)


def uniform(name, low, high):
    return draw(name, dist.Uniform(low, high))


def intercept(u, name="a"):
    """Vague, and more so where a shift of the predictor moves it far."""
    return normal(name, 0.0, 100.0 + 10 * u.shift)

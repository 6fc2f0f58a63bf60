"""Every model is registered in a suite, under its function's name or one that is given."""

import functools
import importlib
import pkgutil
from collections.abc import Callable
from typing import NamedTuple

_SUITES = {}


class Entry(NamedTuple):
    function: Callable
    facts: dict  # what the suite needs to know besides, such as the name of a data set


class Suite(dict):
    """Entries by name. ``bind(name, posteriordb)`` gives a Pyro model that takes no arguments."""

    def __init__(self, name, bind):
        super().__init__()
        self.bind, _SUITES[name] = bind, self

    def register(self, name=None, *arguments, **facts):
        """A decorator. Stack it to register one function with several sets of ``arguments``."""

        def decorate(function):
            given = functools.partial(function, *arguments) if arguments else function
            self[name or function.__name__] = Entry(given, facts)
            return function

        return decorate


def seeded_suite(name):
    """Of functions that simulate their data from torch's generator, and return the model."""

    def bind(entry, posteriordb=None):
        import torch

        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            return suite[entry].function()

    return (suite := Suite(name, bind))


def suites():
    """All of them, by name. Importing a module of this folder registers its models."""
    for module in pkgutil.iter_modules(importlib.import_module(__package__).__path__):
        importlib.import_module(f"{__package__}.{module.name}")
    return _SUITES


def bound(label, posteriordb=None):
    """The model with a label such as "standard/funnel", with its data."""
    suite, name = label.split("/")
    return suites()[suite].bind(name, posteriordb)

"""Delayed rejection generalized Hamiltonian Monte Carlo, batched, for PyTorch and Pyro."""

from . import diagnostics
from ._pyro.kernel import DRGHMC
from ._pyro.mcmc import MCMC
from ._result.result import Result
from ._sample import sample
from ._warnings import ConvergenceWarning

__all__ = ["DRGHMC", "MCMC", "ConvergenceWarning", "Result", "diagnostics", "sample"]
__version__ = "0.1.0"

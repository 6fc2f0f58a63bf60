"""Delayed rejection generalized Hamiltonian Monte Carlo, batched, for PyTorch and Pyro."""

from . import diagnostics
from ._base.alerts import ConvergenceWarning
from ._pyro.drivers.fits import Fits
from ._pyro.drivers.mcmc import MCMC
from ._pyro.drivers.mcmc_kernel import DRGHMC
from ._result.result import Result
from ._sample import sample

__all__ = ["DRGHMC", "MCMC", "ConvergenceWarning", "Fits", "Result", "diagnostics", "sample"]
__version__ = "0.5.0"

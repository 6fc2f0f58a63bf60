"""``MCMC``, the kernel for Pyro's own drivers, and ``Fits``."""

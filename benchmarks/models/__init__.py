"""The Pyro models of the benchmarks, in the suites of ``registry``."""

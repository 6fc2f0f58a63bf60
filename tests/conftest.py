import gc
import os
import signal
import warnings
from contextlib import suppress
from pathlib import Path

import pyro
import pytest
import torch

from torch_drghmc._native import library

from .native.emulated import Emulated

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


def pytest_addoption(parser):
    parser.addoption("--engine", type=Path, help="another build of the native engine")
    parser.addoption("--emulated", help="a command that runs one for another platform")


def pytest_configure(config):
    # A shell starts a background job with Ctrl-C ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    # ArviZ writes a stamp at the day's first import, and two workers that race to it fail.
    if config.getoption("numprocesses", None):
        with warnings.catch_warnings(), suppress(ImportError):
            warnings.simplefilter("ignore")
            import arviz  # noqa: F401
    if path := config.getoption("engine"):
        built = library.Library(path)
        built.is_stale = False
        library.load = lambda: built
    if command := config.getoption("emulated"):
        torch.set_num_threads(1)
        config.emulated = Emulated(command, library.load())


def pytest_terminal_summary(terminalreporter, config):
    if config.getoption("emulated"):
        terminalreporter.write_line(config.emulated.report())


def pytest_collection_modifyitems(items):
    for item in items:
        if "cuda" in item.keywords and not torch.cuda.is_available():
            item.add_marker(pytest.mark.skip(reason="no CUDA device"))


def global_state():
    return (
        torch.get_default_dtype(),
        torch.get_num_threads(),
        torch.is_grad_enabled(),
        gc.isenabled(),
        torch.distributions.Distribution._validate_args,
        pyro.distributions.is_validation_enabled(),
        pyro.infer.is_validation_enabled(),
    )


@pytest.fixture(autouse=True)
def seeded_and_clean():
    pyro.set_rng_seed(0)
    pyro.clear_param_store()
    before = global_state()
    yield
    assert global_state() == before

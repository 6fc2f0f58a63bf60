"""Ctrl-C inside the entry or the exit of a ``with`` block, which then undoes nothing."""

import gc
import sys

import pytest
import torch

from benchmarks.accuracy.interrupts import global_state
from examples.eight_schools import model
from torch_drghmc import DRGHMC, MCMC

from ..helpers import EIGHT_SCHOOLS


def draws():
    mcmc = MCMC(DRGHMC(model), 10, num_chains=16, seed=0, disable_progbar=True)
    mcmc.run(*EIGHT_SCHOOLS)
    return mcmc.result.draws


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("moment", [("return", "__enter__"), ("call", "__exit__")])
def test_no_state_is_left_changed(moment):
    usual, left = draws(), 0

    def interrupt(frame, event, _):
        nonlocal left
        if (event, frame.f_code.co_name) == moment and not (left := left - 1):
            raise KeyboardInterrupt

    before = global_state()
    for place in range(1, 60):
        left = place
        with pytest.raises(KeyboardInterrupt):
            sys.setprofile(interrupt)
            draws()
        sys.setprofile(None)
        gc.collect(1)
        assert global_state() == before, place
    assert torch.equal(draws(), usual)

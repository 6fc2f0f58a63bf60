"""Which back end runs, and that they agree."""

import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import pytest
import torch

from examples.eight_schools import model as eight_schools
from torch_drghmc._native import library

from ..helpers import (
    EIGHT_SCHOOLS,
    assert_mean,
    assert_normal,
    draws_of,
    exact_eight_schools,
    fit,
    normal,
    quiet_sample,
)


def test_eight_schools_on_defaults_and_native_against_torch():
    mcmc = fit(eight_schools, *EIGHT_SCHOOLS, num_samples=50, num_chains=1024, seed=1)
    assert mcmc.result.route == "native" and mcmc.result.compiled
    draws, exact = draws_of(mcmc), exact_eight_schools()
    draws["neck"] = draws["tau"] < 0.5
    for name, expected in exact.items():
        assert_mean(draws[name], expected, least_ess=5000)

    def short_run(compile, chains):
        kernel = mcmc.result.tuning | {"steps_per_sample": 1, "compile": compile}
        options = {"warmup_steps": 0, "num_samples": 3, "num_chains": chains}
        return fit(eight_schools, *EIGHT_SCHOOLS, kernel=kernel, **options).result

    for chains in (1, 37):
        native, plain = short_run(True, chains), short_run(False, chains)
        assert (native.route, plain.route, plain.compiled) == ("native", "torch", False)
        torch.testing.assert_close(native.draws, plain.draws, rtol=1e-3, atol=1e-3)
        assert torch.equal(native.num_grad_evals, plain.num_grad_evals)


@pytest.mark.slow
def test_example_prints_its_summary_and_nothing_stray():
    command = [sys.executable, "-m", "examples.eight_schools"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[2])
    assert "theta[7]" in done.stdout and "native" in done.stdout, done.stderr
    assert "Warning" not in done.stdout + done.stderr and "CUDA" not in done.stderr


@pytest.mark.slow
def test_a_seed_fixes_the_draws_for_any_number_of_threads():
    x, init, threads = torch.randn(3000, 40), torch.randn(100, 40), torch.get_num_threads()
    draws = []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            result = quiet_sample(lambda b: normal(b) - (b @ x.T / 9).cosh().log().sum(-1), init, 5)
            assert torch.get_num_threads() == count and result.route == "native"
            draws.append(result.draws)
    finally:
        torch.set_num_threads(threads)
    assert torch.equal(*draws)


def test_ctrl_c_reaches_a_stretch_that_would_never_end():
    threads, timer = threading.active_count(), threading.Timer(2, signal.raise_signal, [2])
    timer.start()
    with pytest.raises(KeyboardInterrupt, match="before the first draw"):
        quiet_sample(normal, torch.randn(512, 50), 1, warmup_steps=0, steps_per_sample=10**9)
    while threading.active_count() > threads + 1:  # tqdm keeps one
        time.sleep(0.01)


def test_without_the_built_engine(monkeypatch):
    monkeypatch.setattr(library, "load", lambda: None)
    with pytest.warns(UserWarning, match="not built.*slower") as caught:
        result = quiet_sample(normal, torch.randn(128, 2))
    assert len(caught) == 1 and result.route == "torch"
    assert_normal(result.draws, 0.0, 1.0)


def bessel(x):
    return normal(x) + 0 * torch.special.i0e(x).sum(-1)


@pytest.fixture
def dear_call_outs(monkeypatch):
    monkeypatch.setattr("torch_drghmc._native.call_outs._MOST_COPIED", 0)


@pytest.mark.filterwarnings("error")
def test_a_model_whose_call_outs_are_dear_goes_to_torch(dear_call_outs):
    result = quiet_sample(bessel, torch.randn(128, 2))
    assert result.route == "torch"
    assert_normal(result.draws, 0.0, 1.0)


@pytest.mark.parametrize("axes", [1, 2])
def test_a_convolution_is_batched(axes):
    def log_prob(x):
        shape = (-1, 1, 3, *[1] * (axes - 1))
        convolve = getattr(torch.nn.functional, f"conv{axes}d")
        return normal(convolve(torch.eye(3).view(shape), x.view(shape)).flatten(1).T)

    result = quiet_sample(log_prob, torch.randn(128, 3))
    assert result.route == "native"
    assert_normal(result.draws, 0.0, 1.0)


@pytest.mark.slow
def test_torch_compile_serves_on_request_where_the_engine_cannot(monkeypatch, dear_call_outs):
    compile, calls = torch.compile, []

    def quickly(function, **options):
        calls.append(function)
        return compile(function, backend="aot_eager", **options)

    monkeypatch.setattr(torch, "compile", quickly)
    init = torch.randn(128, 2)
    result = quiet_sample(bessel, init, compile=True)
    assert result.route == "torch.compile" and len(calls) == 1
    torch.testing.assert_close(result.draws, quiet_sample(bessel, init).draws)


@pytest.mark.slow
def test_a_compilation_that_fails_or_errs_is_dropped(monkeypatch, dear_call_outs):
    def wrong(function, **options):
        return lambda *inputs: [part + 1 for part in function(*inputs)]

    for compile, reason in ((None, "not callable"), (wrong, "disagrees")):
        monkeypatch.setattr(torch, "compile", compile)
        with pytest.warns(UserWarning, match=f"goes on uncompiled.*{reason}") as caught:
            result = quiet_sample(bessel, torch.randn(128, 2), compile=True)
        assert len(caught) == 1 and result.route == "torch"
        assert_normal(result.draws, 0.0, 1.0)

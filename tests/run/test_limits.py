"""A run always has something to give: under ``max_seconds``, after Ctrl-C, and after bad luck.

The clock here is made up, and moves on whenever the chains do.
"""

import contextlib
import signal
import time
import types

import pyro.distributions as dist
import pytest
import torch

from benchmarks.models.writing import normal as normal_site
from benchmarks.models.writing import observe
from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning
from torch_drghmc._base import heartbeat
from torch_drghmc._engine import engine as engines
from torch_drghmc._engine.engine import Engine
from torch_drghmc._health.problems import Problem
from torch_drghmc._run import progress, storage
from torch_drghmc._run.driver import Run
from torch_drghmc._run.sampler import Sampler
from torch_drghmc._warmup import schedule
from torch_drghmc._warmup.searching import Search

from ..helpers import assert_normal, draws_of, normal, normal_mean, quiet_sample
from ..pyro.test_comparing import default_run

INIT = torch.linspace(-2, 2, 128).view(64, 2)


@pytest.fixture
def clock(monkeypatch):
    """An iteration takes ``pace`` seconds."""
    now, advance = types.SimpleNamespace(seconds=0.0, pace=1.0), Engine.advance

    def timed(engine, chains, tuning, counters, spacing, draws=0, *args, **kwargs):
        stretch = advance(engine, chains, tuning, counters, spacing, draws, *args, **kwargs)
        now.seconds += now.pace * spacing * max(draws, 1)
        return stretch

    monkeypatch.setattr(Engine, "advance", timed)
    made_up = types.SimpleNamespace(monotonic=lambda: now.seconds, perf_counter=lambda: now.seconds)
    for module in (heartbeat, progress, engines):
        monkeypatch.setattr(module, "time", made_up)
    return now


def test_a_limit_that_is_not_reached_changes_nothing(clock):
    usual = quiet_sample(normal, INIT, target_ess=2000)
    limited = quiet_sample(normal, INIT, target_ess=2000, max_seconds=2 * clock.seconds)
    assert limited.draws.equal(usual.draws)


def test_a_warm_up_is_cut_short_in_time_and_its_checkpoint_goes_on(clock, tmp_path):
    with pytest.warns(ConvergenceWarning, match="before its warm-up had settled"):
        cut = quiet_sample(normal, INIT, max_seconds=16, checkpoint=tmp_path)
    assert clock.seconds <= 17 and cut.num_samples > 0
    assert quiet_sample(normal, INIT, checkpoint=tmp_path).draws.equal(
        quiet_sample(normal, INIT).draws
    )


def test_the_draws_end_in_time(clock):
    with pytest.warns(ConvergenceWarning, match=r"max_seconds while x\[\d\] had an ESS of"):
        result = quiet_sample(normal, INIT, target_ess=1e6, max_seconds=400)
    assert 350 < clock.seconds <= 400
    assert_normal(result.draws, 0.0, 1.0)
    with pytest.warns(UserWarning, match=r"max_seconds, with \d+ of 5000 draws") as told:
        result = quiet_sample(normal, INIT, 5000, max_seconds=400)
    assert len(told) == 1 and not result.warnings


def test_a_real_clock_stops_a_model_that_is_too_slow_for_its_descent():
    def log_prob(x):
        time.sleep(0.01 * (float(x.detach().sum()) != 0.123))
        return normal(x)

    with pytest.warns(ConvergenceWarning, match="before its warm-up had settled"):
        assert quiet_sample(log_prob, INIT, max_seconds=0.1).num_samples > 0


def test_each_of_many_fits_has_the_limit_and_one_that_was_cut_is_made_anew(clock, tmp_path):
    def run_many(**keywords):
        options = {"seed": 0, "disable_progbar": True, "checkpoint": tmp_path} | keywords
        return MCMC(DRGHMC(normal_mean), **options).run_many([torch.ones(2), torch.ones(3)])

    with pytest.warns(ConvergenceWarning, match="2 of 2 fits"):
        run_many(max_seconds=16)
    assert 24 < clock.seconds <= 34
    assert set(run_many().table()["verdict"]) == {"good"}


@pytest.mark.parametrize("bad", [0, -1, float("inf"), "10"])
def test_what_is_no_limit(bad):
    with pytest.raises((TypeError, ValueError), match="max_seconds"):
        MCMC(DRGHMC(normal_mean), max_seconds=bad)


def test_a_long_run_says_so_once(clock, caplog):
    quiet_sample(normal, INIT, 200)
    assert ["s more at the least" in record.message for record in caplog.records] == [True]


def slow_once(clock, monkeypatch, owner, name, when=lambda *args: True):
    """The first such call takes 20 s, and an iteration a millisecond."""
    clock.pace, function, calls = 1e-3, getattr(owner, name), []

    def slow(*args):
        if not calls and when(*args):
            calls.append(0)
            compiles = owner is Engine
            with args[0]._preparing("compiling") if compiles else contextlib.nullcontext():
                clock.seconds += 20
        return function(*args)

    monkeypatch.setattr(owner, name, slow)


@pytest.mark.parametrize(
    "work", [(Sampler, "begin"), (schedule, "measure"), (Search, "plan"), (Engine, "_back_end")]
)
def test_work_beside_the_iterations_does_not_make_a_run_seem_long(work, clock, caplog, monkeypatch):
    slow_once(clock, monkeypatch, *work)
    # The warm-up goes on after the search that finds the second mode.
    quiet_sample(lambda x: torch.logaddexp(normal(x - 6), normal(x + 6)), INIT, 200)
    assert 20 < clock.seconds < 60 and not caplog.records


def test_a_compilation_among_the_draws_does_not_end_them_early(clock, monkeypatch):
    def is_drawing(engine, chains, tuning, counters, spacing, draws):
        return has_begun and draws

    has_begun, begin = [], Sampler.begin_sampling
    monkeypatch.setattr(Sampler, "begin_sampling", lambda *a: has_begun.append(0) or begin(*a))
    slow_once(clock, monkeypatch, Engine, "_carry", is_drawing)
    monkeypatch.setattr(Run, "_stretch_length", lambda *args: 1)
    assert quiet_sample(normal, INIT, 50, max_seconds=30).num_samples == 50
    assert 20 < clock.seconds < 30


@pytest.mark.filterwarnings("ignore:Interrupted")
@pytest.mark.parametrize(("owner", "name"), [(Sampler, "examine"), (storage.DrawStore, "close")])
def test_ctrl_c_after_the_last_draw_loses_nothing(owner, name, monkeypatch):
    usual, function, calls = quiet_sample(normal, INIT), getattr(owner, name), []

    def interrupted(*args):
        calls.append(0)
        if len(calls) == 1:
            signal.raise_signal(signal.SIGINT)
        return function(*args)

    monkeypatch.setattr(owner, name, interrupted)
    assert quiet_sample(normal, INIT).draws.equal(usual.draws) and calls


@pytest.mark.parametrize("failures", [1, 100])
def test_a_check_that_may_have_failed_by_chance_gets_more_draws(failures, monkeypatch, recwarn):
    y, examine, looks = torch.ones(3), Sampler.examine, []
    usual = default_run(normal_mean, y).result

    def unlucky(*args):
        looks.append(0)
        drift = (Problem("drifting", "mu", "It drifts."),) * (len(looks) <= failures)
        return drift, examine(*args)[1]

    monkeypatch.setattr(Sampler, "examine", unlucky)
    result = default_run(normal_mean, y).result
    assert result.draws[:, : usual.num_samples].equal(usual.draws)
    assert 2 * usual.num_samples <= result.num_samples <= 4 * usual.num_samples
    assert len(result.warnings) == len(recwarn) == (failures > 1)


def test_advice_names_only_the_keywords_that_were_given():
    with pytest.warns(ConvergenceWarning, match="Lower step_size, or leave it unset") as told:
        quiet_sample(normal, INIT, 150, step_size=1e4, warmup_steps=0)
    assert "max_proposals" not in str(told[0].message)


def test_a_straight_ridge_is_left_to_the_metric():
    def model():
        offset = normal_site("here", 0.0, 1e6) - normal_site("there", 0.0, 1e6)
        observe(dist.Normal(offset, 1.0), torch.zeros(60))

    mcmc = default_run(model)
    assert_normal(draws_of(mcmc)["here"], 0.0, 1e6 / 2**0.5)
    assert mcmc.result.num_grad_evals.sum() < 20_000

"""Runs with no numbers, the summary, the plot and the progress bar."""

import io
import re
import sys
from types import SimpleNamespace

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from examples.eight_schools import model as eight_schools
from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning, diagnostics, sample
from torch_drghmc._run import driver, goal, progress

from ..helpers import EIGHT_SCHOOLS, assert_normal, fit, normal, normal_mean, quiet_sample
from ..pyro.test_pyro_models import Y


def one_line(model=eight_schools, data=EIGHT_SCHOOLS, **keywords):
    mcmc = MCMC(DRGHMC(model), **{"seed": 0, "disable_progbar": True} | keywords)
    mcmc.run(*data)
    return mcmc


def least_ess(draws):
    return min(diagnostics.ess(draws, method).min() for method in ("bulk", "tail"))


def test_no_numbers_pass_arvizs_checks(capsys):
    arviz = pytest.importorskip("arviz")
    mcmc = one_line()
    table = arviz.summary(mcmc.to_arviz(), round_to="none")
    # ArviZ 1 has other tails by default.
    columns = mcmc.result.draws.permute(2, 0, 1).numpy()
    table["ess_tail"] = [arviz.ess(c, method="tail", prob=(0.05, 0.95)).item() for c in columns]
    assert table.r_hat.max() <= 1.01 and table[["ess_bulk", "ess_tail"]].min(axis=None) >= 1000
    assert mcmc.num_chains == len(mcmc.result.draws) and mcmc.num_samples < 500
    found = mcmc.diagnostics()["tau"]
    for name in ("ess_bulk", "ess_tail", "r_hat"):
        np.testing.assert_allclose(found[name], table[name]["tau"], rtol=1e-3)
    assert torch.equal(one_line().result.draws, mcmc.result.draws)
    mcmc.summary()
    assert capsys.readouterr().out.splitlines()[-1].startswith("Verdict: good")


def test_numbers_mean_what_they_did():
    # One chain of 100 draws has too few effective ones, which would rightly be warned of.
    mcmc = MCMC(DRGHMC(normal_mean), 400, disable_progbar=True)
    mcmc.run(Y)
    assert mcmc.result.draws.shape == (1, 400, 1)


@pytest.mark.slow
@pytest.mark.parametrize("keywords", [{}, {"num_chains": 512}, {"num_chains": 4, "num_samples": 9}])
def test_target_ess(keywords):
    draws = one_line(target_ess=8000, **keywords).result.draws
    assert 8000 <= least_ess(draws) < 20_000 and len(draws) == keywords.get("num_chains", 32)


def test_target_ess_in_sample_never_stops_short_of_num_samples():
    init = torch.randn(32, 3)
    assert quiet_sample(normal, init, 50, target_ess=10).num_samples == 50
    assert least_ess(quiet_sample(normal, init, 50, target_ess=5000).draws) >= 5000
    moments = quiet_sample(normal, torch.randn(256, 3), 5, target_ess=9000, keep="moments")
    assert moments.diagnostics()["x"]["n_eff"].min() >= 9000
    with pytest.raises(ValueError, match="target_ess"):
        quiet_sample(normal, init, target_ess=-1)


def test_a_checkpoint_resumes_a_run_with_a_target(tmp_path):
    def interrupt(kernel, params, stage, index):
        if stage == "Sample" and index == 80:
            raise KeyboardInterrupt

    options = {"target_ess": 4000, "num_chains": 8, "num_samples": 20}
    with pytest.warns(UserWarning, match="Interrupted"):
        one_line(checkpoint=tmp_path, hook_fn=interrupt, **options)
    whole = one_line(**options).result
    for _ in range(2):
        assert torch.equal(one_line(checkpoint=tmp_path, **options).result.draws, whole.draws)


def test_a_run_that_cannot_get_there_stops_at_a_cap():
    slow = {"warmup_steps": 0, "step_size": 0.003, "target_ess": 500}
    with pytest.warns(ConvergenceWarning, match=r"cap of [\d,]+ draws.*x\[\d\] has an ESS of"):
        result = quiet_sample(normal, torch.randn(16, 2), **slow)
    assert result.draws.untyped_storage().nbytes() == result.draws.numel() * 4


def test_draws_are_spaced_further_where_there_is_little_room_for_them(monkeypatch):
    def run():
        return quiet_sample(
            normal, torch.randn(64, 50), None, target_ess=20_000, integrator="leapfrog"
        )

    roomy = run()
    monkeypatch.setattr(goal, "_CAP_BYTES", 1)
    cramped = run()
    assert cramped.tuning["steps_per_sample"] > roomy.tuning["steps_per_sample"]
    assert cramped.num_samples < roomy.num_samples and not cramped.warnings
    assert_normal(cramped.draws, 0.0, 1.0)


def test_a_near_miss_does_not_read_as_the_goal():
    options = SimpleNamespace(target_ess=1000, until_mixed=True, num_samples=None, keep="draws")
    fault = goal.Goal(options, 16, 64).fault
    assert "1.011, not 1.01" in fault(goal.Attained(9, 2000, 0, 1.0101, 0), str)[1]
    assert "999, not 1,000" in fault(goal.Attained(9, 999.8, 0, 1.0, 0), str)[1]


def test_separate_modes_end_the_run_with_their_own_cause():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 10.0))
        pyro.factor("wells", -((x**2 - 25) ** 2) / 2)

    with pytest.warns(ConvergenceWarning, match="separate groups"):
        mcmc = MCMC(DRGHMC(model, modes="ignore"), seed=0, disable_progbar=True)
        mcmc.run()
    result = mcmc.result
    assert len(result.warnings) == 1 and result.num_samples < 500


def test_nested_rhat_of_many_short_chains(capsys):
    healthy = quiet_sample(normal, torch.randn(4096, 3), 4)
    found = healthy.diagnostics()["x"]
    assert found["r_hat"].min() > 1.02 and found["nested_r_hat"].max() < 1.003
    healthy.summary()
    assert re.search(r"Verdict: good.*nested R-hat 1\.00", capsys.readouterr().out)
    # From exact starts, so that only their memory of them is wrong.
    with pytest.warns(ConvergenceWarning):
        slow = quiet_sample(normal, torch.randn(4096, 3), 4, warmup_steps=0, step_size=0.1)
    assert slow.diagnostics()["x"]["nested_r_hat"].min() > 1.5


def test_the_summary_fits_its_digits_and_cuts_a_long_site_short(capsys):
    def model():
        pyro.sample("far", dist.Normal(1000.0, 0.01))
        pyro.sample("tiny", dist.Normal(3e-8, 1e-9))
        pyro.sample("long", dist.Normal(0.0, 1.0).expand([200]).to_event(1))

    fit(model, num_chains=32, num_samples=20).summary()
    printed = capsys.readouterr().out
    assert re.search(r"far +(1000\.000\d|999\.999\d) ", printed)
    assert re.search(r"tiny +[23]\.\d{3}e-08 ", printed)
    assert printed.count("long[") == 8 and "worst of the 200 coordinates of long" in printed
    assert "too short" in printed.splitlines()[-1]


@pytest.mark.slow
@pytest.mark.parametrize(("chains", "draws"), [(4, 200), (4000, 1)])
def test_plot(chains, draws):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    mcmc = one_line(num_chains=chains, num_samples=draws)
    labels = [axes.get_ylabel() for axes in mcmc.plot().axes[::3]]
    assert labels[:2] == ["mu", "log10 tau"] and len(labels) == 4
    assert len(mcmc.result.plot("theta").axes) == 3 * 8
    with pytest.raises(ValueError, match="Did you mean 'theta'"):
        mcmc.plot(["thetta"])
    pyplot.close("all")


def test_a_log_file_gets_whole_lines(capsys, monkeypatch):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    assert_normal(sample(normal, torch.randn(128, 2), 30, seed=0).draws, 0.0, 1.0)
    assert re.fullmatch(r"Sampled in [\d.]+ s, ESS about [\d,]+\n", "".join(capsys.readouterr()))
    monkeypatch.setattr(progress, "_SECONDS_A_LINE", -1)
    sample(normal, torch.randn(128, 2), 30, seed=0)
    printed = capsys.readouterr().err
    assert "\r" not in printed and re.search(r"Warming up \d+%, \d\d:\d\d left", printed)


def test_a_terminal_gets_one_bar(monkeypatch):
    terminal = type("Terminal", (io.StringIO,), {"isatty": lambda self: True})()
    monkeypatch.setattr(sys, "stderr", terminal)
    one_line(disable_progbar=False)
    shown = terminal.getvalue()
    assert shown.count("\n") == 1
    assert re.search(r"Setting up.*Warming up.*Sampling.*Sampled +100%.*ESS [\d,]+", shown)


def test_a_large_target_is_reached_by_the_exact_figures(monkeypatch):
    whole, measure = [], driver.measure
    monkeypatch.setattr(driver, "measure", lambda *a: whole.append(None) or measure(*a))
    result = quiet_sample(normal, torch.randn(256, 3), None, target_ess=100_000)
    found = result.diagnostics()["x"]
    assert 100_000 <= torch.fmin(found["ess_bulk"], found["ess_tail"]).min() < 140_000
    assert len(whole) == 1


def test_a_notebook_is_left_no_open_figure_to_show_again(monkeypatch):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    monkeypatch.setattr(pyplot, "get_backend", lambda: "module://matplotlib_inline.backend_inline")
    assert one_line().plot().number not in pyplot.get_fignums()

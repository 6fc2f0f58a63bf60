"""What is unknown never passes for good, and a warning names only a cause that was tested."""

import math
import re
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_drghmc import ConvergenceWarning, diagnostics
from torch_drghmc._health.problems import KINDS, Problem, worth_telling
from torch_drghmc._result import summary

from ..helpers import assert_case, assert_mean, assert_normal, fit, normal, quiet_sample


def test_each_kind_of_problem_has_a_heading_in_the_manual():
    page = (Path(__file__).parents[2] / "docs" / "warnings.md").read_text()
    assert sorted(re.findall(r"^### (.*)", page.lower(), re.MULTILINE)) == sorted(KINDS)
    assert {kind for explained in KINDS.values() for kind in explained} <= KINDS.keys()


def test_a_cause_hides_its_symptoms_and_nothing_hides_itself():
    problems = [Problem(kind, None, "") for kind in KINDS]
    assert [
        p.kind for p in worth_telling(p for p in problems if p.kind in ("rounding", "stuck"))
    ] == ["rounding"]
    assert all(worth_telling([one, other]) for one in problems for other in problems)


@pytest.mark.parametrize("method", ["auto", "chains", "autocorrelation", "bulk", "tail"])
def test_a_nan_in_the_draws_gives_nan(method):
    draws = torch.randn(8, 101, 2)
    draws[3, 50, 0] = math.nan
    for found in (
        diagnostics.ess(draws, method),
        diagnostics.rhat(draws),
        diagnostics.nested_rhat(draws, 2),
    ):
        assert found.isnan().tolist() == [True, False]


def test_a_coordinate_that_never_moves():
    init = torch.cat([torch.randn(128, 1), torch.ones(128, 1)], 1)
    fixed = {
        "warmup_steps": 0,
        "metric": torch.tensor([1.0, 1e-28]),
        "step_size": 1.0,
        "damping": 0.5,
    }
    with pytest.warns(ConvergenceWarning, match=r"x\[1\] never moved"):
        quiet_sample(normal, init, **fixed)


def test_the_verdict_needs_every_diagnostic_of_all_that_varies():
    columns = {"ess_bulk": torch.tensor([2000, math.nan]), "r_hat": torch.tensor([1.0, math.nan])}
    assert "good" not in summary.verdict(columns, torch.tensor([True, True]), (), False)
    assert "good" in summary.verdict(columns, torch.tensor([True, False]), (), False)


def test_a_saved_value_that_is_nan():
    def model():
        pyro.deterministic("root", pyro.sample("x", dist.Normal(0.0, 1.0)).sqrt())

    with pytest.warns(ConvergenceWarning, match="draws of root are NaN"):
        fit(model, save_params=["x", "root"])


def test_nested_rhat_is_about_one_on_independent_draws():
    exact = {"warmup_steps": 0, "step_size": 0.4, "damping": 0.5, "steps_per_sample": 40}
    result = quiet_sample(normal, torch.randn(512, 100), 1, **exact)
    assert result.diagnostics()["x"]["nested_r_hat"].max() < 1.005


@pytest.mark.parametrize("seed", range(2))
def test_a_change_point_is_sampled_and_not_blamed_on_rounding(seed, capsys):
    assert_case("change_point", seed=seed, num_chains=None, num_samples=None).summary()
    printed = capsys.readouterr().out
    assert "has jumps" in printed and "float" not in printed


def test_jumps_that_the_chains_cannot_cross_are_named():
    def log_prob(x):
        return normal(x) - 12 * ((x[:, 1] * 3).floor() % 2)

    with pytest.warns(ConvergenceWarning, match=r"jumps as x\[1\] changes.*enumerated"):
        quiet_sample(log_prob, torch.randn(64, 2), warmup_steps=40, modes="ignore")


def test_float64_is_taken_where_it_helps_and_kept_through_a_checkpoint(tmp_path, capsys):
    def run(draws, **keywords):
        return quiet_sample(lambda x: normal(x) + 1e8, init, draws, **keywords)

    init = torch.randn(128, 2)
    run(10, checkpoint=tmp_path)
    result = run(40, checkpoint=tmp_path)
    assert result.draws.dtype == result.final_position.dtype == torch.float32
    assert_normal(result.draws, 0.0, 1.0)
    result.summary()
    assert "Computed in float64" in capsys.readouterr().out
    with pytest.warns(ConvergenceWarning, match="Rounding.*is smooth in float64"):
        run(30, warmup_steps=0)


@pytest.mark.slow
def test_a_gaussian_hmm_is_not_blamed_on_a_detached_value():
    y, one = 30 + torch.randn(100, 1).cumsum(0), torch.ones(1, 1)

    def model():
        noise = pyro.sample("noise", dist.LogNormal(-1.0, 1.0))
        steps = [dist.Normal(torch.zeros(1), s).to_event(1) for s in (50.0, 1.0, noise)]
        pyro.sample(
            "y", dist.GaussianHMM(steps[0], one, steps[1], one, steps[2], duration=100), obs=y
        )

    grid = torch.linspace(-6, 2, 400, dtype=torch.float64)
    time = torch.arange(1, 101, dtype=torch.float64)
    covariance = (
        2500 + time.minimum(time[:, None]) + (2 * grid).exp()[:, None, None] * torch.eye(100)
    )
    level = (
        dist.MultivariateNormal(0 * time, covariance).log_prob(y[:, 0].double())
        - (grid + 1) ** 2 / 2
    )
    assert_mean(fit(model).result.draws.log(), level.softmax(0) @ grid)

import logging
import math
import re

import pytest
import torch

from torch_drghmc import ConvergenceWarning, diagnostics
from torch_drghmc._run.progress import Progress

from ..helpers import (
    assert_mean,
    assert_normal,
    funnel,
    funnel_draws,
    normal,
    quiet_sample,
)


def uniform(chains, dim, dtype=torch.float32):
    return 4 * torch.rand(chains, dim, dtype=dtype) - 2


def test_scales_over_eight_decades():
    scales = torch.logspace(-4, 4, 9)
    result = quiet_sample(lambda x: normal(x / scales), uniform(128, 9))
    assert_normal(result.draws, 0.0, scales)
    torch.testing.assert_close(result.tuning["metric"].sqrt().float(), scales, rtol=0.01, atol=0)


def test_strong_correlation_and_reuse_of_the_tuning():
    covariance = torch.tensor([[1, 0.999], [0.999, 1]])
    whitening = torch.linalg.inv(torch.linalg.cholesky(covariance)).T

    def log_prob(x):
        return normal(x @ whitening)

    result = quiet_sample(log_prob, uniform(128, 2))
    assert_normal(result.draws @ whitening, 0.0, 1.0)
    assert diagnostics.ess(result.draws).min() / result.num_grad_evals.sum() > 0.2
    later = quiet_sample(log_prob, result.final_position, warmup_steps=0, seed=1, **result.tuning)
    assert_normal(later.draws @ whitening, 0.0, 1.0)
    assert later.num_warmup_grad_evals.max() <= 3  # the start, and its checks


@pytest.mark.parametrize("init", [uniform, torch.zeros])
def test_mean_far_from_the_start(init):
    assert_normal(quiet_sample(lambda x: normal(x - 1000), init(128, 10)).draws, 1000.0, 1.0)


@pytest.mark.slow
def test_five_strong_directions_in_2000_dimensions():
    directions = torch.linalg.qr(torch.randn(2000, 5)).Q
    shrink = 1 / torch.tensor([100.0, 50, 30, 20, 10]) - 1

    def whiten(x):
        return x + ((x @ directions) * shrink) @ directions.T

    result = quiet_sample(lambda x: normal(whiten(x)), uniform(64, 2000), 12)
    assert result.tuning["metric"].kind == "low_rank"
    assert_normal(whiten(result.draws) @ directions, 0.0, 1.0)
    assert_mean(whiten(result.draws).square().mean(-1), 1.0)


def test_ten_thousand_chains():
    assert_normal(quiet_sample(normal, torch.ones(10_000, 2), 5).draws, 0.0, 1.0)


def test_one_chain_borrows_helpers():
    result = quiet_sample(lambda x: normal((x - 5) / 0.01), torch.zeros(1, 2), 400)
    assert_normal(result.draws, 5.0, 0.01)


@pytest.mark.parametrize(
    "fixed",
    [
        {"step_size": 0.7, "damping": 0.4},
        {"max_proposals": 2, "steps_per_sample": 5, "acceptance": "paper"},
        {"metric": torch.tensor([2.0, 1.0], dtype=torch.float64), "num_steps": 2},
    ],
)
def test_fixed_values_stay_fixed(fixed):
    result = quiet_sample(normal, uniform(128, 2, torch.float64), **fixed)
    for name, value in fixed.items():
        assert result.tuning[name] == pytest.approx(value)
    assert_normal(result.draws, 0.0, 1.0)


def test_no_warm_up_moves_nothing():
    init = uniform(8, 2)
    result = quiet_sample(normal, init, 1, warmup_steps=0, step_size=1e-5)
    torch.testing.assert_close(result.draws[:, 0], init, rtol=0, atol=1e-4)


def test_descent_stays_out_of_the_funnels_neck():
    with pytest.warns(ConvergenceWarning):
        options = {"warmup_steps": 20, "step_size": 1e-6, "steps_per_sample": 1}
        result = quiet_sample(funnel, uniform(256, 10), 1, **options)
    # The posterior itself has 4.8% below -5, and one draw in 256 below -8.
    assert (result.draws[..., 0] < -5).float().mean() < 0.02 and result.draws[..., 0].min() > -8


def two_modes(x, gap=0.0, width=1.0):
    return torch.logaddexp(
        normal(x - 30), normal((x + 30) / width) - x.shape[-1] * math.log(width) - gap
    )


def both_sides(dim):
    return torch.randn(128, dim) + 30 * torch.tensor([[1.0], [-1.0]]).repeat(64, 1)


def test_restarts_from_a_negligible_mode_are_in_the_summary_alone(caplog, capsys):
    result = quiet_sample(lambda x: two_modes(x, gap=200), both_sides(2))
    assert_normal(result.draws, 30.0, 1.0)
    result.summary()
    assert not caplog.text and "restarted 64" in capsys.readouterr().out


def test_a_lone_chain_does_not_stay_in_a_shallow_mode():
    init = torch.randn(256, 3) + 30
    init[7] -= 60
    result = quiet_sample(lambda x: two_modes(x, gap=14), init)
    assert result.num_restarts.nonzero().tolist() == [[7]]
    assert_normal(result.draws, 30.0, 1.0)


def test_a_chain_that_is_still_on_its_way_in_does_not_spoil_the_moments():
    """No valley parts the shelf from the bulk. It has 0.01% of the mass."""

    def shelved(x):
        first = torch.logaddexp(-(x[..., 0] ** 2) / 2, -12 - x[..., 0].abs() / 20)
        return first + normal(x[..., 1:])

    init = torch.randn(256, 100)
    init[7, 0] = 80
    result = quiet_sample(shelved, init, 20)
    assert result.num_restarts.nonzero().tolist() == [[7]]
    assert_normal(result.draws, 0.0, 1.0)


def test_chains_in_a_heavy_tail_are_not_stragglers():
    init = torch.randn(256, 2)
    init[:4, 0] = torch.tensor([-30.0, -15, 15, 30])
    result = quiet_sample(lambda x: -x.square().log1p().sum(-1), init, 4, warmup_steps=25)
    assert not result.num_restarts[:4].any()


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "width"), [(60, 6), (60, 3), (10, 8), (200, 2)])
def test_a_wide_low_mode_is_not_erased(dim, width):
    init = both_sides(dim)
    with pytest.warns(ConvergenceWarning):
        result = quiet_sample(
            lambda x: two_modes(x, width=width), init, 4, warmup_steps=15, modes="ignore"
        )
    assert not result.num_restarts.any()


@pytest.mark.parametrize(
    ("log_prob", "init", "keywords", "message"),
    [
        (lambda x: normal(x[:, :1]), lambda: uniform(64, 2), {}, r"x\[1\].*improper"),
        (two_modes, lambda: both_sides(2), {"modes": "ignore"}, "separate groups"),
        (lambda x: normal(x - 1000), lambda: uniform(64, 5), {"warmup_steps": 2}, "did not settle"),
        (funnel, lambda: uniform(64, 10), {"warmup_steps": 20}, "did not settle"),
        (
            lambda x: normal(x) + normal(x.detach()),
            lambda: uniform(64, 2),
            {"warmup_steps": 20},
            "finite differences",
        ),
        (normal, lambda: uniform(64, 2) + 20, {"warmup_steps": 0, "step_size": 0.05}, "drifting"),
        (normal, lambda: torch.randn(64, 2), {"warmup_steps": 0, "step_size": 0.01}, "disagree"),
        (normal, lambda: torch.randn(1, 2), {"warmup_steps": 0}, "effective draws"),
        (
            funnel,
            lambda: funnel_draws(256, 10),
            {"warmup_steps": 0, "step_size": 0.5, "max_proposals": 1, "steps_per_sample": 10},
            "(?s)diverged.*stuck",
        ),
    ],
    ids="improper modes short short-funnel detached drift slow few divergent".split(),
)
def test_warnings(log_prob, init, keywords, message):
    with pytest.warns(ConvergenceWarning, match=message) as caught:
        result = quiet_sample(log_prob, init(), 20, **keywords)
    assert result.warnings and caught[0].filename.endswith("helpers.py")


@pytest.mark.parametrize(("chains", "draws"), [(2, 200), (8, 100), (128, 20)])
def test_many_coordinates_raise_no_false_alarm(chains, draws):
    settings = {"warmup_steps": 0, "step_size": 0.3, "damping": 0.4, "steps_per_sample": 6}
    assert not quiet_sample(normal, torch.randn(chains, 1000), draws, **settings).warnings


def test_the_log_has_a_line_for_each_window_and_says_why_it_ended(caplog):
    caplog.set_level(logging.INFO, "torch_drghmc")
    quiet_sample(normal, uniform(64, 3))
    first, *lines = caplog.messages
    assert first.startswith("Descent") and all(line.startswith("Window") for line in lines)
    assert len(lines) >= 3 and lines[-1].endswith("settled, so the warm-up ends.")


def test_a_slow_warm_up_names_what_it_waits_for(monkeypatch):
    notes = []

    def update(progress, done, total=None, note=None):
        notes.extend([note] * ("waiting" in (note or "")))
        if notes:
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "update", update)
    with pytest.raises(KeyboardInterrupt, match=r"was waiting for (x\[\d\]|the log).*might help"):
        quiet_sample(funnel, uniform(64, 10))
    assert re.search(r"waiting for (x\[\d\]|the log density)", notes[0])

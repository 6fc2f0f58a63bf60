"""Copies of a mode, unlike modes, and parameters that are not identified."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.models import multimodal as models
from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning, Result, diagnostics
from torch_drghmc._fitting.gaussians import Gaussian
from torch_drghmc._kernel import noise
from torch_drghmc._kernel.metric import Metric
from torch_drghmc._modes import hops, jumps

from ..helpers import (
    assert_case,
    assert_mean,
    assert_normal,
    both_back_ends,
    fit,
    normal,
    quiet_sample,
)
from ..pyro.test_drivers import stock


def two_modes(x):
    """The narrow one, at 3, has a weight of 0.3."""
    narrow = normal((x - 3) / 0.2) - x.shape[-1] * math.log(0.2) + math.log(0.3)
    return torch.logaddexp(narrow, normal(x + 9) + math.log(0.7))


def after_jumps_from_exact_draws(with_jacobian=True):
    count, ids = 20_000, torch.arange(20_000)
    z = torch.randn(count, 2)
    position = torch.where(torch.rand(count, 1) < 0.3, 3 + 0.2 * z, z - 9)
    # Poor approximations, with the wrong weights.
    modes = [
        Gaussian(torch.tensor([3.1, 3.0]), Metric(torch.tensor([0.3, 0.15])), 1.0),
        Gaussian(
            torch.full((2,), -9.3), Metric(torch.ones(2), torch.tensor([[1, 0.3], [0.3, 1]])), 0.0
        ),
    ]
    moved, atlas = position, jumps.Atlas(modes)
    atlas.log_volume *= with_jacobian
    for index in range(10):
        counters = noise.streams(0, noise.Purpose.SAMPLING, ids, index)
        moved = jumps.jumped(two_modes, atlas, moved, counters)
    assert ((moved[:, 0] > 0) != (position[:, 0] > 0)).float().mean() > 0.02
    return moved[:, None]


def test_jumps_keep_exact_draws_exact():
    x = after_jumps_from_exact_draws()
    is_narrow = x[:, 0, 0] > 0
    assert_mean(is_narrow[:, None], 0.3)
    assert_normal(x[is_narrow], 3.0, 0.2)
    assert_normal(x[~is_narrow], -9.0, 1.0)


def test_and_do_not_without_the_jacobian():
    with pytest.raises(AssertionError, match="standard errors off"):
        assert_mean(after_jumps_from_exact_draws(False)[..., 0] > 0, 0.3)


def both_sides(chains=128, dim=2):
    return torch.randn(chains, dim) * 0.2 + torch.tensor([[3.0], [-9.0]]).repeat(chains // 2, 1)


@pytest.mark.slow
@both_back_ends
def test_shares_of_the_draws_are_the_masses(back_end, capsys, tmp_path):
    result = quiet_sample(two_modes, both_sides(), compile=back_end == "native")
    is_narrow = result.draws[..., 0] > 0
    assert_mean(is_narrow, 0.3)
    torch.testing.assert_close(result.mode_weights[1], is_narrow.double().mean())
    result.save(tmp_path / "result.npz")
    Result.load(tmp_path / "result.npz").summary()
    printed = capsys.readouterr().out
    assert "weight" in printed and f"Note: {result.notes[0]}" in printed


def test_the_plot_marks_the_modes():
    pyplot = pytest.importorskip("matplotlib.pyplot")
    pyplot.switch_backend("Agg")
    result = quiet_sample(two_modes, both_sides())
    labels = [text.get_text().strip() for text in result.plot().axes[0].texts]
    assert labels == [f"{weight:.1%}" for weight in result.mode_weights]
    pyplot.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("name", models.UNLIKE)
def test_unlike_modes_get_their_weights(name):
    model, is_inside, weight = models.UNLIKE[name].function()
    result = fit(model, num_samples=60).result
    assert len(result.mode_weights) == 2
    assert_mean(is_inside(result.samples), weight)


@pytest.mark.parametrize("in_the_spike", [1, 3, 64])
def test_a_spike_gets_its_weight_however_many_chains_are_caught_in_it(in_the_spike):
    model, is_inside, weight = models.spike_and_slab()
    start = torch.linspace(0.5, 3, 64)
    start[:in_the_spike] = torch.linspace(-1e-3, 1e-3, in_the_spike)
    result = fit(model, num_chains=64, num_samples=60, initial_params={"m": start}).result
    assert_mean(is_inside(result.samples), weight)


def test_modes_that_predict_alike_under_an_uneven_prior_are_no_copies():
    assert len(assert_case("unlike_modes").result.mode_weights) == 2


def test_modes_of_one_density_that_predict_otherwise_are_no_copies():
    def model():
        m = pyro.sample("m", dist.Normal(0.0, 10.0))
        y = torch.tensor([-2.0, 2.0] * 3)
        pyro.sample("y", dist.Cauchy(m, 0.02).expand([6]).to_event(1), obs=y)

    assert_mean(fit(model).result.draws > 0, 0.5)


@pytest.mark.slow
def test_jumps_in_pyros_driver():
    model, is_inside, weight = models.aliased()
    assert_mean(is_inside(stock(model, num_samples=1500).get_samples(group_by_chain=True)), weight)


def test_jumps_resume_from_a_checkpoint(tmp_path):
    model = models.aliased()[0]

    def interrupt(kernel, params, stage, index):
        if index == 35:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(model, checkpoint=tmp_path, hook_fn=interrupt)
    whole = fit(model).result
    for _ in range(2):
        resumed = fit(model, checkpoint=tmp_path).result
        assert torch.equal(resumed.draws, whole.draws)
        assert torch.equal(resumed.mode_weights, whole.mode_weights)


@pytest.mark.slow
def test_jumps_that_fail_are_warned_of_with_an_estimate(monkeypatch):
    monkeypatch.setattr(hops.Hopper, "__call__", lambda self, chains, counters: chains)
    with pytest.warns(ConvergenceWarning, match=r"too few jumps.*at 0\.(7|69|71), 0\.(3|29|31)"):
        assert len(quiet_sample(two_modes, both_sides()).warnings) == 1


@pytest.mark.slow
@pytest.mark.parametrize("name", ["mixture_3", "enumerated_2", "hmm", "one_factor"])
def test_one_copy_is_kept_and_that_is_said(name):
    model, truth = models.COPIES[name].function()
    with pytest.warns(UserWarning, match="copies of one mode") as caught:
        result = fit(model, num_chains=32, num_samples=60).result
    assert result.notes == (str(caught[0].message),) and len(caught) == 1
    assert result.mode_weights.tolist() == [1.0] and not result.warnings
    mu = result.samples["mu"]
    found, expected = (values.abs().sort().values for values in (mu.mean((0, 1)), truth["mu"]))
    assert (found - expected).abs().max() < 4 * mu.std((0, 1)).max() < 0.7


@pytest.mark.filterwarnings("ignore:The posterior has copies")
def test_discrete_sites_and_predictions_have_the_kept_labelling():
    model = models.mixture(2, enumerated=True)[0]
    mcmc = fit(model)
    draws = mcmc.get_samples(include_discrete=True)
    y = pyro.poutine.trace(model).get_trace().nodes["y"]["value"]
    assert (draws["mu"].gather(1, draws["z"]) - y).square().mean() < 1
    assert (draws["z"].float().mean(0) - 0.5).abs().median() > 0.49


def free_sign():
    pyro.sample(
        "y", dist.Normal(pyro.sample("m", dist.Normal(0.0, 3.0)) ** 2, 0.2), obs=torch.tensor(4.0)
    )


def test_every_copy_on_request_and_the_old_warning_if_modes_are_ignored():
    assert_mean(fit(free_sign, kernel={"modes": "all"}).result.draws > 0, 0.5)
    with pytest.warns(ConvergenceWarning, match="separate groups"):
        fit(free_sign, kernel={"modes": "ignore"})
    with pytest.raises(ValueError, match="modes must be one of"):
        DRGHMC(free_sign, modes="some")


@pytest.mark.slow
def test_a_network_ends_when_its_predictions_have_converged(capsys):
    model, predict = models.network()
    mcmc = MCMC(DRGHMC(model), seed=0, disable_progbar=True)
    with pytest.warns(ConvergenceWarning, match="w1.*not identified"):
        mcmc.run()
    assert len(mcmc.result.warnings) == 1
    assert diagnostics.ess(predict(mcmc.result.samples), "bulk").min() > 1000
    mcmc.summary()
    assert "trust the predictions" in capsys.readouterr().out.splitlines()[-1]

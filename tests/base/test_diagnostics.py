import math

import numpy as np
import pytest
import torch

from torch_drghmc.diagnostics import ess, mcse, nested_rhat, rhat

from ..helpers import lone_chain


def autoregressive(chains, draws, rho, columns=3):
    x = torch.randn(chains, draws, columns, dtype=torch.float64)
    for t in range(1, draws):
        x[:, t] = rho * x[:, t - 1] + math.sqrt(1 - rho**2) * x[:, t]
    return x


@pytest.mark.parametrize(
    ("chains", "draws", "rho"), [(4, 500, 0.7), (2, 101, -0.4), (12, 60, 0.3), (4, 2001, 0.98)]
)
def test_against_arviz(chains, draws, rho):
    arviz = pytest.importorskip("arviz")
    x = autoregressive(chains, draws, rho)
    x[..., 1] = x[..., 1].round()  # Rejections make ties.
    x[0, :, 2] += 1
    for ours, theirs in [
        (ess, lambda a: arviz.ess(a, method="mean")),
        (mcse, lambda a: arviz.mcse(a, method="mean")),
        (rhat, arviz.rhat),
        (lambda a: ess(a, "bulk"), lambda a: arviz.ess(a, method="bulk")),
        (lambda a: ess(a, "tail"), lambda a: arviz.ess(a, method="tail", prob=(0.05, 0.95))),
    ]:
        expected = [np.asarray(theirs(column.numpy())).item() for column in x.unbind(-1)]
        np.testing.assert_allclose(ours(x), expected, rtol=1e-3)


@pytest.mark.parametrize("rho", [0.0, 0.6, -0.5])
def test_ess_of_ten_thousand_short_chains(rho):
    chains, draws = 10_000, 20
    time = 1 + 2 * sum((1 - lag / draws) * rho**lag for lag in range(1, draws))
    relative = ess(autoregressive(chains, draws, rho)) * time / (chains * draws)
    assert (relative - 1).abs().max() < 4 * math.sqrt(2 / chains)


def test_ess_of_an_oscillating_process():
    phase = torch.rand(4000, 1) * 2 * math.pi
    x = (phase + 0.5 * torch.arange(50)).cos()
    exact = 4000 * (50 * math.sin(0.25) / math.sin(12.5)) ** 2
    assert ess(x) == pytest.approx(exact, rel=4 * math.sqrt(2 / 4000))


def test_rhat_sees_location_scale_and_trend():
    x = torch.randn(4, 1000, 4)
    x[0, :, 1] += 2
    x[0, :, 2] *= 5
    x[:, :, 3] += torch.linspace(0, 3, 1000)
    assert rhat(x)[0] < 1.01 and rhat(x)[1:].min() > 1.1


@pytest.mark.parametrize("draws", [1, 5])
def test_nested_rhat_measures_the_memory_of_the_start(draws):
    x = torch.randn(200, 50, draws, 2, dtype=torch.float64)
    x[..., 1] += torch.randn(200, 1, 1)
    within = 1 + (draws > 1) / draws
    expected = torch.tensor([0, 1]) + 1 / (50 * draws)
    between = (nested_rhat(x.flatten(0, 1), 200) ** 2 - 1) * within
    assert (between / expected - 1).abs().max() < 4 * math.sqrt(2 / 200)


def test_what_cannot_be_computed_is_nan():
    for statistic in (ess, mcse, rhat):
        assert statistic(torch.randn(2, 1, 3)).isnan().all()
        assert statistic(torch.ones(4, 50)).isnan()
    with pytest.raises(ValueError, match="divide the 6 chains"):
        nested_rhat(torch.randn(6, 5), 4)


def test_ranks_depend_on_neither_the_type_nor_the_threads():
    x = autoregressive(8, 3001, 0.6, columns=7).float()
    x[..., 1] = x[..., 1].round()  # with zeros of both signs
    x[..., 2] = (20 * x[..., 2]).exp()
    before, found = torch.get_num_threads(), []
    for threads in (1, 3, before):
        torch.set_num_threads(threads)
        found.append(torch.stack([ess(x, "bulk"), ess(x, "tail"), rhat(x)]))
    assert torch.equal(found[0], found[1])
    wide = torch.stack([ess(x.double(), "bulk"), ess(x.double(), "tail"), rhat(x.double())])
    torch.testing.assert_close(found[0], wide, rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("stay", "value", "warns"), [(100, 8, True), (30, 25, True), (2, 400, False)]
)
def test_a_stay_in_a_tail_is_warned_of_and_a_visit_is_not(stay, value, warns):
    x = torch.randn(256, 100, 3)
    x[5, :stay, 1] += value
    found = lone_chain(x)
    assert "tail of 1," in found if warns else found is None

"""The chains reach the posterior whatever the data's units, or the run says that they did not."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.autoguide import init_to_value

from benchmarks.accuracy import applied
from benchmarks.models import awkward
from benchmarks.models.applied import UNITS
from torch_drghmc import ConvergenceWarning
from torch_drghmc._density.density import from_batched
from torch_drghmc._fitting import climbing
from torch_drghmc._warmup import beginning, exploring

from ..helpers import BACK_ENDS, assert_case, assert_mean, assert_normal, fit, normal, quiet_sample
from ..pyro.test_drivers import stock


@pytest.mark.parametrize("seed", range(3))
def test_a_likelihood_that_is_flat_at_every_start(seed):
    assert_case("plateau", seed=seed)


def test_from_a_start_of_the_users_on_the_plateau():
    start = init_to_value(values={"b": torch.tensor([1.0, -3.0, 1.0])})
    assert_case("plateau", kernel={"init_strategy": start})


def test_the_descent_does_not_leave_the_chains_cold(monkeypatch):
    arrived, descend = [], beginning.descend
    monkeypatch.setattr(
        beginning, "descend", lambda *given: arrived.append(descend(*given)) or arrived[0]
    )
    quiet_sample(normal, torch.full((64, 500), 10.0), 4)
    assert arrived[0].position.square().mean() == pytest.approx(1, abs=0.1)


def test_in_pyros_driver():
    model, quantity, mean, _ = awkward.bound("plateau")
    assert_mean(quantity(stock(model, num_samples=1000).get_samples())[None], mean)


@pytest.mark.slow
@pytest.mark.parametrize("units", list(UNITS.values())[1:], ids=["small", "large", "shifted"])
@pytest.mark.parametrize("name", ["purchases", "yearly_counts", "dose_response", "meta_analysis"])
def test_other_units(name, units):
    assert applied.outcome(applied.measure(name, units, 0, 100)) == "right, unwarned"


def test_a_cubic_trend_in_counts():
    year = torch.linspace(-1.7, 1.7, 40)
    x = torch.stack([year**k for k in range(4)], 1)
    y = torch.poisson((x @ torch.tensor([4.3, 1.2, 0.0, -0.2])).exp())

    def model():
        b = pyro.sample("b", dist.Uniform(-20.0, 20.0).expand([4]).to_event(1))
        pyro.sample("y", dist.Poisson((x @ b).exp()).to_event(1), obs=y)

    b = fit(model).result.samples["b"]
    assert_mean((y - (b @ x.T).exp()) @ x, 0.0)  # The mean of the score is zero.


def test_climbing_needs_no_units():
    scales, peak = torch.logspace(-6, 5, 12), torch.logspace(-6, 5, 12) * 30
    start = torch.rand(5, 12)
    density = from_batched(lambda x: normal((x - peak) / scales), start, BACK_ENDS["native"])
    climb = climbing.begin(density, start, torch.ones(12))
    for _ in range(8):
        climb = climbing.leg(density, climb)
    assert climb.log_prob.min() > -0.1
    torch.testing.assert_close(climb.scale, scales.expand(5, 12), rtol=0.01, atol=0)


def better_elsewhere(x):
    return torch.logaddexp(normal(x - 40), normal(x * 100) + 2 * math.log(100) + 25)


def test_the_challenge_moves_the_chains_to_a_much_better_place():
    assert_normal(quiet_sample(better_elsewhere, 40 + torch.randn(64, 2)).draws, 0.0, 0.01)


def test_a_better_place_that_cannot_be_taken_in_is_warned_of(monkeypatch):
    monkeypatch.setattr(exploring, "_MOST_SEARCHES", 0)
    with pytest.warns(ConvergenceWarning, match=r"search found e\^2[45] times as much mass"):
        quiet_sample(better_elsewhere, 40 + torch.randn(64, 2))


def test_a_chain_with_an_overflowing_gradient_does_not_stop_the_others_being_restarted():
    def log_prob(x):
        steep = normal((x + 30) * 1e-3) - 1e30 * (x[:, 0] + 60).abs() - 60
        return torch.stack([normal(x - 30), normal(x + 30) - 40, steep]).amax(0)

    init = torch.randn(64, 2) + torch.where(torch.arange(64) < 20, -30, 30)[:, None]
    init[0, 0] = -60
    assert_normal(quiet_sample(log_prob, init).draws, 30.0, 1.0)


@pytest.mark.slow
@pytest.mark.parametrize("dim", [3, 900])
def test_chains_in_a_minor_basin_are_brought_back(dim):
    def log_prob(x):
        return torch.logaddexp(normal(x[:, :1] - 20), normal(x[:, :1] + 20) - 40) + normal(x[:, 1:])

    init = torch.randn(64, dim)
    init[:, 0] += torch.where(torch.arange(64) < 5, -20, 20)
    result = quiet_sample(log_prob, init)
    assert_normal(result.draws[..., 0], 20.0, 1.0)
    assert result.mode_weights.tolist() == [1.0]

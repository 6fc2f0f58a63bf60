"""Mixing and laggards, on exact Gaussians. Nothing here runs the sampler."""

import math

import pytest
import torch

from torch_drghmc._base.ranks import Ranks
from torch_drghmc._density.density import from_batched
from torch_drghmc._engine.chains import Chains
from torch_drghmc._health.mixing import FALSE_DRIFTS, KEPT_CORRELATION, measure_mixing
from torch_drghmc._kernel.metric import Metric
from torch_drghmc._warmup.laggards import laggards
from torch_drghmc._warmup.windows import FIRST_JUDGED, JUDGED_ROUNDS, Window, observe

from ..helpers import BACK_ENDS, normal


def autoregression(correlation, windows=1, chains=64):
    """(windows, chains, rounds, columns), in equilibrium, with a correlation for each column."""
    correlation = torch.tensor(correlation)
    series = torch.randn(JUDGED_ROUNDS, windows, chains, len(correlation))
    for time in range(1, JUDGED_ROUNDS):
        series[time] = correlation * series[time - 1] + (1 - correlation**2).sqrt() * series[time]
    return series.permute(1, 2, 0, 3)


@pytest.mark.parametrize("correlation", [0.5, 0.7, 0.85])
def test_the_lag_is_that_of_the_slowest_column(correlation):
    found = [*map(measure_mixing, autoregression([0.1, correlation, 0.3], windows=50, chains=256))]
    exact = math.log(KEPT_CORRELATION) / math.log(correlation)
    assert sum(mixing.lag for mixing in found) / 50 == pytest.approx(exact, rel=0.1)
    assert {mixing.slowest for mixing in found} == {1}


def test_false_drifts_are_as_rare_as_is_stated():
    found = map(measure_mixing, autoregression([0.5] * 6, windows=2000))
    expected = 2000 * FALSE_DRIFTS
    assert 0 < sum(mixing.drift > 0 for mixing in found) < expected + 3 * expected**0.5


def test_a_drift_of_location_or_scale_and_a_stuck_column_show():
    series, time = autoregression([0.3] * 3, windows=5), torch.linspace(0, 1, JUDGED_ROUNDS)
    series[0, ..., 0] += time
    series[1, ..., 0] *= 1 + 2 * time
    series[2, ..., 1] = 7.0
    series[3, ..., 2] = 7.0  # A constant log density is no fault.
    found = [*map(measure_mixing, series)]
    assert [mixing.drift > 0.3 for mixing in found] == [True, True, False, False, False]
    assert found[2][:2] == (math.inf, 1) and found[3].lag < 1


def lagging(dim, width, log_weight):
    """Of 64 chains that draw exactly from their own mode. The first four are in a minor one."""

    def log_prob(x):
        minor = normal((x - 100) / width) - dim * math.log(width) + log_weight
        return torch.logaddexp(normal(x), minor)

    path = torch.randn(64, JUDGED_ROUNDS, dim)
    path[:4] = 100 + width * path[:4]
    density = from_batched(log_prob, path[:, 0], BACK_ENDS["torch"])
    level, force = (part.unflatten(0, path.shape[:2]) for part in density(path.flatten(0, 1)))
    window = observe(Window(FIRST_JUDGED, 1), path, force, level, torch.ones(3), Ranks())
    chains = Chains(path[:, -1], *[None] * 5)
    lags = laggards(density, chains, Metric(torch.ones(dim)), window, True, Ranks())
    return [] if lags is None else lags.nonzero()[:, 0].tolist()


@pytest.mark.parametrize("dim", [1, 10, 50])
@pytest.mark.parametrize("width", [0.05, 1.0, 8.0])
def test_laggards_go_by_mass_and_not_by_density(dim, width):
    assert lagging(dim, width, log_weight=-3) == []
    assert lagging(dim, width, log_weight=-60) == [0, 1, 2, 3]

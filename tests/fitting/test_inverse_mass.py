"""The metric and the widest scale, from exact Gaussians."""

import pytest
import torch

from torch_drghmc._fitting.inverse_mass import Sample, choose_metric, widest_scale
from torch_drghmc._kernel.metric import Metric


def test_a_few_rows_find_a_wide_direction_among_thousands():
    direction = torch.nn.functional.normalize(torch.randn(2000).double(), dim=0)
    white = torch.randn(128, 2000).double()
    along = (white @ direction)[:, None] * direction
    sample = Sample(white + 29 * along, -(white - 29 / 30 * along))
    metric = choose_metric(sample, Metric(torch.ones_like(direction)), "low_rank", lambda _: 1)[0]
    # From the positions alone, 64 rows leave it √(2000 / 64) = 5.6 wide.
    assert metric.whiten(30 * direction).norm() < 3


def test_chains_that_are_spread_too_widely_do_not_pass_for_a_wide_posterior():
    unit, position = Metric(torch.ones(5).double()), torch.randn(512, 5).double()
    position[:, 0] *= 30
    wide = Sample(position, -position / torch.tensor([900, 1, 1, 1, 1]))
    assert widest_scale(wide, unit) == pytest.approx(30, rel=0.15)
    assert widest_scale(Sample(position, -position), unit) == pytest.approx(1, rel=0.15)


def test_metric_is_exact_for_a_gaussian_before_equilibrium():
    factor = torch.eye(6, dtype=torch.float64) + torch.randn(6, 6, dtype=torch.float64)
    covariance, position = factor @ factor.T, 0.4 * torch.rand(200, 6).double() + 3
    sample = Sample(position, -position @ covariance.inverse())
    metric, gain = choose_metric(sample, Metric(torch.ones(6).double()), "dense", lambda _: 1.0)
    found = metric.velocity(torch.eye(6, dtype=torch.float64))
    torch.testing.assert_close(found.T @ found, covariance, rtol=0.01, atol=0.01)


def test_a_ridge_that_is_ten_million_times_as_long_as_it_is_wide():
    factor = torch.tensor([[1e6, 0.1], [1e6, -0.1]], dtype=torch.float64)
    white = torch.randn(200, 2).double()
    sample = Sample(white @ factor.T, -white @ factor.inverse())
    metric, _ = choose_metric(sample, Metric(torch.ones(2).double()), "dense", lambda _: 1.0)
    sds = torch.linalg.svdvals(metric.whiten(factor.T))
    torch.testing.assert_close(sds, torch.ones(2).double(), rtol=0.1, atol=0)


def with_wide_directions(count, dim):
    directions = torch.linalg.qr(torch.randn(dim, dim).double()).Q[:, :count]
    white = torch.randn(512, dim).double()
    along = white @ directions @ directions.T
    return Sample(white + 9 * along, -(white - 0.9 * along))


@pytest.mark.parametrize(
    ("dim", "counts", "kinds"),
    [(8, (0, 1, 3), ["diagonal", "dense", "dense"]), (300, (0, 3, 5), ["diagonal", "low_rank"])],
)
def test_the_kind_follows_the_wide_directions(dim, counts, kinds):
    unit = Metric(torch.ones(dim).double())
    samples = [with_wide_directions(count, dim) for count in counts]
    found = [choose_metric(sample, unit, "auto", lambda metric: 1.0)[0] for sample in samples]
    assert [metric.kind for metric in found][: len(kinds)] == kinds

"""Sums over data become sufficient statistics only where that changes no value."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_drghmc._density.density import from_one_chain

from ..helpers import BACK_ENDS, assert_mean, both_back_ends, draws_of, fit

ROWS = 3000
RANDOM = torch.Generator().manual_seed(0)
X = torch.randn(ROWS, 4, dtype=torch.float64, generator=RANDOM)
GROUP = torch.randint(6, (ROWS,), generator=RANDOM)
Y = X.sum(1) + torch.randn(ROWS, dtype=torch.float64, generator=RANDOM)


def gaussian(mean, scale, y=Y):
    return dist.Normal(mean, scale).log_prob(y).sum()


LINEAR = {
    "mean": lambda z: gaussian(z[0], z[1].exp()),
    "matrix": lambda z: gaussian(z[4] + X @ z[:4], z[5].exp()),
    "columns": lambda z: gaussian(z[0] + z[1] * X[:, 0] - X[:, 1] * z[2] / 3, z[5].exp()),
    "known scales": lambda z: gaussian(X @ z[:4], X[:, 0].exp()),
    "groups": lambda z: gaussian((z[:6] * z[6].exp())[GROUP] + z[7] * X[:, 0], z[8].exp()),
    "slopes by group": lambda z: gaussian(z[:6][GROUP] * X[:, 0] + z[6], z[7].exp()),
    "layer": lambda z: gaussian(torch.nn.functional.linear(X, z[None, :4], z[4:5])[:, 0], 2.0),
    "collinear": lambda z: gaussian(z[0] + z[1] + X[:, [0, 0]] @ z[2:4], z[5].exp()),
}
OTHERS = {
    "heavy tails": lambda z: dist.StudentT(4.0, X @ z[:4], z[4].exp()).log_prob(Y).sum(),
    "curved mean": lambda z: gaussian((X @ z[:4]).tanh(), z[4].exp()),
    "varying scale": lambda z: gaussian(z[0], (X @ z[1:5] / 4).exp()),
    "product of means": lambda z: gaussian((X @ z[:4]) * (X @ z[4:8]), 1.0),
    "threshold": lambda z: gaussian(torch.where(X[:, 0] > z[0], z[1], z[2]), 1.0),
}


def assert_same_density(log_prob, density, points, tolerance):
    points = points.clone().requires_grad_()
    values = torch.stack([log_prob(point) for point in points])
    expected = values.detach(), torch.autograd.grad(values.sum(), points)[0]
    torch.testing.assert_close(density(points.detach()), expected, rtol=1e-9, atol=tolerance)


@pytest.mark.parametrize("name", [*LINEAR, *OTHERS])
@both_back_ends
def test_values_are_kept_and_linear_models_drop_their_data(name, back_end):
    log_prob = (LINEAR | OTHERS)[name]
    points = torch.randn(25, 9, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    density = from_one_chain(log_prob, points[:5], BACK_ENDS[back_end])
    assert density.runner and (density.work.widest < ROWS) == (name in LINEAR)
    assert_same_density(log_prob, density, points[5:], 1e-7)


def test_data_with_a_large_mean_keeps_its_digits():
    def log_prob(z):
        return gaussian(z[4] + X @ z[:4], z[5].exp(), Y + 1e8)

    points = torch.randn(10, 6, dtype=torch.float64, generator=torch.Generator().manual_seed(1))
    density = from_one_chain(log_prob, points[:5], BACK_ENDS["native"])
    assert density.work.widest < ROWS
    near = points / 50 + torch.tensor([1, 1, 1, 1, 1e8, 0], dtype=torch.float64)
    assert_same_density(log_prob, density, near, 1e-3)


def test_a_regression_in_float32_has_its_exact_posterior():
    def model(x, y):
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([4]).to_event(1))
        with pyro.plate("rows", len(y)):
            pyro.sample("y", dist.Normal(x @ beta, 1.0), obs=y)

    beta = draws_of(fit(model, X.float(), Y.float()))["beta"].double()
    covariance = torch.linalg.inv(X.T @ X + torch.eye(4))
    mean = covariance @ X.T @ Y
    assert_mean(beta, mean)
    assert_mean((beta - mean) ** 2, covariance.diagonal())

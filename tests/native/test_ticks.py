"""Whole ticks, with their real random numbers, against the torch back end's."""

import pytest
import torch

from torch_drghmc._kernel.metric import Metric

from ..helpers import funnel, funnel_draws
from ..kernel.test_kernel import advance


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["f32", "f64"])
@pytest.mark.parametrize("rule", ["paper", "slice"])
@pytest.mark.parametrize(
    ("kind", "dim", "num_steps"),
    [("diagonal", 3, 1), ("diagonal", 301, 1), ("dense", 40, 2), ("low_rank", 150, 1)],
)
def test_the_back_ends_take_the_same_steps(kind, dim, num_steps, rule, dtype, every_width):
    def walled(z):
        return funnel(z) + 0 * (z[..., 1] + 1).sqrt()

    position = funnel_draws(53, dim, dtype)
    position[:, 1].abs_()
    metric = Metric(0.5 + torch.rand(dim, dtype=dtype))
    if kind == "dense":
        metric = metric._replace(dense=torch.eye(dim) + torch.randn(dim, dim, dtype=dtype) / dim)
    if kind == "low_rank":
        directions = torch.linalg.qr(torch.randn(dim, 5, dtype=dtype)).Q.T.contiguous()
        metric = metric._replace(directions=directions, stretch=0.5 + torch.rand(5, dtype=dtype))
    settings = {"step_size": 0.6, "damping": 0.3, "max_proposals": 3, "reduction_factor": 3.0}
    settings |= {"acceptance": rule, "num_steps": num_steps}
    native, plain = (
        advance(walled, position, metric, 4, back_end, **settings)[2]
        for back_end in ("native", "torch")
    )
    # Rounding may flip a decision that is a toss-up.
    same = (native.counts.accepted == plain.counts.accepted).all(1)
    assert same.sum() >= 51 and plain.counts.nonfinite.any() and plain.counts.accepted[:, 1].any()
    for ours, theirs in [
        *zip(native.counts, plain.counts, strict=True),
        *zip(native[2:4], plain[2:4], strict=True),
    ]:
        torch.testing.assert_close(ours[same], theirs[same], rtol=2e-3, atol=2e-3)


def test_the_forces_at_the_draws():
    metric = Metric(0.5 + torch.rand(40))
    settings = {"step_size": 0.6, "damping": 0.3, "max_proposals": 3}
    stretch = advance(funnel, funnel_draws(21, 40, torch.float32), metric, 5, **settings)[2]
    draws = stretch.draws.clone().requires_grad_()
    (gradient,) = torch.autograd.grad(funnel(draws).sum(), draws)
    torch.testing.assert_close(stretch.forces, metric.force(gradient), rtol=1e-4, atol=1e-4)

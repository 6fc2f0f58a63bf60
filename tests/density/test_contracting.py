"""A summed product whose factors are broadcast, against autograd."""

import pytest
import torch

from torch_drghmc._density.density import from_one_chain
from torch_drghmc._density.gradients import WithGradient

from ..helpers import BACK_ENDS, both_back_ends


@both_back_ends
@pytest.mark.parametrize("is_cleaned", [False, True])
def test_small_factors_are_combined_first(is_cleaned, back_end):
    """Rows of zeros give the root a gradient that only cleaning makes finite."""
    spend = torch.rand(200, 4, 8) * (torch.rand(200, 4, 1) > 0.2 * is_cleaned)

    def log_prob(x):
        weights = x.view(4, 8).exp()
        return (spend * weights / weights.sum(-1, keepdim=True)).sum(-1).sqrt().sin().sum()

    rows, plain = torch.randn(20, 32), WithGradient(log_prob)
    density = from_one_chain(log_prob, rows[:3], BACK_ENDS[back_end])
    if is_cleaned:
        plain.is_cleaned = True
        density.clean_gradient()
    expected = [torch.stack(part) for part in zip(*map(plain, rows), strict=True)]
    torch.testing.assert_close([*density.raw(rows)], expected, atol=1e-3, rtol=1e-3)
    nodes = [node for node in density.runner.program.nodes if not node.is_data]
    assert sum(node.size == spend.numel() for node in nodes) <= 4

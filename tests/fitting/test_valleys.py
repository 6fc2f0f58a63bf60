"""A curved ridge is no valley, and a low pass is one."""

import pytest
import torch

from torch_drghmc._density.density import from_one_chain
from torch_drghmc._fitting.valleys import has_valleys

from ..helpers import BACK_ENDS


@pytest.mark.parametrize("dip", [0.0, 1.0, 30.0, 300.0])
def test_only_the_dip_of_the_crest_counts_however_deep_the_straight_line_is(dip):
    def log_prob(point):
        x, y = point
        return -((y + x * x - 1) / 0.01).square() / 2 - dip * (1 - x * x).square()

    ends = torch.tensor([[-1.0, 0], [1, 0]])
    density = from_one_chain(log_prob, ends, BACK_ENDS["native"])
    assert has_valleys(density, ends[:1], ends[1:], torch.ones(2)).item() == (dip > 3)

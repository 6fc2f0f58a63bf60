"""Equal rows share a term only where that changes no value."""

import pyro.distributions as dist
import pytest
import torch

from torch_drghmc._density.density import Density
from torch_drghmc._density.gradients import WithGradient
from torch_drghmc._density.reuse import Store

from ..helpers import BACK_ENDS, both_back_ends
from .test_collapsing import assert_same_density

ROWS = 3000


def data(seed, kinds=2):
    generator = torch.Generator().manual_seed(seed)
    x = torch.randint(kinds, (ROWS, 3), generator=generator).double()
    return (
        x,
        torch.randint(6, (ROWS,), generator=generator),
        torch.randint(2, (ROWS,), generator=generator).double(),
    )


def trials(logits, y):
    return dist.Bernoulli(logits=logits).log_prob(y)


MERGED = {
    "logistic": lambda z, x, g, y: trials(x @ z[:3] + z[3:][g], y).sum(),
    "counts": lambda z, x, g, y: dist.Poisson((z[g] * x[:, 0] + z[8]).exp()).log_prob(y).sum(),
    "heavy tails": lambda z, x, g, y: dist.StudentT(4.0, x @ z[:3], z[4].exp()).log_prob(y).sum(),
    "masked": lambda z, x, g, y: torch.where(g > 1, trials(x @ z[:3], y), 0.0).sum(),
    "softmax": lambda z, x, g, y: (x @ z.view(3, 3)).logsumexp(1).sum() + z[g].sum(),
}
OTHERS = {
    "neighbours": lambda z, x, g, y: trials((x @ z[:3]).diff(), y[1:]).sum(),
    "running sum": lambda z, x, g, y: trials((x @ z[:3]).cumsum(0) / ROWS, y).sum(),
    "one total": lambda z, x, g, y: (x @ z[:3]).logsumexp(0),
    "a trend": lambda z, x, g, y: trials(
        x @ z[:3] + z[3] * torch.linspace(0, 1, ROWS).double(), y
    ).sum(),
}


@both_back_ends
@pytest.mark.parametrize("name", [*MERGED, *OTHERS])
def test_values_are_kept_for_each_data_set(name, back_end):
    points, store, given = torch.randn(9, 9, dtype=torch.float64) / 2, Store(), data(0)
    for new in (data(0), data(1), data(2, kinds=1000), data(0)):
        given = new[0] / new[0].max(), given[1], new[2]

        def log_prob(z, given=given):
            return (MERGED | OTHERS)[name](z, *given)

        density = Density(WithGradient(log_prob), points[:3], BACK_ENDS[back_end], store=store)
        assert density.runner and density.batched.refusal is None
        assert (density.work.widest < ROWS) == (name in MERGED and new[0].max() == 1)
        assert_same_density(log_prob, density, points[3:], 1e-7)

"""A summit that the kernel leaves with ease is a tail, and calls for no hop."""

import math

import pytest
import torch

from benchmarks.models import registry
from torch_drghmc import DRGHMC
from torch_drghmc._density.density import from_batched
from torch_drghmc._engine.chains import Tuning
from torch_drghmc._engine.engine import Engine
from torch_drghmc._fitting.gaussians import Gaussian
from torch_drghmc._kernel.metric import Metric
from torch_drghmc._modes.escapes import are_tails
from torch_drghmc._pyro.drivers.mcmc_kernel import setup_of

from ..helpers import BACK_ENDS, both_back_ends, fit, normal


@both_back_ends
def test_chains_escape_from_a_shoulder_and_not_from_a_mode(back_end):
    centres = torch.tensor([[0.0, 0], [3, 0], [0, 12]])
    log_masses = torch.tensor([0, math.log(0.02), math.log(0.002)])

    def log_prob(x):
        return (normal(x[:, None] - centres) + log_masses).logsumexp(1)

    unit = Metric(torch.ones(2))
    density = from_batched(log_prob, centres, BACK_ENDS[back_end])
    engine = Engine(density, setup_of(DRGHMC(lambda: None)).settings)
    home, *summits = (
        Gaussian(centre, unit, float(mass)).to(centres.double())
        for centre, mass in zip(centres, log_masses, strict=True)
    )
    found = are_tails(engine, Tuning(0.8, 0.5, 3, unit, 1), home, summits, 2, seed=0)
    assert found.tolist() == [True, False]


@pytest.mark.slow
@pytest.mark.parametrize("label", ["awkward/slopes", "hierarchies/correlated_slopes_weak"])
def test_the_neck_of_a_hierarchy_is_seldom_taken_for_a_mode(label):
    results = [fit(registry.bound(label), num_chains=64, seed=seed).result for seed in range(5)]
    assert sum(len(result.mode_weights) > 1 for result in results) <= 1


@pytest.mark.slow
@pytest.mark.parametrize("label", ["troubles/ridge", "troubles/sparse_simplex"])
def test_a_shape_that_the_kernel_covers_gets_no_redraws(label):
    """With redraws, a run takes several gradients for each that its iterations count."""
    result = fit(registry.bound(label), num_chains=64, num_samples=60).result
    assert result.num_grad_evals.sum() < 2 * result.num_iterations.sum()

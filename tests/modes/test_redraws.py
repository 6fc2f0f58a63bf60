"""Redraws keep exact draws exact, and reach plateaus, many peaks and curved ridges."""

import itertools

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.models import awkward
from torch_drghmc import DRGHMC
from torch_drghmc._density.density import from_batched, from_one_chain
from torch_drghmc._kernel import noise
from torch_drghmc._modes import ties
from torch_drghmc._modes.blocks import BlockLearner
from torch_drghmc._modes.redraws import Redraw, redrawn
from torch_drghmc._pyro.model.isolation import isolated

from .. import resumable
from ..helpers import (
    BACK_ENDS,
    assert_case,
    assert_mean,
    assert_normal,
    both_back_ends,
    fit,
    normal,
    posterior_of,
)
from ..pyro.test_drivers import stock

COUNT = 20_000


def poor_proposal(coordinates):
    """Off centre and uneven, and it leaves out one tail altogether."""
    edges, size = np.array([-1.5, -1, 0, 0.3, 2, 4]), len(coordinates)
    low, high = (np.array([*itertools.product(e, repeat=size)]) for e in (edges[:-1], edges[1:]))
    chance = 0.2 + np.random.default_rng(0).random(len(low))
    return Redraw.of(coordinates, np.full(size, 0.7), np.full(size, 0.8), low, high, chance)


def after_redraws(model, exact, coordinates):
    """``exact`` are draws in the unconstrained coordinates. The result is (chains, 1, dim)."""
    with isolated():
        density = posterior_of(DRGHMC(model, reparameterize=False)).target(None).density
    moved, redraw = exact, poor_proposal(coordinates).to(exact)
    for index in range(6):
        counters = noise.streams(0, noise.Purpose.SAMPLING, torch.arange(COUNT), index)
        moved = redrawn(lambda rows: density.raw(rows)[0], redraw, 4, moved, counters)
    assert (moved != exact).any(1).float().mean() > 0.5
    return moved[:, None]


def scale_with_children():
    scale = pyro.sample("a", dist.LogNormal(0.0, 1.0))
    pyro.sample("b", dist.Normal(0.0, scale).expand([2]).to_event(1))


def children_after_redraws(coordinates):
    z = torch.randn(COUNT, 3)
    x = after_redraws(
        scale_with_children, torch.cat([z[:, :1], z[:, 1:] * z[:, :1].exp()], 1), coordinates
    )
    return torch.cat([x[..., :1], x[..., 1:] / x[..., :1].exp()], -1)


@pytest.mark.parametrize("coordinates", [(0,), (1,), (0, 2)])
def test_exact_draws_stay_exact_at_a_site_with_children(coordinates):
    assert_normal(children_after_redraws(coordinates), 0.0, 1.0)


def test_and_do_not_if_the_proposal_is_misstated(monkeypatch):
    monkeypatch.setattr(Redraw, "_log_density", lambda self, box, v: self.log_height[box])
    with pytest.raises(AssertionError, match="standard errors off"):
        assert_normal(children_after_redraws((0,)), 0.0, 1.0)


@pytest.mark.parametrize("coordinates", [(0,), (1,), (0, 1)])
def test_exact_draws_stay_exact_where_supports_depend_on_a_latent(coordinates):
    def model():
        top = pyro.sample("a", dist.Gamma(2.0, 1.0))
        pyro.sample("b", dist.Uniform(0.0, top))
        pyro.sample("y", dist.Uniform(0.0, top), obs=torch.tensor(0.5))

    # The posterior of a is 0.5 plus an exponential variable, and b / a is uniform.
    top, share = 0.5 + torch.empty(COUNT).exponential_(), torch.rand(COUNT).clamp(min=1e-6)
    x = after_redraws(model, torch.stack([top.log(), share.logit()], 1), coordinates)
    uniforms = torch.stack([(0.5 - x[..., 0].exp()).exp(), x[..., 1].sigmoid()], -1)
    assert uniforms.max() <= 1
    assert_mean(uniforms, 1 / 2)
    assert_mean(uniforms**2, 1 / 3)
    assert_mean(uniforms.prod(-1), 1 / 4)


def share_of_the_positive_branch(width):
    """Of a and b under Normal(0.5, 3), whose product was measured as 2. Given a, all is normal."""
    a = torch.linspace(-20, 20, 400_000, dtype=torch.float64)
    of_the_data = dist.Normal(a / 2, (9 * a * a + width**2).sqrt()).log_prob(a.new_tensor(2))
    return (dist.Normal(0.5, 3.0).log_prob(a) + of_the_data).softmax(0)[a > 0].sum()


def hyperbola(x):
    return (
        normal((x[:, :2] - 0.5) / 3) + normal((x[:, :1] * x[:, 1:2] - 2) / 0.02) + normal(x[:, 2:])
    )


def test_a_learned_block_covers_both_branches_of_a_thin_curved_ridge():
    a = 1 + 0.05 * torch.randn(64)
    visited = torch.stack([a, 2 / a, 0 * a], 1)
    density = from_batched(hyperbola, visited[:5], BACK_ENDS["native"])
    assert ties.component(density, visited, 1) == (0, 1)
    assert ties.component(density, visited + torch.randn(64, 3), 2) == (2,)
    learner = BlockLearner(density, visited[0], (0, 1), visited[:, :2].double().numpy())
    knots = np.linspace([-9, -9], [9, 9], 20)
    redraw = learner.proposal(knots, np.empty((0, 2)), 1, False)
    uniforms = torch.rand(100_000, 3, dtype=torch.float64)
    values, log_proposal = redraw.draws(uniforms[:, 0], uniforms[:, 1:])
    weights = (hyperbola(values) - log_proposal).softmax(0)
    ess = 1 / weights.square().sum()
    error = weights[values[:, 0] > 0].sum() - share_of_the_positive_branch(0.02)
    assert ess > 20_000 and error.abs() < 4.5 * 0.5 / ess.sqrt()


@pytest.mark.slow
@both_back_ends
def test_a_curved_ridge_is_sampled_whole(back_end, capsys):
    def model():
        a, b = (pyro.sample(name, dist.Normal(0.5, 3.0)) for name in "ab")
        pyro.sample("y", dist.Normal(a * b, 0.05), obs=torch.tensor(2.0))

    mcmc = fit(model, kernel={"compile": back_end == "native"})
    assert_mean(mcmc.result.samples["a"] > 0, share_of_the_positive_branch(0.05))
    mcmc.summary()
    assert "Also redrawn, to cross peaks, plateaus or ridges: a, b." in capsys.readouterr().out


@pytest.mark.slow
@pytest.mark.parametrize("name", ["two_roots", "phase", "background"])
def test_mass_that_no_chain_starts_in_is_sampled(name):
    assert not any("copies" in note for note in assert_case(name).result.notes)


# The posterior of k has no variance, so that warning is a true one.
@pytest.mark.filterwarnings("ignore:One chain stayed far out in a tail of k")
@pytest.mark.slow
@pytest.mark.parametrize("name", ["period", "batting"])
def test_one_mode_is_reported_as_one(name):
    result = assert_case(name, num_chains=16, num_samples=1500).result
    assert result.mode_weights.tolist() == [1.0] and not result.notes


def test_a_plateau_that_only_another_offset_makes_high():
    """The curve is flat as x goes to zero and as it grows, at heights that differ by 3."""

    def model():
        x, offset = pyro.sample("x", dist.Gamma(0.01, 0.01)), pyro.sample("b", dist.Normal(0.0, 99))
        pyro.sample("y", dist.Normal(3 * (-x).exp() + offset, 0.03), obs=torch.tensor(0.5))

    # Whatever x is, some offset fits, so x keeps its prior.
    expected = torch.special.gammainc(torch.tensor(0.01), torch.tensor(0.01 * 1e-3))
    starts = {"x": torch.full((128,), 3.0), "b": torch.full((128,), 0.5)}
    assert_mean(fit(model, initial_params=starts).result.samples["x"] < 1e-3, expected)


@pytest.mark.slow
def test_redraws_in_pyros_driver():
    model, _, mean, _ = awkward.bound("background")
    assert_mean(stock(model, num_samples=1000).get_samples(group_by_chain=True)["s"], mean)


@pytest.mark.parametrize("stage", ["Warmup", "Sample"])
def test_redraws_and_copies_resume_from_a_checkpoint(stage, tmp_path, monkeypatch):
    resumable.save_often(monkeypatch.setattr)
    calls = []
    whole = resumable.redrawing(None, 40, hook_fn=lambda *args: calls.append(args[2]))
    resumable.assert_redrawn_and_folded(whole)
    left = iter(range(calls.count("Warmup") + (-3 if stage == "Warmup" else 10), -1, -1))

    def interrupt(*_):
        if not next(left):
            raise KeyboardInterrupt

    is_early = stage == "Warmup"
    with pytest.raises(KeyboardInterrupt) if is_early else pytest.warns(match="Interrupted"):
        resumable.redrawing(tmp_path, 40, hook_fn=interrupt)
    resumed = resumable.redrawing(tmp_path, 40)
    assert torch.equal(resumed.draws, whole.draws) and resumed.notes == whole.notes


@pytest.mark.parametrize("seed", range(12))
def test_a_blocks_proposal_follows_a_thin_ridge_with_heavy_tails_to_its_end(seed):
    def log_prob(point):
        across = (point[0].exp() * (1 + point[1].exp()) - 1) / 0.02
        return -12 * across.square().log1p() - (point[1] / 3).square() / 2

    def on_the_ridge(along):
        return np.c_[-np.logaddexp(0, along), along]

    rng = np.random.default_rng(seed)
    visited = on_the_ridge(rng.normal(0.5, rng.uniform(0.5, 1.5), 256))
    start = torch.tensor(visited[:3]).float()
    density = from_one_chain(log_prob, start, BACK_ENDS["native"])
    knots = rng.normal(0, [30, 3], (25, 2))
    redraw = BlockLearner(density, start[0], (0, 1), visited).proposal(knots, visited[:2], 1, False)
    # Over the prior's central 99%, the proposal is nowhere far below the density.
    ridge = torch.tensor(on_the_ridge(np.linspace(-7.5, 7.5, 200)))
    shortfall = density(ridge.float())[0] - redraw.log_density(ridge)
    assert shortfall.max() < shortfall.median() + 3


@pytest.mark.parametrize("truth", [5.0, -7.0])
def test_a_frequency_far_out_in_the_priors_tail_is_found(truth):
    t = torch.tensor([0.9, 3.8, 5.2])

    def curve(frequency):
        return (t * frequency).sin()

    def model():
        frequency = pyro.sample("frequency", dist.Normal(0.0, 1.0))
        pyro.sample("y", dist.Normal(curve(frequency), 0.03).to_event(1), obs=curve(truth))

    grid = torch.linspace(-15, 15, 300_001, dtype=torch.float64)
    misfit = ((curve(grid[:, None]) - curve(truth)) / 0.03).square().sum(1)
    exact = (-(misfit + grid**2) / 2).softmax(0) @ grid
    assert abs(exact - truth) < 0.01
    assert_mean(fit(model).result.samples["frequency"], exact)

"""A copy is proved by its map, and whatever is not proved is weighed."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.generated.grammar import generate
from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._base import simplex
from torch_drghmc._modes.copies import Copies, Maps

from ..helpers import assert_case, assert_mean, assert_share, fit

POINTS = torch.tensor([-3.2, -3.0, -2.7, -3.3, 2.9, 3.1, 3.4, 2.5, 3.0, 3.2, 2.8, 3.3])


def test_swaps_sort_any_labelling_and_the_way_back_undoes_them():
    order = torch.tensor([[1, 0, 2, 3], [2, 1, 0, 3], [0, 2, 1, 3], [0, 1, 2, 3]])
    sign = torch.ones(4, 4).index_put((torch.tensor(3), torch.tensor(3)), torch.tensor(-1.0))
    entries = torch.randn(200, 4)
    way = Copies(Maps(order, sign), torch.tensor([1.0, 2, 3, 1])).way_home(entries)
    expected = torch.cat([entries[:, :3].sort().values, entries[:, 3:].abs()], 1)
    assert torch.equal(way(entries), expected) and torch.equal(way.undone(expected), entries)


def test_the_logs_of_a_simplex_are_those_of_torchs_transform():
    free = torch.randn(20, 4, dtype=torch.float64)
    logs = simplex.log_weights(free)[0]
    torch.testing.assert_close(logs.exp(), dist.transforms.StickBreakingTransform()(free))
    torch.testing.assert_close(simplex.unconstrained(logs), free)


def mixture(prior_means):
    def model():
        means = pyro.sample("means", dist.Normal(prior_means, 5.0).to_event(1))
        labels = dist.Categorical(pyro.sample("weights", dist.Dirichlet(torch.ones(2))))
        with pyro.plate("points", len(POINTS)):
            pyro.sample("y", dist.MixtureSameFamily(labels, dist.Normal(means, 0.3)), obs=POINTS)

    return model


def test_a_copy_has_all_of_its_sites_in_one_labelling():
    with pytest.warns(UserWarning, match="differ in means, weights by a relabelling"):
        draws = fit(mixture(torch.zeros(2))).result.samples
    assert (draws["means"].diff() > 5).all()
    assert_mean(draws["weights"][..., 0], 5 / 14)


def test_labellings_that_the_prior_tells_apart_are_weighed_and_named():
    prior_means = torch.tensor([-2.0, 2.0])
    result = fit(mixture(prior_means)).result
    counts, centres = torch.tensor([4, 8]), torch.stack([POINTS[:4].mean(), POINTS[4:].mean()])
    sds = (25 + 0.09 / counts).sqrt()
    odds = [dist.Normal(m, sds).log_prob(centres).sum() for m in (prior_means, -prior_means)]
    assert_mean(result.samples["means"].diff() > 0, (odds[0] - odds[1]).sigmoid())
    assert "relabelling" in " ".join(result.notes) and "copies" not in " ".join(result.notes)


def test_a_map_that_holds_only_about_the_chains_is_no_copy():
    """Far along the ridge, the term in t is lost beside that in x³."""
    t, y = torch.tensor([1.0, 3.0, 5.0]), torch.tensor([2.7, 2.8, 3.6])

    def model():
        x, gain = pyro.sample("x", dist.Cauchy(0.0, 30.0)), pyro.sample("gain", dist.Normal(0, 2.0))
        pyro.sample("y", dist.Cauchy(gain * (x**3 / 4 - x + t / 10), 1.0).to_event(1), obs=y)

    x = torch.tensor([80.0, -80.0]).repeat(64)
    result = fit(model, initial_params={"x": x, "gain": 12 / x**3}).result
    assert not any("copies" in note for note in result.notes)


@pytest.mark.parametrize("place", [-40.0, 40.0])
def test_a_peak_with_no_mirror_image_is_not_folded_away(place):
    """The roots at -10 and 10 are alike, and the curve has a third in a narrow dip."""

    def curve(x):
        return x**2 + (100 - place**2) * (-((x - place) ** 2)).exp()

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 30.0))
        pyro.sample("y", dist.Normal(curve(x), 3.0), obs=torch.tensor(100.0))

    grid = torch.linspace(-50, 50, 200_001, dtype=torch.float64)
    mass = (-((curve(grid) - 100) ** 2) / 18 - grid**2 / 1800).softmax(0)
    result = fit(model).result
    assert_share(result.samples["x"].abs() > 30, float(mass[grid.abs() > 30].sum()))
    assert not any("copies" in note for note in result.notes)


@pytest.mark.slow
def test_a_copy_in_one_part_of_a_model_hides_no_mode_in_another():
    with pytest.warns(UserWarning, match="differ in means by"):
        assert_case("roots_and_labels")


@pytest.mark.slow
def test_a_chain_that_strays_into_a_copy_between_redraws_is_not_taken_for_slow():
    """The copies of x meet at 0, and all three coordinates are redrawn."""
    for seed in range(10, 14):
        with pytest.warns(UserWarning, match="copies"):
            mcmc = MCMC(DRGHMC(generate(710001).model()), seed=seed, disable_progbar=True)
            mcmc.run()
        assert mcmc.result.tuning["steps_per_sample"] < 30

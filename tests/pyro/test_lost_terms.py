"""Likelihoods whose formulas lose a term near a removable singularity, or overflow."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning
from torch_drghmc._density.density import from_one_chain
from torch_drghmc._density.rounding import false_rise

from ..helpers import BACK_ENDS, assert_mean, assert_share


def run(model, seed=0):
    mcmc = MCMC(DRGHMC(model), seed=seed, disable_progbar=True)
    mcmc.run()
    return mcmc.result


def mean_on(grid, log_density):
    return float((log_density.softmax(0) * grid).sum())


U, V = torch.rand(2, 300, generator=torch.Generator().manual_seed(0))
WAITS, TIMES = -U.log(), torch.linspace(0.1, 5, 30)


def pareto(a, b):
    return -b.log() - (1 + 1 / a) * (1 + a * WAITS / b).log()


def gompertz(a, b):
    return b.log() + a * WAITS - b / a * ((a * WAITS).exp() - 1)


def clayton(a, b):
    return (1 + a).log() - (1 + a) * (U * V).log() - (2 + 1 / a) * (U**-a + V**-a - 1).log()


def relaxation(a, b):
    return -((b * (1 - (-a * TIMES).exp()) / a - TIMES) / 0.3).square() / 2


def model_of(log_likelihood, prior):
    def model():
        a, b = pyro.sample("a", prior), pyro.sample("b", dist.LogNormal(0.0, 3.0))
        pyro.factor("y", log_likelihood(a, b).sum())

    return model


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    "log_likelihood, prior",
    [
        (pareto, dist.HalfNormal(1.0)),
        (gompertz, dist.Exponential(1.0)),
        (clayton, dist.HalfNormal(3.0)),
        (relaxation, dist.LogNormal(0.0, 5.0)),
    ],
)
def test_a_shape_near_zero_against_quadrature(log_likelihood, prior, seed):
    a = torch.linspace(-22, 0, 440, dtype=torch.float64).exp()
    b = torch.linspace(-0.6, 0.6, 60, dtype=torch.float64).exp()
    joint = log_likelihood(a[:, None, None], b[:, None]).sum(-1) - (b.log() / 3).square() / 2
    below = (joint.logsumexp(1) + prior.log_prob(a) + a.log()).softmax(0).cumsum(0)
    result = run(model_of(log_likelihood, prior), seed)
    for place in torch.searchsorted(below, below.new_tensor([0.05, 0.5])):
        edge = (a[place] * a[place + 1]).sqrt()
        assert_share(result.samples["a"] < edge, float(below[place]))
    assert not result.warnings


@pytest.mark.slow
def test_mass_beyond_the_reach_of_float64_is_warned_of():
    with pytest.warns(ConvergenceWarning, match="Even float64 loses terms"):
        run(model_of(relaxation, dist.LogNormal(0.0, 20.0)))


@pytest.mark.slow
def test_chains_on_a_false_summit_are_told_the_cause():
    with pytest.warns(ConvergenceWarning, match="Even float64 loses terms"):
        run(model_of(pareto, dist.LogNormal(-30.0, 10.0)))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_false_rise_is_found_in_either_precision_and_a_step_is_none(dtype):
    def log_prob(x):
        a, step = x.exp(), (x[0].floor() + 1).long() % 2
        return pareto(a, torch.ones_like(a)).sum() + 5 * step

    points = torch.tensor([[-2.0], [-3.5], [-25.0], [-50.0]], dtype=dtype)
    density = from_one_chain(log_prob, points[:1].repeat(3, 1), BACK_ENDS["torch"])
    _, lost_in_float32, lost = rise = false_rise(density, points[1:], points[0])
    assert rise[0] == 0 and lost == torch.inf
    assert (100 < lost_in_float32 < 1000) if dtype == torch.float32 else lost_in_float32 == 0


def with_an_outlier(size):
    y = dist.Normal(0.0, 1.0).icdf((torch.arange(2000) + 0.5) / 2000)
    y[0] = size

    def model():
        scale = pyro.sample("scale", dist.LogNormal(0.0, 2.0))
        center = pyro.sample("center", dist.Normal(0.0, 3.0))
        pyro.factor("y", ((-((y - center) / scale).square() / 2).exp() / scale).log().sum())

    return model, y


@pytest.mark.slow
def test_a_density_that_underflows_in_float32_alone_is_right_and_unwarned():
    model, y = with_an_outlier(25.0)
    assert_mean(run(model).samples["scale"], float(y.std()) * (1 + 0.75 / len(y)))


@pytest.mark.slow
def test_a_density_that_underflows_in_float64_too_is_warned_of():
    with pytest.warns(ConvergenceWarning, match="overflows or underflows"):
        run(with_an_outlier(90.0)[0])


def test_a_wall_that_the_model_means_is_not_warned_of():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        pyro.factor("y", ((x > 0) * (-x).exp()).log())

    grid = torch.linspace(0.001, 6, 3000)
    assert_mean(run(model).samples["x"], mean_on(grid, -grid.square() / 2 - grid))


def on_another_branch(x):
    return -x.square().sum() + (0 if x[0] < 1 else 30)


def with_a_root_of_an_exact_zero(x):
    return -x.square().sum() + ((x + 64).sum() - x.sum() - 64).detach().sqrt()


@pytest.mark.filterwarnings("ignore:The (model|log density)")
@pytest.mark.parametrize("log_prob", [on_another_branch, with_a_root_of_an_exact_zero])
def test_a_true_rise_is_not_taken_for_a_false_one(log_prob):
    points = torch.tensor([[0.5], [0.25], [2.0]])
    density = from_one_chain(log_prob, points[:1].repeat(3, 1), BACK_ENDS["torch"])
    assert density.runner and not false_rise(density, points[1:], points[0]).any()


@pytest.mark.parametrize("rows", [60, 600])
def test_a_summit_that_rounding_makes_at_a_removable_singularity_is_left_alone(rows):
    """For a tiny shape, float32 rounds 1 + ξ z to 1, and the density then ignores the data."""
    shares = (torch.arange(rows) + 0.5) / rows
    y = 30 + 8 * ((-shares.log()) ** -0.2 - 1) / 0.2

    def log_likelihood(place, scale, shape):
        base = 1 + shape * (y - place) / scale
        terms = -scale.log() - (1 + 1 / shape) * base.log() - base ** (-1 / shape)
        return terms.where(base > 0, -torch.inf).sum(-1)

    def model():
        place = pyro.sample("place", dist.Normal(0.0, 100.0))
        scale = pyro.sample("scale", dist.HalfNormal(100.0))
        pyro.factor(
            "maxima", log_likelihood(place, scale, pyro.sample("shape", dist.Normal(0.0, 0.5)))
        )

    reach = torch.linspace(-5, 6, 24, dtype=torch.float64) / rows**0.5
    grid = torch.cartesian_prod(30 + 9 * reach, 8 + 8 * reach, 0.2 + 0.9 * reach)
    prior = -(grid / torch.tensor([100, 100, 0.5])).square().sum(1) / 2
    result = run(model)
    assert_mean(
        result.samples["shape"], mean_on(grid[:, 2], prior + log_likelihood(*grid.T[..., None]))
    )
    assert result.num_warmup_grad_evals.max() < 2000 and not result.warnings

"""Models of kinds that users of other samplers have reported trouble with."""

import math
import sys

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer.autoguide import init_to_generated, init_to_value
from pyro.infer.reparam import HaarReparam, LocScaleReparam

from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._density import loops, solvers
from torch_drghmc._engine.engine import Engine

from ..helpers import assert_mean

pytestmark = pytest.mark.filterwarnings("error:The model")


def run(model, **keywords):
    mcmc = MCMC(DRGHMC(model), seed=0, disable_progbar=True, **keywords)
    mcmc.run()
    return mcmc.result


def mean_on(grid, log_density):
    return float((log_density.softmax(0) * grid).sum())


@pytest.mark.parametrize("reparam", [LocScaleReparam(0.0), HaarReparam()])
@pytest.mark.parametrize("is_generated", [False, True])
def test_a_start_is_carried_through_reparam(reparam, is_generated):
    def model():
        return pyro.sample("x", dist.Normal(torch.ones(4), 2.0).to_event(1))

    start, wrapped = torch.tensor([5.0, 7, -3, 4]), poutine.reparam(model, {"x": reparam})
    given = init_to_value(values={"x": start})
    kernel = DRGHMC(
        wrapped, init_strategy=init_to_generated(generate=lambda: given) if is_generated else given
    )
    kernel.setup(10)
    torch.testing.assert_close(poutine.condition(wrapped, kernel.initial_params)(), start)


def test_an_n_mixture():
    counts, sizes = torch.tensor([[3.0, 5, 4], [4, 6, 2]]), torch.arange(61.0)
    prior = dist.Poisson(10.0).log_prob(sizes)

    def model():
        p = pyro.sample("p", dist.Uniform(0.0, 1.0))
        with pyro.plate("places", 3, dim=-1):
            size = pyro.sample("size", dist.Categorical(logits=prior))
            with pyro.plate("visits", 2, dim=-2):
                pyro.sample("y", dist.Binomial(size, p), obs=counts)

    grid = torch.linspace(0.001, 0.999, 999)
    each = dist.Binomial(sizes, grid[:, None, None, None], validate_args=False).log_prob(
        counts[..., None]
    )
    assert_mean(run(model).samples["p"], mean_on(grid, (each.sum(1) + prior).logsumexp(-1).sum(1)))


def test_a_discrete_latent_that_excludes_an_observation_gets_no_weight():
    def model():
        p = pyro.sample("p", dist.Uniform(0.0, 1.0))
        least = 1 + 2 * pyro.sample("is_high", dist.Bernoulli(p))
        pyro.sample("y", dist.Pareto(least, 2.0), obs=torch.tensor(2.0))

    assert_mean(run(model).samples["p"], 1 / 3)


@pytest.mark.parametrize(
    "survival",
    [lambda a, x: 1 - dist.Gamma(a, 1.0).cdf(x), torch.special.gammaincc, torch.igammac],
)
def test_censored_gamma_data_with_a_latent_shape(survival):
    seen, censored = torch.tensor([1.0, 2, 0.5]), torch.tensor([2.0, 3, 0.4])

    def model():
        shape = pyro.sample("shape", dist.LogNormal(0.0, 1.0))
        pyro.sample("y", dist.Gamma(shape, 1.0), obs=seen)
        pyro.factor("censored", survival(shape, censored).log().sum())

    grid = torch.linspace(0.01, 10, 1000)[:, None]
    terms = dist.Gamma(grid, 1.0).log_prob(seen) + torch.igammac(grid, censored).log()
    exact = mean_on(grid[:, 0], terms.sum(1) + dist.LogNormal(0.0, 1.0).log_prob(grid[:, 0]))
    result = run(model)
    assert_mean(result.samples["shape"], exact)
    assert result.tuning["step_size"] > 0.5  # as it would not be with a wrong gradient


def test_a_missing_derivative_is_refused_by_the_models_line():
    def model():
        power = 1 + pyro.sample("x", dist.LogNormal(0.0, 1.0))
        total = torch.special.zeta(power, 1.0)
        pyro.factor("y", -total.log())

    with pytest.raises(NotImplementedError, match=r"test_reported.py:\d+ \(`total = torch"):
        run(model)


def test_a_sparse_product_is_batched():
    matrix = (2 * torch.eye(3)).to_sparse()

    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([3, 1]).to_event(2))
        pyro.sample("y", dist.Normal(torch.sparse.mm(matrix, x), 1.0), obs=torch.ones(3, 1))

    assert_mean(run(model).samples["x"], 0.4)


def test_an_operation_that_cannot_be_batched_is_named_by_the_models_line():
    layer, rows = torch.nn.BatchNorm1d(1), torch.linspace(-1, 1, 5)[:, None]

    def model():
        scaled = layer((rows * pyro.sample("x", dist.Normal(0.0, 1.0))).exp())
        pyro.sample("y", dist.Normal(scaled, 1.0), obs=rows)

    with pytest.raises(UserWarning, match=r"one at a time.*test_reported.py:\d+ \(`scaled = "):
        run(model)


@pytest.mark.filterwarnings("error:No frozen steps")
def test_a_solver_too_coarse_to_freeze_gets_advice_that_fits():
    def model():
        rate, x, time = pyro.sample("rate", dist.LogNormal(0.0, 1.0)), 1.0, 0.0
        while time < 1:
            step = min(0.5, 0.1 / math.sqrt(rate))
            x, time = x - step * rate * x, time + step
        pyro.sample("y", dist.Normal(x, 0.1), obs=torch.tensor(0.4))

    with pytest.raises(UserWarning, match="goes on with the adaptive one.*fixed-step method"):
        run(model)


def test_a_loop_with_too_many_paths_is_reported_before_the_first_tick(monkeypatch):
    def model():
        x, steps = pyro.sample("x", dist.Normal(0.0, 1.0)), 0
        while steps < 100 * x.sigmoid():
            steps += 1
        pyro.sample("y", dist.Normal(x + steps / 1000, 0.1), obs=torch.tensor(0.4))

    monkeypatch.setattr(solvers, "_MANY_BRANCHES", math.inf)  # It is not to be frozen.
    monkeypatch.delattr(Engine, "advance")
    with pytest.raises(UserWarning, match=r"too many ways.*will take about \d+.*fixed number"):
        run(model)


@pytest.mark.skipif(sys.gettrace() is not None, reason="a tracer is in use")
def test_a_loop_that_never_ends_at_absurd_values_does_not_hang_the_search():
    longest = []

    def model():
        x, steps = pyro.sample("x", dist.Normal(0.0, 1.0)), 0
        size = abs(x.item())
        longest.append(size)
        while steps < size:
            steps += 1
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(1.0))

    with pytest.warns(UserWarning, match="cannot be batched"):
        assert_mean(run(model, num_samples=100, num_chains=4).samples["x"], 0.5)
    assert max(longest) > 1e10 and sys.gettrace() is None


@pytest.mark.skipif(sys.gettrace() is not None, reason="a tracer is in use")
def test_the_limit_on_a_loop_does_not_cut_the_posterior_off(monkeypatch):
    def model():
        x, steps = pyro.sample("x", dist.Normal(0.0, 10.0)), 0
        size = 3 + abs(x.item())
        while steps < size:
            steps += 1
        pyro.sample("y", dist.Normal(x, 1.0), obs=torch.tensor(30.3))

    monkeypatch.setattr(loops, "_LEAST_LIMIT", 0)
    monkeypatch.setattr(loops, "_TIMES_THE_USUAL", 4)
    with pytest.warns(UserWarning, match="cannot be batched"):
        result = run(model, num_samples=100, num_chains=4)
    assert_mean(result.samples["x"], 30.0)
    assert not result.notes


def test_a_complex_density_is_refused_by_its_site():
    def model():
        mean = pyro.sample("x", dist.Normal(0.0, 1.0)) * (1 + 1j)
        pyro.sample("y", dist.Normal(mean, 1.0), obs=torch.tensor([1 + 1j, 2 - 1j]))

    with pytest.raises(TypeError, match="Site 'y' has a complex log density"):
        run(model)


@pytest.mark.parametrize("name", ["num_chains", "num_samples", "warmup_steps", "target_ess"])
def test_a_runs_numbers_have_limits(name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        MCMC(DRGHMC(print), keep="moments", **{name: 10**9 if name == "num_chains" else 10**16})


@pytest.mark.parametrize(
    "name",
    ["max_proposals", "num_steps", "steps_per_sample", "reduction_factor", "max_plate_nesting"],
)
def test_a_kernels_numbers_have_limits(name):
    with pytest.raises(ValueError, match=f"{name} must be"):
        DRGHMC(print, **{name: 10**31})


def test_the_most_proposals_can_be_run():
    mcmc = MCMC(DRGHMC(lambda: pyro.sample("x", dist.Normal(1.0, 1.0)), max_proposals=64), seed=0)
    mcmc.run()
    assert_mean(mcmc.result.samples["x"], 1.0)


def test_an_empty_checkpoint_is_refused():
    with pytest.raises(ValueError, match="checkpoint must name a folder"):
        MCMC(DRGHMC(print), checkpoint="")


def test_chains_that_cannot_fit_are_refused_although_no_draws_are_kept():
    def model():
        pyro.sample("x", dist.Normal(0.0, 1.0).expand([20_000]).to_event(1))

    with pytest.raises(MemoryError, match="Lower num_chains"):
        run(model, num_chains=2**24, num_samples=1, keep="moments")


TIMES = torch.arange(1.0, 7)
SEEN = torch.tensor([0.1, 0.8, 1.0, 0.6, 0.2, 0.1])


def adstock(shape):
    weights = (TIMES / 3) ** (shape - 1) * (-((TIMES / 3) ** shape)).exp()
    return dist.Normal((weights - weights.min()) / (weights.max() - weights.min()), 0.2)


def light_curve(peak):
    rise = 1 + (-(TIMES - peak) / 0.05).exp()
    return dist.Normal((-(TIMES - peak) / 2).exp() / rise, 0.3)


# By the report that each is after: a prior, the likelihood, the data, and the range of a grid.
ONE_LATENT = {
    "pymc 1086, exposures of zero": (
        dist.Gamma(1.0, 1.0),
        lambda rate: dist.Poisson(rate * (TIMES - 1)),
        torch.tensor([0.0, 1, 0, 2, 1, 3]),
        (1e-3, 4),
    ),
    "pymc 1252, a binomial near its edge": (
        dist.Beta(10.0, 1.0),
        lambda p: dist.Binomial(145, p),
        torch.tensor([134.0]),
        (0.7, 0.9999),
    ),
    "pymc 1421, a scale against its bound": (
        dist.Uniform(0.0, 1.0),
        lambda scale: dist.Normal(0.0, scale),
        3 * SEEN,
        (0.1, 0.9999),
    ),
    "pymc 1017, nothing but a uniform": (
        dist.Uniform(-1.0, 1.0),
        lambda x: dist.Normal(0.0, 1.0),
        SEEN[:1],
        (-0.999, 0.999),
    ),
    "pymc 982, a precision": (
        dist.Exponential(0.5),
        lambda tau: dist.Normal(0.0, (1 + 1 / tau).sqrt()),
        2 * SEEN,
        (1e-3, 40),
    ),
    "pymc-marketing 2637, min and max": (dist.Gamma(3.0, 1.0), adstock, SEEN, (0.1, 10)),
    "numpyro 597, a narrow prior far away": (
        dist.Normal(55.0, 0.1),
        lambda x: dist.LogNormal((x - 50).log(), 0.05),
        5 + SEEN,
        (54, 56),
    ),
    "numpyro 729, a clipped trend with a power": (
        dist.Cauchy(0.0, 20.0),
        lambda trend: dist.Normal(
            mean := (800 + trend * (800 * TIMES) ** 0.3).clamp(min=0), 1 + 3 * mean**0.5
        ),
        900 + 100 * SEEN,
        (-40, 60),
    ),
    "numpyro 154, a scale under a wide uniform": (
        dist.Uniform(0.0, 100.0),
        lambda scale: dist.Normal(0.0, scale),
        SEEN / 100,
        (1e-3, 0.1),
    ),
    "superphot-plus 163, a rise that overflows": (
        dist.Uniform(-50.0, 50.0),
        light_curve,
        SEEN,
        (0, 4),
    ),
}


@pytest.mark.parametrize("name", ONE_LATENT)
def test_a_reported_model_of_one_latent_against_quadrature(name):
    prior, likelihood, y, ends = ONE_LATENT[name]

    def model():
        x = pyro.sample("x", prior)
        with pyro.plate("rows", len(y)):
            pyro.sample("y", likelihood(x), obs=y)

    grid = torch.linspace(*ends, 2000)
    log_density = torch.stack([likelihood(x).log_prob(y).sum() for x in grid]) + prior.log_prob(
        grid
    )
    middle = grid[(log_density.softmax(0).cumsum(0) < 0.5).sum()]
    assert_mean(run(model).samples["x"] < middle, 0.5)


def truncated(base, low, high, y):
    ends = torch.tensor([low, high], dtype=y.dtype)
    return base.log_prob(y) - (base.cdf(ends[1]) - base.cdf(ends[0])).log()


def ordered_counts(shift, y):
    below = (torch.tensor([-torch.inf, -12, 0, 12, torch.inf], dtype=y.dtype) - shift).sigmoid()
    return dist.Multinomial(20, below.diff()).log_prob(y)


def upper_bound(high, y):
    return dist.Normal(0.0, 1.0).log_prob(y).where(y < high, -torch.inf) - high.erf().log()


VAGUE = dist.Gamma(1.0, 1.0)
# As above, with the terms written out. Their reference is in float64.
ONE_FACTOR = {
    "pymc 4417, a truncated exponential": (
        dist.Exponential(0.2),
        lambda mean, y: truncated(dist.Exponential(1 / mean), 1.0, 20.0, y),
        1 + 6 * SEEN,
        (0.3, 60),
    ),
    "tensorflow-probability 518, a truncation far from a narrow normal": (
        dist.Normal(0.5, 2.0),
        lambda x, y: truncated(dist.Normal(x, 1e-2), 0.0, 1.0, y),
        0.5 + SEEN / 100,
        (0.48, 0.53),
    ),
    "tensorflow-probability 1135, a truncated Laplace": (
        dist.Normal(0.0, 1.0),
        lambda x, y: truncated(dist.Laplace(x, 0.5), 0.0, 2.0, y),
        SEEN,
        (-5, 3),
    ),
    "numpyro 2257, a gamma that is truncated far in its tail": (
        dist.LogNormal(-0.7, 0.1),
        lambda rate, y: truncated(dist.Gamma(2.0, rate), 30.0, 40.0, y),
        30 + 3 * SEEN,
        (0.3, 0.8),
    ),
    "DistributionsAD.jl 223, a truncation at infinity": (
        VAGUE,
        lambda scale, y: truncated(dist.Normal(0.0, scale), 0.0, math.inf, y),
        SEEN,
        (0.1, 6),
    ),
    "pymc 7155, ordered counts with empty categories": (
        dist.Normal(0.0, 10.0),
        ordered_counts,
        torch.tensor([0.0, 3, 17, 0]),
        (-2, 6),
    ),
    "pyro 1174, the shape of a beta": (
        VAGUE,
        lambda a, y: dist.Beta(a, 1.0).log_prob(y),
        0.99 * SEEN**0.2,
        (0.1, 15),
    ),
    "stan 476, a beta whose shape underflows": (
        dist.Normal(0.0, 100.0),
        lambda x, y: dist.Beta(10 * x.sigmoid(), 10 * (-x).sigmoid()).log_prob(y),
        SEEN / 1000,
        (-8, 0),
    ),
    "pymc 4038, errors that are tiny beside the data": (
        dist.Normal(0.0, 10.0),
        lambda x, y: dist.Normal(x * TIMES, 1e-4).log_prob(y),
        3 * TIMES + 1e-4 * SEEN,
        (2.9999, 3.0001),
    ),
    "numpyro 1272, a bound that the data may exceed": (
        dist.HalfNormal(1.0),
        upper_bound,
        SEEN,
        (1.0001, 5),
    ),
}


@pytest.mark.parametrize("name", ONE_FACTOR)
def test_a_reported_factor_of_one_latent_against_quadrature(name):
    prior, terms, y, ends = ONE_FACTOR[name]
    grid = torch.linspace(*ends, 2000, dtype=torch.float64)
    log_density = torch.stack([terms(x, y.double()).sum() for x in grid]) + prior.log_prob(grid)
    middle = grid[(log_density.softmax(0).cumsum(0) < 0.5).sum()]
    result = run(lambda: pyro.factor("y", terms(pyro.sample("x", prior), y).sum()))
    assert_mean(result.samples["x"] < middle, 0.5)

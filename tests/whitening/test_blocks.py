"""Blocks are found however they are written, and the map is exact however poor its fit."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.models.latent import flat, penalty
from benchmarks.models.writing import half_normal, normal, observe, uniform
from torch_drghmc import DRGHMC
from torch_drghmc._kernel.centring import Centring
from torch_drghmc._pyro.model.isolation import isolated
from torch_drghmc._warmup.trial import leaves_a_funnel
from torch_drghmc._whitening import transport

from ..helpers import assert_normal, both_back_ends, draws_of, fit, posterior_of

N = 60
RANDOM = torch.Generator().manual_seed(0)
Y = torch.randn(N, dtype=torch.float64, generator=RANDOM)
ONE, OTHER = (torch.randint(count, (900,), generator=RANDOM) for count in (12, 9))
STEPS = torch.eye(N, dtype=torch.float64).diff(dim=0)


def seen(level):
    observe(dist.Normal(level, half_normal("noise", 1.0)), Y)


def by_factor():
    penalty("walk", (level := flat("x", N)).diff(), half_normal("drift", 1.0))
    seen(level)


def by_cumsum():
    seen(normal("x", 0.0, half_normal("drift", 1.0), N).cumsum(0) + normal("x0", 0.0, 3.0))


def by_two_sums():
    seen(half_normal("drift", 0.1) * normal("x", 0.0, 1.0, N).cumsum(0).cumsum(0))


def by_a_loop_of_sites():
    phi, drift, levels = uniform("phi", -1.0, 1.0), half_normal("drift", 1.0), [Y[0]]
    for t in range(N):
        levels.append(normal(f"x{t:02}", phi * levels[-1], drift))
    seen(torch.stack(levels[1:]))


def by_a_loop_of_shocks():
    phi, levels = uniform("phi", -1.0, 1.0), [Y[0]]
    for shock in normal("x", 0.0, half_normal("drift", 1.0), N):
        levels.append(phi * levels[-1] + shock)
    seen(torch.stack(levels[1:]))


def by_a_loop_that_fills_three_lags():
    phi, mean = normal("phi", 0.0, 1.0, 3) / 8, normal("x_mean", 0.0, 1.0)
    shocks, levels = half_normal("drift", 1.0) * normal("x", 0.0, 1.0, N), torch.zeros(N)
    levels[:3] = shocks[:3]
    for t in range(3, N):
        levels[t] = shocks[t] + levels[t - 3 : t].clone() @ phi + mean
    seen(levels)


def by_a_loop_of_vectors():
    matrix, scales = normal("matrix", 0.0, 1.0, 2, 2) / 4, normal("logs", 0.0, 1.0, 2).exp()
    state = torch.zeros(2)
    for t, shock in enumerate(normal("x", 0.0, 1.0, N, 2)):
        state = matrix @ state + scales * shock
        pyro.sample(f"y{t}", dist.Normal(state[0], 0.5), obs=Y[t])


def by_a_short_loop():
    phi, levels = uniform("phi", -1.0, 1.0), [torch.zeros(10)]
    for shocks in normal("x", 0.0, half_normal("drift", 1.0), N // 10, 10):
        levels.append(phi * levels[-1] + shocks)
    seen(torch.cat(levels[1:]))


def by_a_precision():
    smooth = pyro.sample("smooth", dist.Gamma(2.0, 1.0))
    precision = smooth * STEPS.T @ STEPS + 0.1 * torch.eye(N)
    seen(pyro.sample("x", dist.MultivariateNormal(0 * Y, precision_matrix=precision)))


def with_sums_to_zero():
    level = flat("x", N)
    penalty("walk", level.diff(), half_normal("drift", 1.0))
    penalty("sum", level.sum() - 1, half_normal("slack", 0.1))
    penalty("tilt", level @ torch.linspace(1, 2, N).double(), 0.1)
    seen(level + normal("x0", 0.0, 3.0))


def with_a_season():
    level, season = flat("x", N), flat("x_season", N)
    penalty("walk", level.diff(), half_normal("drift", 1.0))
    penalty("cycle", season.unfold(0, 4, 1).sum(1), half_normal("wobble", 1.0))
    penalty("start", season[:3], 1.0)
    seen(level + season)


def crossed():
    rows = normal("x_rows", normal("x0", 0.0, 3.0), half_normal("rows", 1.0), 12)
    columns = half_normal("columns", 1.0) * normal("x_columns", 0.0, 1.0, 9)
    observe(dist.Normal(rows[ONE] + columns[OTHER], half_normal("noise", 1.0)), (ONE % 3).double())


def with_a_scale_for_each_step():
    scales = pyro.sample("scales", dist.Gamma(2.0, 1.0).expand([N - 1]).to_event())
    penalty("walk", (level := flat("x", N)).diff(), scales)
    seen(level)


def with_a_walk_of_scales():
    penalty("slow", (logs := flat("logs", N - 1)).diff(), 0.3)
    penalty("walk", (level := flat("x", N)).diff(), logs.exp())
    seen(level)


def with_ordered_scales():
    support = dist.constraints.positive_ordered_vector
    drift, noise = pyro.sample("scales", dist.ImproperUniform(support, (), (2,)))
    penalty("walk", (level := flat("x", N)).diff(), drift)
    observe(dist.Normal(level, noise), Y)


def with_a_slope_and_shocks():
    slope = normal("x_first", 0.0, 1.0) + normal(
        "x_turns", 0.0, half_normal("bend", 1.0), N
    ).cumsum(0)
    seen((slope + half_normal("drift", 1.0) * normal("x_shocks", 0.0, 1.0, N)).cumsum(0))


def with_correlated_steps():
    factor = pyro.sample("correlation", dist.LKJCholesky(2)) * half_normal("drift", 1.0)
    levels = normal("x", 0.0, 5.0, N, 2)
    pyro.factor(
        "walk", dist.MultivariateNormal(levels[:-1], scale_tril=factor).log_prob(levels[1:]).sum()
    )
    seen(levels.sum(1))


def through_a_filter():
    penalty("walk", (level := flat("x", N + 2)).diff(), half_normal("drift", 1.0))
    taps = half_normal("decay", 1.0) ** torch.arange(3.0)
    seen(torch.nn.functional.conv1d(level[None], taps[None, None])[0])


def counts():
    penalty("walk", (level := flat("x", N)).diff(), half_normal("drift", 1.0))
    observe(dist.Poisson(level.exp()), (3 * Y.abs()).round())


def trials():
    level = normal("x", 0.0, 1.0, 20) * half_normal("spread", 1.0)
    observe(dist.Bernoulli(logits=level[ONE] + level[12 + OTHER % 8]), (OTHER % 2).double())


def bounded():
    level = pyro.sample("x", dist.Uniform(Y.new_tensor(-1), 1).expand([N]).to_event())
    penalty("walk", level.diff(), half_normal("drift", 1.0))
    seen(level)


GAUSSIAN = [
    by_factor, by_cumsum, by_two_sums, by_a_loop_of_sites, by_a_loop_of_shocks, by_a_precision,
    with_sums_to_zero, with_a_season, crossed, with_a_scale_for_each_step, with_a_walk_of_scales,
    with_ordered_scales, with_a_slope_and_shocks, with_correlated_steps, through_a_filter,
    by_a_loop_that_fills_three_lags, by_a_loop_of_vectors, by_a_short_loop,
]  # fmt: skip


@pytest.fixture
def float64():
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


def whitened(model, back_end="native"):
    posterior = posterior_of(DRGHMC(model, compile=back_end == "native" and "auto"))
    target = posterior.target(None)
    whitening = target.whitener.propose(0.3 * torch.randn(16, target.coordinates.size).double())
    blocks = target.coordinates.split(whitening.block)
    assert all(part.all() if name[0] == "x" else not part.any() for name, part in blocks.items())
    return target, whitening, target.whitener(whitening)


@both_back_ends
@pytest.mark.parametrize("model", GAUSSIAN, ids=lambda model: model.__name__)
def test_a_gaussian_block_becomes_a_unit_normal_whatever_the_rest(model, back_end, float64):
    with isolated(0):
        target, whitening, found = whitened(model, back_end)
        z = torch.randn(20, len(whitening.block))
        assert target.whitener.is_exact(whitening) and found.density.batched.refusal is None
        gradient = found.density(z)[1]
        torch.testing.assert_close(
            gradient[:, whitening.block], -z[:, whitening.block], atol=1e-5, rtol=0
        )
        rows = target.whitener.work(whitening)[0] / int(whitening.block.sum())
        assert rows < (100 if back_end == "native" else 250) or model in (crossed, with_a_season)


@pytest.mark.parametrize(
    "model",
    [
        by_two_sums,
        by_a_loop_of_vectors,
        with_sums_to_zero,
        counts,
        trials,
        bounded,
        with_ordered_scales,
    ],
    ids=lambda m: m.__name__,
)
def test_the_map_its_inverse_and_its_jacobian_agree(model, float64):
    with isolated(0):
        target, whitening, found = whitened(model)
        z = torch.randn(3, len(whitening.block)) / 2
        own, log_jacobian = found.located(z)
        torch.testing.assert_close(found.inverse(own), z, atol=1e-6, rtol=0)
        log_prob, gradient = found.density(z)
        torch.testing.assert_close(log_prob, target.density(own)[0] + log_jacobian)
        above, below = (z[0] + sign * 1e-6 * torch.eye(z.shape[1]) for sign in (1, -1))
        jacobian = (found.located(above)[0] - found.located(below)[0]) / 2e-6
        torch.testing.assert_close(jacobian.slogdet()[1], log_jacobian[0], atol=1e-4, rtol=0)
        slopes = (found.density(above)[0] - found.density(below)[0]) / 2e-6
        torch.testing.assert_close(gradient[0], slopes, atol=1e-4, rtol=1e-5)


def test_a_dense_block_and_a_model_with_none_are_left_alone():
    def dense():
        penalty("all", matrix @ flat("x", 400), 1.0)

    def positive():
        pyro.sample("x", dist.Gamma(torch.ones(400), 1.0).to_event())

    matrix = torch.randn(400, 400)
    for model in (dense, positive):
        with isolated(0):
            whitener = posterior_of(DRGHMC(model)).target(None).whitener
            assert whitener.propose(torch.randn(16, 400).double()) is None


@both_back_ends
def test_exact_draws_stay_exact_under_a_bad_precision(back_end, monkeypatch):
    """The model is a prior, so its draws are known. Each entry of Q and of m is off by a fifth."""

    def model():
        drift, level = normal("log_drift", 0.0, 0.5).exp(), flat("x", 20)
        penalty("walk", level.diff(prepend=torch.zeros(1)), drift)

    def spoiled(structure, fitted):
        form = values(structure, fitted)
        noise = np.random.default_rng(0).uniform(0, 0.4, len(form.number))
        is_diagonal = form.row < 20
        return form._replace(
            number=form.number * np.where(is_diagonal, 1 + noise, 1 - noise)
            + noise * (form.row >= structure.sides)
        )

    values = transport.Structure.values
    monkeypatch.setattr(transport.Structure, "values", spoiled)
    with isolated(0):
        _, whitening, found = whitened(model, back_end)
        z = torch.randn(50, 21)
        assert (found.density(z)[1] + z)[:, 1:].abs().mean() > 0.3
    log_drift = 0.5 * torch.randn(4000)
    starts = {
        "log_drift": log_drift,
        "x": log_drift.exp()[:, None] * torch.randn(4000, 20).cumsum(1),
    }
    kernel = {"reparameterize": whitening, "step_size": 0.25, "steps_per_sample": 80}
    kernel["compile"] = back_end == "native" and "auto"
    mcmc = fit(
        model,
        kernel=kernel,
        num_samples=1,
        num_chains=4000,
        warmup_steps=0,
        initial_params=starts,
    )
    draws = draws_of(mcmc)
    assert mcmc.result.num_accepted.sum() > 0.5 * mcmc.result.num_iterations.sum()
    assert_normal(draws["log_drift"], 0.0, 0.5)
    assert_normal(draws["x"].diff() / draws["log_drift"].exp()[..., None], 0.0, 1.0)
    assert_normal(draws["x"][..., -1] / draws["log_drift"].exp(), 0.0, 20**0.5)


@pytest.mark.parametrize(("rows", "columns", "is_block"), [(30, 25, False), (200, 8, True)])
def test_one_factor_of_a_product_is_a_block_only_if_the_other_is_small(rows, columns, is_block):
    def model():
        product = normal("left", 0.0, 1.0, rows, 2) @ normal("right", 0.0, 1.0, 2, columns)
        observe(dist.Normal(product.flatten(), 0.3), torch.linspace(-1, 1, rows * columns))

    with isolated(0):
        target = posterior_of(DRGHMC(model)).target(None)
        found = target.whitener.propose(torch.randn(16, target.coordinates.size).double())
    assert (found is not None) == is_block


def test_ordered_scales_are_built_down_from_the_greatest(float64):
    with isolated(0):
        target, _, found = whitened(with_ordered_scales)
        z = torch.randn(20, target.coordinates.size)
        scales = target.outputs.split(target.output(found.located(z)[0]))["scales"]
    torch.testing.assert_close(scales[:, 1].log(), target.coordinates.split(z)["scales"][:, 0])


def test_a_hierarchy_outside_the_block_keeps_its_centring(float64):
    def model():
        scales = normal("logs", 0.0, half_normal("spread", 1.0), N).exp()
        observe(dist.Normal(normal("x", 0.0, half_normal("drift", 1.0), N), scales), Y)

    with isolated(0):
        target, whitening, _ = whitened(model)
    everywhere = Centring.as_written(whitening.anchors[0])._replace(moved=target.hierarchy.movable)
    assert leaves_a_funnel(whitening, everywhere)
    assert not leaves_a_funnel(whitening, everywhere._replace(moved=whitening.block))

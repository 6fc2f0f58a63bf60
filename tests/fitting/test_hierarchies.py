"""Learned centring, thin necks, and warm-ups that could go astray."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine

from examples.eight_schools import model as eight_schools
from torch_drghmc import DRGHMC, ConvergenceWarning, Result, diagnostics
from torch_drghmc._fitting import misfits
from torch_drghmc._fitting.hierarchy import learn
from torch_drghmc._health import necks
from torch_drghmc._kernel.centring import Centring, Located
from torch_drghmc._pyro.model.isolation import isolated

from ..helpers import (
    EIGHT_SCHOOLS,
    assert_case,
    assert_mean,
    assert_normal,
    both_back_ends,
    draws_of,
    exact_eight_schools,
    fit,
    lone_chain,
    normal,
    posterior_of,
    quiet_sample,
)
from ..pyro.test_drivers import stock


def per_1000(result):
    return 1000 * diagnostics.ess(result.draws).min() / result.num_grad_evals.sum()


def assert_eight_schools(draws, **keywords):
    draws["neck"] = draws["tau"] < 0.5
    for name, expected in exact_eight_schools().items():
        assert_mean(draws[name], expected, **keywords)


@pytest.mark.slow
@both_back_ends
def test_eight_schools_is_cheap_and_seen_in_its_own_coordinates(back_end, capsys):
    seen = []
    mcmc = fit(
        eight_schools,
        *EIGHT_SCHOOLS,
        kernel={"compile": back_end == "native"},
        hook_fn=lambda kernel, params, stage, index: seen.append(params),
    )
    result, draws = mcmc.result, draws_of(mcmc)
    assert_eight_schools(dict(draws))
    assert per_1000(result) > 60 and result.num_warmup_grad_evals.max() < 1500
    assert torch.equal(seen[-1]["theta"], draws["theta"][:, -1])
    torch.testing.assert_close(result.final_position[:, 2:], draws["theta"][:, -1])
    last = {name: value[0, -1] for name, value in draws.items()}
    trace = poutine.trace(pyro.condition(eight_schools, last)).get_trace(*EIGHT_SCHOOLS)
    # The draws are rounded, and theta - mu loses digits.
    expected = trace.log_prob_sum() + last["tau"].log()
    torch.testing.assert_close(result.log_prob[0, -1], expected, rtol=1e-5, atol=0)
    mcmc.summary()
    assert "learned centring: theta." in capsys.readouterr().out


def test_eight_schools_in_pyros_driver():
    mcmc = stock(eight_schools, *EIGHT_SCHOOLS, num_samples=3000)
    assert_eight_schools(draws_of(mcmc), least_ess=1000)


def test_what_was_learned_is_saved_and_serves_a_later_run(tmp_path):
    first = fit(eight_schools, *EIGHT_SCHOOLS)
    first.result.save(tmp_path / "result.npz")
    loaded = Result.load(tmp_path / "result.npz")
    starts = first._model.coordinates.split(loaded.final_position)
    options = {"kernel": loaded.tuning, "warmup_steps": 0, "seed": 1}
    later = fit(eight_schools, *EIGHT_SCHOOLS, initial_params=starts, **options)
    assert_eight_schools(draws_of(later))
    assert per_1000(later.result) > 60
    with pytest.raises(ValueError, match="another model"):
        fit(funnel, 11, **options)


@pytest.mark.filterwarnings("ignore::torch_drghmc.ConvergenceWarning")
@pytest.mark.parametrize(
    "keywords",
    [
        {"kernel": {"reparameterize": False}},
        {"kernel": {"metric": torch.ones(10)}},
        {"warmup_steps": 0},
    ],
)
def test_when_the_coordinates_stay_as_written(keywords):
    result = fit(
        eight_schools, *EIGHT_SCHOOLS, num_samples=2, **{"warmup_steps": 15} | keywords
    ).result
    assert "reparameterize" not in result.tuning


def test_a_checkpoint_keeps_the_centring(tmp_path):
    whole = fit(eight_schools, *EIGHT_SCHOOLS, num_samples=10).result

    def interrupt(kernel, params, stage, index):
        if index == 35:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(eight_schools, *EIGHT_SCHOOLS, num_samples=10, checkpoint=tmp_path, hook_fn=interrupt)
    for _ in range(2):
        resumed = fit(eight_schools, *EIGHT_SCHOOLS, num_samples=10, checkpoint=tmp_path).result
        assert torch.equal(resumed.draws, whole.draws)


def funnel(dim):
    x = pyro.sample("x", dist.Normal(0.0, 3.0))
    pyro.sample("y", dist.Normal(0.0, (x / 2).exp()).expand([dim - 1]).to_event(1))


def test_both_tails_of_a_wide_funnel():
    mcmc = fit(funnel, 100)
    x = draws_of(mcmc)["x"]
    assert_mean(torch.stack([x < -5, x > 5], -1), 0.0478)
    assert per_1000(mcmc.result) > 50


def every_family():
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.5))
    loc = pyro.sample("loc", dist.Normal(3.0, scale))
    with pyro.plate("columns", 2):
        top = pyro.sample("top", dist.StudentT(5.0, loc, scale))
        with pyro.plate("rows", 3), poutine.scale(scale=0.5):
            pyro.sample("nested", dist.Laplace(top, scale))
        with poutine.mask(mask=torch.tensor([True, False])):
            masked = pyro.sample("masked", dist.Normal(loc, scale))
        pyro.factor("unmasked", normal(masked[..., None]) * torch.tensor([0.0, 1.0]))
    pyro.sample("positive", dist.LogNormal(loc.tanh(), scale.clamp(max=2)).expand([2]).to_event(1))
    pyro.sample("half", dist.HalfNormal(scale))
    factor = scale * torch.tensor([[1.0, 0], [0.8, 0.6]])
    pyro.sample("joint", dist.MultivariateNormal(top, scale_tril=factor).expand([2]).to_event(1))
    z = pyro.sample("z", dist.Bernoulli(0.3))
    pyro.sample("mixed", dist.Normal(loc.tanh() + z, scale.tanh() + 1))


def checked_under_a_random_centring(back_end, model, *args):
    """The posterior, the centring, and points in its coordinates, whose densities are right."""
    with isolated(0):
        posterior = posterior_of(DRGHMC(model, compile=back_end == "native"), args)
        hierarchy, points = posterior.hierarchy, posterior.starts(torch.arange(6)) / 2
        moved = (hierarchy.movable & (torch.rand(points.shape[1]) < 0.7)).float()
        precision, anchor, follows = moved * torch.rand(3, len(moved))
        centring = Centring(moved, precision, 4 * anchor - 2 * moved, follows.round())
        z = hierarchy.moved(points, None, centring)
        located = hierarchy.locate(z, centring)
        log_prob = posterior.density.given(*centring)(z)[0]
        expected = torch.stack([posterior.model.log_prob(point) for point in points])
    torch.testing.assert_close(located.value, points, rtol=1e-4, atol=1e-4)
    torch.testing.assert_close(log_prob - located.log_jacobian, expected, rtol=1e-4, atol=1e-4)
    return posterior, centring, z


def loops():
    """Steps that share a scale, of several shapes and families, and some that do not."""
    scale = pyro.sample("scale", dist.LogNormal(0.0, 1.0))
    level, pair, size = scale - 1, torch.zeros(2), scale
    for t in range(6):
        with poutine.scale(scale=0.5 if t == 4 else 1.0):
            level = pyro.sample(f"level_{t}", dist.Normal(0.8 * level, scale))
        pair = pyro.sample(f"pair_{t}", dist.Cauchy(pair.flip(0) / 2, scale).to_event(1))
        size = pyro.sample(f"size_{t}", dist.LogNormal(size.tanh(), scale))
        pyro.sample(f"tail_{t}", dist.Normal(level, scale + t))


@both_back_ends
@pytest.mark.parametrize("model", [every_family, loops])
def test_the_gradient_under_a_centring_is_that_of_the_density(model, back_end):
    posterior, centring, z = checked_under_a_random_centring(back_end, model)
    steps = 1e-6 * torch.eye(z.shape[1], dtype=torch.float64)
    with isolated(0):
        density = posterior.density.given(*centring, dtype=torch.float64)
        above, below = (density(z[0].double() + step)[0] for step in (steps, -steps))
        gradient = density(z[:1].double())[1][0]
    torch.testing.assert_close(gradient, (above - below) / 2e-6, rtol=1e-5, atol=1e-5)


def test_a_loop_over_sites_is_run_and_recorded_sparingly():
    runs = []

    def walk():
        runs.append(1)
        level, scale = torch.zeros(()), pyro.sample("scale", dist.LogNormal(0.0, 1.0))
        for t in range(100):
            level = pyro.sample(f"level_{t:02}", dist.Normal(level, scale))

    with isolated(0):
        posterior = posterior_of(DRGHMC(walk))
    assert len(runs) <= 7 and posterior.density.work.operations < 15 * 100


@both_back_ends
def test_any_centring_is_a_change_of_coordinates(back_end):
    posterior, centring, z = checked_under_a_random_centring(back_end, every_family)
    with isolated(0):
        located = posterior.hierarchy.locate(z, centring)
        with torch.enable_grad():
            jacobian = torch.autograd.functional.jacobian(
                lambda z: posterior.model.locate(z, *centring).value, z[0]
            )
    assert set(posterior.model.latents) - set(posterior.model.treatment.hierarchical) == {
        "scale",
        "mixed",
    }
    torch.testing.assert_close(located.log_jacobian[0], jacobian.slogdet()[1], rtol=1e-4, atol=1e-4)


# A Student's t with a log-normal scale has a variance that one draw can dominate.
@pytest.mark.filterwarnings("ignore:One chain stayed far out in a tail")
def test_every_family_has_its_prior():
    draws = draws_of(fit(every_family))
    scale, loc = draws["scale"], draws["loc"]
    # Each of the six densities under a power of a half has a mass that grows as √scale.
    assert_normal(scale.log(), 3 * 1.5**2, 1.5)
    assert_normal((draws["masked"][..., 0] - loc) / scale, 0.0, 1.0)
    assert_normal(draws["masked"][..., 1], 0.0, 1.0)
    assert_mean(draws["half"] / scale, math.sqrt(2 / math.pi))
    standard = (draws["joint"] - draws["top"][..., None, :]) / scale[..., None, None]
    assert_mean(standard.prod(-1), 0.8)


@pytest.mark.slow
def test_as_written_the_warm_up_waits_for_the_neck_or_warns(monkeypatch):
    as_written = {"kernel": {"reparameterize": False}}
    sizes = {"num_chains": 1024, "num_samples": 10}
    many = fit(eight_schools, *EIGHT_SCHOOLS, **sizes, **as_written)
    with monkeypatch.context() as patch:
        patch.setattr(necks, "TOLERATED", 1e3)
        patch.setattr(necks, "ALARMING", 1e3)
        hasty = fit(eight_schools, *EIGHT_SCHOOLS, **sizes, **as_written).result
    assert (many.result.num_warmup_grad_evals > hasty.num_warmup_grad_evals).all()
    assert_eight_schools(draws_of(many))
    with pytest.warns(ConvergenceWarning, match="thin neck"):
        fit(
            eight_schools,
            *EIGHT_SCHOOLS,
            num_chains=16_384,
            num_samples=5,
            warmup_steps=64,
            **as_written,
        )


def test_a_mode_forty_nats_down_does_not_hold_the_run_up():
    init = torch.randn(128, 8) + torch.where(torch.arange(128) < 16, -9, 9)[:, None]
    result = quiet_sample(lambda x: torch.logaddexp(normal(x - 9), normal(x + 9) - 40), init)
    assert_normal(result.draws, 9.0, 1.0)
    assert result.num_restarts.sum() == 16 and result.num_warmup_grad_evals.max() < 500


COUNTS = torch.tensor([8.0, 5, 11, 7, 9, 6, 8, 12, 7, 4, 9, 10, 8, 6, 7, 13, 5, 8, 9, 7] * 3)


def overdispersed(counts):
    mu = pyro.sample("mu", dist.LogNormal(0.0, 3.0))
    phi = pyro.sample("a", dist.HalfNormal(1.0)) ** -2
    with pyro.plate("data", len(counts)):
        pyro.sample("counts", dist.GammaPoisson(phi, phi / mu), obs=counts)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_spike_made_by_rounding_attracts_no_chain(seed):
    a = (torch.arange(600, dtype=torch.float64)[:, None] + 0.5) / 1000
    mu = torch.linspace(5.5, 11, 200, dtype=torch.float64)
    likelihood = dist.GammaPoisson(a**-2, a**-2 / mu).log_prob(COUNTS.double()[:, None, None])
    weight = likelihood.sum(0) - a**2 / 2 + dist.LogNormal(0.0, 3.0).log_prob(mu)
    weight = weight.flatten().softmax(0).view(600, 200)
    mcmc = fit(overdispersed, COUNTS, num_chains=64, num_samples=100, seed=seed)
    assert_mean(draws_of(mcmc)["a"], (weight * a).sum())
    assert_mean(draws_of(mcmc)["mu"], (weight * mu).sum())
    assert not mcmc.result.num_restarts.any()


@pytest.mark.parametrize("seed", range(3))
def test_a_plain_regression_restarts_no_chain(seed, caplog):
    school, iq = (torch.rand(434) < 0.8).float() - 0.8, 15 * torch.randn(434)
    x = torch.stack([torch.ones(434), school, iq, school * iq], 1)
    y = x @ torch.tensor([87, 3, 0.6, -0.5]) + 18 * torch.randn(434)

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([4]).to_event(1).mask(False))
        pyro.sample(
            "y", dist.Normal(x @ beta, pyro.sample("s", dist.HalfCauchy(2.5))).to_event(1), obs=y
        )

    mcmc = fit(model, seed=seed)
    assert_mean(draws_of(mcmc)["beta"], torch.linalg.lstsq(x.double(), y.double()).solution)
    assert not caplog.text and not mcmc.result.num_restarts.any()


def test_huge_counts_are_sampled_in_float64():
    counts = torch.poisson(torch.full((20,), 1e6))

    def model():
        rate = pyro.sample("rate", dist.LogNormal(10.0, 5.0))
        pyro.sample("counts", dist.Poisson(rate).expand([20]).to_event(1), obs=counts)

    draws = fit(model, num_chains=64, num_samples=100).result.draws
    assert_normal(draws, counts.double().mean(), (1e6 / 20) ** 0.5)


def direction(angles):
    mu = pyro.sample("mu", dist.VonMises(0.0, 0.1))
    pyro.sample("angles", dist.VonMises(mu, 4.0).expand([len(angles)]).to_event(1), obs=angles)


def test_an_angle_near_pi_is_one_direction():
    angles = 2.94 + 0.5 * torch.randn(30)
    mean = torch.atan2(4 * angles.sin().sum(), 4 * angles.cos().sum() + 0.1)
    draws = draws_of(fit(direction, angles))["mu"]
    assert draws.std() < 0.2
    assert_mean((draws - mean).sin(), 0.0)


def test_an_angle_that_wanders_is_named_with_its_period():
    with pytest.warns(ConvergenceWarning, match="mu is an angle.*2π"):
        result = fit(lambda: pyro.sample("mu", dist.VonMises(0.0, 0.1)), warmup_steps=30).result
    assert len(result.warnings) == 1


def test_a_chain_that_stays_in_a_tail_is_named_and_a_heavy_tail_is_not():
    draws = (0.5 * torch.randn(1024, 40, 3)).exp()
    draws[:, :, 2] = dist.Cauchy(0.0, 1.0).sample((1024, 40))
    assert not lone_chain(draws)
    draws[5, :, 1] += 12
    assert "tail of 1," in lone_chain(draws)


def random_walk(y):
    scale, level = pyro.sample("scale", dist.LogNormal(-1.0, 1.0)), torch.zeros(2)
    for t, value in enumerate(y):
        family = dist.Laplace if t % 5 == 4 else dist.Normal
        level = pyro.sample(f"level_{t}", family(level, scale).to_event(1))
        rate = pyro.sample(f"rate_{t}", dist.LogNormal(level[0], scale))
        pyro.sample(f"y_{t}", dist.Normal(level[1] + rate, 1.0), obs=value)


@both_back_ends
def test_like_sites_of_a_loop_are_centred_together(back_end):
    posterior, _, _ = checked_under_a_random_centring(back_end, random_walk, torch.randn(12))
    assert posterior.hierarchy.movable.sum() == 36


def test_crossed_factors_that_each_have_a_mean():
    rows, columns = torch.arange(40) % 5, torch.arange(40) // 5
    y = 0.05 * torch.randn(5)[rows] + 0.4 * torch.randn(8)[columns] + 0.2 * torch.randn(40)

    def model():
        total = 0
        for name, index in (("a", rows), ("b", columns)):
            mean = pyro.sample(f"mu_{name}", dist.Normal(0.0, 10.0))
            effects = dist.Normal(mean, pyro.sample(f"sigma_{name}", dist.HalfNormal(1.0)))
            total = (
                total + pyro.sample(name, effects.expand([int(index.max()) + 1]).to_event(1))[index]
            )
        pyro.sample("y", dist.Normal(total, 0.2).to_event(1), obs=y)

    # One run's figure is anywhere from 10 to 100.
    results = [fit(model, num_chains=None, num_samples=None, seed=s).result for s in range(5)]
    assert all(result.tuning["reparameterize"].follows.any() for result in results)
    assert sorted(map(per_1000, results))[2] > 30
    # The data say nothing of this difference.
    assert_normal(results[0].samples["mu_a"] - results[0].samples["mu_b"], 0.0, 200**0.5)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["slopes", "summed_walk"])
def test_correlated_slopes_and_sums_of_steps(name):
    assert assert_case(name, num_chains=32, num_samples=100).result.route == "native"


def test_a_tuning_that_format_2_pickled_still_serves():
    tuning = fit(eight_schools, *EIGHT_SCHOOLS).result.tuning
    tuning["reparameterize"] = Centring(*tuning["reparameterize"][:3])  # as pickle rebuilds it
    assert_eight_schools(draws_of(fit(eight_schools, *EIGHT_SCHOOLS, kernel=tuning)))


def test_the_search_for_a_centring_scores_what_the_centring_would_do():
    standard, gradient, loc, log_scale, weight = torch.randn(5, 4, 200, dtype=torch.float64)
    scale, gradient = log_scale.exp(), gradient - 2 * standard
    root_weight = weight.softmax(-1).sqrt().numpy()
    columns = (part.numpy() for part in (standard, gradient, scale, loc))
    candidates = misfits.Candidates(*columns, root_weight)
    points = Located(loc + scale * standard, loc, scale, standard, None)
    for precision in (0.0, 0.01, 0.3):
        found = torch.from_numpy(candidates.best(torch.tensor([[precision]]).double().numpy()))
        own, anchor, misfit = found.nan_to_num(0, torch.inf)[..., None]
        centring = Centring(torch.ones_like(own), own, anchor)
        z, slope = centring.position(points), centring.slope(scale) / scale
        expected = misfits.misfit_of(z.numpy(), (gradient * slope).numpy(), root_weight)
        torch.testing.assert_close(misfit[:, 0], torch.from_numpy(expected))
        assert misfit.isfinite().all()


def test_a_large_hierarchy_learns_the_coordinates_that_need_it_and_then_rests():
    """Every third group has data that outweigh its prior, and the others have none."""
    generator, precision = torch.Generator().manual_seed(0), 1e6 * (torch.arange(900) % 3 == 0)
    scale = torch.randn(128, 1, generator=generator).double().exp().expand(-1, 900)
    sd = (scale**-2 + precision).rsqrt()
    value = sd * torch.randn(128, 900, generator=generator)
    points = Located(value, 0 * value, scale, value / scale, value[:, 0])
    gradient, movable = -value / sd**2, torch.ones(900, dtype=torch.bool)

    centring, gain = learn(points, gradient, Centring.as_written(value[0]), movable)
    assert gain > 2 and centring.moved.bool().equal(precision == 0)
    assert not centring.precision.any()
    again = learn(points, gradient * centring.slope(scale), centring, movable)
    assert again.gain == 1 and again.centring is centring

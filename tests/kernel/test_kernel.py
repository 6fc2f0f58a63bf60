import math

import numpy as np
import pytest
import torch
from scipy import stats

from torch_drghmc._density.density import from_batched
from torch_drghmc._engine.chains import Tuning, start_chains
from torch_drghmc._engine.engine import Engine
from torch_drghmc._kernel import noise, rules, tick
from torch_drghmc._kernel.metric import Metric
from torch_drghmc._settings import Settings

from ..helpers import BACK_ENDS, both_back_ends, funnel, funnel_draws, normal, quiet_sample
from .recursive import RecursiveChain


def holed_funnel(z):
    value = torch.where(z[..., 1] > 1.5, -torch.inf, funnel(z))
    # The root is NaN beyond its wall, and so is its gradient.
    return value + 0.1 * (z[..., 2] + 1.5).sqrt()


def numpy_density(holes):
    def density(z):
        with np.errstate(all="ignore"):
            x, y, precision = z[0], z[1:], np.exp(-z[0])
            value = -(x**2) / 18 - x - y @ y * precision / 2
            gradient = np.array([-x / 9 - 1 + y @ y * precision / 2, *(-y * precision)])
            if holes:
                root = np.sqrt(z[2] + 1.5)
                value, gradient[2] = value + 0.1 * root, gradient[2] + 0.05 / root
            return -np.inf if holes and z[1] > 1.5 else value, gradient

    return density


def advance(log_prob, position, metric, iterations, back_end="native", **keywords):
    density = from_batched(log_prob, position[:5], BACK_ENDS[back_end])
    ids, settings = torch.arange(len(position)), Settings(**keywords)
    chains = start_chains(density, position, metric, noise.streams(1, 0, ids), ids)
    tuning = Tuning(settings.step_size, settings.damping, settings.max_proposals, metric, 1)
    if "integrator" in keywords:
        tuning = tuning._replace(integrator=settings.integrator)
    counters, engine = noise.streams(1, 1, ids), Engine(density, settings)
    stretch = engine.advance(chains, tuning, counters, 1, iterations, with_forces=True)
    assert engine.route == back_end
    return chains, counters, stretch


def counters_by_tick(counters, ticks):
    series = [counters]
    while len(series) < ticks:
        series.append(noise.advanced(series[-1]))
    return torch.stack(series, 1)


@pytest.fixture
def noise_that_rounds_alike(monkeypatch):
    """The back ends' float32 sines differ in the last digit, which chaos would magnify."""

    def normals(counter, salts, dim):
        steps = noise.offsets(dim, "cpu") * 2**20
        return 4 * (noise.uniforms(counter, steps).double() - 0.5)

    monkeypatch.setattr(noise, "normals", normals)


@pytest.mark.slow
@both_back_ends
@pytest.mark.usefixtures("noise_that_rounds_alike")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("rule", ["paper", "slice"])
@pytest.mark.parametrize(
    ("stages", "num_steps", "kind", "holes"),
    [
        *((stages, 1, "diagonal", False) for stages in range(1, 6)),
        (3, 1, "dense", False),
        (3, 1, "low_rank", False),
        (3, 2, "dense", False),
        (4, 1, "diagonal", True),
        (2, 3, "diagonal", True),
    ],
)
def test_batch_follows_the_recursive_algorithm(rule, stages, num_steps, kind, holes, back_end):
    position = funnel_draws(40, 3)
    position[:, 1:].clamp_(-1, 1)
    random = torch.randn(3, 3, dtype=torch.float64)
    metric = Metric(torch.tensor([1.2, 0.8, 1.0], dtype=torch.float64))
    if kind == "dense":
        metric = metric._replace(dense=torch.eye(3) + 0.3 * random)
    if kind == "low_rank":
        directions = torch.linalg.qr(random).Q[:2]
        metric = metric._replace(directions=directions, stretch=random.new_tensor([1.5, 0.6]))
    settings = {
        "step_size": 1.2,
        "damping": 0.3,
        "max_proposals": stages,
        "reduction_factor": 2.0,
        "num_steps": num_steps,
    }
    log_prob = holed_funnel if holes else funnel
    chains, counters, stretch = advance(
        log_prob, position, metric, 12, back_end, acceptance=rule, **settings
    )

    by_tick = counters_by_tick(counters, int(stretch.counts.gradients.max()) + 99)
    normals = noise.normals(by_tick, noise.salts(3, "cpu"), 3).double().numpy()
    uniforms = noise.uniform(by_tick).double().numpy()
    factor = metric.velocity(torch.eye(3, dtype=torch.float64)).T.numpy()
    for c in range(len(position)):
        chain = RecursiveChain(
            numpy_density(holes), rule, settings, factor, normals[c], uniforms[c]
        )
        chain.start(position[c].numpy(), chains.momentum[c].numpy(), float(chains.slice_level[c]))
        for draw in stretch.draws[c]:
            chain.iterate()
            np.testing.assert_allclose(draw, chain.state.position, rtol=1e-6, atol=1e-8)
        assert chain.gradients == stretch.counts.gradients[c]
        assert chain.accepted == stretch.counts.accepted[c].tolist()
    assert stretch.counts.accepted.sum(0).min() > 0
    assert not holes or stretch.counts.nonfinite.sum() > 10


def p_value_after_sampling_from_exact_draws(rule, integrator="leapfrog"):
    """The split step is given a normal of the wrong scales, as no normal fits a funnel."""
    scales = [1.0] * 4 if integrator == "leapfrog" else [0.6, 3.0, 1.0, 0.3]
    metric = Metric(torch.tensor(scales, dtype=torch.float64))
    settings = {"step_size": 1.5, "damping": 0.3, "max_proposals": 3, "reduction_factor": 3.0}
    _, _, stretch = advance(
        funnel,
        funnel_draws(100_000, 4),
        metric,
        12,
        acceptance=rule,
        integrator=integrator,
        **settings,
    )
    assert (stretch.counts.accepted.sum(0) / stretch.counts.iterations.sum()).min() > 0.03
    x, y = stretch.chains.position[:, :1], stretch.chains.position[:, 1:]
    normals = torch.cat([x / 3, y * (-x / 2).exp(), stretch.chains.momentum], 1)
    return min(stats.kstest(column, "norm").pvalue for column in normals.T)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["paper", "slice"])
@pytest.mark.parametrize("integrator", ["leapfrog", "split"])
def test_exact_draws_stay_exact(rule, integrator):
    assert p_value_after_sampling_from_exact_draws(rule, integrator) > 0.01 / 8


@both_back_ends
@pytest.mark.parametrize("rule", ["paper", "slice"])
def test_the_split_step_turns_a_unit_normal_exactly_wherever_it_lies(rule, back_end):
    metric, centre = Metric(torch.linspace(0.1, 5, 500).double()), 40 * torch.randn(500).double()
    white = torch.randn(16, 500).double()
    settings = {"step_size": 1.3, "damping": 1e-20, "max_proposals": 2, "integrator": "split"}
    chains, _, stretch = advance(
        lambda x: normal((x - centre) / metric.scale),
        centre + metric.scale * white, metric, 3, back_end, acceptance=rule, **settings,
    )  # fmt: skip
    turned = white * math.cos(3 * 1.3) + chains.momentum * math.sin(3 * 1.3)
    torch.testing.assert_close(stretch.chains.position, centre + metric.scale * turned)


@pytest.mark.parametrize(
    ("keywords", "integrator"),
    [
        ({}, "split"),
        ({"integrator": "leapfrog"}, "leapfrog"),
        ({"acceptance": "paper"}, "leapfrog"),
        ({"step_size": 0.5}, "leapfrog"),
        ({"metric": torch.ones(3)}, "leapfrog"),
        ({"num_steps": 2}, "leapfrog"),
        ({"acceptance": "paper", "step_size": 0.5, "integrator": "split"}, "split"),
    ],
)
def test_which_integrator_a_run_takes(keywords, integrator):
    tuning = quiet_sample(normal, torch.randn(64, 3), **keywords).tuning
    again = quiet_sample(normal, torch.randn(64, 3), **tuning)
    assert tuning["integrator"] == again.tuning["integrator"] == integrator


def test_a_split_step_beyond_a_quarter_turn_is_refused():
    with pytest.raises(ValueError, match="at most π/2"):
        quiet_sample(normal, torch.randn(4, 3), integrator="split", step_size=2.0)


@pytest.mark.slow
@pytest.mark.parametrize("rule", ["paper", "slice"])
def test_exact_draws_drift_without_the_ghost_terms(rule, monkeypatch):
    def without_ghosts(state, new, *rest):
        verdict = getattr(rules, f"{rule}_rule")(state, new, *rest)
        depth, (stage, *ghosts), rejects = verdict.stack
        push = depth > 0
        passes = push if rule == "slice" else push & (rest[0].log() < -new.rise)
        retry = push & ~passes & (stage + 1 < rest[-1])
        ended = verdict.ended | (push & ~retry)
        rejects = tuple(torch.zeros_like(reject) for reject in rejects)
        stack = rules.Stack(depth * 0, (torch.where(ended, 0, stage + retry), *ghosts), rejects)
        return rules.Verdict(stack, verdict.accept | passes, ended)

    monkeypatch.setattr(tick, f"{rule}_rule", without_ghosts)
    assert p_value_after_sampling_from_exact_draws(rule) < 1e-6


FIXED = {"warmup_steps": 0, "step_size": 0.9, "steps_per_sample": 3, "max_proposals": 6}


def test_one_chains_nan_changes_no_other():
    def with_hole(x):
        return normal(x) + 0 * (x[:, 0] + 8).sqrt()

    init = torch.randn(20, 2, dtype=torch.float64)
    healthy = quiet_sample(with_hole, init, **FIXED)
    init[3, 0] = -7.99

    def pushed(x):
        return torch.where(x[:, 0] < -7, -100 * (x[:, 0] + 8), 0) + with_hole(x)

    with pytest.warns():
        hurt = quiet_sample(pushed, init, **FIXED)
    others = torch.arange(20) != 3
    assert hurt.num_nonfinite[3] > 0 and hurt.draws.isfinite().all()
    torch.testing.assert_close(hurt.draws[others], healthy.draws[others], rtol=1e-12, atol=1e-12)


def test_hmc_is_a_setting_of_the_kernel():
    hmc = {"damping": 1, "max_proposals": 1, "num_steps": 5, "acceptance": "paper"}
    result = quiet_sample(normal, torch.randn(128, 3), warmup_steps=0, step_size=0.3, **hmc)
    assert (result.num_grad_evals == 5 * 30).all()
    assert (result.draw_grad_evals == 5).all()


def test_random_numbers_are_splitmix64():
    # The first outputs of Vigna's reference implementation from the seed 1234567.
    expected = [6457827717110365317, 3203168211198807973, 9817491932198370423]
    assert [
        word % 2**64 for word in noise.mix(1234567 + noise.offsets(3, "cpu")).tolist()
    ] == expected


def test_normals_are_independent_across_chains_ticks_and_coordinates():
    counters = counters_by_tick(noise.streams(0, 0, torch.arange(200_000)), 2)
    draws = noise.normals(counters, noise.salts(5, "cpu"), 5).reshape(100_000, 20).double()
    assert stats.kstest(draws.flatten(), "norm").pvalue > 0.001
    for values in (draws, draws**2):
        assert (torch.corrcoef(values.T) - torch.eye(20)).abs().max() < 4.5 / 100_000**0.5


def test_no_pair_of_a_ticks_many_normals_is_correlated():
    draws = noise.normals(noise.streams(1, 0, torch.arange(40_000)), noise.salts(400, "cpu"), 400)
    for values in (draws, draws**2, draws.sign()):
        assert (torch.corrcoef(values.T) - torch.eye(400)).abs().max() < 5.5 / 40_000**0.5

"""Whole runs that whiten a block, against quadrature over the two scales of a random walk."""

import logging

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.models import latent
from benchmarks.models.writing import half_normal, normal, observe
from torch_drghmc import DRGHMC, MCMC, Result
from torch_drghmc._kernel.whitening import Whitening
from torch_drghmc._run import checkpoint
from torch_drghmc._warmup import trial
from torch_drghmc._whitening import transport

from ..helpers import assert_mean, assert_normal, draws_of, fit, quiet_sample

pytestmark = pytest.mark.slow
STEPS = 300


def exact_means(y, most_drift=0.5):
    """Of the drift, the noise and the levels. The walk's precision is diagonal in its
    eigenvectors."""
    steps = torch.eye(len(y), dtype=torch.float64).diff(dim=0)
    values, axes = torch.linalg.eigh(steps.T @ steps)
    grid = torch.cartesian_prod(
        (torch.arange(200) + 0.5) * most_drift / 200, torch.linspace(0.6, 1.5, 100)
    ).double()
    (drift, noise), seen = grid.T[..., None], axes.T @ y.double()
    variance = drift**2 / values[1:] + noise**2
    log_weight = -(seen[1:] ** 2 / variance + variance.log()).sum(1) / 2
    weight = (log_weight - grid[:, 0] ** 2 / 2 - grid[:, 1] ** 2 / 8).softmax(0)
    level = axes @ (weight @ (seen / (1 + values.clamp(min=0) * noise**2 / drift**2)))
    return dict(zip(("drift", "noise", "level"), (*(weight @ grid), level), strict=True))


def assert_exact(draws, steps=STEPS, **keywords):
    for name, mean in exact_means(latent.walk_data(steps)).items():
        assert_mean(draws[name].cpu(), mean, **keywords)


def default_run(model, kernel=None, **keywords):
    mcmc = MCMC(DRGHMC(model, **kernel or {}), **{"seed": 0, "disable_progbar": True} | keywords)
    mcmc.run()
    return mcmc


def test_a_random_walk_is_right_and_quick(capsys):
    mcmc = default_run(latent.walk(STEPS))
    assert mcmc.result.tuning["steps_per_sample"] < 10
    assert_exact(draws_of(mcmc), least_ess=800)
    mcmc.summary()
    shown = capsys.readouterr().out
    assert "Whitened as a Gaussian block, given the other latents: level." in shown
    assert "Verdict: good" in shown
    last = mcmc._posterior.density(mcmc.result.final_position)[0]
    torch.testing.assert_close(mcmc.result.log_prob[:, -1], last, rtol=0, atol=0.01)


def of_a_walk(y, by_a_loop=False):
    def model():
        drift, noise = half_normal("drift", 1.0), half_normal("noise", 2.0)
        if by_a_loop:
            levels = [normal("start", 0.0, 100.0)]
            for shock in normal("shocks", 0.0, 1.0, len(y) - 1):
                levels.append(levels[-1] + drift * shock)
            level = torch.stack(levels)
        else:
            latent.penalty("walk", (level := latent.flat("level", len(y))).diff(), drift)
        observe(dist.Normal(level, noise), y)

    return model


def test_laplace_noise_gets_the_curvature_of_its_kink():
    y = latent.walk_data(STEPS)

    def model():
        latent.penalty("walk", (level := latent.flat("level", STEPS)).diff(), torch.tensor(0.03))
        observe(dist.Laplace(level, 0.5), y)

    result = default_run(model).result
    assert isinstance(result.tuning["reparameterize"], Whitening)
    assert result.num_grad_evals.sum() < 50_000


def test_a_loop_of_shocks_is_whitened_by_its_states(monkeypatch):
    monkeypatch.setattr("torch_drghmc._warmup.trial._memory", lambda checkup: (10**5, 10**9))
    y = latent.walk_data(STEPS)
    y = y + 0.5 * torch.randn(STEPS, generator=torch.Generator().manual_seed(0)).cumsum(0)
    mcmc = default_run(of_a_walk(y, by_a_loop=True))
    assert isinstance(mcmc.result.tuning["reparameterize"], Whitening)
    for name in ("drift", "noise"):
        assert_mean(draws_of(mcmc)[name], exact_means(y, 1.0)[name], least_ess=800)


@pytest.mark.parametrize("seed", range(3))
def test_a_level_that_does_not_move_is_followed_down_its_neck(seed):
    """Below a drift of about 3e-4, float32 cannot factorize the precision."""
    y = 5 + torch.randn(400, generator=torch.Generator().manual_seed(seed))
    mcmc = default_run(of_a_walk(y), seed=seed)
    assert not mcmc.result.warnings
    assert_mean(draws_of(mcmc)["drift"], exact_means(y, 0.15)["drift"], least_ess=500)


def test_the_sign_of_a_whitened_factor_is_folded():
    generator, loadings = torch.Generator().manual_seed(0), torch.tensor([1, 0.5, -0.7, 1.2])
    y = 0.3 * torch.randn(150, 1, generator=generator).cumsum(0) * loadings
    y = y + 0.5 * torch.randn(150, 4, generator=generator)

    def model():
        latent.penalty("walk", (factor := normal("factor", 0.0, 10.0, 150)).diff(), 0.3)
        scales = normal("log_scales", 0.0, 1.0, 4).exp()
        observe(
            dist.Normal(
                (factor[:, None] * normal("loadings", 0.0, 1.0, 4)).flatten(), scales.repeat(150)
            ),
            y.flatten(),
        )

    with pytest.warns(UserWarning, match="copies"):
        mcmc = default_run(model)
    found = draws_of(mcmc)["loadings"]
    assert not mcmc.result.warnings
    torch.testing.assert_close((found / found[..., :1]).mean((0, 1)), loadings, atol=0.1, rtol=0)


def test_on_the_torch_route():
    mcmc = fit(latent.walk(STEPS), kernel={"compile": False}, num_chains=64, num_samples=10)
    assert mcmc.result.route == "torch" and "reparameterize" in mcmc.result.tuning
    assert_exact(draws_of(mcmc))


def test_in_pyros_driver():
    mcmc = pyro.infer.MCMC(DRGHMC(latent.walk(STEPS)), 500, 100, disable_progbar=True)
    mcmc.run()
    assert_exact(mcmc.get_samples(group_by_chain=True))


def test_a_plain_density_and_the_switch():
    def log_prob(x):
        return -(x[:, 0] ** 2 + x.diff().square().sum(1)) / 2

    result = quiet_sample(log_prob, torch.randn(64, 1000), 20)
    assert_normal(result.draws[..., ::100], 0.0, torch.arange(1.0, 1000, 100).sqrt())
    assert result.tuning["steps_per_sample"] < 10
    as_written = fit(latent.walk(60), kernel={"reparameterize": False}, num_chains=16)
    assert "reparameterize" not in as_written.result.tuning


def test_a_saved_tuning_serves_another_run(tmp_path):
    first = default_run(latent.walk(STEPS)).result
    first.save(tmp_path / "result.npz")
    tuning = Result.load(tmp_path / "result.npz").tuning
    starts = dict(
        zip(("drift", "level", "noise"), first.final_position.split([1, STEPS, 1], 1), strict=True)
    )
    starts = {name: value.squeeze(1) for name, value in starts.items()}
    again = fit(
        latent.walk(STEPS),
        kernel=tuning,
        num_chains=16,
        num_samples=100,
        warmup_steps=0,
        initial_params=starts,
    )
    assert_exact(draws_of(again), least_ess=300)
    with pytest.raises(ValueError, match="another model"):
        fit(latent.walk(20), kernel={"reparameterize": tuning["reparameterize"]})


def test_a_checkpoint_resumes_bit_for_bit_from_any_window(tmp_path, monkeypatch):
    model = latent.volatility(STEPS)
    whole = fit(model, num_chains=16, num_samples=20).result
    monkeypatch.setattr(checkpoint, "INTERVAL", 0)
    monkeypatch.setattr(checkpoint, "_WORK_PER_SAVE", 0)
    stops = [20, 30, 45]

    def stop(kernel, params, stage, index):
        if stage == "Warmup" and stops and index >= stops[0]:
            del stops[0]
            raise KeyboardInterrupt

    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            fit(model, num_chains=16, num_samples=20, checkpoint=tmp_path, hook_fn=stop)
    resumed = fit(model, num_chains=16, num_samples=20, checkpoint=tmp_path).result
    assert "reparameterize" in whole.tuning and torch.equal(resumed.draws, whole.draws)


def test_through_run_many():
    fits = MCMC(DRGHMC(lambda steps: models[steps]()), seed=0, disable_progbar=True)
    models = {steps: latent.walk(steps) for steps in (200, STEPS)}
    for steps, each in fits.run_many({steps: steps for steps in models}).items():
        assert "reparameterize" in each.result.tuning
        assert_exact(draws_of(each), steps)


def test_a_whitening_that_does_not_pay_is_given_up(monkeypatch, caplog):
    def spoiled(structure, fitted):
        form = values(structure, fitted)
        return form._replace(number=form.number * (form.row < structure.cholesky.size))

    values = transport.Structure.values
    monkeypatch.setattr(transport.Structure, "values", spoiled)
    monkeypatch.setattr("torch_drghmc._warmup.trial._UNSEEN", 0.01)
    with caplog.at_level(logging.INFO):
        mcmc = fit(latent.walk(STEPS), num_chains=16, num_samples=120)
    assert "gave up the whitening" in caplog.text
    assert_exact(draws_of(mcmc))


def test_a_whitening_that_upsets_the_chains_is_undone_exactly_and_for_good(monkeypatch):
    def noting(checkup, *args):
        seen.append((checkup.state.chains.position, begun_again(checkup, *args).state))
        if len(seen) == 2:
            raise KeyboardInterrupt
        return begun_again(checkup, *args)

    begun_again, seen = trial._begun_again, []
    monkeypatch.setattr(trial, "_begun_again", noting)
    monkeypatch.setattr(trial, "_share_restarted", lambda checkup: 0.5)
    with pytest.raises(KeyboardInterrupt):
        fit(latent.walk(STEPS), num_chains=16)
    (before, tried), (_, undone) = seen
    assert tried.tuning.whitening and not (undone.tuning.whitening or undone.may_whiten)
    assert undone.chains.position.equal(before[: len(undone.origin)])

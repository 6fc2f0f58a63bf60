"""Whole runs that whiten a block, against quadrature over the two scales of a random walk."""

import logging

import pyro
import pytest
import torch

from benchmarks.models import latent
from torch_drghmc import DRGHMC, MCMC, Result
from torch_drghmc._run import checkpoint
from torch_drghmc._whitening import transport

from ..helpers import assert_mean, assert_normal, draws_of, fit, quiet_sample

pytestmark = pytest.mark.slow
STEPS = 300


def exact_means(y):
    """Of the drift, the noise and the levels. The walk's precision is diagonal in its
    eigenvectors."""
    steps = torch.eye(len(y), dtype=torch.float64).diff(dim=0)
    values, axes = torch.linalg.eigh(steps.T @ steps)
    grid = torch.cartesian_prod(
        torch.linspace(1e-3, 0.5, 200), torch.linspace(0.6, 1.5, 100)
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

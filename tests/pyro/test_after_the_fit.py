"""The verdict and the table, ``MCMC.load`` and ``start_from``."""

import math
import pickle
import subprocess
import sys
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

from benchmarks.models import latent
from examples.eight_schools import model as eight_schools
from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning, Result

from .. import resumable
from ..helpers import (
    EIGHT_SCHOOLS,
    assert_mean,
    assert_normal_mean_posterior,
    draws_of,
    exact_eight_schools,
    fit,
    normal_mean,
)
from ..whitening.test_runs import assert_exact
from .test_predictive import LABELLED, assert_mixture, mixture

TESTS = Path(__file__).parents[1]


@pytest.fixture(scope="module")
def schools():
    mcmc = MCMC(DRGHMC(eight_schools), seed=0, disable_progbar=True)
    mcmc.run(*EIGHT_SCHOOLS)
    return mcmc


@pytest.fixture
def saved(schools, tmp_path):
    schools.result.save(tmp_path / "fit.npz")
    return tmp_path / "fit.npz"


def loaded(model, path, *args, **kwargs):
    mcmc = MCMC(DRGHMC(model))
    mcmc.load(path, *args, **kwargs)
    return mcmc


def test_the_verdict_and_the_table(schools, capsys):
    assert schools.result.verdict == "good" and "verdict: good" in repr(schools)
    assert "verdict: good" in repr(schools.result) and "not run" in repr(MCMC(schools.kernel))
    whole, part = schools.table(), schools.result.table(0.5, ["tau", "mu"])
    assert len(whole["parameter"]) == 10 and part["parameter"] == ["tau", "mu"] and "25.0%" in part
    assert part["mean"][0] == pytest.approx(float(schools.get_samples()["tau"].mean()))
    schools.summary(sites="tau")
    assert "tau" in (printed := capsys.readouterr().out) and " mu " not in printed
    with pytest.raises(ValueError, match="Did you mean 'tau'"):
        schools.table(sites="taus")


def test_a_saved_result_takes_labels(saved):
    pytest.importorskip("arviz")
    data = Result.load(saved).to_arviz(coords={"school": [*"ABCDEFGH"]}, dims={"theta": ["school"]})
    assert data["posterior"]["theta"].sel(school="C").ndim == 2


@pytest.mark.slow
def test_a_fresh_process_has_the_scores_and_the_evidence(schools, saved):
    script = """if True:
        import pickle, sys
        from tests.pyro.test_after_the_fit import EIGHT_SCHOOLS, eight_schools, loaded
        mcmc = loaded(eight_schools, sys.argv[1], *EIGHT_SCHOOLS)
        found = mcmc.log_likelihood(), mcmc.predictive(9, resample="effect")(*EIGHT_SCHOOLS)
        sys.stdout.buffer.write(pickle.dumps((*found, tuple(mcmc.log_evidence()))))"""
    done = subprocess.run(
        [sys.executable, "-c", script, saved], cwd=TESTS.parent, capture_output=True
    )
    assert not done.returncode, done.stderr.decode()
    *found, (value, error) = pickle.loads(done.stdout)
    own = schools.log_likelihood(), schools.predictive(9, resample="effect")(*EIGHT_SCHOOLS)
    torch.testing.assert_close(found, [*own], rtol=0, atol=0)
    assert abs(value - (own := schools.log_evidence()).value) < 4.5 * math.hypot(error, own[1])


def proper_walk(y):
    sd = pyro.sample("sd", dist.HalfNormal(1.0))
    steps = pyro.sample("steps", dist.Normal(0.0, sd).expand([len(y)]).to_event(1))
    pyro.sample("y", dist.Normal(steps.cumsum(0), 0.5).to_event(1), obs=y)


def two_signs(y):
    """Two copies, each with two modes of unequal weight."""
    a, b = (pyro.sample(name, dist.Normal(loc, 3.0)) for name, loc in (("a", 0.0), ("b", 1.0)))
    pyro.sample("y", dist.Normal(torch.stack([a, b]) ** 2, 0.3).to_event(1), obs=y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The posterior has copies|The chains jumped")
@pytest.mark.parametrize(
    ("model", "args"),
    [
        (two_signs, [torch.tensor([9.0, 9.0])]),
        (proper_walk, [latent.walk_data(300)]),
        (mixture, [4, LABELLED]),
    ],
    ids=["modes", "whitened", "enumerated"],
)
def test_the_evidence_of_a_loaded_run(model, args, tmp_path):
    mcmc = fit(model, *args, num_chains=16, num_samples=100)
    mcmc.result.save(tmp_path / "fit")
    (value, error), own = loaded(model, tmp_path / "fit", *args).log_evidence(), mcmc.log_evidence()
    assert error < 0.2 and abs(value - own.value) < 4.5 * math.hypot(error, own.standard_error)


def test_a_loaded_run_has_the_same_discrete_draws(tmp_path):
    (mcmc := fit(mixture, 4, LABELLED)).result.save(tmp_path / "fit")
    again = loaded(mixture, tmp_path / "fit", y=LABELLED, rows=4)
    torch.testing.assert_close(*(m.get_samples(include_discrete=True) for m in (mcmc, again)))
    assert_mixture(again, LABELLED)


def test_what_load_refuses(saved):
    y, sigma = EIGHT_SCHOOLS
    wider = pyro.poutine.scale(eight_schools, 2.0)
    for model, args, cause in [
        (eight_schools, (y + (y == 28), sigma), "made with other data"),
        (eight_schools, (y[:7], sigma[:7]), "theta had other shapes"),
        (wider, (y, sigma), "another model, or of other data that the model reads, at mu"),
        (normal_mean, (y,), "only one of the two has tau, theta"),
    ]:
        mcmc = MCMC(DRGHMC(model))
        with pytest.raises(ValueError, match=cause):
            mcmc.load(saved, *args)
        assert "not run" in repr(mcmc)
    saved.write_bytes(saved.read_bytes()[:-500])
    with pytest.raises(ValueError, match="damaged"):
        loaded(eight_schools, saved, y, sigma)


def test_a_loaded_run_warns_as_it_did(tmp_path):
    with pytest.warns(ConvergenceWarning):
        fit(normal_mean, torch.ones(3), warmup_steps=1).result.save(tmp_path / "fit")
    with pytest.warns(ConvergenceWarning):
        assert loaded(normal_mean, tmp_path / "fit", torch.ones(3)).result.verdict != "good"


@pytest.mark.filterwarnings("ignore:There are only about")
def test_an_older_result_loads_and_says_what_it_lacks():
    path = TESTS / "format_v4_whitening" / "result.npz"
    mcmc = loaded(latent.walk(300), path)
    assert mcmc.log_likelihood()["y"].shape[:2] == Result.load(path).draws.shape[:2]
    with pytest.raises(ValueError, match="release before 0.5"):
        mcmc.log_evidence()
    with pytest.raises(ValueError, match="its log density differs"):
        loaded(pyro.poutine.scale(latent.walk(300), 2.0), path)


def test_a_refit_spares_the_opening_and_is_right(schools):
    cold, warm = (fit(eight_schools, *EIGHT_SCHOOLS, start_from=s) for s in (None, schools))
    for name, draws in draws_of(warm).items():
        assert_mean(draws, exact_eight_schools()[name])
    assert warm.result.num_warmup_grad_evals.sum() < cold.result.num_warmup_grad_evals.sum()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("rows", "sds"), [(110, 0), (100, 5), (100, 50), (100, 5000), (10**4, 0)])
def test_a_posterior_that_has_moved(rows, sds):
    earlier, y = fit(normal_mean, torch.randn(100)), torch.randn(rows) + sds / 10
    assert_normal_mean_posterior(draws_of(fit(normal_mean, y, start_from=earlier))["mu"], y)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The chains jumped")
def test_a_posterior_that_has_gained_a_mode():
    def model(weight):
        mu = pyro.sample("mu", dist.Normal(0.0, 20.0).expand([3]).to_event(1))
        both = dist.Normal(torch.stack([mu, -mu]), 0.5).log_prob(torch.tensor(8.0)).sum(1)
        pyro.factor("y", (both + torch.tensor([1 - weight, weight]).log()).logsumexp(0))

    earlier = fit(model, 1e-30)
    assert (earlier.get_samples()["mu"] > 0).all()
    assert_mean((draws_of(fit(model, 0.3, start_from=earlier))["mu"][..., 0] < 0), 0.3)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [{}, {"reparameterize": False}, {"compile": False}])
def test_from_a_smaller_model_and_under_other_keywords(schools, kernel):
    smaller = fit(eight_schools, *(part[:5] for part in EIGHT_SCHOOLS), num_chains=16)
    for earlier in (smaller, schools.result):
        mcmc = fit(eight_schools, *EIGHT_SCHOOLS, kernel=kernel, start_from=earlier)
        assert_mean(draws_of(mcmc)["mu"], exact_eight_schools()["mu"])


@pytest.mark.slow
def test_a_whitening_is_taken_up_unless_its_run_warned():
    older = Result.load(TESTS / "format_v4_whitening" / "result.npz")
    first = resumable.whitened(None, 100, start_from=older)
    second = resumable.whitened(None, 100, start_from=first, seed=1)
    anchors = [result.tuning["reparameterize"].anchors for result in (older, first, second)]
    assert older.warnings and not anchors[0].equal(anchors[1]) and anchors[1].equal(anchors[2])
    assert_exact(second.samples, 300)


def test_folds_start_from_the_whole_fit():
    y = torch.randn(40)
    mcmc = MCMC(DRGHMC(normal_mean), seed=0, disable_progbar=True, start_from=fit(normal_mean, y))
    for fold, own in mcmc.run_many([y[:30], y[10:]]).items():
        assert_normal_mean_posterior(draws_of(own)["mu"], y[10 * fold :][:30])


@pytest.mark.filterwarnings("ignore:The potential_fn is taken as normalized")
def test_a_potential_takes_its_sites_from_the_earlier_run(tmp_path):
    kernel = DRGHMC(potential_fn=lambda z: (z["x"] - 3).square().sum() / 2)
    first = MCMC(kernel, 30, None, {"x": torch.zeros(64, 2)}, 64, seed=0, disable_progbar=True)
    first.run()
    (second := MCMC(kernel, seed=0, disable_progbar=True, start_from=first)).run()
    second.result.save(tmp_path / "fit")
    (third := MCMC(kernel)).load(tmp_path / "fit")
    assert_mean(draws_of(third)["x"], 3.0)
    assert third.log_evidence().value == pytest.approx(math.log(2 * math.pi), abs=0.02)


def test_what_start_from_refuses(schools):
    kernel = schools.kernel
    with pytest.raises(TypeError, match="Result.load"):
        MCMC(kernel, start_from="fit.npz")
    with pytest.raises(RuntimeError, match="call run"):
        MCMC(kernel, start_from=MCMC(kernel))
    with pytest.raises(ValueError, match="needs a warm-up"):
        MCMC(kernel, warmup_steps=0, start_from=schools)
    with pytest.warns(UserWarning, match="so it is not used"):
        fit(lambda: pyro.sample("other", dist.Normal(0.0, 1.0)), start_from=schools)

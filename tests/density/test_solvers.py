"""Adaptive solvers on frozen steps, against the closed forms of their equations."""

import math
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning
from torch_drghmc._density import runge_kutta, solvers
from torch_drghmc._warmup import rechecking

from .. import resumable
from ..helpers import assert_mean, draws_of, fit, quadrature_mean
from ..pyro.test_drivers import both_drivers

torchdiffeq = pytest.importorskip("torchdiffeq")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error")]
TIMES, ONE = torch.tensor([0.0, 0.05, 0.2, 0.5, 1.0, 2.0]), torch.ones(1)


def decay(solve, truth=1.0, spread=0.5, exact=lambda rate, times: (-rate * times).exp()):
    """The model, and the posterior mean of its log rate."""
    y = exact(torch.tensor(truth), TIMES)

    def model(times=TIMES, y=y):
        rate = pyro.sample("rate", dist.Normal(0.0, spread)).exp()
        curve = pyro.deterministic("curve", solve(rate, times.to(rate.device)).flatten())
        pyro.sample("y", dist.Normal(curve, 0.03).to_event(1), obs=y)

    def log_density(z):
        misfit = (exact(z.exp()[:, None], TIMES) - y).square().sum(1)
        return -misfit / (2 * 0.03**2) - z**2 / (2 * spread**2)

    return model, quadrature_mean(log_density)


def by_odeint(rate, times, odeint=torchdiffeq.odeint, **keywords):
    return odeint(lambda t, x: -rate * x, ONE.to(rate.device), times, **keywords)


def remark(mcmc):
    return " ".join(mcmc.result._details.remarks)


def assert_frozen(solve, *args, **keywords):
    model, mean = decay(solve, *args, **keywords)
    mcmc = fit(model, num_chains=32, num_samples=100)
    assert mcmc.result.route == "native" and "Froze" in remark(mcmc)
    assert_mean(draws_of(mcmc)["rate"], mean, least_ess=1000)
    return mcmc


@pytest.mark.parametrize("method", ["dopri5", "dopri8", "bosh3"])
def test_explicit_methods(method):
    assert_frozen(lambda rate, times: by_odeint(rate, times, method=method, rtol=1e-3, atol=1e-5))
    assert "integrate" not in vars(torchdiffeq._impl.rk_common.RKAdaptiveStepsizeODESolver)


@both_drivers
def test_both_drivers(run):
    model, mean = decay(by_odeint)
    assert_mean(draws_of(run(model))["rate"], mean)


def test_the_adjoint_method_and_a_tuple_of_states():
    def solve(rate, times):
        def slope(t, state):
            return -rate * state[0], rate * state[0]

        return torchdiffeq.odeint_adjoint(slope, (ONE, 0 * ONE), times, adjoint_params=(rate,))[0]

    assert_frozen(solve)


def test_times_that_depend_on_a_latent():
    assert_frozen(lambda rate, times: torchdiffeq.odeint(lambda t, x: -x, ONE, rate * times))


def test_an_infusion_that_ends_and_a_second_call():
    def solve(rate, times):
        ending = {"jump_t": torch.tensor([0.3])}
        first = torchdiffeq.odeint(
            lambda t, x: (t < 0.3).float() - rate * x,
            0 * ONE,
            times[:4],
            method="dopri5",
            options=ending,
        )
        return torch.cat([first, by_odeint(rate, times[3:])[1:] * (first[-1] + 1)])

    def exact(rate, times):
        infused = -(-rate * times.clamp(max=0.3)).expm1() / rate
        dosed = (times > 0.5) * (-rate * (times - 0.5).clamp(min=0)).exp()
        return infused * (-rate * (times - 0.3).clamp(min=0)).exp() + dosed

    assert_frozen(solve, exact=exact)


def test_steps_that_are_wrong_at_the_start_are_chosen_again(monkeypatch):
    """At the prior's median the rate is 1, and those steps are unstable at the true one."""
    assert_frozen(by_odeint, 20.0, 2.0)
    monkeypatch.setattr(solvers.Freezer, "better", first_only(solvers.Freezer.better))
    with pytest.warns(ConvergenceWarning, match="solver were frozen, and do not serve"):
        fit(decay(by_odeint, 20.0, 2.0)[0], num_chains=16, num_samples=100)


@pytest.mark.parametrize("sds, is_told", [(2, True), (7, False)])
def test_steps_that_fail_in_a_tail_are_told_of_if_that_has_mass(sds, is_told, monkeypatch):
    """The log rate has a posterior sd of 0.05."""
    on_a_grid, least = runge_kutta.on_a_grid, math.exp(-2 * math.exp(0.05 * sds))

    def walled(*args):
        solution = on_a_grid(*args)
        return torch.where(solution[-1] < least, torch.nan, solution)

    monkeypatch.setattr(runge_kutta, "on_a_grid", walled)
    monkeypatch.setattr(solvers.Freezer, "better", first_only(solvers.Freezer.better))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        result = fit(decay(by_odeint)[0], num_chains=16, num_samples=100).result
    assert any("do not serve" in message for message in result.warnings) == is_told


def first_only(better):
    return lambda freezer, comparison: freezer.steps or better(freezer, comparison)


def heun(rate, times, read=lambda error: error):
    x, t, h, path = ONE, 0.0, torch.tensor(0.1), [ONE]
    for end in times[1:].tolist():
        while t < end - 1e-6:
            step = min(h, end - t)
            rough = x - step * rate * x
            fine = x - step * rate * (x + rough) / 2
            error = read((fine - rough).abs().max() + 1e-9)
            if error <= 1e-3:
                x, t = fine, t + step
            h = step * min(2.0, 0.9 * (1e-3 / error) ** 0.5)
        path.append(x)
    return torch.stack(path)


@pytest.mark.parametrize("read", [lambda error: error, torch.Tensor.item], ids=["tensor", "item"])
def test_a_users_own_adaptive_loop(read):
    assert_frozen(lambda rate, times: heun(rate, times, read), 2.0)


def test_a_solver_with_an_event_is_not_frozen():
    def model():
        rate, start = pyro.sample("rate", dist.LogNormal(0.0, 0.2)), torch.tensor(0.0)
        keywords = {"event_fn": lambda t, x: x - 0.5, "rtol": 1e-4, "atol": 1e-5}
        half_life = torchdiffeq.odeint_event(lambda t, x: -rate * x, ONE, start, **keywords)[0]
        pyro.sample("y", dist.Normal(half_life, 0.1), obs=torch.tensor(0.7))

    mcmc = MCMC(DRGHMC(model), 2, 0, num_chains=2, seed=0, disable_progbar=True)
    mcmc.run()
    assert "Froze" not in remark(mcmc)
    rate = draws_of(mcmc)["rate"]
    exact = dist.Normal(0.6931 / rate, 0.1).log_prob(torch.tensor(0.7))
    exact += dist.Normal(0.0, 0.2).log_prob(rate.log())
    torch.testing.assert_close(mcmc.result.log_prob, exact, atol=0.05, rtol=0.01)


def test_where_no_steps_serve_the_adaptive_solver_takes_over(monkeypatch):
    monkeypatch.setattr(rechecking, "_MOST_REFREEZINGS", 0)
    monkeypatch.setattr("torch_drghmc._density.paths._MOST_RECORDED", 0)  # Each takes seconds.
    mcmc = MCMC(DRGHMC(decay(by_odeint, 20.0, 2.0)[0]), seed=0, disable_progbar=True, max_seconds=6)
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        mcmc.run()
    assert any("goes on with the adaptive one" in str(warning.message) for warning in told)
    assert "Froze" not in remark(mcmc)


def test_scores_and_predictions_take_steps_of_their_own(tmp_path):
    mcmc, later = (
        assert_frozen(by_odeint, 20.0, 2.0),
        torch.tensor([0.0, 0.01, 0.1, 0.11, 0.3, 3.0]),
    )
    mcmc.result.save(tmp_path / "fit")
    (loaded := MCMC(DRGHMC(mcmc.kernel.model))).load(tmp_path / "fit")
    exact = (-mcmc.get_samples()["rate"].exp()[:, None] * later).exp()
    torch.testing.assert_close(loaded.predictive()(later, None)["curve"], exact, atol=1e-4, rtol=0)
    scores = loaded.log_likelihood(later, exact[0])["y"].flatten()
    expected = dist.Normal(exact, 0.03).log_prob(exact[0]).sum(1)
    torch.testing.assert_close(scores, expected, atol=0.01, rtol=0)
    assert loaded.log_evidence().value == pytest.approx(mcmc.log_evidence().value, abs=0.05)


def test_a_checkpoint_keeps_the_steps(tmp_path, monkeypatch):
    resumable.save_often(monkeypatch.setattr)
    model, keywords = decay(by_odeint, 20.0, 2.0)[0], {"num_chains": 32}
    whole = fit(model, num_samples=40, **keywords)
    fit(model, num_samples=20, checkpoint=tmp_path, **keywords)
    assert fit(model, num_samples=40, checkpoint=tmp_path, **keywords).result.draws.equal(
        whole.result.draws
    )

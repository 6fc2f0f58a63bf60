"""A kernel's second run has the density of a fresh kernel, whatever has changed in between."""

import pickle
import random
import types

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._density import reuse, staging
from torch_drghmc._native.routine import Routine
from torch_drghmc._pyro.drivers.mcmc_kernel import setup_of
from torch_drghmc._pyro.model.isolation import isolated
from torch_drghmc._run import progress

from ..helpers import EIGHT_SCHOOLS, assert_normal_mean_posterior, normal_mean, posterior_of

POWER, FAR = 2.0, 40.0


def make_case(rng, rows):
    """A model that reads all kinds of things, its data, and the state that it reads."""
    state = types.SimpleNamespace(
        layer=torch.nn.Linear(2, 1), array=np.linspace(0.5, 2, 3), shift=0.3, groups=True
    )
    scale = torch.tensor([1.5, 0.7])

    def model(x, y, group, mask):
        like = x.new_zeros(())
        beta = pyro.sample("beta", dist.Normal(like, scale.to(x)).to_event(1))
        noise = pyro.sample("noise", dist.HalfNormal(pyro.param("width", torch.tensor(2.0)).to(x)))
        with pyro.plate("groups", 3):
            spread = torch.from_numpy(state.array).to(x)
            level = pyro.sample(
                "level", dist.Normal(like, spread * noise if state.groups else spread)
            )
        mean = x @ beta + level[group] + state.shift
        mean = mean + state.layer(beta.float()).to(x)
        if y.sum() > 0:
            mean = mean * 2
        for reading in y[:3]:
            mean = mean + beta[0] * reading
        # This term is zero near every start, so no comparison of values would show its change.
        pyro.factor("far", torch.where(beta[1] > FAR, -(beta[1].abs() ** POWER), 0.0))
        with pyro.plate("rows", len(y)), pyro.poutine.mask(mask=mask):
            pyro.sample("y", dist.Normal(mean, noise), obs=y)

    mask = torch.rand(rows) > rng.choice([0, 0.3])
    data = [torch.randn(rows, 2), torch.randn(rows), torch.randint(3, (rows,)), mask]
    return model, data, state, scale


def filled(tensor, rng):
    value = rng.choice([0.0, 1.0, -1.0, 2.5, None])
    part = tensor if rng.random() < 0.5 else tensor[rng.randrange(3)]
    part.normal_() if value is None else part.fill_(value)


def longer(data):
    data[:] = [torch.cat([part, part[:2]]) for part in data]


def doubled(data):
    data[:2] = [part.double() for part in data[:2]]


CHANGES = {
    "nothing": lambda c, rng: None,
    "predictors in place": lambda c, rng: filled(c.data[0], rng),
    "responses in place": lambda c, rng: filled(c.data[1], rng),
    "a transposed copy": lambda c, rng: c.data.__setitem__(0, torch.randn(2, len(c.data[1])).T),
    "an index": lambda c, rng: c.data[2].copy_((c.data[2] + 1) % 3),
    "a mask": lambda c, rng: c.data[3].copy_(torch.rand(len(c.data[3])) > rng.choice([0, 0.5])),
    "a shape": lambda c, rng: longer(c.data),
    "a dtype": lambda c, rng: doubled(c.data),
    "a branch on data": lambda c, rng: c.data[1].neg_(),
    "a global": lambda c, rng: c.patch.setitem(
        globals(), *rng.choice([("POWER", 3.0), ("FAR", 45)])
    ),
    "a closure": lambda c, rng: c.scale.fill_(rng.choice([1.0, 3.0])),
    "a number": lambda c, rng: setattr(c.state, "shift", rng.choice([0.0, 1.0, -0.4])),
    "a hierarchy": lambda c, rng: setattr(c.state, "groups", False),
    "a param": lambda c, rng: pyro.get_param_store().__setitem__("width", torch.tensor(1.0)),
    "weights": lambda c, rng: c.state.layer.weight.data.fill_(rng.choice([0.0, 1.0, 0.2])),
    "an array": lambda c, rng: c.state.array.__setitem__(slice(rng.choice([1, 3])), 1.0),
}


def density_of(kernel, data, points):
    with isolated(0):
        posterior = posterior_of(kernel, tuple(data))
        assert posterior.density.runner is not None, posterior.density.batched.obstacle
        points = points.to(posterior.like)
        return *posterior.density(points), posterior.target(None).output(points)


@pytest.mark.parametrize("compile", ["auto", False])
@pytest.mark.parametrize("change", CHANGES)
def test_the_second_run_has_the_density_of_a_fresh_kernel(change, compile, monkeypatch):
    for seed in range(4):
        rng = random.Random(f"{change} {seed}")
        monkeypatch.undo()
        pyro.clear_param_store()
        model, data, state, scale = make_case(rng, rng.choice([6, 40, 400]))
        points = torch.randn(8, 6)
        points[:2, 1] = torch.tensor([42.0, 50.0])
        kernel = DRGHMC(model, compile=compile)
        density_of(kernel, data, points)
        case = types.SimpleNamespace(data=data, state=state, scale=scale, patch=monkeypatch)
        CHANGES[change](case, rng)
        again, fresh = (
            density_of(k, data, points) for k in (kernel, DRGHMC(model, compile=compile))
        )
        torch.testing.assert_close(again, fresh, rtol=0, atol=0)
        with isolated(0):
            true = posterior_of(DRGHMC(model), tuple(data)).model.log_prob
            expected = torch.stack([true(point.to(again[0])) for point in points])
        torch.testing.assert_close(again[0], expected, rtol=1e-4, atol=1e-3)


@pytest.fixture
def work(monkeypatch):
    """Counts the lowerings, and the recordings of a gradient."""
    counts, lower, simplify = types.SimpleNamespace(), Routine.__init__, staging._simplest_first
    counts.lowered = counts.recorded = 0

    def lowering(*args, **kwargs):
        counts.lowered += 1
        return lower(*args, **kwargs)

    def simplifying(*args):
        counts.recorded += 1
        return simplify(*args)

    monkeypatch.setattr(Routine, "__init__", lowering)
    monkeypatch.setattr(staging, "_simplest_first", simplifying)
    return counts


def schools(y, error):
    mu, tau = pyro.sample("mu", dist.Normal(0.0, 5.0)), pyro.sample("tau", dist.HalfCauchy(5.0))
    with pyro.plate("schools", len(y)):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("y", dist.Normal(theta, error), obs=y)


def counts_in_a_loop(y):
    rate = pyro.sample("rate", dist.Gamma(2.0, 1.0))
    for t, count in enumerate(y):
        pyro.sample(f"y{t}", dist.Poisson(rate), obs=count)


def trials(y):
    p = pyro.sample("logit", dist.Normal(0.0, 1.0)).sigmoid()
    with pyro.plate("trials", len(y)):
        pyro.sample("y", dist.Bernoulli(p), obs=y)


def known_scale(y):
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(pyro.sample("z", dist.Normal(mu, 2.0)), 1.0), obs=y)


def labelled(y):
    means = pyro.sample("means", dist.Normal(torch.tensor([-2.0, 2.0]), 0.5).to_event(1))
    with pyro.plate("rows", len(y)):
        label = pyro.sample("label", dist.Categorical(torch.ones(2)))
        pyro.sample("y", dist.Normal(means[label], 1.0), obs=y)


REFITS = {
    "sufficient statistics": (normal_mean, lambda: [torch.randn(500)]),
    "a hierarchy": (schools, lambda: [10 * torch.randn(8), EIGHT_SCHOOLS[1]]),
    "a known scale": (known_scale, lambda: [torch.randn(5)]),
    "zeros and ones": (counts_in_a_loop, lambda: [torch.randint(3, (12,)).float()]),
    "probabilities": (trials, lambda: [torch.randint(2, (30,)).float()]),
    "enumeration": (labelled, lambda: [2 * torch.randn(20)]),
}


@pytest.mark.parametrize("compile", ["auto", False])
@pytest.mark.parametrize("name", REFITS)
def test_new_data_are_neither_recorded_nor_lowered_and_give_a_fresh_kernels_draws(
    name, compile, work
):
    def draws(kernel, data):
        mcmc = MCMC(kernel, 20, num_chains=16, seed=1, disable_progbar=True)
        mcmc.run(*data)
        return mcmc.result.draws

    model, make = REFITS[name]
    kernel, data = DRGHMC(model, compile=compile, metric="diagonal"), make()
    draws(kernel, make())
    assert work.recorded == 1
    work.lowered = work.recorded = 0
    again = draws(kernel, data)
    assert (work.lowered, work.recorded) == (0, 0)
    assert torch.equal(again, draws(DRGHMC(model, compile=compile, metric="diagonal"), data))


def test_pyros_driver_reuses_a_recording_until_the_cache_is_cleared(work):
    kernel = DRGHMC(normal_mean)
    for shift, recorded in ((0, 1), (5, 1), (-5, 2)):
        y, mcmc = shift + torch.randn(10), pyro.infer.MCMC(kernel, 400, 50, disable_progbar=True)
        mcmc.run(y)
        assert_normal_mean_posterior(mcmc.get_samples(group_by_chain=True)["mu"], y)
        assert work.recorded == recorded
        if shift == 5:
            kernel.clear_cache()


def test_a_gradient_that_reads_a_tensor_of_its_own_is_recorded_anew():
    weight = torch.ones(2)

    class Scaled(torch.autograd.Function):
        forward = staticmethod(lambda context, x: x * weight.clone())
        backward = staticmethod(lambda context, gradient: gradient * weight.clone())

    def model():
        pyro.factor(
            "f", Scaled.apply(pyro.sample("x", dist.Normal(torch.zeros(2), 1).to_event())).sum()
        )

    kernel = DRGHMC(model)
    for values in ([2.0, 3.0], [4.0, 5.0]):
        weight.copy_(torch.tensor(values))
        assert density_of(kernel, (), torch.zeros(1, 2))[1].tolist() == [values]


def test_a_model_that_has_become_random_is_refused():
    rng, size = np.random.default_rng(0), [0.0]
    kernel = DRGHMC(lambda y: normal_mean(y + torch.tensor(size[0] * rng.normal(size=3)).float()))
    density_of(kernel, [torch.randn(3)], torch.zeros(1, 1))
    size[0] = 1e-3
    with pytest.raises(ValueError, match="log density is random"):
        density_of(kernel, [torch.randn(3)], torch.zeros(1, 1))


def test_a_first_run_makes_few_runs_of_the_model():
    calls = []
    with isolated(0):
        posterior_of(DRGHMC(lambda y: calls.append(0) or normal_mean(y)), (torch.randn(5),))
    assert len(calls) == 5  # the sites, the recording, two checks, and a repeat


def test_the_store_is_bounded_and_is_not_pickled(monkeypatch):
    monkeypatch.setattr(reuse, "_KEPT_BYTES", 0)
    kernel = DRGHMC(normal_mean, metric="diagonal")
    sizes = []
    for rows in range(3, 8):
        MCMC(kernel, disable_progbar=True, seed=0).run(torch.randn(rows))
        sizes.append(len(setup_of(kernel).store._entries))
    assert len(set(sizes[1:])) == 1
    assert not setup_of(pickle.loads(pickle.dumps(kernel))).store._entries


def test_the_seconds_add_up_to_the_call_and_a_long_setup_shows_itself(monkeypatch, capsys):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        for _ in range(1100):
            clock[0] += 1e-3
            x = 0.5 * x + 1
        pyro.factor("f", x)

    clock = [0.0]
    monkeypatch.setattr(progress.time, "monotonic", lambda: clock[0])
    monkeypatch.setattr(progress.time, "perf_counter", lambda: clock[0])
    mcmc = MCMC(DRGHMC(model), seed=0)
    mcmc.run()
    seconds = mcmc.result.seconds
    assert sum(seconds.values()) == pytest.approx(clock[0]) and seconds["setup"] > 5
    assert "Setting up, recorded 2,048 operations" in capsys.readouterr().err

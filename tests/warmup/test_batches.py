"""Fits that warm up in one batch fare as they do alone."""

import collections

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_drghmc import DRGHMC
from torch_drghmc._base import trees
from torch_drghmc._base.ranks import Ranks
from torch_drghmc._engine.engine import Engine
from torch_drghmc._pyro.mcmc_kernel import setup_of
from torch_drghmc._pyro.posterior import isolated
from torch_drghmc._start import descent
from torch_drghmc._warmup import beginning, measuring, review, schedule
from torch_drghmc._warmup.deciding import Move
from torch_drghmc._warmup.fit import Fit, Length

from ..helpers import funnel, normal, posterior_of

SCALES = torch.tensor([1e-3, 1.0, 1e3])
# They need different metrics, repairs, searches and lengths.
CASES = [
    (normal, {}),
    (lambda x: normal(x / SCALES), {}),
    (lambda x: normal(x - 1000), {"step_size": 0.3}),
    (lambda x: normal(x) + normal(30 * x.diff()), {}),
    (lambda x: normal(x[:2]) + normal(10 * (x[2:] - x[0] ** 2)), {"damping": 0.1}),
    (lambda x: -3 * x.square().log1p().sum(), {"metric": "diagonal"}),
    (lambda x: torch.logaddexp(normal(4 * x - 6), normal(4 * x + 6) - 1), {}),
    (funnel, {"max_proposals": 4}),
]


def fit_of(place):
    log_prob, keywords = CASES[place]

    def model():
        flat = dist.ImproperUniform(dist.constraints.real_vector, (), (3,))
        pyro.factor("density", log_prob(pyro.sample("x", flat)))

    kernel = DRGHMC(model, **keywords)
    posterior = posterior_of(kernel, seed=place)
    engine = Engine(posterior.density, setup_of(kernel).settings)
    return Fit(posterior.target(None), engine, Ranks(), place, Length(None, 0, 100, 1000))


def warmed_up(places, monkeypatch):
    """Each fit's decisions, and its last state."""
    decisions, apply = collections.defaultdict(list), schedule.apply

    def noting(decision, checkup):
        decisions[checkup.fit.seed].append(decision)
        return apply(decision, checkup)

    with isolated(0), monkeypatch.context() as patch:
        patch.setattr(schedule, "apply", noting)
        fits = [fit_of(place) for place in places]
        states = beginning.begin(fits, torch.arange(64))
        while any(state.window for state in states):
            states = schedule.step(fits, states)
    return [(decisions[place], state) for place, state in zip(places, states, strict=True)]


def test_eight_fits_in_one_batch_get_the_decisions_that_they_get_alone(monkeypatch):
    alone, largest = [warmed_up([place], monkeypatch)[0] for place in range(8)], {}

    def watch(module, name, size):
        function = getattr(module, name)

        def watched(first, *others):
            largest[name] = max(largest.get(name, 0), size(first))
            return function(first, *others)

        monkeypatch.setattr(module, name, watched)

    watch(descent, "_to_the_typical_set", len)
    watch(review, "choose_metrics", lambda sample: len(sample.position))
    watch(measuring, "measure_mixing", len)
    watch(schedule, "decide", lambda report: len(report.number))
    together = warmed_up(range(8), monkeypatch)

    for (decisions, state), (own_decisions, own) in zip(together, alone, strict=True):
        assert decisions == own_decisions and decisions[-1].move is Move.FINISH
        assert state.tuning[:3] == pytest.approx(own.tuning[:3]) and not state.problems
        torch.testing.assert_close(trees.leaves(state.chains), trees.leaves(own.chains))
    assert len({state.tuning.step_size for _, state in together}) == 8
    assert len({state.tuning.metric.kind for _, state in together}) > 1
    assert len({state.iterations for _, state in together}) > 4
    assert largest["_to_the_typical_set"] == largest["decide"] == 8
    assert largest["choose_metrics"] >= 7 and largest["measure_mixing"] > 1

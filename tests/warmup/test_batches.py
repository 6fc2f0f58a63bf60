"""Fits that warm up in one batch fare as they do alone."""

import collections
import threading

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_drghmc import DRGHMC
from torch_drghmc._base import trees
from torch_drghmc._base.lockstep import Lockstep, Member, together
from torch_drghmc._base.ranks import Ranks
from torch_drghmc._engine.engine import Engine
from torch_drghmc._pyro.drivers.mcmc_kernel import setup_of
from torch_drghmc._pyro.model.isolation import isolated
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
        members = in_lockstep([lambda fit=fit: warm_up(fit) for fit in map(fit_of, places)])
    return [(decisions[place], each.value) for place, each in zip(places, members, strict=True)]


def warm_up(fit):
    state = beginning.begin(fit, torch.arange(64))
    while state.window:
        state = schedule.step(fit, state)
    return state


def in_lockstep(works):
    members = [Member(None, work) for work in works]
    with Lockstep() as lockstep:
        for member in members:
            lockstep.add(member)
        while lockstep.members:
            lockstep.advance()
    return members


def test_a_batch_that_fails_is_narrowed_down_to_its_cause():
    def inverses(numbers):
        return [1 / number for number in numbers]

    members = in_lockstep([lambda k=k: together(inverses, k) for k in (1, 2, 0, 4, 5)])
    assert [member.value for member in members] == [1, 0.5, None, 0.25, 0.2]
    assert [type(member.error) for member in members].count(ZeroDivisionError) == 1


def test_fits_that_are_given_up_unwind_and_leave_no_thread():
    unwound, before = [], threading.active_count()

    def endless():
        try:
            while True:
                together(list, None)
        finally:
            unwound.append(True)

    with pytest.raises(KeyboardInterrupt), Lockstep() as lockstep:
        for _ in range(5):
            lockstep.add(Member(None, endless))
        for _ in range(3):
            lockstep.advance()
        raise KeyboardInterrupt
    assert len(unwound) == 3 and threading.active_count() == before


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
    batched = warmed_up(range(8), monkeypatch)

    for (decisions, state), (own_decisions, own) in zip(batched, alone, strict=True):
        assert decisions == own_decisions and decisions[-1].move is Move.FINISH
        assert state.tuning[:3] == pytest.approx(own.tuning[:3]) and not state.problems
        torch.testing.assert_close(trees.leaves(state.chains), trees.leaves(own.chains))
    assert len({state.tuning.step_size for _, state in batched}) == 8
    assert len({state.tuning.metric.kind for _, state in batched}) > 1
    assert len({state.iterations for _, state in batched}) > 4
    assert largest["_to_the_typical_set"] == 8 and largest["decide"] > 1
    assert largest["choose_metrics"] >= 7 and largest["measure_mixing"] > 1

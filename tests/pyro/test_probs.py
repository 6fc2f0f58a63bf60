"""Torch clamps ``probs``, rounds integers and turns validation off. None may change the answer."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch
import torch.nn.functional as F

from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._pyro.model.isolation import isolated

from ..helpers import assert_case, assert_mean, fit, normal, posterior_of, quiet_sample

ONE = torch.tensor(1.0)
FORMS = {
    "sigmoid": (torch.sigmoid, F.logsigmoid),
    "written out": (lambda a: 1 / (1 + (-a).exp()), F.logsigmoid),
    "odds": (lambda a: (odds := a.exp()) / (1 + odds), F.logsigmoid),
    "complement": (lambda a: 1 - (-a).sigmoid(), F.logsigmoid),
    "tanh": (lambda a: (1 + (a / 2).tanh()) / 2, F.logsigmoid),
    "probit": (lambda a: dist.Normal(0.0, 1.0).cdf(a), torch.special.log_ndtr),
}


def log_likelihoods(observe, a):
    """As the sampler sees them."""

    def model():
        observe(pyro.sample("a", dist.Normal(0.0, 10.0)))

    with isolated():
        density = posterior_of(DRGHMC(model)).target(None).density
    return density(a[:, None])[0] - dist.Normal(0.0, 10.0).log_prob(a)


@pytest.mark.parametrize("outcome", [0.0, 1.0])
@pytest.mark.parametrize("form", FORMS)
def test_a_probability_has_its_exact_log_far_beyond_the_clamp(form, outcome):
    probability, exact = FORMS[form]
    a = torch.tensor([-60.0, -25, -3, 0.5, 18, 45])
    found = log_likelihoods(
        lambda a: pyro.sample("y", dist.Bernoulli(probability(a)), obs=outcome * ONE), a
    )
    torch.testing.assert_close(found, exact((2 * outcome - 1) * a), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("family", ["Multinomial", "Categorical"])
def test_so_has_a_softmax(family):
    def observe(a):
        probs = torch.stack([a, 0 * a]).softmax(-1)
        if family == "Categorical":
            return pyro.sample("y", dist.Categorical(probs), obs=torch.tensor(0))
        return pyro.sample("y", dist.Multinomial(1, probs), obs=torch.tensor([1.0, 0.0]))

    a = torch.tensor([-60.0, -25, 0.5, 18])
    torch.testing.assert_close(log_likelihoods(observe, a), F.logsigmoid(a), rtol=1e-4, atol=1e-4)


def with_a_larger_sum(e):
    total = e.sum(-1, keepdim=True)
    total += 1
    return dist.Bernoulli((e / total)[1]), ONE


LABEL = torch.tensor(1)
WEIGHTED = {
    "weights": lambda e: (dist.Categorical(e), LABEL),
    "softmax by hand": lambda e: (dist.Categorical(e / e.sum(-1, keepdim=True)), LABEL),
    "multinomial": lambda e: (dist.Multinomial(3, e), torch.tensor([1.0, 2.0])),
    "ratio": lambda e: (dist.Bernoulli((e / e.sum(-1, keepdim=True))[0]), ONE),
    "mixture": lambda e: (
        dist.MixtureSameFamily(dist.Categorical(e), dist.Normal(torch.arange(2.0), 1.0)),
        ONE,
    ),
    "capped weights": lambda e: (
        dist.Categorical(e.clamp(min=torch.finfo().tiny, max=1 - torch.finfo().eps)),
        LABEL,
    ),
    "written sum": with_a_larger_sum,
    "strides": lambda e: (dist.Bernoulli((e * e[:, None]).T.sigmoid().t().view(-1)), ONE),
    "whole numbers": lambda e: (dist.Bernoulli(torch.arange(2).sigmoid()), ONE),
}


@pytest.mark.parametrize("form", WEIGHTED)
def test_weights_above_one_have_pyros_density(form):
    def site(a):
        return WEIGHTED[form](torch.stack([a / 2, a]).exp())

    def observe(a):
        distribution, value = site(a)
        pyro.sample("y", distribution, obs=value)

    a = torch.tensor([-9.0, -2, -0.3, 0.4, 1])
    expected = torch.stack([d.log_prob(value).sum() for d, value in map(site, a)])
    torch.testing.assert_close(log_likelihoods(observe, a), expected, rtol=1e-4, atol=1e-4)


def test_weights_by_hand_have_their_exact_logs_beyond_the_clamp():
    def observe(a):
        pyro.sample("y", dist.Categorical(torch.stack([a + 3, 0 * a + 3]).exp()), obs=0 * LABEL)

    a = torch.tensor([-60.0, -25, 0.5, 18])
    torch.testing.assert_close(log_likelihoods(observe, a), F.logsigmoid(a), rtol=1e-4, atol=1e-4)


def test_a_clamp_of_the_users_own_stays():
    a = torch.tensor([-60.0, 0.0])
    found = log_likelihoods(
        lambda a: pyro.sample("y", dist.Bernoulli(a.sigmoid().clamp(min=1e-3)), obs=ONE), a
    )
    torch.testing.assert_close(found, torch.tensor([1e-3, 0.5]).log())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["rare_event", "miscoded_row", "timestamps"])
def test_the_posterior_is_that_of_the_model_as_it_was_meant(name):
    assert_case(name)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The model")
def test_a_branch_that_catches_the_error_of_validation_has_its_mass():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        try:
            noise = dist.Normal(0.0, x)
        except ValueError:
            noise = dist.Normal(0.0, 1.0)
        pyro.sample("y", noise, obs=ONE)

    x = torch.linspace(-8, 8, 100_000, dtype=torch.float64)
    log_prob = -x * x / 2 + dist.Normal(0.0, torch.where(x > 0, x, 1)).log_prob(ONE)
    draws = fit(model, num_chains=64, num_samples=20).result.draws
    assert_mean(draws < 0, log_prob.softmax(0)[x < 0].sum())


def test_one_chain_of_moments_cannot_aim_at_an_ess():
    with pytest.raises(ValueError, match="target_ess"):
        quiet_sample(normal, torch.randn(1, 2), None, keep="moments", target_ess=3000)


@pytest.mark.slow
def test_a_mean_of_float32_timestamps_is_no_angle():
    y = 1.7e9 + 1000 * torch.randn(50)

    def model():
        mu = pyro.sample("mu", dist.Normal(1.7e9, 1e5))
        pyro.sample("y", dist.Normal(mu, 1000.0).expand([50]).to_event(1), obs=y)

    result = fit(model).result
    assert not result.warnings
    assert_mean(result.draws.double() - y.double().mean(), 0.0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_rough_tail_with_few_draws_is_no_cause_for_a_warning(seed):
    y = torch.poisson(torch.full((40,), 4.0))

    def model():
        mean = pyro.sample("mean", dist.LogNormal(1.0, 1.0))
        size = pyro.sample("size", dist.HalfCauchy(5.0))
        counts = dist.NegativeBinomial(size, logits=mean.log() - size.log())
        pyro.sample("y", counts.expand([40]).to_event(1), obs=y)

    mcmc = MCMC(DRGHMC(model), seed=seed, disable_progbar=True)
    mcmc.run()
    assert not mcmc.result.warnings


@pytest.mark.parametrize("successes", [0.0, 400.0, 1000.0])
def test_a_binomial_keeps_its_digits_at_any_logit(successes):
    def model():
        logit = pyro.sample("logit", dist.ImproperUniform(dist.constraints.real, (), ()))
        pyro.sample("y", dist.Binomial(1000, logits=logit), obs=torch.tensor(successes))

    logits = torch.tensor([-3e9, -40, -0.4, 0, 2, 40, 3e9], dtype=torch.float64).requires_grad_()
    sides = F.logsigmoid(torch.stack([logits, -logits]))
    exact = successes * sides[0] + (1000 - successes) * sides[1]
    with isolated(0):
        level, slope = posterior_of(DRGHMC(model)).density(logits.detach().float()[:, None])
    ways = math.log(math.comb(1000, int(successes)))
    torch.testing.assert_close(level.double(), exact.detach() + ways, atol=2e-3, rtol=1e-5)
    expected = torch.autograd.grad(exact.sum(), logits)[0]
    torch.testing.assert_close(slope[:, 0].double(), expected, atol=1e-3, rtol=1e-5)

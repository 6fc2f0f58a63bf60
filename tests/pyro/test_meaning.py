"""A model means the same in the fit, its scores, its discrete draws, predictions and evidence."""

import dataclasses
import sys
import types

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine, sample
from pyro.infer.reparam import LocScaleReparam, SplitReparam, TransformReparam
from scipy import special, stats

from benchmarks.models.writing import normal, observe
from benchmarks.programs import grammar, identities
from torch_drghmc import DRGHMC, MCMC, ConvergenceWarning

from ..helpers import assert_mean, assert_normal, draws_of, fit, normal_mean, quadrature_mean
from .test_comparing import assert_evidence, default_run
from .test_drivers import both_drivers

pytest.importorskip("arviz")
Y = torch.tensor([0.1, -0.5, 0.3, 4.2, 3.6, 4.4])
STAY = torch.tensor([[0.9, 0.1], [0.1, 0.9]])


def small(model, *args, **keywords):
    return fit(model, *args, **{"num_chains": 16} | keywords)


def predictions(mcmc, name="y"):
    return torch.tensor(
        mcmc.to_arviz(posterior_predictive=True)["posterior_predictive"][name].values
    )


@pytest.mark.parametrize("seed", range(24))
def test_a_generated_program_keeps_every_identity(seed):
    assert "density" in identities.check(grammar.generate(seed), seed)


@both_drivers
def test_a_density_that_underflows_at_every_start(run, tmp_path):
    y = torch.cat([torch.linspace(-2, 2, 30), torch.tensor([25.0])])[:, None]

    def log_likelihood(mu):
        parts = [w * dist.Normal(mu, s).log_prob(y).exp() for w, s in ((0.7, 1.0), (0.3, 1.5))]
        return sum(parts).log().sum(0)

    def model():
        pyro.factor("y", log_likelihood(normal("mu", 0.0, 1.0)).sum())

    exact = quadrature_mean(lambda mu: log_likelihood(mu) - mu * mu / 2, -3, 3)
    assert_mean(draws_of(run(model))["mu"], exact)
    for count in (10, 30):
        resumed = fit(model, checkpoint=tmp_path, num_samples=count)
    assert_mean(draws_of(resumed)["mu"], exact)


def test_a_note_names_the_coordinates_whose_sign_was_folded():
    def model():
        x = normal("x", 0.0, 3.0, 2)
        sample("y", dist.Normal(torch.stack([x[0] ** 2, x[1]]), 0.2).to_event(1), obs=Y[3:5])

    with pytest.warns(UserWarning, match=r"differ in x\[0\] by"):
        fit(model)


def test_scores_have_the_precision_that_the_run_needed():
    def model(y):
        mu, a = sample("mu", dist.LogNormal(3.0, 1.0)), sample("a", dist.HalfNormal(1.0))
        observe(dist.GammaPoisson(a**-2, a**-2 / mu), y)

    y = np.random.default_rng(0).poisson(20, 60)
    mcmc = default_run(model, torch.tensor(y).float())
    mu, a = (draws_of(mcmc)[name].double().numpy()[..., None] for name in ("mu", "a"))
    exact = stats.nbinom.logpmf(y, a**-2, 1 / (1 + mu * a**2))
    np.testing.assert_allclose(mcmc.log_likelihood()["y"], exact, atol=0.01)


@pytest.mark.filterwarnings("ignore:The model")
@pytest.mark.parametrize("is_read", [False, True])
def test_a_mask_that_depends_on_a_latent_is_that_of_each_draw(is_read):
    def model():
        mu = normal("mu", 0.0, 1.0)
        mask = (Y > 1 if mu > 0 else Y < 1) if is_read else (Y > 1) == (mu > 0)
        observe(dist.Normal(mu, 9.0).mask(mask), Y)

    mu = draws_of(mcmc := small(model))["mu"][..., None]
    expected = dist.Normal(mu, 9.0).log_prob(Y) * ((Y > 1) == (mu > 0))
    torch.testing.assert_close(mcmc.log_likelihood()["y"], expected)


def test_what_a_support_excludes_is_impossible():
    def model(y):
        least = sample("least", dist.Uniform(0.2, 1.2))
        with pyro.plate("rows", len(y)):
            sample("y", dist.Pareto(least + 2 * sample("z", dist.Bernoulli(0.5)), 2.0), obs=y)

    mcmc = small(model, torch.tensor([1.3, 1.5, 3.5, 6.0]))
    labels = mcmc.get_samples(include_discrete=True)["z"]
    assert not labels[:, :2].any() and labels[:, 2:].any()
    assert (mcmc.log_likelihood(torch.tensor([0.1]))["y"] == -torch.inf).all()


def hidden_states(y, calls, loop=pyro.markov):
    calls.append(0)
    gap, state = normal("gap", 4.0, 1.0), None
    for t in loop(range(len(y))):
        state = sample(f"s{t}", dist.Categorical(torch.ones(2) if state is None else STAY[state]))
        sample(f"y{t}", dist.Normal(gap * state, 1.0), obs=y[t])


@pytest.mark.parametrize("loop", [pyro.markov, list])
def test_a_held_out_sequence_of_any_length_has_its_own_states(loop):
    mcmc, new = small(hidden_states, Y, [], loop), torch.cat([Y.flip(0), Y[:2]])
    emissions = dist.Normal(draws_of(mcmc)["gap"][..., None, None] * torch.arange(2), 1.0)
    chain = dist.DiscreteHMM(torch.zeros(2), STAY.log(), emissions)
    so_far = torch.stack([chain.log_prob(new[:t]) for t in range(1, 9)])
    terms = torch.stack([*mcmc.log_likelihood(new, [], loop).values()])
    torch.testing.assert_close(terms.cumsum(0), so_far, atol=1e-4, rtol=0)


def test_the_states_of_a_chain_and_its_predictions_are_batched():
    mcmc = small(hidden_states, 2 + 2 * (torch.arange(30.0) / 3).sin(), calls := [])
    calls.clear()
    states, new = draws_of(mcmc, include_discrete=True), predictions(mcmc, "y20")
    assert_normal(new - states["gap"] * states["s20"], 0.0, 1.0)
    assert len(calls) < 10


def test_held_out_subjects_have_their_own_class_and_share_a_switch():
    def model(y):
        mu, switch = normal("mu", 0.0, 1.0), sample("switch", dist.Bernoulli(0.5))
        with pyro.plate("subjects", len(y), dim=-2):
            own = sample("own", dist.Bernoulli(0.3))
            with pyro.plate("rows", 3):
                sample("y", dist.Normal(mu + switch + 4 * own, 1.0), obs=y)

    mcmc, new = small(model, Y.view(2, 3)), Y.view(2, 3).flip(0)
    with pytest.warns(UserWarning, match="latents switch are taken as parameters"):
        found = mcmc.log_likelihood(new)["y"].sum(-1)
    draws, own = draws_of(mcmc, include_discrete=True), torch.tensor([0.0, 1.0])[:, None]
    mean = (draws["mu"] + draws["switch"])[..., None, None, None] + 4 * own[..., None]
    joint = dist.Normal(mean, 1.0).log_prob(new).sum(-1) + dist.Bernoulli(0.3).log_prob(own)
    torch.testing.assert_close(found, joint.logsumexp(-2), atol=1e-4, rtol=0)


def test_a_discrete_latent_that_is_used_outside_its_plate_is_refused():
    def model():
        with pyro.plate("labels", 6):
            z = sample("z", dist.Bernoulli(0.5))
        observe(dist.Normal(normal("mu", 0.0, 1.0) + z, 1.0), Y)

    with pytest.raises(ValueError, match="'z' outside its plate 'labels'"):
        fit(model)


def test_padding_and_obs_mask_leave_the_evidence_alone():
    def model():
        p = sample("p", dist.Beta(1.0, 1.0))
        with pyro.plate("rows", 8):
            sample("y", dist.Bernoulli(p), obs=torch.ones(8), obs_mask=torch.arange(8) > 2)
            with poutine.mask(mask=torch.arange(8) < 4):
                label = sample("label", dist.Categorical(torch.ones(3)))
                sample("other", dist.Bernoulli(p + 0 * label), obs=torch.zeros(8))

    assert_evidence(default_run(model), special.betaln(6, 5))


def test_a_reparameterizer_leaves_the_evidence_alone_or_is_refused():
    def model():
        x = normal("x", 0.0, 1.0, 6)
        sample("y", dist.LogNormal(x, 1.0).to_event(1), obs=Y.exp())

    config = {"x": SplitReparam([2, 4], -1), "y": TransformReparam()}
    exact = float(dist.LogNormal(0.0, 2**0.5).log_prob(Y.exp()).sum())
    assert_evidence(default_run(poutine.reparam(model, config)), exact)

    def scaled():
        observe(dist.Normal(0.0, sample("scale", dist.LogNormal(0.0, 0.3))), Y)

    with pytest.raises(ValueError, match="'y' is observed and reparameterized"):
        small(poutine.reparam(scaled, {"y": LocScaleReparam(0.0)})).log_evidence()


def test_a_model_that_has_changed_since_its_run():
    scope = {"sd": 1.0}

    def model(y):
        observe(dist.Normal(normal("mu", 0.0, scope["sd"]), 1.0), y)

    mcmc = default_run(model, Y)
    fits = MCMC(DRGHMC(model), seed=0, disable_progbar=True).run_many([Y])
    scope["sd"] = 100.0
    exact = float(dist.MultivariateNormal(torch.zeros(6), torch.eye(6) + 1).log_prob(Y))
    assert_evidence(mcmc, exact)
    with pytest.raises(ValueError, match="changed since the run, at mu"):
        fits[0].log_evidence()
    with pytest.warns(UserWarning, match="changed since the run, at mu"):
        mcmc.log_likelihood()


def test_a_prior_that_a_transform_cuts_is_named():
    mcmc = small(normal_mean, Y, transforms={"mu": dist.transforms.ExpTransform().inv})
    for call in (mcmc.log_evidence, lambda: mcmc.to_arviz(prior=True)):
        with pytest.warns(UserWarning, match="transforms of mu reach only a part"):
            call()


ONE, EYE = torch.ones(1), torch.eye(1)
UNIT = dist.Normal(0.0, ONE).to_event(1)
COUNTS = torch.tensor([[3.0, 1], [0, 9]])
BROADCAST = {  # the distribution, its data, and the mean of a prediction
    "event": (lambda m: dist.Normal(m[None], 1.0).to_event(1), Y, lambda m: m),
    "discrete HMM": (
        lambda m: dist.DiscreteHMM(
            torch.zeros(2), STAY.log(), dist.Normal(m * torch.arange(2), 1.0)
        ),
        Y,
        lambda m: m / 2,
    ),
    "Gaussian HMM": (
        lambda m: dist.GaussianHMM(UNIT, EYE / 2, UNIT, EYE, dist.Normal(m[None], 1.0).to_event(1)),
        torch.linspace(-1, 1, 100)[:, None],
        lambda m: m[..., None],
    ),
    "totals": (
        lambda m: dist.Multinomial(9, torch.stack([m.sigmoid(), (-m).sigmoid()])),
        COUNTS,
        lambda m: COUNTS.sum(1, keepdim=True) * torch.stack([m, -m], -1).sigmoid(),
    ),
}


@pytest.mark.parametrize("name", BROADCAST)
def test_a_prediction_has_the_shape_of_the_data_and_is_batched(name):
    (family, y, mean), calls = BROADCAST[name], []

    def model():
        calls.append(0)
        sample("y", family(normal("m", 0.0, 1.0)), obs=y)

    mcmc = small(model)
    calls.clear()
    new = predictions(mcmc)
    assert new.shape[2:] == y.shape and len(calls) < 6
    assert_mean(new - mean(draws_of(mcmc)["m"][..., None]), 0.0)


def test_priors_whose_samplers_vmap_refuses_are_batched():
    def model():
        calls.append(0)
        factor = sample("factor", dist.LKJCholesky(3, 2.0))
        sample("y", dist.MultivariateNormal(torch.zeros(3), factor @ factor.T), obs=Y[:3])
        for k, concentration in enumerate((0.2, 3.0)):
            sample(f"y{k}", dist.VonMises(1.0, concentration), obs=ONE)

    calls = []
    mcmc = fit(model)
    calls.clear()
    data = mcmc.to_arviz(prior=True)
    assert len(calls) < 8
    assert_normal(torch.tensor(data["prior"]["factor"].values)[..., 1, 0], 0.0, 6**-0.5)
    for k, concentration in enumerate((0.2, 3.0)):
        turned = torch.tensor(data["prior_predictive"][f"y{k}"].values) - 1
        assert_mean(turned.cos(), special.i1(concentration) / special.i0(concentration))
        assert_mean(turned.sin(), 0.0)


@pytest.mark.filterwarnings("ignore:The model")
def test_predictions_follow_a_branch_on_a_latent_and_on_their_own_noise():
    def model(is_chained):
        mu = normal("mu", 0.0, 1.0)
        first = sample("first", dist.Normal(0.0, 1.0), obs=ONE[0])
        sample(
            "y",
            dist.Normal(3.0 if (first if is_chained else mu) > 0 else -3.0, 1.0),
            obs=0 * ONE[0],
        )

    for is_chained in (False, True):
        data = small(model, is_chained).to_arviz(posterior_predictive=True)
        cause = data["posterior_predictive"]["first"] if is_chained else data["posterior"]["mu"]
        new = data["posterior_predictive"]["y"] - 3 * np.sign(cause)
        assert_normal(torch.tensor(new.values), 0.0, 1.0)


def test_counts_under_a_vague_prior_are_never_negative():
    def model():
        observe(dist.Poisson(normal("a", 0.0, 100.0).exp() * torch.arange(3)), torch.arange(3.0))

    data = small(model).to_arviz(prior=True)
    a, counts = data["prior"]["a"].values, data["prior_predictive"]["y"].values
    assert not (counts < 0).any() and (counts[a > 50, 1] > 1e20).all()


def test_what_an_export_cannot_give_is_named():
    def model():
        mu = normal("mu", 0.0, 1.0)
        with pyro.plate("rows", len(Y)):
            sample("y", dist.Normal(0.0, 1.0), obs=Y - mu)
            pyro.factor("truncation", -dist.Normal(mu, 1.0).cdf(5 * ONE).log())

    with pytest.warns(UserWarning) as told:
        data = small(model).to_arviz(posterior_predictive=True)
    assert "observations of y depend on latents" in str(told[0].message)
    assert "no account of the factors truncation" in str(told[1].message)
    assert "observed_data" not in data


def test_a_name_with_a_slash_is_exported_to_a_data_tree(monkeypatch):
    def from_dict(groups, dims, coords):
        named = {
            n: (["chain", "draw", *dims.get(n, [])], v) for n, v in groups["posterior"].items()
        }
        return xarray.DataTree.from_dict({"posterior": xarray.Dataset(named)})

    xarray = pytest.importorskip("xarray")
    mcmc = small(lambda: (normal("a/b", 0.0, 1.0, 2), normal("a.b", 0.0, 1.0)))
    arviz_1 = types.SimpleNamespace(__version__="1.0.0", from_dict=from_dict)
    monkeypatch.setitem(sys.modules, "arviz", arviz_1)
    assert mcmc.to_arviz(dims={"a/b": ["part"]})["posterior"]["a.b_"].dims[2:] == ("part",)


@pytest.mark.parametrize("keep", ["draws", "moments"])
def test_a_checkpoint_whose_saved_values_are_stale_is_refused(keep, tmp_path):
    def model(x_new):
        pyro.deterministic("forecast", normal("b", 0.0, 1.0) * x_new)

    options = {"checkpoint": tmp_path, "save_params": ["b", "forecast"], "keep": keep}
    for _ in range(2):
        small(model, 10.0, **options)
    with pytest.raises(ValueError, match="draws of forecast are from other arguments"):
        small(model, 500.0, **options)


def test_an_iterable_that_refills_an_object():
    batch, buffer = dataclasses.make_dataclass("Batch", ["y"]), torch.zeros(9)
    mcmc = MCMC(DRGHMC(lambda data: normal_mean(data.y)), seed=0, disable_progbar=True)
    for k, each in mcmc.run_many(batch(buffer.fill_(5.0 * k)) for k in range(2)).items():
        assert_mean(draws_of(each)["mu"], 4.5 * k)


def test_draws_that_float32_cannot_tell_apart_are_warned_of():
    with pytest.warns(ConvergenceWarning, match="mu is narrower than float32 can resolve"):
        fit(
            lambda: observe(
                dist.Normal(normal("mu", 1000.0, 1.0), 2e-4), torch.full((100,), 1000.0)
            )
        )

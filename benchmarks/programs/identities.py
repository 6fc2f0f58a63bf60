"""What must hold between a program's density, scores, draws and evidence, with no reference run."""

import copy
import warnings

import pyro
import torch
from pyro.infer import Predictive
from pyro.poutine.messenger import Messenger
from scipy import stats

from torch_drghmc import DRGHMC, MCMC
from torch_drghmc._density.mapping import TorchRunner
from torch_drghmc._pyro.model.dependence import has_data

from .reference import Reference

IDENTITIES = (
    "density",
    "gradient",
    "scores",
    "discrete draws",
    "predictions",
    "predictive",
    "evidence",
)
_COPIES = 400  # chains at one point, for the discrete draws
_PYROS_DRAWS = 100
_FALSE_ALARMS = 1e-7  # of each statistical test
_EVIDENCE_EVERY = 10  # programs, since it takes a whole run


class Broken(Exception):
    """Its arguments are the identity, and how it broke."""


class Refused(Exception):
    """The sampler does not take a program that NUTS does."""


def _close(identity, got, expected, what=""):
    got, expected = torch.as_tensor(got).double(), expected.detach()
    if not ((got - expected).abs() <= 2e-3 + 2e-4 * expected.abs().max()).all():
        raise Broken(identity, f"{what} {got.tolist()} for {expected.tolist()}")


def check(program, seed):
    """Return the identities that were tested. Raise ``Broken`` at the first that fails."""
    torch.manual_seed(seed)
    (model, data), reference, tested = program.bound(), Reference(program), []
    starts = (free for free in ({} for _ in range(30)) if reference.at(free).log_prob.isfinite())
    if (start := next(starts, None)) is None:
        return tested
    with warnings.catch_warnings(record=True) as told:
        warnings.simplefilter("always")
        mcmc = _at_rest(model, data, start, seed)
        layout, position = mcmc._posterior.coordinates, mcmc.result.final_position[0]
        point = reference.at(layout.split(flat := position.double().requires_grad_()))
        tests = {
            "density": lambda: _density(mcmc, point, told),
            "gradient": lambda: _gradient(mcmc, flat, point),
            "scores": lambda: _scores(mcmc, data, point, told),
            "discrete draws": len(point.states) > 1 and (lambda: _discrete_draws(mcmc, point)),
            "predictions": lambda: _predictions(mcmc, reference, layout.split(flat.detach())),
            "predictive": lambda: _as_pyro_predicts(mcmc, model, data),
            "evidence": seed % _EVIDENCE_EVERY == 0
            and (lambda: _evidence(model, data, seed, told)),
        }
        for identity, test in tests.items():
            try:
                tested += [identity] * bool(test and test() is not False)
            except Broken:
                raise
            except Exception as error:
                raise Broken(identity, repr(error)) from error
    return tested


def _at_rest(model, data, start, seed):
    """A finished run whose chains have all stayed at the start."""
    starts = {name: value.float().expand(_COPIES, *value.shape) for name, value in start.items()}
    kernel = DRGHMC(model, step_size=1e-12)
    mcmc = MCMC(kernel, 1, 0, starts, _COPIES, seed=seed, disable_progbar=True)
    try:
        mcmc.run(data)
    except Exception as error:
        try:
            pyro.infer.MCMC(
                pyro.infer.NUTS(model, max_tree_depth=2), 2, 2, disable_progbar=True
            ).run(data)
        except Exception:
            raise Refused(f"as by NUTS: {error!r}") from error
        raise Refused(repr(error)) from error
    return mcmc


def _density(mcmc, point, told):
    _close("density", mcmc.result.log_prob[0, 0], point.log_prob)
    if alarms := [str(w.message) for w in told if "Please report this" in str(w.message)]:
        raise Broken("density", alarms[0])


def _gradient(mcmc, flat, point):
    density, rows = mcmc._posterior.density, mcmc.result.final_position[:2]
    (expected,) = torch.autograd.grad(point.log_prob, flat)
    routes = {mcmc.result.route: density(rows)}
    if density.runner is not None and not density.runner.program.guards:
        routes["torch"] = TorchRunner(density.runner.program)(rows, *density.shared)
    is_known = expected.isfinite()  # Autograd has NaN behind a masked NaN.
    for route, (level, gradient) in routes.items():
        _close("density", level[0], point.log_prob, route)
        _close("gradient", gradient[0][is_known], expected[is_known], route)


def _scores(mcmc, data, point, told):
    del told[:]
    held_out = {name: terms[0, 0].sum() for name, terms in mcmc.log_likelihood(data).items()}
    if len(point.states) > 1:
        if any("taken as parameters" in str(warning.message) for warning in told):
            return False
        return _close("scores", sum(held_out.values()), point.log_likelihood, "in all")
    prior = mcmc.to_arviz(log_prior=True)["log_prior"]
    found = {name: terms[0, 0].sum() for name, terms in mcmc.log_likelihood().items()}
    found |= {name: float(prior[name].values[0, 0].sum()) for name in prior}
    for name, expected in point.sites.items():
        _close("scores", found.get(name, 0.0), expected, name)
        _close("scores", held_out.get(name, expected.detach()), expected, f"{name}, held out")


def _discrete_draws(mcmc, point):
    draws = mcmc.get_samples(include_discrete=True)
    for state, probability in zip(point.states, point.probabilities.tolist(), strict=True):
        is_it = [(draws[n] == value).reshape(_COPIES, -1).all(1) for n, value in state.items()]
        count, law = int(torch.stack(is_it).all(0).sum()), stats.binom(_COPIES, probability)
        if min(law.cdf(count), law.sf(count - 1)) < _FALSE_ALARMS / len(point.states):
            raise Broken("discrete draws", f"{count} of {_COPIES} for {probability:.3g}: {state}")


def _predictions(mcmc, reference, free):
    export, whole = mcmc.to_arviz(posterior_predictive=True), {}
    for name in export["observed_data"] if "observed_data" in export else ():
        drawn = torch.tensor(export["posterior_predictive"][name].values[0, 0])
        data = export["observed_data"][name].values
        if drawn.shape not in (data.shape, () if data.shape == (1,) else None):
            raise Broken("predictions", f"{name} has the shape {drawn.shape} for {data.shape}")
        if not drawn.isfinite().all():
            raise Broken("predictions", f"{name} is {drawn}")
        if drawn.shape == mcmc._model.prototype.nodes[name]["value"].shape:
            whole[name] = drawn.double() if drawn.is_floating_point() else drawn
    if whole and not reference.at(free, whole).log_prob.isfinite():
        raise Broken("predictions", f"these are impossible: {whole}")


def _as_pyro_predicts(mcmc, model, data):
    """With the observations withheld, by the mean of each site and by its first entry."""
    withheld = _Withheld()(model)
    fitted = copy.copy(mcmc._fitted("predictions"))
    fitted.model = copy.copy(fitted.model)
    fitted.model._model = withheld
    (mcmc := copy.copy(mcmc))._known = fitted
    own = fitted._links.of_rows(is_fresh=True)
    samples = mcmc.get_samples(_PYROS_DRAWS, include_discrete=True)
    try:
        theirs = Predictive(withheld, {n: v for n, v in samples.items() if n not in own})(data)
    except Exception:  # Some programs need their observations, or their shapes.
        return False
    ours = mcmc.predictive()(data)
    for name in [name for name in theirs if name[0] == "y" and theirs[name][0].numel()]:
        both = [found[name].reshape(len(found[name]), -1).double() for found in (ours, theirs)]
        for summary in (lambda rows: rows.mean(1), lambda rows: rows[:, 0]):
            rounded = (summary(rows).numpy().round(3) for rows in both)
            if stats.ks_2samp(*rounded).pvalue < _FALSE_ALARMS:
                raise Broken("predictive", f"{name} is not distributed as Pyro's")


class _Withheld(Messenger):
    def _pyro_sample(self, msg):
        if msg["name"][0] == "y" and has_data(msg):
            msg["value"], msg["is_observed"] = None, False


class _Unobserved(Messenger):
    def _pyro_sample(self, msg):
        if msg["name"][0] == "y" and msg["is_observed"]:
            msg["mask"] = False


def _evidence(model, data, seed, told):
    """With no observations it is zero, whatever is padded or reparameterized."""
    mcmc = MCMC(DRGHMC(_Unobserved()(model)), seed=seed, disable_progbar=True)
    del told[:]
    mcmc.run(data)
    value, error = mcmc.log_evidence()
    messages = [str(warning.message) for warning in told]
    if alarms := [text for text in messages if "Please report this" in text]:
        raise Broken("density", alarms[0])
    if any("with a scale" in text or "should not be trusted" in text for text in messages):
        return False
    if abs(value) > 5.5 * error + 0.005:
        raise Broken("evidence", f"{value:.3f} ± {error:.3f} for 0")

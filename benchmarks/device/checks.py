"""Each feature on a device, against the same on the CPU."""

import tempfile
from pathlib import Path

import pyro
import pyro.distributions as dist
import torch

from torch_drghmc import DRGHMC, MCMC, Result, diagnostics, sample

from ..models import hierarchies, standard

_MOST_ERRORS = 4.5  # standard errors of a difference
_CHAINS = 256
_Y = torch.tensor([-2.1, -1.7, -2.4, 0.2, 1.9, 2.3, 1.6, 2.8])


def labelled(y):
    shift = pyro.sample("shift", dist.HalfNormal(3.0))
    with pyro.plate("rows", len(y)):
        side = pyro.sample("side", dist.Bernoulli(0.5))
        pyro.sample("y", dist.Normal((2 * side - 1) * shift, 1.0), obs=y)


def two_roots(y):
    x = pyro.sample("x", dist.Normal(0.5, 2.0))
    pyro.sample("y", dist.Normal(x**2, 0.3), obs=y[-1])


def walk(y):
    scale = pyro.sample("scale", dist.LogNormal(-1.0, 0.3))
    level = pyro.sample("level", dist.Normal(0.0, 10.0).expand([len(y)]).to_event(1))
    pyro.factor("steps", dist.Normal(0.0, scale).log_prob(level.diff()).sum())
    pyro.sample("y", dist.Normal(level, 1.0).to_event(1), obs=y)


def estimates(draws):
    """The means and second moments of (chains, draws, dim), and their standard errors."""
    draws = draws.cpu().double()
    both = torch.cat([draws, draws**2], -1)
    return both.mean((0, 1)), diagnostics.mcse(both)


def unwarned(result):
    if result.warnings:
        raise AssertionError(result.warnings[0])
    return result


class Features:
    """Each check gives estimates and their standard errors, as found on this device."""

    def __init__(self, device, ess, seed):
        self.device, self.ess, self.seed = torch.device(device), ess, seed

    def driver(self, model, kernel=None, **keywords):
        sizes = {"num_chains": _CHAINS, "target_ess": self.ess, "seed": self.seed}
        return MCMC(DRGHMC(model, **kernel or {}), disable_progbar=True, **sizes | keywords)

    def fit(self, model, kernel=None, y=_Y, **keywords):
        data = getattr(model, "keywords", {"y": y})
        mcmc = self.driver(model, kernel, **keywords)
        mcmc.run(**{name: part.to(self.device) for name, part in data.items()})
        unwarned(mcmc.result)
        return mcmc

    def check_centring(self):
        return estimates(self.fit(standard.bound("eight_schools")).result.draws)

    def check_regression(self):
        return estimates(self.fit(standard.bound("logistic")).result.draws)

    def check_crossed_effects(self):
        return estimates(self.fit(hierarchies.bound("crossed_strong")).result.draws)

    def check_compilation(self):
        compiles = self.device.type == "cuda"
        result = self.fit(standard.bound("eight_schools"), {"compile": compiles or "auto"}).result
        assert result.compiled or not compiles, f"the route was {result.route}"
        return estimates(result.draws)

    def check_whitening(self):
        return estimates(self.fit(walk, y=_Y.repeat_interleave(4) / 4).result.draws)

    def check_modes(self):
        return estimates(self.fit(two_roots).result.draws)

    def check_discrete_latents(self):
        found = self.fit(labelled).get_samples(group_by_chain=True, include_discrete=True)
        return estimates(torch.stack([found["shift"], found["side"][..., 3]], -1))

    def check_log_likelihood(self):
        return estimates(self.fit(labelled).log_likelihood()["y"])

    def check_evidence(self):
        return torch.tensor(self.fit(labelled).log_evidence())[:, None]

    def check_run_many(self):
        fits = self.driver(labelled).run_many([(_Y * k).to(self.device) for k in (0.5, 1, 2)])
        found = [estimates(unwarned(fits[label].result).draws) for label in range(3)]
        return [torch.cat(parts) for parts in zip(*found, strict=True)]

    def check_refitting(self):
        mcmc = self.fit(labelled)
        mcmc.run(2 * _Y.to(self.device))
        return estimates(unwarned(mcmc.result).draws)

    def check_checkpoints_and_saving(self):
        with tempfile.TemporaryDirectory() as folder:
            first, again = (self.fit(labelled, checkpoint=Path(folder, "run")) for _ in range(2))
            assert torch.equal(first.result.draws, again.result.draws), "it did not resume"
            again.result.save(Path(folder, "result"))
            return estimates(Result.load(Path(folder, "result")).draws)

    def check_predictions(self):
        return estimates(
            self.fit(labelled).predictive(resample=["y"])(_Y.to(self.device))["y"][None]
        )

    def check_pyros_driver(self):
        pyro.set_rng_seed(self.seed)
        mcmc = pyro.infer.MCMC(DRGHMC(labelled), 500, 200, disable_progbar=True)
        mcmc.run(_Y.to(self.device))
        return estimates(mcmc.get_samples()["shift"][None, :, None])

    def check_plain_density(self):
        def log_prob(x):
            return -(x[:, 0] ** 2 + 16 * (x[:, 1] - x[:, 0]) ** 2) / 2

        starts = torch.linspace(-2, 2, 2 * _CHAINS).view(-1, 2).to(self.device)
        result = sample(log_prob, starts, 20, seed=self.seed, disable_progbar=True)
        return estimates(unwarned(result).draws)


CHECKS = [name.removeprefix("check_") for name in vars(Features) if name.startswith("check_")]


def compared(name, device, ess):
    (expected, error), (found, other) = (
        getattr(Features(where, ess, seed), f"check_{name}")()
        for seed, where in enumerate(("cpu", device), 1)
    )
    z = float(((found - expected).abs() / error.hypot(other)).max())
    assert z < _MOST_ERRORS, f"the answers differ by {z:.1f} standard errors"
    return f"agrees with the CPU (largest z {z:.1f})"

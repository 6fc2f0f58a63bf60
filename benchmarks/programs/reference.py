"""A program's density by Pyro's trace alone, in float64, with discrete latents by brute force."""

import contextlib
import itertools
from typing import NamedTuple

import pyro.distributions as dist
import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample


@contextlib.contextmanager
def in_float64():
    before = torch.get_default_dtype()
    try:
        torch.set_default_dtype(torch.float64)
        with dist.validation_enabled(False):
            yield
    finally:
        torch.set_default_dtype(before)


class _Placing(Messenger):
    """Latents that have no value yet are given one, which is noted."""

    def __init__(self, free, discrete, observed):
        super().__init__()
        self.free, self.discrete, self.observed = free, discrete, observed
        self.supports, self.log_jacobian = {}, 0.0

    def _pyro_sample(self, msg):
        name, distribution = msg["name"], msg["fn"]
        if name in self.observed:
            msg["value"] = self.observed[name]
        elif site_is_subsample(msg) or msg["value"] is not None:
            pass
        elif distribution.has_enumerate_support:
            support = distribution.enumerate_support(False).reshape(-1, *distribution.event_shape)
            self.supports[name] = support, distribution.batch_shape
            msg["value"] = self.discrete.get(name, support[0].expand(distribution.shape()))
        else:
            transform = torch.distributions.biject_to(distribution.support)
            shape = transform.inverse_shape(distribution.shape())
            free = self.free.setdefault(name, 3 * torch.rand(shape) - 1.5)
            msg["value"] = transform(free)
            jacobian = transform.log_abs_det_jacobian(free, msg["value"])
            if name.endswith("_unobserved"):  # The entries that nothing uses are unit normals.
                jacobian = torch.where(msg["mask"], jacobian, -free * free / 2)
            self.log_jacobian += jacobian.sum()


def _log_prob(site):
    """Summed. Torch does not itself give an observation outside its support a density of zero."""
    base, mask = site["fn"], True if site["mask"] is None else site["mask"]
    while isinstance(base, (dist.Independent, dist.MaskedDistribution)):
        base, mask = base.base_dist, mask & getattr(base, "_mask", True)
    if isinstance(base, (dist.Pareto, dist.Uniform)):
        if (~base.support.check(site["value"]) & mask).any():
            return torch.tensor(-torch.inf)
    return site["log_prob_sum"]


class Point(NamedTuple):
    log_prob: torch.Tensor  # in unconstrained space
    log_likelihood: torch.Tensor  # with the discrete latents summed out
    sites: dict  # the sum of each site's terms, for the first values of the discrete latents
    states: list  # each joint value of the discrete latents
    probabilities: torch.Tensor  # of those


class Reference:
    def __init__(self, program):
        self._model, self._data = program.bound(torch.float64)

    def _run(self, free, discrete, observed):
        with in_float64():
            placing = _Placing(free, discrete, observed)
            trace = poutine.trace(placing(self._model)).get_trace(self._data)
            trace.compute_log_prob()
        sites = {n: s for n, s in trace.nodes.items() if s["type"] == "sample"}
        return {n: s for n, s in sites.items() if not site_is_subsample(s)}, placing

    def at(self, free, observed=()):
        """Sites that are not in ``free`` are put there, at random."""
        sites, placing = self._run(free, {}, observed)
        choices = [
            [
                torch.stack(entries).reshape(batch + support.shape[1:])
                for entries in itertools.product(support, repeat=batch.numel())
            ]
            for support, batch in placing.supports.values()
        ]
        states = [dict(zip(placing.supports, c, strict=True)) for c in itertools.product(*choices)]
        runs = [sites, *(self._run(free, state, observed)[0] for state in states[1:])]
        sums = [{name: _log_prob(site) for name, site in run.items()} for run in runs]
        seen = [n for n, site in sites.items() if n[0] == "y" and site["is_observed"]]
        joint = torch.stack([sum(each.values()) for each in sums])
        prior = torch.stack([sum(v for n, v in each.items() if n not in seen) for each in sums])
        # A state that is impossible has no gradient.
        total = torch.cat([joint[joint > -torch.inf], joint.new_full([1], -torch.inf)]).logsumexp(0)
        likelihood = total - prior.logsumexp(0)
        return Point(total + placing.log_jacobian, likelihood, sums[0], states, joint.softmax(0))

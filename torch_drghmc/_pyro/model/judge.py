"""Pyro's own trace, as the judge of the density that is sampled.

It calls the model as the user wrote it, with torch's clamps, Pyro's distributions and torch's
transforms. A comparison with another run under our own rewrites would share their faults.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager, nullcontext, suppress
from typing import Any

import torch
from pyro import poutine
from torch import Tensor

from ..._base.alerts import silenced
from ..._base.capabilities import has_float64
from ..._density.agreement import nudged
from ..._density.mapping import FAILURES
from ..._density.probabilities import WiderClamp
from ..._density.solvers import Solvers
from ..._density.widening import Promoting
from ..._kernel.centring import Centring
from ..._target import Witness
from .bound import REWRITES, BoundModel
from .edges import is_lost
from .placing import unused_as_normal
from .sites import to_support
from .terms import Terms, site_terms

_NATS, _ULPS, _NOISE_MARGIN = 2e-3, 256, 10  # that a site's terms may be off by, in all
_LOST = 1e-4  # of an unconstrained value, on its way to the support and back
_REST = "the latents' transforms"
_ERRORS = (*FAILURES, RuntimeError, TypeError, IndexError)


class PyroJudge:
    """See ``Judge``. Points are in the model's own unconstrained coordinates."""

    def __init__(self, model: BoundModel, is_centred: bool, changed: Callable[[], None]) -> None:
        """``changed`` is called when a rewrite has been turned off."""
        self._model, self._is_centred, self._changed = model, is_centred, changed
        self._latest: Witness | None = None

    def log_prob(self, point: Tensor) -> float:
        point = point.to(self._model.like.dtype)
        with suppress(*_ERRORS), self._model.on_device():
            terms = pyros_terms(self._model, point)
            self._latest = _witness(point, terms)
            return float(terms.total(self._model.plate_nesting))
        return torch.nan

    def witness(self, point: Tensor) -> Witness | None:
        if self._latest is None or self._model.solvers.steps:
            with self._model.solvers.on(None):  # A later process has not these frozen steps.
                self.log_prob(point)
        return self._latest

    def differing_site(self, point: Tensor) -> str | None:
        # Float64 leaves little to excuse. A model that calls other libraries may not take it.
        for is_wide in [True] * has_float64(point.device) + [False]:
            with suppress(*_ERRORS), self._model.on_device():
                with Promoting() if is_wide else nullcontext():
                    return self._differing(
                        point.to(torch.float64 if is_wide else self._model.like.dtype)
                    )
        return None

    def faulty_rewrites(self, point: Tensor) -> tuple[str, ...]:
        if self.differing_site(point) is not None:
            for names in (*((name,) for name in REWRITES), REWRITES):
                with self._without(names):
                    if self.differing_site(point) is None:
                        return names
        return ()

    def turn_off(self, names: Collection[str]) -> None:
        if not self._model.turned_off.issuperset(names):
            self._model.turned_off |= frozenset(names)
            self._changed()

    @contextmanager
    def _without(self, names: Collection[str]) -> Iterator[None]:
        before = self._model.turned_off
        try:
            self._model.turned_off = before | frozenset(names)
            yield
        finally:
            self._model.turned_off = before

    def _differing(self, point: Tensor) -> str | None:
        """We differ on purpose where torch's clamp binds, where a value is within rounding of an
        edge, and where a moving support excludes an observation. That excuses those terms alone."""
        model, edges = self._model, set[str]()
        with torch.enable_grad(), silenced():  # Some rewrites are made only for a gradient's sake.
            centring = Centring.as_written(point) if self._is_centred else None
            ours = model.terms_at(point.clone().requires_grad_(), centring)
        excused: dict[str, Tensor] = {}

        def gaps(terms: Terms) -> dict[str, Tensor]:
            found = {
                name: terms.log_probs[name] - theirs.log_probs[name] for name in ours.log_probs
            }
            if not edges:
                found[_REST] = _rest(terms, ours) - _rest(theirs, ours)
            return found

        theirs = pyros_terms(model, point, edges)
        for name in ours.log_probs:
            term = theirs.log_probs[name]
            excused[name] = ours.of(name).isinf() & ours.outside.get(name, False)
            excused[name] = excused[name] | term.isnan() | (term == ours.log_probs[name])
            excused[name] |= (term.isinf() & bool(edges)) | (name in edges)

        def size(name: str, gap: Tensor) -> Tensor:
            gap = torch.where(excused[name], 0.0, gap) if name in excused else gap
            return gap.nan_to_num(torch.inf, torch.inf, torch.inf).abs().sum()

        found, eps = gaps(ours), torch.finfo(point.dtype).eps
        scales = {name: theirs.log_probs.get(name, _rest(theirs, ours)) for name in found}
        slack = {
            n: _NATS + _ULPS * eps * s.nan_to_num(0, 0, 0).abs().sum() for n, s in scales.items()
        }
        if not (names := [name for name, gap in found.items() if size(name, gap) > slack[name]]):
            return None
        with WiderClamp():
            clamped = gaps(pyros_terms(model, point))
        nearby = [gaps(pyros_terms(model, nudged(point, steps))) for steps in (-1, 2)]
        for name in names:
            excused[name] = excused.get(name, False) | (clamped[name].abs() > 0)
            noise = max(size(name, other[name].nan_to_num(0, 0, 0)) for other in nearby)
            if size(name, found[name]) > slack[name] + _NOISE_MARGIN * noise:
                return name
        return None


def _rest(terms: Terms, ours: Terms) -> Tensor:
    """The sum of what ``ours`` has no term of its own for."""
    together = [term for name, term in terms.log_probs.items() if name not in ours.log_probs]
    return sum((part.sum() for part in (*terms.rest, *together)), torch.zeros(()))


def pyros_terms(model: BoundModel, point: Tensor, edges: set[str] | None = None) -> Terms:
    """The sites whose values are within rounding of an edge are added to ``edges``."""
    free, jacobians = model.coordinates.split(point), []

    def choose(site: Any) -> Tensor:
        name, transform = site["name"], to_support(site, model.given_transforms)
        own = free[name].to(model.latents[name].dtype)
        value = transform(own)
        jacobian = transform.log_abs_det_jacobian(own, value)
        is_imputed = name in model.treatment.imputed
        jacobians.append(unused_as_normal(site, own, jacobian) if is_imputed else jacobian)
        if not model.treatment.has_exact_edges(site):
            return value
        tiny = torch.finfo(value.dtype).tiny
        if edges is not None and (is_lost(own, transform, _LOST).any() or (value <= tiny).any()):
            edges.add(name)
        return value.clamp(min=tiny)

    with poutine.block(), silenced():
        trace = model.run(choose, {}, as_written=True)
        return Terms(trace, site_terms(trace, {}), {}, [part.sum() for part in jacobians])


def _witness(point: Tensor, terms: Terms) -> Witness:
    sums = torch.stack(
        [term.nan_to_num(0, 0, 0).sum().to(point) for term in terms.log_probs.values()]
    )
    return Witness(point.cpu(), [*terms.log_probs], sums.cpu())


def changed_sites(model: BoundModel, witness: Witness) -> list[str]:
    """Those whose terms are no longer what they were in the run."""
    if len(witness.point) != model.coordinates.size:
        return [*model.latents]
    point, model = witness.point.to(model.like), model.solving_by(Solvers())
    with model.on_device():
        now = _witness(point, pyros_terms(model, point))
        if now.sites != witness.sites:
            return sorted({*now.sites} ^ {*witness.sites}) or now.sites
        gaps = (now.sums - witness.sums).abs()
        slack = _NATS + _ULPS * torch.finfo(point.dtype).eps * witness.sums.abs()
        if (gaps > slack).any():  # Another device or release may round differently.
            nearby = _witness(point, pyros_terms(model, nudged(point, 2)))
            slack = slack + _NOISE_MARGIN * (nearby.sums - now.sums).abs()
    return [name for name, differs in zip(now.sites, gaps > slack, strict=True) if differs]

"""A model or a potential function as the run's ``Target``."""

from __future__ import annotations

import functools
import time
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import torch
from pyro.infer.autoguide.initialization import init_to_uniform
from torch import Tensor
from torch.distributions import Transform, constraints
from torch.utils._pytree import tree_leaves

from ..._base.alerts import warn
from ..._base.interrupts import unmasked
from ..._base.layout import Layout
from ..._density.batching import Batched
from ..._density.constructors import Connected
from ..._density.density import Density
from ..._density.gradients import WithGradient
from ..._density.lines import advice, time_ahead
from ..._density.recording import collector_paused
from ..._density.reuse import Store
from ..._density.solvers import Freezer, Solvers
from ..._engine.engine import runners
from ..._fitting.hierarchy import Hierarchy
from ..._kernel.centring import Centring, Located
from ..._run.folders import digest, digest_in_any_order
from ..._settings import Settings, check_names
from ..._start.search import ATTEMPTS, borrow, search
from ..._target import Target
from ..._whitening.whitener import Whitener
from .bound import BoundModel, Expectation
from .devices import on_device
from .edges import rounded_edges
from .judge import PyroJudge
from .observations import observed_sites
from .placing import Placer
from .predictions import Predictions
from .probing import candidates, points_to_trace_at
from .strategies import Starts, flatten_params, prior_bulk


class NothingToSample(Exception):
    """The model has no continuous latent. Its caller ends the run with no draws, as NUTS does."""

    def __init__(self, model: BoundModel) -> None:
        self.model = model
        warn(
            "The model has no continuous latent site, so there is nothing for this sampler to "
            "move, and there are no draws. For discrete latents alone, use "
            "pyro.infer.infer_discrete."
        )


class Posterior:
    """What a kernel samples, given the arguments of one run."""

    def __init__(
        self,
        kernel: Any,
        settings: Settings,
        args: tuple[Any, ...],
        kwargs: dict[str, Any],
        initial_params: Mapping[str, Tensor] | None,
        transforms: Mapping[str, Transform],
        seed: int,
        store: Store,
        warmup_steps: int | None = None,
        typical: Tensor | None = None,
    ) -> None:
        """``initial_params`` are unconstrained, and lead with the chains. ``typical`` is a point of
        an earlier run's."""
        self._typical, self._recorded = typical, list[Batched]()
        self.model: BoundModel | None = None
        self.hierarchy: Hierarchy | None = None
        self._data = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, Tensor)]
        self._kernel, self._settings, self._store = kernel, settings, store
        self._given, self._seed, self._warmup_steps = dict(initial_params or {}), seed, warmup_steps
        _check_devices(self._given, self._data)
        with collector_paused():
            if kernel.model is None:
                self._of_a_potential(transforms)
            else:
                self._of_a_model((kernel.model, args, kwargs, transforms, kernel.max_plate_nesting))
        if obstacle := self.density.batched.obstacle:
            began = time.perf_counter()
            self.density(self._points[:1])
            ahead = time_ahead(time.perf_counter() - began)
            warn(
                f"The model cannot be batched, so chains run one at a time, which is much slower: "
                f"{obstacle}. {ahead} {advice(obstacle)}"
            )

    def _of_a_potential(self, transforms: Mapping[str, Transform]) -> None:
        if not (given := self._given):
            raise ValueError("A potential_fn needs initial_params, which name its sites.")
        check_names(transforms, given, "site in transforms:", ValueError)
        self.coordinates = Layout({name: given[name].shape[1:] for name in sorted(given)})
        dtype = functools.reduce(torch.promote_types, [v.dtype for v in given.values()])
        dtype = dtype if dtype.is_floating_point else torch.get_default_dtype()
        self.like = next(iter(given.values())).new_empty(0, dtype=dtype)
        self.transforms = {name: transform.inv for name, transform in transforms.items()}
        potential_fn = Connected(self._kernel.potential_fn)
        log_prob = functools.partial(_negated, potential_fn, solvers := Solvers(), self.coordinates)
        self._record(log_prob, solvers, potential_fn, probes=True)

    def _of_a_model(self, call: tuple[Any, Any, Any, Any, Any]) -> None:
        """Most models are as the last run found them, or have nothing to find. So that is tried
        first, with few runs of the model. Whatever goes wrong then, the closer look explains it."""
        (expected,) = self._store.get(Expectation) or (Expectation(),)
        is_done = False
        if expected is not None and all(tensor.is_cpu for tensor in self._data):
            with suppress(Exception), unmasked():
                self._adopt(model := BoundModel(*call, expected), probes=False)
                if model.was_misjudged:
                    model.reconsider()
                    self._adopt(model, probes=False)
                is_done = self.density.runner is not None and self.density.batched.repeats()
        if not is_done:
            self._adopt(BoundModel(*call), probes=True)
        assert self.model is not None
        self._store.put(Expectation, (self.density.runner and self.model.expectation(),))

    def _adopt(self, model: BoundModel, probes: bool) -> None:
        self.model, self.coordinates, self.like = model, model.coordinates, model.like
        self.transforms, self.hierarchy = model.fixed_transforms, None
        if not self.coordinates.size:
            raise NothingToSample(model)
        self._record(model.log_prob, model.solvers, model.call, probes, watch=model.confirming)

    def _record(
        self,
        log_prob: Callable[..., Tensor],
        solvers: Solvers,
        call: Connected,
        probes: bool,
        **keywords: Any,
    ) -> None:
        strategy = self._kernel.init_strategy
        self._starts = Starts(self.model, self.coordinates, self.like, strategy, self._seed)
        self._starts.give(*flatten_params(self._given, self.coordinates, self.like))
        self.freezer = Freezer(
            solvers, lambda point: log_prob(point.to(self.like)), self._record_again
        )
        # Only a warm-up can find out whether frozen steps serve.
        if self._warmup_steps != 0 and (solvers.may_call_torchdiffeq or call.has_loops):
            self.freezer.begin(self._anchors(), call.has_loops)
        is_probed = probes or solvers.steps is not None
        self._points = (
            points_to_trace_at(log_prob, self._starts) if is_probed else candidates(self._starts, 0)
        )
        self.back_ends = runners(self._settings, self.like.device)
        keywords["store"] = self._store
        if (movable := self._movable(self._settings, self._warmup_steps)) is None:
            self.density = Density(WithGradient(log_prob), self._points, self.back_ends, **keywords)
        else:
            self.density, self.hierarchy = self._with_centring(movable, keywords)
        ordered = self.model.ordered_scales() if self.model else ()
        self._whitener = Whitener(log_prob, self.density, self.back_ends, self.like, ordered)

    def _anchors(self) -> list[Tensor]:
        """Where to freeze a solver's steps until the chains have arrived, the likeliest first."""
        anchors = [*candidates(self._starts, 0)]
        if self.model and not self._given and self._kernel.init_strategy is init_to_uniform:
            with self.model.solvers.roughly():
                anchors.insert(0, prior_bulk(self.model).median)
        if self._typical is not None and len(self._typical) == self.coordinates.size:
            anchors.insert(0, self._typical)
        return [anchor.to(self.like, copy=True) for anchor in anchors]

    def _record_again(self) -> None:
        """After a change to the model's terms or steps."""
        self._whitener.forget()
        for batched in (self.density.batched, *self._recorded):
            batched.record()

    def _movable(self, settings: Settings, warmup_steps: int | None) -> Tensor | None:
        """The coordinates whose centring is given or will be learned, if any."""
        model, given = self.model, settings.fixed_centring(self.like)
        if given is None and not (
            model and model.treatment.hierarchical and settings.learns_centring(warmup_steps)
        ):
            return None
        movable = torch.zeros(self.coordinates.size, dtype=torch.bool, device="cpu")
        by_site = self.coordinates.split(movable)
        for name in model.treatment.hierarchical if model else ():
            by_site[name].fill_(True)
        if model is None or (
            given and (given.moved.shape != movable.shape or given.moved.cpu()[~movable].any())
        ):
            raise ValueError("reparameterize is from the tuning of a run of another model.")
        return movable

    def _with_centring(self, movable: Tensor, keywords: Any) -> tuple[Density, Hierarchy]:
        """One recording of the model serves both, unless it has branches."""
        model, points, last = self.model, self._points, deque[Placer](maxlen=1)
        assert model is not None

        def aside() -> Located:
            with model.on_device():
                return last.pop().all_located()

        log_prob = WithGradient(functools.partial(model.log_prob, note=last.append))
        as_written = Centring.as_written(points[0])
        density = Density(log_prob, points, self.back_ends, as_written, aside=aside, **keywords)
        recording, density.batched.by_product = density.batched.by_product, None
        tried = points[: 1 if recording else 2]
        located = Batched(
            model.locate,
            tried,
            self.back_ends,
            as_written,
            _nowhere,
            self._store,
            recording=recording,
        )
        self._recorded = [located] if model.solvers.steps else []
        return density, Hierarchy(movable, lambda *inputs: Located(*located(*inputs)))

    def target(self, sites: Sequence[str] | None) -> Target:
        """With draws of ``sites``, by default the continuous latents."""
        names = sorted(self.coordinates.shapes if sites is None else set(sites))
        self.check_saved(names)

        model = self.model
        unsure = model.after_a_read if model else ()

        def constrained(flat: Tensor) -> dict[str, Tensor]:
            if model is None or all(n in self.transforms and n not in unsure for n in names):
                free = self.coordinates.split(flat)
                with on_device(flat.device):
                    return {
                        n: self.transforms[n](free[n]) if n in self.transforms else free[n]
                        for n in names
                    }
            nodes = model.trace_at(flat)[0].nodes
            return {name: nodes[name]["value"] for name in names}

        def joined(flat: Tensor) -> list[Tensor]:
            return [outputs.join({n: v.to(flat) for n, v in constrained(flat).items()})]

        outputs = Layout(
            {name: value.shape for name, value in constrained(self._points[0]).items()}
        )
        mapped = Batched(
            joined,
            self._points[:2],
            self.back_ends,
            (),
            lambda flat: [flat.new_full([outputs.size], torch.nan)],
            self._store,
        )
        dtype = self.like.dtype
        self._recorded.append(mapped)
        target = Target(
            self.density,
            self.coordinates,
            outputs,
            lambda rows: mapped(rows)[0].to(dtype),
            self.starts,
            self.like,
            lambda: digest(self._data),
            self.hierarchy,
            confirms_output=mapped.recheck,
            whitener=self._whitener,
            freezer=self.freezer,
            data_in_any_order=lambda: digest_in_any_order(self._data),
        )
        if model is None:
            return target
        has_data = bool(observed_sites(model.prototype))
        return target._replace(
            prior=prior_bulk(model),
            predictions=Predictions(model, self._points, self.back_ends, self._store)
            if has_data
            else None,
            simplexes=model.latents_on(constraints.simplex),
            rounded_sites=lambda rows: rounded_edges(model, rows.to(dtype)),
            clamped_site=(lambda point: model.clamped_site(point.to(dtype)))
            if model.unclamped.has_clamps
            else None,
            earlier_log_prob=model.earlier_log_prob,
            judge=PyroJudge(model, self.hierarchy is not None, self._record_again),
            nan_site=lambda point: model.failing_site(point.to(dtype)),
        )

    def check_saved(self, names: Sequence[str]) -> None:
        if not names:
            raise ValueError("save_params must name at least one site.")
        deterministic = self.model.deterministic if self.model else []
        discrete = self.model.discrete if self.model else []
        for name in names:
            if name in discrete or (discrete and name in deterministic):
                raise ValueError(
                    f"save_params cannot hold site {name!r}, since discrete latents are summed "
                    "out. Use torch_drghmc.MCMC and get_samples(include_discrete=True, "
                    "include_deterministic=True)."
                )
        known = [*self.coordinates.shapes, *deterministic]
        check_names(names, known, "site in save_params:", ValueError)

    def start_from(self, position: Tensor) -> None:
        """Make ``position`` (dim,) the start of the first chain."""
        self._starts.first = position

    def starts(self, ids: Tensor) -> Tensor:
        def again(attempt: int, rows: Tensor) -> Tensor:
            return self._starts.propose(ids[rows], attempt)

        attempts = ATTEMPTS if self._starts.can_vary else 0
        position, failed = search(self.density, self._starts.propose(ids, 0), again, attempts)
        if len(failed) and (len(failed) == len(ids) or not attempts):
            point = position[failed[0]]
            cause = self.model.blame(point) if self.model else "the potential_fn is not finite"
            if not attempts:
                raise ValueError(f"initial_params is not a valid start: {cause} there.")
            raise ValueError(
                f"Found no finite start in {attempts} attempts: {cause}. Check the model and its "
                "data, or give a start with init_strategy=init_to_value(values=...). A product of "
                "many probabilities underflows, so add their logs instead."
            )
        return borrow(position, failed) if len(failed) else position


def _nowhere(flat: Tensor) -> Located:
    return Located._make([torch.full_like(flat, torch.nan)] * 4 + [flat.new_full((), torch.nan)])


def _negated(potential_fn: Connected, solvers: Solvers, layout: Layout, flat: Tensor) -> Tensor:
    with on_device(flat.device), solvers.running():
        potential = potential_fn(layout.split(flat))
    if not isinstance(potential, Tensor) or potential.numel() != 1:
        got = tuple(potential.shape) if isinstance(potential, Tensor) else type(potential).__name__
        raise TypeError(f"potential_fn must return a scalar tensor for one chain, got {got}.")
    return -potential.reshape(())


def _check_devices(params: Mapping[str, Tensor], data: list[Tensor]) -> None:
    devices = {tensor.device for tensor in data if tensor.dim()}
    for name, value in params.items():
        if devices and value.device not in devices:
            raise ValueError(
                f"initial_params[{name!r}] is on {value.device}, but the data is on "
                f"{devices.pop()}. Move them to one device."
            )

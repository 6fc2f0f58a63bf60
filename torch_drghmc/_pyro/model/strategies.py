"""Starting points from ``initial_params`` and ``init_strategy``."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import torch
from pyro.infer.autoguide.initialization import (
    InitMessenger,
    init_to_sample,
    init_to_uniform,
    init_to_value,
)
from pyro.poutine.messenger import Messenger
from torch import Tensor
from torch.distributions import constraints

from ..._base import alerts, generators
from ..._base.layout import Layout
from ..._base.statistics import center_and_spread, median
from ..._density.mapping import FAILURES
from ..._engine.chains import scatter
from ..._kernel import noise
from ..._settings import check_names
from ..._target import Prior
from .bound import BoundModel
from .dependence import base_support
from .sites import to_support

_RADIUS = 2.0
_PRIOR_DRAWS, _PRIOR_ELEMENTS, _LARGEST_LOG = (16, 128), 2**16, 40
# A strategy takes a run of the model for each start, so further chains share these.
_MOST_STRATEGY_RUNS = 256
# The attempts in which the default strategy, having failed so far, gives way to the prior.
_FROM_THE_PRIOR = (5, 6, 7)


def flatten_params(
    params: Mapping[str, Tensor], layout: Layout, like: Tensor
) -> tuple[Tensor, Tensor]:
    """The given starts (chains, dim), and which coordinates (dim,) they cover."""
    check_names(params, layout.shapes, "site in initial_params:", ValueError)
    count = len(next(iter(params.values()))) if params else 1
    values, covered = {}, {}
    for name, shape in layout.shapes.items():
        value = params[name] if name in params else like.new_zeros(count, *shape)
        if value.shape != (count, *shape):
            raise ValueError(
                f"initial_params[{name!r}] must have the unconstrained shape {shape} for each "
                f"chain, got {tuple(value.shape[1:])}."
            )
        values[name] = value.detach().to(like)
        covered[name] = torch.full(shape, name in params, device=like.device)
    return layout.join(values, (count,)), layout.join(covered)


class Starts:
    def __init__(
        self,
        model: BoundModel | None,
        layout: Layout,
        like: Tensor,
        strategy: Callable[..., Any],
        seed: int,
    ) -> None:
        self._model, self._layout, self._like = model, layout, like
        self._strategy, self._seed = strategy, seed
        self._given, self._covered = flatten_params({}, layout, like)
        self.device = like.device
        self.first: Tensor | None = None
        if model and isinstance(strategy, functools.partial) and strategy.func is init_to_value:
            known = [*model.prototype.nodes]
            check_names(strategy.keywords["values"], known, "site in init_to_value:", ValueError)

    def give(self, given: Tensor, covered: Tensor) -> None:
        self._given, self._covered = given, covered

    @property
    def can_vary(self) -> bool:
        return not self._covered.all()

    def propose(self, ids: Tensor, attempt: int) -> Tensor:
        """(len(ids), dim). Helper chains have ids beyond the given starts, and reuse them."""
        counters = noise.streams(self._seed, noise.Purpose.START, ids, attempt)
        position = _RADIUS * scatter(counters, self._like.new_empty(1, self._layout.size))
        strategy = self._strategy
        if attempt > max(_FROM_THE_PRIOR) and attempt % 2:  # The data may be in large units.
            position = position * 16.0 ** -(1 + attempt // 2 % 8)
        if strategy is init_to_uniform and attempt in _FROM_THE_PRIOR:
            strategy = init_to_sample
        if self._model and strategy is not init_to_uniform and self.can_vary:
            count = min(len(ids), _MOST_STRATEGY_RUNS if attempt <= max(_FROM_THE_PRIOR) else 8)
            seeds = counters[:count].tolist()
            made = [
                self._from_strategy(strategy, position[row], seed) for row, seed in enumerate(seeds)
            ]
            position = torch.stack(made)[torch.arange(len(ids), device=ids.device) % count]
        position = torch.where(self._covered, self._given[ids % len(self._given)], position)
        if self.first is not None and not attempt:
            position = torch.where(ids[:, None] == 0, self.first, position)
        return position

    def _from_strategy(self, strategy: Callable[..., Any], uniform: Tensor, seed: int) -> Tensor:
        model, free = self._model, self._layout.split(uniform)
        assert model is not None
        chosen = set()

        def choose(site: Any) -> Tensor:
            name, transform = site["name"], to_support(site, model.given_transforms)
            chosen.add(name)
            default = transform(free[name].to(model.latents[name].dtype))
            try:
                value = strategy(site)
            except NotImplementedError:
                return default  # Pyro's strategies sample the prior, which may be improper.
            if value is None:
                return default
            value = _as_site_value(name, value, default)
            if (
                getattr(value, "_pyro_custom_init", True)
                and not site["fn"].support.check(value).all()
            ):
                if name in model.fixed_transforms:
                    raise ValueError(
                        f"The start for site {name!r} is outside its support, {site['fn'].support}."
                    )
            free[name] = transform.inv(value).to(uniform)
            return value

        def note(site: Any) -> None:
            if site["name"] in free and site["name"] not in chosen:
                transform = to_support(site, model.given_transforms)
                free[site["name"]] = transform.inv(site["value"]).to(uniform)

        with generators.forked(seed), _ThroughReparam(strategy, note):
            try:
                model.run_latents(choose)
            except torch.linalg.LinAlgError:
                pass  # The search will find that this start is not finite.
        return self._layout.join(free)


class _ThroughReparam(Messenger):
    """Offers ``poutine.reparam`` the start of a site that it replaces. It then gives values to the
    sites that stand for that one, which reach ``note``."""

    def __init__(self, strategy: Callable[..., Any], note: Callable[[Any], None]) -> None:
        super().__init__()
        self._strategy, self._note = strategy, note

    def _start(self, site: Any) -> Tensor | None:
        with suppress(NotImplementedError):
            value = self._strategy(site)
            if value is not None and getattr(value, "_pyro_custom_init", True):
                return torch.as_tensor(value).expand(site["fn"].shape())
        return None

    def _pyro_get_init_messengers(self, msg: Any) -> None:
        msg["value"] = [*(msg["value"] or ()), InitMessenger(self._start)]

    def _pyro_post_sample(self, msg: Any) -> None:
        self._note(msg)


def _as_site_value(name: str, value: Any, like: Tensor) -> Tensor:
    if isinstance(value, Tensor) and value.dim() and value.device != like.device:
        if getattr(value, "_pyro_custom_init", True):
            raise ValueError(
                f"The start for site {name!r} is on {value.device}, but the model is on "
                f"{like.device}."
            )
    if isinstance(value, Tensor) and (value.shape, value.dtype) == (like.shape, like.dtype):
        return value.to(like.device)
    try:
        return torch.as_tensor(value).to(like).expand(like.shape)
    except RuntimeError as error:
        raise ValueError(
            f"The start for site {name!r} must have shape {tuple(like.shape)}, got "
            f"{tuple(torch.as_tensor(value).shape)}."
        ) from error


def prior_bulk(model: BoundModel) -> Prior:
    """Each site given the medians of the sites before it. Where the prior cannot be sampled, or is
    too vague for a float, it counts as uniform on (-2, 2)."""
    layout, like = model.coordinates, model.like
    count = max(_PRIOR_DRAWS[0], min(_PRIOR_DRAWS[1], _PRIOR_ELEMENTS // layout.size))
    counters = noise.streams(0, noise.Purpose.SCOUT, torch.arange(count, device=like.device))
    usual = _RADIUS * scatter(counters, like.new_empty(1, layout.size))
    draws, medians = layout.split(usual), layout.split(torch.zeros_like(usual[0]))
    vague = {}

    def choose(site: Any) -> Tensor:
        name, transform = site["name"], to_support(site, model.given_transforms)
        with suppress(NotImplementedError, RuntimeError, ValueError):
            own = transform.inv(site["fn"].sample((count,))).to(like).view_as(draws[name])
            middle = median(own)
            largest = torch.inf if base_support(site["fn"]) is constraints.real else _LARGEST_LOG
            if (middle.abs() < largest).all():
                draws[name], medians[name] = torch.where(own.isfinite(), own, middle), middle
            else:
                vague[name] = torch.where(own.isfinite(), own, draws[name])
        return transform(medians[name].to(model.latents[name].dtype))

    with suppress(*FAILURES), generators.forked(0), alerts.silenced():
        model.run_latents(choose)
    rows = layout.join(draws, (count,))
    spread = center_and_spread(rows)[1]
    wide = torch.cat([rows[: count // 2], layout.join(draws | vague, (count,))[count // 2 :]])
    return Prior(layout.join(medians), torch.where(spread > 0, spread, 1.0), rows, wide)

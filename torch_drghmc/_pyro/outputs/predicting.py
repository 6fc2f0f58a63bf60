"""Predictions: the model with new arguments, under the latents of each draw."""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.utils._pytree import tree_leaves

from ..._base.alerts import listed, warn
from ..._run.folders import digest
from ..._settings import check_names
from ..model.bound import BoundModel
from ..model.dependence import has_data
from ..model.observations import counted, deterministic_sites, factor_sites, observed_sites
from ..model.sites import is_latent
from ..model.terms import has_term, sample_sites
from .draws import Draws, over_draws
from .extending import extended, grown_axis
from .simulating import drawn

_RETURN = "_RETURN"  # Pyro's name for what the model returns
_TRIES = 3  # runs with other noise, to see whether some data depend on what is drawn


class Request(NamedTuple):
    num_samples: int | None
    return_sites: list[str] | None
    resample: list[str]
    extend: list[str]

    def check(self, model: BoundModel) -> None:
        latents = [*model.latents, *model.discrete]
        known = [*latents, *observed_sites(model.prototype)]
        check_names(self.resample, known, "site in resample:", ValueError)
        check_names(self.extend, latents, "site in extend:", ValueError)
        if both := [name for name in self.extend if name in self.resample]:
            raise ValueError(f"Both resample and extend name {listed(both)}. Choose one.")


def seed_of(args: tuple[Any, ...], kwargs: dict[str, Any]) -> int:
    """Calls with other arguments get other noise, so that rows can be predicted in parts."""

    def text(leaf: Any) -> str:
        with suppress(TypeError, ValueError, RuntimeError):
            return digest([leaf if isinstance(leaf, Tensor) else torch.tensor(np.asarray(leaf))])
        return leaf if isinstance(leaf, str) else ""

    hashed = hashlib.sha256(" ".join(sorted(map(text, tree_leaves((args, kwargs))))).encode())
    return int.from_bytes(hashed.digest()[:4], "big")


class Prediction:
    """One call. Its random numbers come from the global stream."""

    def __init__(self, model: BoundModel, request: Request, call: Callable[[], Any]) -> None:
        self._model, self._request, self._call = model, request, call
        nodes = model.prototype.nodes
        with model.on_device():
            # Where an observation was there, the latent that would stand for it was never used.
            self._used = {name: counted(nodes[name]) for name in model.treatment.imputed}

    def _run(self, values: Mapping[str, Tensor]) -> tuple[Any, list[str]]:
        """The trace, and the sites that were drawn."""
        handler = _Predict(values, self._request, self._used)
        with self._model.rewriting():
            return self._model.traced(handler(self._call)), handler.drawn

    def _first(self, samples: Draws, inputs: list[str]) -> dict[str, Tensor]:
        nodes, device = self._model.prototype.nodes, self._model.like.device
        return {
            name: samples[name][0, 0].to(device, nodes[name]["value"].dtype, copy=True)
            for name in inputs
            if name in samples
        }

    def unchanged_data(self, samples: Draws, inputs: list[str]) -> list[str]:
        """The observed sites that are given the data of the fit."""
        now = observed_sites(self._run(self._first(samples, inputs))[0])
        pairs = {
            n: (s["value"], now[n]["value"])
            for n, s in observed_sites(self._model.prototype).items()
            if n in now
        }
        return [
            name
            for name, (old, new) in pairs.items()
            if name not in self._request.resample and digest([old]) == digest([new])
        ]

    def __call__(self, samples: Draws, inputs: list[str], count: int) -> dict[str, Tensor]:
        """``inputs`` are the sites that keep their draws."""
        first = self._first(samples, inputs)
        trace, fresh = self._run(first)
        names = self._returned(trace, fresh)
        self._warn(trace, fresh, names, first)

        def one(values: dict[str, Tensor]) -> dict[str, Tensor]:
            nodes = self._run(values)[0].nodes
            return {name: torch.as_tensor(nodes[name]["value"]) for name in names}

        used = [name for name in inputs if name in trace.nodes]
        return over_draws(self._model, samples, used, one, True, (count,)) if names else {}

    def _returned(self, trace: Any, fresh: list[str]) -> list[str]:
        sites, asked = sample_sites(trace), self._request.return_sites
        if asked is None:
            shown = {*fresh, *observed_sites(trace), *deterministic_sites(trace)}
            return [name for name in sites if name in shown]
        has_return = isinstance(trace.nodes[_RETURN]["value"], Tensor)
        check_names(asked, [*sites, *[_RETURN] * has_return], "site in return_sites:", ValueError)
        return asked

    def _warn(self, trace: Any, fresh: list[str], names: list[str], first: Draws) -> None:
        given = [name for name in observed_sites(trace) if name not in fresh]
        if not fresh:
            if echoed := [name for name in names if name in given]:
                warn(
                    f"The observations of {listed(echoed)} were given, so they come back as they "
                    "are. To predict them, pass None in their place, or name them in resample."
                )
            return
        if factors := [*factor_sites(trace)]:
            warn(f"Predictions take no account of the factors {listed(factors)}.")
        given = [name for name in given if has_term(trace.nodes[name])]
        terms = self._terms(trace, given)
        for _ in range(_TRIES if given else 0):
            other = self._terms(self._run(first)[0], given)
            if moved := [
                n for n in other if not torch.allclose(terms[n], other[n], equal_nan=True)
            ]:
                return warn(
                    f"The observations of {listed(moved)} depend on sites that are drawn from "
                    "their prior, so the predictions do not learn from them. Fit these data too."
                )

    def _terms(self, trace: Any, names: list[str]) -> dict[str, Tensor]:
        with self._model.on_device():
            found = {}
            for name in filter(trace.nodes.__contains__, names):
                site = trace.nodes[name]
                term, mask = site["fn"].log_prob(site["value"]), counted(site)
                found[name] = term if mask is None else term.where(mask, 0)
        return found


class _Predict(Messenger):
    """Gives each latent its fitted value, and draws the sites that have none."""

    def __init__(
        self, values: Mapping[str, Tensor], request: Request, used: Mapping[str, Tensor | None]
    ) -> None:
        super().__init__()
        self._values, self._request, self._used = values, request, used
        self.drawn: list[str] = []

    def _pyro_sample(self, msg: Any) -> None:
        name, distribution = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            return
        if is_latent(msg) and name in self._values:
            msg["value"] = self._fitted(name, distribution, self._values[name])
        elif is_latent(msg) or (has_data(msg) and name in self._request.resample):
            data = None if is_latent(msg) else torch.as_tensor(msg["value"])
            msg["value"] = drawn(name, distribution, data)
            self.drawn.append(name)

    def _fitted(self, name: str, distribution: Any, value: Tensor) -> Tensor:
        shape = distribution.shape()
        axis = grown_axis(value.shape, shape)
        if value.shape != shape and (axis is None or name not in self._request.extend):
            advice = f"resample=[{name!r}] draws it anew, as for new groups"
            if axis is not None:
                advice = (
                    f"extend=[{name!r}] keeps its first entries, as for a forecast, and {advice}"
                )
            raise ValueError(
                f"Site {name!r} has the shape {tuple(shape)} for these arguments, and had "
                f"{tuple(value.shape)} in the fit. In predictive, {advice}."
            )
        if (used := self._used.get(name)) is not None:
            fresh = drawn(name, distribution, None)
            used = used.reshape(used.shape + (1,) * distribution.event_dim)
            value = torch.where(used, value, fresh[tuple(map(slice, value.shape))])
        if axis is None:
            return value
        self.drawn.append(name)
        return extended(name, distribution, value, axis)

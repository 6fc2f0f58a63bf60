"""Draws of the discrete latents, and which of them belong to a row or a sequence."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import Any

import torch
from torch import Tensor

from ..model.bound import BoundModel
from ..model.terms import enumerated_dims, plates_of
from .draws import Draws, over_draws
from .elimination import drawn_indices, tables_of

_MOST_TOGETHER = 6  # discrete sites of one row


def draw_discrete(model: BoundModel, samples: Draws) -> dict[str, Tensor]:
    """One exact draw of the discrete latents given each continuous draw."""

    def draw(values: dict[str, Tensor]) -> dict[str, Tensor]:
        terms = model.terms_given(values)
        indices, found = drawn_indices(tables_of(terms, model.plate_nesting)), {}
        for name in model.discrete:
            site, shape = terms.trace.nodes[name], model.prototype.nodes[name]["value"].shape
            support = site["value"].reshape(-1, *site["fn"].event_shape)
            found[name] = support.index_select(0, indices[name].reshape(-1)).reshape(shape)
        return found

    return over_draws(model, samples, [*model.latents], draw, True) if model.discrete else {}


class Links:
    """Which sites depend on which discrete latents."""

    def __init__(self, model: BoundModel) -> None:
        self._model, self._sites = model, model.prototype.nodes
        self._users: dict[str, list[str]] = {name: [] for name in model.discrete}
        self._dims: dict[str, int] = {}
        if not model.discrete:
            return
        terms = model.terms_given({name: self._sites[name]["value"] for name in model.latents})
        for name, parents in enumerated_dims(terms).items():
            for parent in parents if name not in model.deterministic else ():
                self._users[parent].append(name)
            if name in parents:
                self._dims[name] = parents[name]

    def of_rows(self, is_fresh: bool = False, told: Collection[str] = ()) -> set[str]:
        """The latents that belong to one row each. If ``is_fresh``, only those that a new row can
        draw from their prior, since no other latent tells of them, and no site in ``told``."""
        groups: list[tuple[set[str], set[str]]] = []  # latents, and the sites that depend on them
        for name, users in self._users.items():
            if all(plates_of(self._sites[user]) == plates_of(self._sites[name]) for user in users):
                linked = [group for group in groups if not group[1].isdisjoint(users)]
                groups = [group for group in groups if group[1].isdisjoint(users)]
                latents = {name}.union(*(group[0] for group in linked))
                groups.append((latents, {*users}.union(*(group[1] for group in linked))))
        found = set()
        for latents, sites in groups:
            seen = {site for site in sites if self._sites[site]["is_observed"]}
            is_known = sites - seen - latents or seen.intersection(told)
            is_short = len({self._dims[name] for name in latents}) == len(latents) <= _MOST_TOGETHER
            is_one_row = len(seen) <= 1 or plates_of(self._sites[next(iter(latents))])
            if is_short and is_one_row and not (is_fresh and is_known):
                found |= latents
        return found

    def of_new_data(self, fitted: Mapping[str, torch.Size]) -> set[str]:
        """The latents that held-out data have their own of: those of a row, a subject or a
        sequence. The others are parameters. ``fitted`` has the shapes of those of the run."""
        nodes, own = self._sites, self.of_rows()
        # A plate that holds a continuous latent has the members that it had in the run.
        kept = [_frames(nodes[name]) for name in self._model.latents]
        chained = {
            end
            for name, users in self._users.items()
            for user in users
            if user != name and user in self._users
            for end in (name, user)
        }
        for name, users in self._users.items():
            frames = _frames(nodes[name])
            is_new = fitted.get(name) != nodes[name]["value"].shape
            is_shared = any(_frames(nodes[user]) - frames for user in users)
            is_of_a_member = bool(frames) and not any(frames <= others for others in kept)
            is_a_state = "_markov_scope" in nodes[name]["infer"] or (
                name in chained and not is_shared
            )
            if is_new or is_of_a_member or is_a_state:
                own.add(name)
        return own

    def others(self, names: Collection[str]) -> list[str]:
        return [name for name in self._users if name not in names]


def _frames(site: Any) -> set[str]:
    """The names of its plates, sequential ones included."""
    return {frame.name for frame in site["cond_indep_stack"]}

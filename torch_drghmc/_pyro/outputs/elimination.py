"""Variable elimination over the enumerated latents of a model's terms, in logs and with plates.

Backwards it gives each latent's distribution given those that are left, from which they are drawn.
Forwards it gives each observation's likelihood given the earlier ones.
"""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..model.terms import Terms, enumerated_dims, plates_of

Plates = frozenset[tuple[str, int]]


class Table(NamedTuple):
    """A log factor. Its values have a dimension for each latent, and then those of all plates."""

    latents: tuple[str, ...]
    values: Tensor
    plates: Plates

    def along(self, latents: Sequence[str]) -> Tensor:
        """With these latents' dimensions, of size 1 for those that it lacks."""
        own = [self.latents.index(name) for name in latents if name in self.latents]
        values = self.values.permute([*own, *range(len(own), self.values.dim())])
        return values[tuple(slice(None) if name in self.latents else None for name in latents)]

    def without(self, latents: Collection[str]) -> Table:
        """With these summed out."""
        if not (dims := [dim for dim, name in enumerate(self.latents) if name in latents]):
            return self
        left = tuple(name for name in self.latents if name not in latents)
        return Table(left, self.values.logsumexp(dims), self.plates)

    def given(self, latents: Collection[str]) -> Table:
        """Normalized over these latents."""
        total = self.without(latents).along(self.latents)
        return self._replace(values=_ratio(self.values, total))

    def within(self, plates: Plates) -> Table:
        """The product over its other plates."""
        dims = [dim for _, dim in self.plates - plates]
        values = self.values.sum(dims, keepdim=True) if dims else self.values
        return Table(self.latents, values, self.plates & plates)


def _ratio(above: Tensor, below: Tensor) -> Tensor:
    """In logs. What is conditional on the impossible is impossible."""
    return torch.where(below == -torch.inf, -torch.inf, above - below)


def _product(tables: Iterable[Table]) -> Table:
    tables = list(tables)
    latents = tuple(dict.fromkeys(name for table in tables for name in table.latents))
    values = functools.reduce(torch.add, [table.along(latents) for table in tables])
    return Table(latents, values, frozenset().union(*(table.plates for table in tables)))


def tables_of(terms: Terms, plate_nesting: int) -> dict[str, Table]:
    """Of the sites that depend on an enumerated latent, in the model's order."""
    found = {}
    for name, dims in enumerated_dims(terms).items():
        if dims:
            values = terms.of(name)
            shape = [1] * -min(dims.values()) + [*values.shape]
            plates = frozenset(p for p in plates_of(terms.trace.nodes[name]) if shape[p[1]] > 1)
            sizes = [shape[dim] for dim in (*dims.values(), *range(-plate_nesting, 0))]
            found[name] = Table(tuple(dims), values.reshape(sizes), plates)
    return found


def conditionals(tables: Mapping[str, Table], is_directed: bool = False) -> dict[str, Table]:
    """Each latent given those before it in the result. The innermost plates are eliminated first.
    Among equals it is the latest latent if ``is_directed``, and else the one with the least
    table."""
    plates = {name: table.plates for name, table in tables.items() if name in table.latents}
    factors, found = dict(enumerate(tables.values())), {}
    users: dict[str, set[int]] = {name: set() for name in reversed(plates)}
    for number, table in factors.items():
        for name in table.latents:
            users[name].add(number)

    def width(name: str) -> int:
        return 0 if is_directed else len({n for k in users[name] for n in factors[k].latents})

    ranks = {name: (-len(plates[name]), width(name)) for name in users}
    while ranks:
        name = min(ranks, key=ranks.__getitem__)
        del ranks[name]
        used = users.pop(name)
        joint = _product(factors.pop(number).within(plates[name]) for number in sorted(used))
        found[name] = joint.given([name])
        message = factors[min(used)] = joint.without([name])
        for other in message.latents:
            users[other] = users[other] - used | {min(used)}
        ranks |= {other: (ranks[other][0], width(other)) for other in message.latents}
    return dict(reversed(found.items()))


def drawn_indices(tables: Mapping[str, Table]) -> dict[str, Tensor]:
    """One exact draw of all the latents, as places in their supports."""
    drawn: dict[str, Tensor] = {}
    for name, table in conditionals(tables).items():
        parents = [other for other in table.latents if other != name]
        values = table.along([*parents, name])
        for count, parent in enumerate(parents):
            index = drawn[parent][(None,) * (len(parents) - count + 1)]
            values = values.gather(0, index.expand(1, *values.shape[1:]))[0]
        cumulative = values.exp().cumsum(0)
        level = cumulative[-1] * torch.rand(cumulative.shape[1:], device=cumulative.device)
        drawn[name] = (cumulative[:-1] <= level).sum(0)
    return drawn


def predictive_terms(tables: Mapping[str, Table], observed: Collection[str]) -> dict[str, Tensor]:
    """The log likelihood of each element of the ``observed`` sites, given the earlier ones that
    share a latent with it. So the terms add up to the likelihood with the latents summed out."""
    priors = conditionals({n: t for n, t in tables.items() if n not in observed}, is_directed=True)
    plates = {name: tables[name].plates for name in priors}
    terms = {name: table for name, table in tables.items() if name in observed}
    # To the latents of outer plates, the terms of inner ones are observations like any other.
    for level in sorted(dict.fromkeys(plates.values()), key=len, reverse=True):
        own = {name: prior for name, prior in priors.items() if plates[name] == level}
        terms |= _filtered(terms, own, level)
    return {name: table.values for name, table in terms.items()}


def _filtered(
    terms: Mapping[str, Table], priors: Mapping[str, Table], level: Plates
) -> dict[str, Table]:
    """The forward algorithm, over the latents of one set of plates."""
    steps, waiting = list[tuple[str, Table]](), dict(priors)
    for name, table in terms.items():
        needed, found = [latent for latent in table.latents if latent in waiting], {}
        while needed:
            if (latent := needed.pop()) in waiting:
                found[latent] = waiting.pop(latent)
                needed += found[latent].latents
        steps += [(latent, found[latent]) for latent in priors if latent in found]
        steps += [(name, table)] * any(latent in priors for latent in table.latents)
    last_use = {latent: k for k, (_, table) in enumerate(steps) for latent in table.latents}
    beliefs, filtered = list[Table](), {}
    for k, (name, table) in enumerate(steps):
        own = {latent for latent in table.latents if latent in priors}
        linked = [belief for belief in beliefs if not own.isdisjoint(belief.latents)]
        beliefs = [belief for belief in beliefs if own.isdisjoint(belief.latents)]
        if name not in priors:
            filtered[name] = _one_by_one(_product(linked), table, priors, level)
        belief = _product([*linked, table.within(level)]).given(priors)
        belief = belief.without([n for n in belief.latents if n in priors and last_use[n] == k])
        beliefs += [belief] * any(latent in priors for latent in belief.latents)
    return filtered


def _one_by_one(belief: Table, table: Table, summed: Collection[str], level: Plates) -> Table:
    """The rows of the site's further plates share the latents, and are taken in order."""
    if not (dims := sorted(dim for _, dim in table.plates - level)):
        return _product([belief, table]).without(summed)
    last = list(range(-len(dims), 0))
    rows = table.values.movedim(dims, last)
    so_far = rows.flatten(last[0]).cumsum(-1)
    before = torch.cat([torch.zeros_like(so_far[..., :1]), so_far[..., :-1]], -1)
    above, below = (
        _product([belief, table._replace(values=part.view(rows.shape).movedim(last, dims))])
        for part in (so_far, before)
    )
    above, below = above.without(summed), below.without(summed)
    return above._replace(values=_ratio(above.values, below.values))

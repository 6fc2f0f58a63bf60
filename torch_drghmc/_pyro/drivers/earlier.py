"""A result of an earlier run, as the start of another or as a finished driver's own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.alerts import listed, warn
from ..._base.layout import Layout
from ..._density.agreement import nudged
from ..._result.result import Result, details_of
from ..._target import Earlier, Target
from ..model.bound import BoundModel
from ..model.judge import changed_sites

_PROBED_CHAINS = 8
_NATS, _ULPS, _NOISE_MARGIN = 0.01, 64, 10  # by which a stored log density may differ


class RunEnd(NamedTuple):
    """As much of a result as a later run needs. It is small enough to send to workers."""

    position: Tensor  # (chains, dim), unconstrained and on the host
    latents: Mapping[str, Sequence[int]] | None  # their shapes, which formats 1 to 4 lack
    saved: Mapping[str, Sequence[int]]  # the shapes of the draws
    tuning: dict[str, Any] | None  # if it can be trusted

    @staticmethod
    def of(result: Result) -> RunEnd:
        details, tuning = details_of(result), None if result.warnings else result.tuning
        latents = details.provenance.latents if details.provenance else None
        return RunEnd(result.final_position.cpu(), latents, details.layout.shapes, tuning)

    def by_site(self, coordinates: Layout | None = None) -> dict[str, Tensor]:
        """If the shapes are not known, they are taken from ``coordinates`` or from the draws."""
        guesses = [self.latents, coordinates.shapes if coordinates else None, self.saved]
        for layout in [Layout(shapes) for shapes in guesses if shapes]:
            if layout.size == self.position.shape[1]:
                return layout.split(self.position)
        return {}

    def as_start(self, target: Target) -> Earlier | None:
        layout, like, chains = target.coordinates, target.like, len(self.position)
        earlier = self.by_site(layout)
        kept = [n for n, s in layout.shapes.items() if n in earlier and earlier[n].shape[1:] == s]
        if not kept:
            warn("start_from has no site with the name and shape of one here, so it is not used.")
            return None
        position = torch.zeros(chains, layout.size, dtype=like.dtype, device="cpu")
        is_known = torch.zeros(layout.size, dtype=torch.bool, device="cpu")
        for name in kept:
            own = layout.coordinates_of(name)
            position[:, own.start : own.stop] = earlier[name].reshape(chains, len(own))
            is_known[own.start : own.stop] = True
        is_whole = len(kept) == len(layout.shapes) == len(earlier)
        return Earlier(
            position.to(like), is_known.to(like.device), self.tuning if is_whole else None
        )


def mismatch(result: Result, target: Target, model: BoundModel | None) -> str | None:
    """Why the result is not that of this model and these data, if it is not."""
    details, layout = details_of(result), target.coordinates
    fitted = {n: value.shape[1:] for n, value in RunEnd.of(result).by_site(layout).items()}
    if names := sorted(fitted.keys() ^ layout.shapes.keys()):
        return f"it is of another model, since only one of the two has {listed(names)}"
    if names := [name for name, shape in layout.shapes.items() if fitted[name] != shape]:
        return f"it is of other data or another model, since {listed(names)} had other shapes"
    if details.provenance and details.provenance.data != target.data_in_any_order():
        return "it was made with other data"
    if model and details.witness and (names := changed_sites(model, details.witness)):
        return f"it is of another model, or of other data that the model reads, at {listed(names)}"
    if details.witness is None and not _has_its_density(result, target):
        return "it is of another model or other data, since its log density differs"
    return None


def _has_its_density(result: Result, target: Target) -> bool:
    """At its last draws."""
    if result.log_prob is None:
        return True
    known = details_of(result).provenance
    target.freeze(known.steps if known else None)
    points = result.final_position[:_PROBED_CHAINS].to(target.like)
    stored = result.log_prob[:_PROBED_CHAINS, -1].to(target.like)
    here, nearby = (target.density(rows)[0] for rows in (points, nudged(points, 2)))
    slack = _NATS + _ULPS * torch.finfo(points.dtype).eps * stored.abs()
    slack = slack + _NOISE_MARGIN * (nearby - here).nan_to_num(0, 0, 0).abs().max()
    return bool(((here - stored).abs() <= slack).all())

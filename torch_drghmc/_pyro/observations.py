"""Check a model's observations, which Pyro does not do while it samples."""

from __future__ import annotations

from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor


class Observations(NamedTuple):
    # A masked-out NaN adds nothing to the density but ruins the gradient, so it is replaced.
    filled: dict[str, Tensor]
    # Sites whose support moves with the latents; without validation torch may not notice.
    moving: list[str]


def observed_sites(trace: Any) -> dict[str, Any]:
    """Sites with data, as opposed to factors and deterministic sites."""
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample"
        and site["is_observed"]
        and not site_is_subsample(site)
        and not isinstance(_unwrap(site)[0], (dist.Unit, dist.Delta))
    }


def _unwrap(site: Any) -> tuple[Any, Any]:
    """The innermost distribution, and which elements of its batch count."""
    distribution, mask = site["fn"], True if site["mask"] is None else site["mask"]
    wrappers = (
        torch.distributions.Independent,
        dist.MaskedDistribution,
        dist.torch_distribution.ExpandedDistribution,
    )
    while isinstance(distribution, wrappers):
        if isinstance(distribution, dist.MaskedDistribution):
            mask = mask & distribution._mask
        elif isinstance(distribution, torch.distributions.Independent) and isinstance(mask, Tensor):
            mask = mask.reshape(mask.shape + (1,) * distribution.reinterpreted_batch_ndims)
        distribution = distribution.base_dist
    return distribution, mask


def _support(distribution: Any) -> Any:
    try:
        support = distribution.support
    except (AttributeError, NotImplementedError):
        return None
    return None if torch.distributions.constraints.is_dependent(support) else support


def outside_support(site: Any) -> Tensor:
    """Which of the site's unmasked observations its support excludes."""
    distribution, mask = _unwrap(site)
    return ~_support(distribution).check(site["value"]) & mask


def inspect_observations(traces: list[Any]) -> Observations:
    """From runs of the model at different latent values."""
    found = Observations({}, [])
    for name, site in observed_sites(traces[0]).items():
        distribution, mask = _unwrap(site)
        support, value = _support(distribution), site["value"]
        if support is None or not isinstance(value, Tensor):
            continue
        others = [trace.nodes[name] for trace in traces[1:]]
        fixed_value = all(_same(value, other["value"]) for other in others)
        fixed_support = all(
            _same(getattr(support, bound, 0), getattr(_support(_unwrap(other)[0]), bound, 0))
            for other in others
            for bound in ("lower_bound", "upper_bound")
        )
        bounded = hasattr(support, "lower_bound") or hasattr(support, "upper_bound")
        if bounded and not (fixed_value and fixed_support):
            found.moving.append(name)
        if not fixed_value or type(distribution).__name__.startswith("NanMasked"):
            continue

        event_shape = value.shape[value.dim() - len(distribution.event_shape) :]
        missing = ~value.isfinite()
        missing = missing.flatten(-len(event_shape)).any(-1) if event_shape else missing
        if (missing & mask).any():
            raise ValueError(
                f"Site {name!r} has NaN or infinite observations that are not masked. Drop them, "
                "or mask them with pyro.poutine.mask or obs_mask."
            )
        invalid = missing | ~support.check(value) if fixed_support else missing
        if (invalid & mask).any():
            raise ValueError(
                f"Site {name!r} has observations outside the support of "
                f"{type(distribution).__name__}, which is {support}."
            )
        if invalid.any():
            value = value.expand(invalid.shape + event_shape).clone()
            value[invalid] = value[~invalid][0] if not invalid.all() else 1
            found.filled[name] = value
    return found


def _same(one: Any, other: Any) -> bool:
    one, other = torch.as_tensor(one), torch.as_tensor(other)
    return one.shape == other.shape and bool(((one == other) | (one.isnan() & other.isnan())).all())

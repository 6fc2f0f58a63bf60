"""Check a model's observations, which Pyro does not do while it samples."""

from __future__ import annotations

from collections.abc import Collection
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyro.distributions as dist
import torch
from torch import Tensor

from .dependence import Dependents, has_data, parameters, support_of
from .priors import innermost, unwrapped
from .terms import sample_sites


class Observations(NamedTuple):
    # A masked-out NaN adds nothing to the density but ruins the gradient. For each site that has
    # such observations: which they are, and a harmless value for them.
    fillings: dict[str, tuple[Tensor, Tensor]]
    # Sites whose support moves with the latents; without validation torch may not notice.
    moving: list[str]

    def filled(self, name: str, value: Any) -> Any:
        if name not in self.fillings:
            return value
        invalid, filling = self.fillings[name]
        return torch.where(invalid, filling, torch.as_tensor(value, dtype=filling.dtype))


def make_tensors(trace: Any, like: Tensor, wide: Collection[str] | None = ()) -> None:
    """Give each observation the form that its distribution needs. The model itself has gone on
    with what it was given, which it may use as an index. The sites in ``wide`` get float64, as do
    those whose parameters have it. If ``wide`` is None, all get the dtype of ``like``."""

    def real_type(site: Any) -> torch.dtype:
        return like.dtype if wide is None else _real_type(site, like)

    for name, site in observed_sites(trace).items():
        value = site["value"]
        if not isinstance(value, Tensor):
            try:
                value = torch.as_tensor(np.array(value), device="cpu")
            except (TypeError, ValueError, RuntimeError) as error:
                raise TypeError(
                    f"The observations of site {name!r} are a {type(value).__name__} that is not "
                    "an array of numbers. Give a tensor."
                ) from error
            # It is cast before it is moved, since the device may have no float64.
            value = (value.to(real_type(site)) if value.is_floating_point() else value).to(
                like.device
            )
        if not (value.is_floating_point() or value.is_complex()) and _needs_reals(
            innermost(site["fn"])
        ):
            value = value.to(torch.float64 if name in (wide or ()) else real_type(site))
        site["value"] = value


def _real_type(site: Any, like: Tensor) -> torch.dtype:
    """The run's, unless the model computes the site's parameters in float64."""
    held = vars(innermost(site["fn"]))
    parts = [
        *held.values(),
        *vars(held.get("base_dist", held.get("_component_distribution", like))).values(),
    ]
    is_wide = any(isinstance(part, Tensor) and part.dtype == torch.float64 for part in parts)
    return torch.float64 if is_wide else like.dtype


def too_large_for_float32(trace: Any) -> list[str]:
    """The sites whose observations are whole numbers that float32 would round."""
    found = []
    for name, site in observed_sites(trace).items():
        with suppress(TypeError, ValueError, RuntimeError):  # ``make_tensors`` says what is wrong.
            value = site["value"]
            value = (
                value.cpu()
                if isinstance(value, Tensor)
                else torch.as_tensor(np.array(value), device="cpu")
            )
            if (
                value.dtype in (torch.int32, torch.int64)
                and (value.float().to(value.dtype) != value).any()
            ):
                found.append(name)
    return found


def _needs_reals(distribution: Any) -> bool:
    """Torch's and Pyro's own distributions all take them; a user's may index with its value."""
    module = type(distribution).__module__
    return module.startswith(("torch.", "pyro.")) and not any(
        part in type(distribution).__name__ for part in ("Categorical", "Matching", "Tree")
    )


def observed_sites(trace: Any) -> dict[str, Any]:
    return {name: site for name, site in trace.nodes.items() if has_data(site)}


def factor_sites(trace: Any) -> dict[str, Any]:
    sites = sample_sites(trace).items()
    return {name: site for name, site in sites if isinstance(innermost(site["fn"]), dist.Unit)}


def deterministic_sites(trace: Any) -> list[str]:
    """Those of ``pyro.deterministic``, and those that a reparameterizer has replaced."""
    return [
        name
        for name, site in trace.nodes.items()
        if site["type"] == "sample"
        and site["is_observed"]
        and isinstance(innermost(site["fn"]), dist.Delta)
    ]


def counted(site: Any) -> Tensor | None:
    """Which terms of the site's log likelihood its masks leave in; None if all."""
    mask = unwrapped(site)[1]
    if mask is True:
        return None
    dims = len(site["fn"].event_shape) - len(innermost(site["fn"]).event_shape)
    shape = site["fn"].log_prob(site["value"]).shape
    mask = torch.as_tensor(mask, device=site["value"].device)
    mask = mask.reshape((1,) * (dims - mask.dim()) + mask.shape)
    mask = (mask.flatten(-dims).any(-1) if dims else mask).expand(shape)
    return None if mask.all() else mask


def outside_support(site: Any) -> Tensor:
    """Which terms of the site have an unmasked observation that its support excludes."""
    distribution, mask = unwrapped(site)
    outside = ~support_of(distribution).check(site["value"]) & mask
    dims = len(site["fn"].event_shape) - len(distribution.event_shape)
    return outside.flatten(-dims).any(-1) if dims and outside.dim() >= dims else outside


def inspect_observations(trace: Any, dependence: Dependents) -> Observations:
    found = Observations({}, [])
    for name, site in observed_sites(trace).items():
        distribution, mask = unwrapped(site)
        support, value = support_of(distribution), site["value"]
        if support is None:
            continue
        fixed_value, fixed_support = name not in dependence.values, name not in dependence.supports
        may_move = not (fixed_value and fixed_support) or name in dependence.after_a_read
        if may_move and parameters(support):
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
            valid = value.expand(invalid.shape + event_shape)[~invalid]
            filling = valid[0] if len(valid) else value.new_ones(())
            found.fillings[name] = invalid.view(invalid.shape + (1,) * len(event_shape)), filling
    return found


def check_real(trace: Any) -> None:
    """Complex data are fine under a distribution that is made for them."""
    for name, site in trace.nodes.items():
        if site["type"] != "sample" or not hasattr(site["fn"], "batch_shape"):
            continue
        parts = site["value"], *vars(innermost(site["fn"])).values()
        if any(isinstance(part, Tensor) and part.is_complex() for part in parts):
            if site["fn"].log_prob(site["value"]).is_complex():
                raise TypeError(
                    f"Site {name!r} has a complex log density. Model the real and the imaginary "
                    "parts as real numbers, as torch.view_as_real gives them."
                )

"""Whether a model is a normalized density, as the evidence and draws from the prior need."""

from __future__ import annotations

import math
from typing import Any

import pyro.distributions as dist
import torch
from pyro.poutine.util import site_is_subsample

from ..._base.alerts import listed, warn
from ..model.bound import BoundModel
from ..model.observations import unwrapped
from ..model.priors import innermost


def check_proper(model: BoundModel, purpose: str) -> None:
    for name in model.latents:
        distribution, mask = unwrapped(model.prototype.nodes[name])
        is_masked = name not in model.treatment.imputed and not torch.as_tensor(mask).all()
        if is_masked or isinstance(distribution, dist.ImproperUniform):
            kind = "masked" if is_masked else "ImproperUniform"
            raise ValueError(
                f"Site {name!r} has an improper prior ({kind}), so the model has no {purpose}. "
                "Give the site a proper distribution."
            )


def factor_sites(trace: Any) -> dict[str, Any]:
    return {
        name: site
        for name, site in trace.nodes.items()
        if site["type"] == "sample"
        and not site_is_subsample(site)
        and isinstance(innermost(site["fn"]), dist.Unit)
    }


def spare_log_mass(model: BoundModel) -> float:
    """The entries that ``obs_mask`` never uses have a unit normal's density, less its constant."""
    count = 0
    for name in model.treatment.imputed:
        site = model.prototype.nodes[name]
        mask = site["mask"].expand(site["fn"].batch_shape)
        count += int((~mask).sum()) * math.prod(model.latents[name].shape) // mask.numel()
    return count * math.log(2 * math.pi) / 2


def checked_spare_log_mass(model: BoundModel | None) -> float:
    """``spare_log_mass`` of a model that has an evidence. What is taken on trust is warned of."""
    taken = "The potential_fn is"
    if model is not None:
        check_proper(model, "marginal likelihood")
        factors = factor_sites(model.prototype)
        taken = f"Each factor ({listed([*factors])}) is" if factors else ""
    if taken:
        warn(
            f"{taken} taken as normalized. Any constant that it leaves out is missing from the "
            "evidence."
        )
    return 0.0 if model is None else spare_log_mass(model)

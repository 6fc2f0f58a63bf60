"""Export to ArviZ 0.23 and 1.x."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .._base import alerts


def to_arviz(groups: Mapping[str, Mapping[str, Tensor]], **labels: Any) -> Any:
    """``labels`` are ArviZ's coords and dims."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz() needs ArviZ: pip install arviz") from error

    is_tree = not arviz.__version__.startswith("0.")
    taken = {name for values in groups.values() for name in values}

    def exported(name: str) -> str:
        """In a ``DataTree`` a slash separates groups."""
        if not (is_tree and "/" in name):
            return name
        plain = name.replace("/", ".")
        while plain in taken:
            plain += "_"
        return plain

    if labels.get("dims"):
        labels["dims"] = {exported(name): own for name, own in labels["dims"].items()}
    arrays = {
        group: {exported(name): value.detach().cpu().numpy() for name, value in values.items()}
        for group, values in groups.items()
        if values
    }
    # A site's log prior has no event dimensions, so the site's own labels may not fit it.
    log_prior = arrays.pop("log_prior", None)
    # ArviZ takes more chains than draws for a transposed array; here it is the normal case.
    with alerts.silenced(".*([Mm]ore chains|chain dimension)"):
        if not is_tree:
            data = arviz.from_dict(**arrays, **labels)
            if log_prior:
                data.add_groups({"log_prior": arviz.dict_to_dataset(log_prior)})
        else:
            data = arviz.from_dict(arrays, **labels)
            if log_prior:
                data["log_prior"] = arviz.from_dict({"log_prior": log_prior})["log_prior"]
    return data

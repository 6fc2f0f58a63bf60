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

    arrays = {
        group: {name: value.detach().cpu().numpy() for name, value in values.items()}
        for group, values in groups.items()
        if values
    }
    # ArviZ takes more chains than draws for a transposed array; here it is the normal case.
    with alerts.silenced(".*([Mm]ore chains|chain dimension)"):
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**arrays, **labels)
        return arviz.from_dict(arrays, **labels)

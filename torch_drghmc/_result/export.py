"""Export to ArviZ 0.23 and 1.x."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torch import Tensor

if TYPE_CHECKING:
    from .result import Result


def to_arviz(result: Result, groups: Mapping[str, Mapping[str, Tensor]], **labels: Any) -> Any:
    """``groups`` and the result's sample statistics; ``labels`` are ArviZ's coords and dims."""
    try:
        import arviz
    except ImportError as error:
        raise ImportError("to_arviz() needs ArviZ: pip install arviz") from error

    assert result.log_prob is not None
    statistics: dict[str, Any] = {
        "lp": result.log_prob,
        "diverging": result.diverging,
        "n_steps": result.draw_grad_evals,
        "step_size": result.log_prob.new_full(result.log_prob.shape, result.tuning["step_size"]),
    }
    arrays = {
        group: {name: value.detach().cpu().numpy() for name, value in values.items()}
        for group, values in {**groups, "sample_stats": statistics}.items()
        if values
    }
    with warnings.catch_warnings():
        # ArviZ takes more chains than draws for a transposed array; here it is the normal case.
        warnings.filterwarnings("ignore", message=".*([Mm]ore chains|chain dimension).*")
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(**arrays, **labels)
        return arviz.from_dict(arrays, **labels)

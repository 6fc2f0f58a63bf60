"""Benchmarks of right answers and true warnings."""

from .. import references

TARGETS = (
    *references.FROM_POSTERIORDB, "normal100", "banana", "item_response", "stochastic_volatility",
    "volatility_by_step", "scales", "far_mean", "correlated", "strong_directions",
    "funnel", "moved_funnel", "funnel50", "funnel100", "funnel250",
)  # fmt: skip

"""Estimate the metric and the centring from positions and gradients."""

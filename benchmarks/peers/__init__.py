"""The standard models, written for other samplers."""

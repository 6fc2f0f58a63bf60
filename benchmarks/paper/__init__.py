"""The experiments of Turok, Modi and Carpenter (2025): ``python -m benchmarks.paper``."""

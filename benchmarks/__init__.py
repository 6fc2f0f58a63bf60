"""The benchmarks. ``python -m benchmarks`` lists the commands and the models."""

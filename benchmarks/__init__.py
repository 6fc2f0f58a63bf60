"""Accuracy, speed and paper benchmarks. Run each as ``python -m benchmarks.NAME``."""

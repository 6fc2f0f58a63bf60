"""Run a recorded program on a vector interpreter in C. It knows no model and no sampler."""

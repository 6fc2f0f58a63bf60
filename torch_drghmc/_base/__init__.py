"""Helpers that know no sampler."""

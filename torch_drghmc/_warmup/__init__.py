"""Tuning from the pooled chains."""

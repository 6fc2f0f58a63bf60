"""Advance a batch of chains by a stretch, on the native back end or on torch's."""

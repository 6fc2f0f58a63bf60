"""Draws, their checks and their export."""

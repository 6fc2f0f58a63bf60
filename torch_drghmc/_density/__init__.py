"""Batched values and gradients. All use of experimental torch interfaces is here."""

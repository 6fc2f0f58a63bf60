"""Find a block of latents that is nearly Gaussian given the rest, and whiten it."""

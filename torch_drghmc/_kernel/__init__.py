"""The pure DR-G-HMC step: state and random numbers in, state out."""

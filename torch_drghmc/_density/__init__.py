"""Record, simplify and differentiate a function. It leans on private interfaces of torch."""

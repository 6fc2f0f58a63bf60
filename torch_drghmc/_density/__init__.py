"""Record, simplify and differentiate a function. All use of torch's private interfaces is here."""

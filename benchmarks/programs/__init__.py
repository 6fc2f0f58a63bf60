"""Programs drawn at random, which vary how a model is written."""

"""A model as a density: its sites, their terms, and the target that a run samples."""

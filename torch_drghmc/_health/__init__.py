"""Every reason to distrust a run."""

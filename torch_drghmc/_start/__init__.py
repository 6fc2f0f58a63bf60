"""From no position to the typical set."""

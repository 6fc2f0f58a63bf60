"""Every reason to distrust a run. A check is one function, with its threshold and its message."""

# Importing these registers their checks, in the order in which problems are told.
from . import angles, arithmetic, endings, faithfulness, mixing_checks, necks, walls  # noqa: F401

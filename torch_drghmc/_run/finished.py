"""The checkpoint of many fits: a file for each that has finished."""

from __future__ import annotations

import hashlib
import os
from pathlib import Path
from typing import Any

import filelock

from .._base import archive
from .._base.ranks import Ranks
from .._result.result import Result, content_of, from_content, moved
from .driver import Run
from .folders import MANY, check_identity, claim, identity, refused, reproduces

_PROBES = 8
_KIND = "finished fit"


class FinishedFits:
    """Any rank can read any fit, so the number of ranks may change."""

    def __init__(self, folder: str | os.PathLike[str], ranks: Ranks) -> None:
        self._folder, self._ranks = Path(folder), ranks
        self._lock = filelock.FileLock(self._folder / f"lock-{ranks.rank}")

    def open(self, seed: int, is_given: bool) -> int:
        """Returns the seed of the call that made it, or else ``seed``."""
        folder, refusal = self._folder, None
        try:
            claim(folder, self._lock)
            if any(folder.glob("state-*.npz")):
                raise ValueError(refused(folder, "it was made by run, and not by run_many"))
            if (folder / MANY).exists():
                saved = archive.read(folder / MANY, "list of fits")["seed"]
                if is_given and saved != seed:
                    raise ValueError(refused(folder, f"it was made with another seed ({saved})"))
                seed = saved
        except (OSError, ValueError) as error:
            refusal = error
        for failure in filter(None, self._ranks.each(refusal)):
            raise failure
        if not (folder / MANY).exists() and not self._ranks.rank:
            archive.write(folder / MANY, "list of fits", {"seed": seed})
        return self._ranks.first(lambda: seed)

    def release(self) -> None:
        self._lock.release()

    def load(self, name: str, run: Run) -> Result | None:
        """The fit of this name, if it has finished. ``run`` is set up to make it."""
        if not (path := self._path(name)).exists():
            return None
        content, like = archive.read(path, _KIND), run.target.like
        try:
            check_identity(self._folder, content["identity"], _identity(run))
            if content["probe_is_cleaned"]:
                run.target.density.clean_gradient()
            points, *expected = (part.to(like.device) for part in content["probe"])
            if not reproduces(run.target.density, points, expected):
                raise ValueError(
                    refused(self._folder, "it was made with another model or other data")
                )
        except ValueError as error:
            raise ValueError(f"The fit {name} differs. {error}") from None
        return moved(from_content(content["result"]), like.device, run.options.draws_device)

    def save(self, name: str, run: Run, result: Result) -> None:
        points, density = result.final_position[:_PROBES], run.target.density
        content = {
            "name": name,
            "identity": _identity(run),
            "probe": [points, *density(points)],
            "probe_is_cleaned": density.is_cleaned,
            "result": content_of(result),
        }
        archive.write(self._path(name), _KIND, content)

    def _path(self, name: str) -> Path:
        return self._folder / f"fit-{hashlib.sha256(name.encode()).hexdigest()[:24]}.npz"


def _identity(run: Run) -> dict[str, Any]:
    options = run.options
    found = identity(run.target, run.settings, options, run.all_chains, 1)
    return found | {"num_samples": options.num_samples, "target_ess": options.target_ess}

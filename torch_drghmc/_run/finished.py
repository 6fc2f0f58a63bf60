"""The checkpoint of many fits: a file for each that has finished."""

from __future__ import annotations

import hashlib
import math
import os
from pathlib import Path
from typing import Any

import filelock

from .._base import archive
from .._base.ranks import Ranks
from .._health.arithmetic import EARLIER_DRAWS_OFF
from .._result.result import Result, amended, content_of, details_of, from_content, moved
from .driver import Run
from .folders import MANY, check_identity, check_model, claim, identity, probe_of, refused

_KIND = "finished fit"


class FinishedFits:
    """Any rank can read any fit, so the number of ranks may change."""

    def __init__(self, folder: str | os.PathLike[str], ranks: Ranks) -> None:
        self.folder, self._ranks = Path(folder), ranks
        self._lock = filelock.FileLock(self.folder / f"lock-{ranks.rank}")

    def open(self, seed: int, is_given: bool) -> int:
        """Returns the seed of the call that made it, or else ``seed``."""
        folder, refusal = self.folder, None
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

    def read(self, name: str) -> dict[str, Any] | None:
        """The fit of this name, if it has finished."""
        return archive.read(path, _KIND) if (path := self._path(name)).exists() else None

    def save(self, name: str, record: dict[str, Any], result: Result) -> None:
        content = {"name": name, **record, "result": content_of(result)}
        archive.write(self._path(name), _KIND, content)

    def _path(self, name: str) -> Path:
        return self.folder / f"fit-{hashlib.sha256(name.encode()).hexdigest()[:24]}.npz"


def record_of(run: Run, result: Result) -> dict[str, Any]:
    """What tells whether a later run would make this fit."""
    return {
        "identity": _identity(run),
        **probe_of(run.target, result.final_position),
        "probe_is_cleaned": run.target.density.is_cleaned,
        "cut_at": run.options.max_seconds if run.is_cut_short else None,
    }


def resumed(folder: Path, content: dict[str, Any], run: Run) -> Result | None:
    """The result of a saved fit, which ``run`` must be set up to make. None if the fit ran out of
    time, and now has more."""
    target = run.target
    result = moved(from_content(content["result"]), target.like.device, run.options.draws_device)
    try:
        check_identity(folder, content["identity"], _identity(run))
        if content["probe_is_cleaned"]:
            target.density.clean_gradient()
        if target.judge is not None:
            target.judge.turn_off(details_of(result).turned_off)
        is_off = check_model(folder, target, content, lambda: result.final_position)
    except ValueError as error:
        raise ValueError(f"The fit {content['name']} differs. {error}") from None
    if (content.get("cut_at") or math.inf) < (run.options.max_seconds or math.inf):
        return None
    witness = target.judge.witness(result.final_position[0]) if target.judge else None
    return amended(result, [EARLIER_DRAWS_OFF.message] * is_off, witness=witness)


def _identity(run: Run) -> dict[str, Any]:
    options = run.options
    found = identity(run.target, run.settings, options, run.all_chains, 1)
    return found | {"num_samples": options.num_samples, "target_ess": options.target_ess}

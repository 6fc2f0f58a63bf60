"""A folder from which the same call resumes a run. docs/long-runs.md describes the format."""

from __future__ import annotations

import functools
import hashlib
import os
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

import filelock
import torch
from torch import Tensor

from .._base import archive
from .._base.ranks import Ranks
from .._engine.chains import Chains, Tuning
from .._fitting.gaussians import Gaussian
from .._health.monitor import Moments, Monitor
from .._health.problems import Problem
from .._kernel.centring import Centring
from .._kernel.metric import Metric
from .._kernel.state import Counts
from .._kernel.whitening import Whitening
from .._modes.copies import Copies, Maps
from .._modes.jumps import Visits
from .._modes.redraws import Redraw
from .._settings import RunOptions, Settings
from .._target import Target
from .._warmup.windows import Rival, WarmupState, Window
from .folders import (
    MANY,
    PROBES,
    check_identity,
    check_model,
    claim,
    digest,
    identity,
    probe_of,
    refused,
)
from .run_state import RunState, Sampling
from .storage import DrawStore

# Seconds between saves, or this many times the last save's duration if that is longer.
INTERVAL = 2.0
_WORK_PER_SAVE = 20
_OF_THE_PROBE = ("probe", "output_probe", "probe_is_guarded", "turned_off", "steps")


def saved_chains(folder: str | os.PathLike[str] | None, ranks: Ranks) -> int | None:
    """How many chains a checkpoint has: another release or device may have picked another number.
    What is wrong with the folder is left for ``Checkpoint`` to say."""

    def read() -> int | None:
        with suppress(OSError, ValueError):
            for path in Path(folder).glob("state-0-*.npz") if folder is not None else ():
                return int(archive.read(path, "checkpoint")["identity"]["num_chains"])
        return None

    return ranks.first(read)


class Checkpoint:
    def __init__(
        self,
        target: Target,
        settings: Settings,
        options: RunOptions,
        num_chains: int,
        ranks: Ranks,
        seed: int,
    ) -> None:
        assert options.checkpoint is not None
        self.folder = Path(options.checkpoint)
        self.target, self.options, self.ranks, self.seed = target, options, ranks, seed
        self._identity = identity(target, settings, options, num_chains, ranks.size)
        self.is_corrected = False  # whether an older release made it with a wrong density
        self._generation = 0
        self._saved_draws = 0
        self._chain_of_digests = ""  # ties each file of draws to this run and to those before it
        self._probe: dict[str, Any] | None = None
        self._due = 0.0
        self._lock = filelock.FileLock(self.folder / f"lock-{ranks.rank}")

    def release(self) -> None:
        self._lock.release()

    def resume(self, store: DrawStore | None, most_draws: int) -> RunState | None:
        """The saved state, with its draws put in ``store``; None for a new run."""
        try:
            candidates, refusal = self._candidates(most_draws), None
        except (OSError, ValueError) as error:
            candidates, refusal = [], error
        # A rank that is one save ahead in warm-up steps back. Sampling needs no agreement.
        reports = self.ranks.each((refusal, _stage(candidates[-1]) if candidates else -1))
        for failure, _ in reports:
            if failure is not None:
                raise failure
        common = min(stage for _, stage in reports)
        matching = [content for content in candidates if _stage(content) == common]
        if not matching:
            if candidates and _stage(candidates[-1]) > 0:
                raise ValueError(self._refused("it is damaged: some rank's state is missing"))
            self._generation = candidates[-1]["generation"] if candidates else 0
            return None

        content = matching[-1]
        self.seed, self._generation = content["seed"], candidates[-1]["generation"]
        self.target.freeze(content["steps"])
        self.is_corrected = self.ranks.any(self.is_corrected)
        if "density_version" not in content:
            self._probe = {name: content[name] for name in _OF_THE_PROBE}
        state = _decode(content["state"], self.target.like.device)
        if state.sampling is not None and store is not None:
            self._read_draws(store, state.sampling.drawn, content["draws_digest"])
        self._due = time.monotonic() + INTERVAL
        return state

    def save(self, state: RunState, store: DrawStore | None, together: bool, force: bool) -> None:
        """Save if it is time. In warm-up the ranks save ``together``, at the same round."""

        def is_due() -> bool:
            return force or time.monotonic() >= self._due

        if not (self.ranks.first(is_due) if together else is_due()):
            return
        started = time.monotonic()
        saved, chained = self._saved_draws, self._chain_of_digests
        if store is not None and state.sampling is not None and state.sampling.drawn > saved:
            parts = [
                part[:, saved : state.sampling.drawn] for part in (store.values, store.statistics)
            ]
            archive.write(self._draws_path(saved), "checkpoint", parts)
            saved, chained = state.sampling.drawn, _chained(chained, parts)
        # A later run computes the probe before it knows that this one changed its arithmetic.
        may_move = state.sampling is None or not state.sampling.drawn
        warmup = state.warmup
        if (
            self._probe is None
            or (may_move and not (warmup.guarded or warmup.replaced))
            or tuple(self._probe["turned_off"]) != warmup.turned_off
            or self._probe["steps"] != archive.plain(self.target.frozen_steps)
        ):
            points = self.target.in_own_coordinates(warmup.chains.position[:PROBES], warmup.tuning)
            self._probe = probe_of(self.target, points)
            self._probe |= {"probe_is_guarded": warmup.guarded, "turned_off": warmup.turned_off}
        self._generation += 1
        content = {
            "identity": self._identity,
            "seed": self.seed,
            "generation": self._generation,
            **self._probe,
            "draws_digest": chained,
            "state": state,
        }
        path = self.folder / f"state-{self.ranks.rank}-{self._generation:09d}.npz"
        archive.write(path, "checkpoint", content)
        self._saved_draws, self._chain_of_digests = saved, chained
        if together:
            self.ranks.each(None)  # Older states go only once every rank has the new one.
        for older in self._state_paths():
            if older != path:
                older.unlink()
        self._due = time.monotonic() + max(INTERVAL, _WORK_PER_SAVE * (time.monotonic() - started))

    def _candidates(self, most_draws: int) -> list[dict[str, Any]]:
        claim(self.folder, self._lock)
        if (self.folder / MANY).exists():
            raise ValueError(self._refused("it was made by run_many"))
        contents = [archive.read(path, "checkpoint") for path in self._state_paths()]
        if not contents and any(self.folder.glob(f"draws-{self.ranks.rank}-*.npz")):
            raise ValueError(self._refused("it is damaged: it has draws but no state"))
        for content in contents:
            self._verify(content, most_draws)
        return contents

    def _verify(self, content: dict[str, Any], most_draws: int) -> None:
        check_identity(self.folder, content["identity"], self._identity)
        if self.options.seed not in (None, content["seed"]):
            raise ValueError(self._refused(f"it was made with another seed ({content['seed']})"))
        target, (warmup, sampling) = self.target, _decode(content["state"], self.target.like.device)
        if content.get("probe_is_guarded"):
            target.density.clean_gradient()
        if target.judge is not None:
            target.judge.turn_off(warmup.turned_off)
        visited = warmup.chains.position if sampling is None else sampling.recent
        self.is_corrected |= check_model(
            self.folder, target, content, lambda: target.in_own_coordinates(visited, warmup.tuning)
        )
        if sampling and (drawn := sampling.drawn) > most_draws:
            raise ValueError(self._refused(f"it has {drawn} draws, more than num_samples"))

    def _read_draws(self, store: DrawStore, count: int, expected_digest: str) -> None:
        while self._saved_draws < count:
            path = self._draws_path(self._saved_draws)
            if not path.exists():
                raise ValueError(self._refused(f"it is damaged: {path.name} is missing"))
            parts = archive.read(path, "checkpoint")
            rows, draws, width = parts[0].shape
            if (rows, width) != store.values.shape[::2] or self._saved_draws + draws > count:
                break
            store.write(self._saved_draws, *parts)
            self._saved_draws += draws
            self._chain_of_digests = _chained(self._chain_of_digests, parts)
        if self._chain_of_digests != expected_digest:
            raise ValueError(self._refused("it is damaged: its draws are not those it saved"))

    def _state_paths(self) -> list[Path]:
        return sorted(self.folder.glob(f"state-{self.ranks.rank}-*.npz"))

    def _draws_path(self, start: int) -> Path:
        return self.folder / f"draws-{self.ranks.rank}-{start:09d}.npz"

    def _refused(self, reason: str) -> str:
        return refused(self.folder, reason)


def _chained(previous: str, parts: list[Tensor]) -> str:
    return hashlib.sha256((previous + digest(parts)).encode()).hexdigest()


def _stage(content: dict[str, Any]) -> float:
    """The round of warm-up, or infinity once sampling has begun."""
    state = content["state"]
    return float("inf") if state["sampling"] else state["warmup"]["rounds"]


def _built(
    device: torch.device,
    kind: Any,
    values: dict[str, Any],
    on_host: tuple[str, ...] = (),
    **parts: Any,
) -> Any:
    moved = {
        name: value.to(device) if isinstance(value, Tensor) and name not in on_host else value
        for name, value in values.items()
    }
    return kind(**(moved | parts))


def decoded_moves(saved: dict[str, Any], device: torch.device) -> dict[str, Any]:
    """The modes, redraws and copies of a stored ``WarmupState``."""
    build, copies = functools.partial(_built, device), saved["copies"]
    return {
        "modes": tuple(
            build(Gaussian, mode, metric=build(Metric, mode["metric"]))
            for mode in saved.get("modes", ())
        ),
        "redraws": tuple(
            build(Redraw, redraw, coordinates=tuple(redraw["coordinates"]))
            for redraw in saved["redraws"]
        ),
        "copies": copies and build(Copies, copies, maps=build(Maps, copies["maps"])),
    }


def _decode(state: dict[str, Any], device: torch.device) -> RunState:
    build = functools.partial(_built, device)
    saved, window, sampling = state["warmup"], state["warmup"]["window"], state["sampling"]
    if window is not None:
        snapshots = tuple(tuple(part.to(device) for part in parts) for parts in window["snapshots"])
        window = build(Window, window, ("totals",), snapshots=snapshots)
    centring = saved["tuning"]["centring"]
    whitening, rival = saved["tuning"].get("whitening"), saved.get("rival")
    if rival and rival["centring"]:
        rival = rival | {"centring": Centring(**rival["centring"])}
    if rival and rival.get("metric"):
        rival = rival | {"metric": Metric(**rival["metric"])}
    warmup = build(
        WarmupState,
        saved,
        chains=build(Chains, saved["chains"]),
        tuning=build(
            Tuning,
            saved["tuning"],
            metric=build(Metric, saved["tuning"]["metric"]),
            centring=centring and build(Centring, centring).to(saved["origin"].to(device)),
            whitening=whitening and Whitening(**whitening),
        ),
        window=window,
        rival=rival and Rival(**rival),
        problems=tuple(Problem(**problem) for problem in saved["problems"]),
        notes=tuple(saved.get("notes", ())),
        turned_off=tuple(saved["turned_off"]),
        tails=tuple(saved.get("tails", ())),
        **decoded_moves(saved, device),
    )
    if sampling is not None:
        sampling = build(
            Sampling,
            sampling,
            chains=build(Chains, sampling["chains"]),
            counts=build(Counts, sampling["counts"]),
            monitor=build(Monitor, sampling["monitor"], ("sums",)),
            visits=build(Visits, sampling["visits"]) if sampling.get("visits") else None,
            moments=Moments(**sampling["moments"]) if sampling["moments"] else None,
        )
    return RunState(warmup, sampling)

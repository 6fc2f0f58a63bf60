"""One progress bar for a whole run. In a log file it is a few plain lines."""

from __future__ import annotations

import math
import sys
import time
from types import TracebackType

from tqdm.auto import tqdm

from .._base.alerts import LOG
from .._base.heartbeat import heard_by
from .._engine.engine import Engine
from .._target import Target
from .._warmup.windows import WarmupState

_SECONDS_A_LINE, _PATIENCE = 30, 1
_LONG_SET_UP, _LONG_RUN = 20, 60  # seconds
_BAR = "{desc:<10} {percentage:3.0f}%|{bar}| {elapsed}, {remaining} left{postfix}"


class Progress:
    def __init__(self, quiet: bool = False, is_heard: bool = True) -> None:
        """A run that is ``quiet`` has no bar, but still says if it will be long. One of many fits,
        or a rank other than the first, is not heard at all."""
        quiet, self._may_foretell = quiet or not is_heard, is_heard
        in_notebook = "ipykernel" in sys.modules
        self._is_log = not quiet and not (in_notebook or (sys.stderr and sys.stderr.isatty()))
        shown = not quiet and not self._is_log
        self._bar = (
            tqdm(total=1, bar_format=_BAR, dynamic_ncols=True, smoothing=0) if shown else None
        )
        self._name, self._note, self._done, self._total = "", "", 0.0, 1.0
        self._created = self._started = self._printed = time.monotonic()

    def __enter__(self) -> Progress:
        self.phase("Setting up")
        self._hearing = heard_by(self._hear)
        self._hearing.__enter__()
        return self

    def __exit__(self, kind: type | None, error: object, trace: TracebackType | None) -> None:
        self._hearing.__exit__(None, None, None)
        if self._bar is not None:
            self._bar.close()

    @property
    def elapsed(self) -> float:
        """Seconds since the call began."""
        return time.monotonic() - self._created

    def _hear(self, note: str) -> None:
        """A set-up has no known length, so it shows what it has done."""
        if self._name == "Setting up" and self.elapsed > _LONG_SET_UP:
            self._say_once(
                f"The set-up has taken {self.elapsed:.0f} s, and has {note}. Its time grows with "
                "the steps of the model's Python loops."
            )
        if self._bar is not None:
            if self._name == "Setting up":
                self._bar.set_postfix_str(note)
        elif self._is_log and self._name == "Setting up" and self.elapsed > _PATIENCE:
            if self._printed == self._created or time.monotonic() - self._printed > _SECONDS_A_LINE:
                self._print(self._name, note)

    def foretell(self, seconds: float, cause: str) -> None:
        """Of the time that is left at the least. ``cause`` ends the sentence."""
        if self.elapsed > _LONG_SET_UP / 2 and self.elapsed + seconds > _LONG_RUN:
            self._say_once(
                f"This run has taken {self.elapsed:.0f} s, and needs about {seconds:.0f} s more at "
                f"the least{cause}. max_seconds would return draws sooner."
            )

    def _say_once(self, message: str) -> None:
        if self._may_foretell:
            self._may_foretell = False
            with tqdm.external_write_mode(sys.stderr):
                LOG.warning(message)

    def phase(self, name: str, done: float = 0, total: float = 1) -> None:
        self._name, self._note, self._done, self._total = name, "", done, total
        self._started, self._first = time.monotonic(), done
        if self._bar is not None:
            self._bar.set_description_str(name, refresh=False)
            self._bar.set_postfix_str("", refresh=False)
            self._bar.reset(total)
            self._bar.initial = self._bar.n = self._bar.last_print_n = done

    def update(self, done: float, total: float | None = None, note: str | None = None) -> None:
        self._total = total or self._total
        self._done, self._note = min(done, self._total), self._note if note is None else note
        if self._bar is not None:
            self._bar.total = self._total
            self._bar.set_postfix_str(self._note, refresh=False)
            self._bar.update(max(0, self._done - self._bar.n))
        elif self._is_log and time.monotonic() - self._printed > _SECONDS_A_LINE:
            rate = (self._done - self._first) / (time.monotonic() - self._started)
            left = (self._total - self._done) / rate if rate > 0 else math.inf
            when = f"{tqdm.format_interval(left)} left" if rate > 0 else "starting"
            self._print(f"{self._name} {self._done / self._total:.0%}", when, self._note)

    def tell(self, note: str) -> None:
        """Of something slow that the run has to do first."""
        self.update(self._done, note=note)
        if self._bar is not None:
            self._bar.refresh()

    def finish(self, note: str, name: str = "Sampled") -> None:
        took = f"{self.elapsed:.1f} s"
        if self._bar is not None:
            self._bar.bar_format = "{desc:<10} {percentage:3.0f}%|{bar}| " + took + "{postfix}"
            self._bar.set_description_str(name, refresh=False)
            self.update(self._total, note=note)
        elif self._is_log:
            self._print(f"{name} in {took}", note)

    def _print(self, *parts: str) -> None:
        self._printed = time.monotonic()
        print(", ".join(filter(None, parts)), file=sys.stderr, flush=True)


def what_was_slow(target: Target, engine: Engine, state: WarmupState | None) -> str:
    """For a user who has given up on a warm-up: sentences, each after a space."""
    batched, text = engine.density.batched, ""
    if engine.density.rowwise:
        text += f" Each gradient is a run of the model, since {batched.obstacle}."
    elif engine.route != "native" and batched.refusal:
        text += f" The native engine was not used, since {batched.refusal}."
    if state is None or state.slowest is None:
        done = state.iterations if state else 0
        return f"{text} The warm-up had made only {done} iterations, too few to tell what is slow."
    name = target.coordinates.label(state.slowest)
    memory = f"takes {state.memory:,.0f} iterations" if state.memory else "has yet"
    advice = "A tighter prior on it, or a form in which it depends less on the others, might help."
    if state.discontinuous:
        advice = "The log density has jumps; enumerating or smoothing them might help."
    return (
        f"{text} After {state.iterations:,} iterations the warm-up was waiting for {name}, which "
        f"{memory} to forget where it was. {advice}"
    )

"""A reason to distrust a run, as a value; and the register of the checks that find one."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import NamedTuple, ParamSpec

P = ParamSpec("P")
Finding = tuple[str | None, str]  # the site or coordinate, and the message

# The kinds that say only that sampling went badly, and those that are too subtle to judge if it
# did.
SUBTLE = ("thin neck", "lone chain")
SYMPTOMS = ("unsettled", "diverged", "stuck", "drifting", "disagree", "few draws", *SUBTLE)
ALL_BUT_CAUSES = (*SYMPTOMS, "separate groups", "few jumps", "never moved")


class Problem(NamedTuple):
    kind: str
    site: str | None
    message: str

    @property
    def explains(self) -> tuple[str, ...]:
        """The kinds that it makes needless to tell."""
        return KINDS.get(self.kind, ())


KINDS: dict[str, tuple[str, ...]] = {}  # Each has a heading in docs/warnings.md.


def check(
    kind: str, explains: tuple[str, ...] = SUBTLE
) -> Callable[[Callable[P, Finding | None]], Callable[P, Problem | None]]:
    KINDS[kind] = explains

    def register(function: Callable[P, Finding | None]) -> Callable[P, Problem | None]:
        @functools.wraps(function)
        def checked(*args: P.args, **kwargs: P.kwargs) -> Problem | None:
            finding = function(*args, **kwargs)
            return None if finding is None else Problem(kind, *finding)

        return checked

    return register


def present(*problems: Problem | None) -> tuple[Problem, ...]:
    return tuple(problem for problem in problems if problem is not None)


def worth_telling(problems: Iterable[Problem]) -> tuple[Problem, ...]:
    """The first of each kind that no other explains."""
    first: dict[str, Problem] = {}
    for problem in problems:
        first.setdefault(problem.kind, problem)
    explained = {kind for problem in first.values() for kind in problem.explains}
    return tuple(problem for kind, problem in first.items() if kind not in explained)

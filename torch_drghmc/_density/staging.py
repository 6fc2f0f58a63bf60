"""From one run of a function to its programs, which are taken from a store if it has them."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress

import torch
from torch import Tensor

from .._base.interrupts import unmasked
from .agreement import Outputs
from .collapsing import collapsed
from .contracting import contracted
from .factoring import factored
from .foreign import with_foreign_functions
from .gradients import WithGradient
from .lines import user_line
from .merging import Merger
from .program import Program
from .recording import Recorder, Untraceable, recording
from .reuse import Recording, Stage, Store

Watch = Callable[[Recorder], AbstractContextManager[object]]


def run_recorded(
    function: Callable[..., Outputs],
    inputs: Sequence[Tensor],
    store: Store | None,
    aside: Callable[[], Outputs] | None = None,
    watch: Watch = nullcontext,
    simplifies: bool = True,
) -> tuple[Recording, Recording | None]:
    """The recording of the function, and that of any ``aside``: see ``Batched``."""
    return with_foreign_functions(
        lambda: _recorded(function, inputs, store, aside, watch, simplifies)
    )


def _recorded(
    function: Callable[..., Outputs],
    inputs: Sequence[Tensor],
    store: Store | None,
    aside: Callable[[], Outputs] | None,
    watch: Watch,
    simplifies: bool,
) -> tuple[Recording, Recording | None]:
    density = function if isinstance(function, WithGradient) else None
    position = inputs[0].clone().requires_grad_()
    with as_untraceable(), torch.enable_grad():
        recorder, key, stages = (
            Recorder([position, *inputs[1:]], lifts=store is not None),
            None,
            None,
        )
        with watch(recorder), recording(recorder):
            own = list((density.forward if density else function)(position, *inputs[1:]))
            with torch.no_grad():
                other = list(aside() if aside else ())
        if store is not None:
            signature = recorder.seal([*own, *other])
            key = signature, len(own), density and density.is_cleaned, position.device
            stages = store.get(key)
        if density and stages is None:
            with recording(recorder):
                own.append(density.backward(own[0], position))
        whole = None if stages else recorder.program([*own, *other])
    data, footprint = recorder.data, recorder.footprint
    own, other = ([part.detach() for part in outputs] for outputs in (own, other))
    del recorder  # It holds every tensor of the run.
    if whole is not None:
        places = range(len(own), len(own) + len(other))
        first = (
            whole.part([k for k in range(len(whole.outputs)) if k not in places])
            if other
            else whole
        )
        simplified = _simplest_first(first, inputs) if density and simplifies else [first]
        of_aside = [Stage(whole.part(places))] if other and not whole.guards else []
        stages = _Stages(simplified, of_aside, merges=bool(density and simplifies))
        if store is not None and footprint is not None:
            store.put(key, stages, footprint)
    assert stages is not None
    by_product = Recording(stages.of_aside, data, other, whole is None) if stages.of_aside else None
    return Recording(stages.given(inputs, data), data, own, whole is None), by_product


class _Stages:
    """What the store holds for one signature."""

    def __init__(self, programs: list[Program], of_aside: list[Stage], merges: bool) -> None:
        self._own, self.of_aside = [*map(Stage, programs)], of_aside
        self._merger = Merger(programs[0].given([])) if merges else None
        self._merged: dict[bytes, Stage] = {}  # by which rows were equal

    def given(self, inputs: Outputs, data: Outputs) -> list[Stage]:
        """The simplest first."""
        with suppress(Untraceable), as_untraceable():
            if self._merger and (grouping := self._merger.grouping(data)):
                if (key := b"".join(part.tobytes() for part in grouping)) not in self._merged:
                    merged = self._merger.merged(inputs, data, grouping)
                    assert merged is not None
                    self._merged = {key: Stage(merged)}
                return [self._merged[key], *self._own]
        return self._own


def _simplest_first(program: Program, inputs: Outputs) -> list[Program]:
    stages = [program]
    for simplify in (factored, collapsed, contracted):
        with suppress(Untraceable), as_untraceable():
            if simpler := simplify(stages[-1], inputs):
                stages.append(simpler)
    return stages[::-1]


@contextmanager
def as_untraceable() -> Iterator[None]:
    try:
        with unmasked(), torch.no_grad():
            yield
    except (Untraceable, MemoryError):
        raise
    except Exception as error:
        reason = str(error).partition("\n")[0]
        raise Untraceable(
            f"{user_line(error.__traceback__)} could not be recorded ({reason})"
        ) from error

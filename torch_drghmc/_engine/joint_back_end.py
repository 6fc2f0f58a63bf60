"""Run the stretches of several fits as one batch in torch: a map over fits, and then chains."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._base import threads, trees
from .._density.density import Density
from .._density.mapping import OverFits, block_size, without_fallback_warning
from . import stepper
from .cuda_graph import TICKS_PER_REPLAY, Replayer, repeat
from .stepper import Carry, Constants, Stepper

_LONGEST_BURST = 64  # ticks between looks at which fits are done
_WORTH_A_CAPTURE = 8 * TICKS_PER_REPLAY  # iterations


class Share(NamedTuple):
    """One fit's part in the batch."""

    step: Stepper
    density: Density
    carry: Carry
    constants: Constants
    goal: int
    draws: Tensor | None  # just the rows that it may write

    @property
    def kind(self) -> Hashable:
        """Stretches of very different lengths are kept apart, so that none waits long."""
        forms = trees.mapped(lambda part: (part.shape, part.dtype), (self.carry, self.constants))
        lengths = self.goal.bit_length() // 2, self.draws is None
        return self.density.kind, self.step.rule, forms, lengths


def run_together(shares: list[Share]) -> list[Carry]:
    """A block of fits is as large as a block of one fit's chains may be."""
    first = shares[0]
    chains = block_size(first.density.work.widest, first.carry.row.device)
    size = max(1, chains // len(first.carry.row))
    with without_fallback_warning(), threads.all_threads():
        return [c for start in range(0, len(shares), size) for c in _run(shares[start:][:size])]


def _run(shares: list[Share]) -> list[Carry]:
    (step, density, form, constants, _, room), device = shares[0], shares[0].carry.row.device
    over_fits = OverFits([(share.density.runner, share.density.shared) for share in shares])  # type: ignore[misc]
    fixed = [*trees.leaves(trees.stacked(share.constants for share in shares)), *over_fits.inputs]
    own_count = len(trees.leaves((form, constants)))

    def of_one(*tensors: Tensor) -> list[Tensor]:
        carry, own = trees.rebuilt((form, constants), tensors)
        after = step(lambda rows: over_fits.of_one(rows, *tensors[own_count:]), carry, own)
        return [*trees.leaves(after), stepper.draw(after.state)]

    def tick(*tensors: Tensor) -> list[Tensor]:
        """The carry's tensors lead with the chains of all the fits."""
        count = len(tensors) - len(fixed)
        carry = (part.unflatten(0, (-1, len(form.row))) for part in tensors[:count])
        found = torch.vmap(of_one)(*carry, *tensors[count:])
        return [part.flatten(0, 1).contiguous() for part in found]

    lengths = [0 if share.draws is None else len(share.draws) for share in shares]
    draws = None if room is None else room.new_empty(sum(lengths), room.shape[1])
    starts = torch.tensor([0, *lengths[:-1]], device="cpu").cumsum(0).to(device)
    whole = trees.stacked(share.carry for share in shares)
    whole = whole._replace(row=whole.row + starts[:, None])
    row = next(k for k, part in enumerate(trees.leaves(whole)) if part is whole.row)
    goals = torch.tensor([share.goal for share in shares], device="cpu")
    assert density.runner is not None
    replays = device.type == "cuda" and density.runner.program.capturable
    replays &= int(goals.min()) >= _WORTH_A_CAPTURE
    ticking, left, replayer = torch.arange(len(shares), device=device), goals, Replayer()
    parts: Sequence[Tensor] = [part.flatten(0, 1) for part in trees.leaves(whole)]
    while True:
        count = min(
            max(int(left.max()), 1 if device.type == "cpu" else TICKS_PER_REPLAY), _LONGEST_BURST
        )
        parts = (replayer if replays else repeat)(tick, parts, fixed, draws, row, count)
        now = trees.rebuilt(whole, (part.unflatten(0, (len(goals), -1)) for part in parts))
        left = goals - now.state.counts.iterations.amin(1).cpu()
        if 2 * int((left > 0).sum()) > len(left):
            continue
        # Half the fits are done, and leave the batch.
        whole = trees.mapped(lambda all_, own, k=ticking: all_.index_copy(0, k, own), whole, now)
        if not len(going := (left > 0).nonzero()[:, 0]):
            break
        goals, left, going, replayer = goals[going], left[going], going.to(device), Replayer()
        ticking, fixed = ticking[going], [part[going] for part in fixed]
        parts = [part[going].flatten(0, 1) for part in trees.leaves(now)]
    for share, own in zip(shares, () if draws is None else draws.split(lengths), strict=False):
        share.draws.copy_(own)  # type: ignore[union-attr]
    each = zip(*(part.unbind() for part in trees.leaves(whole)), strict=True)
    return [trees.rebuilt(form, own) for own in each]

"""The entry point for a plain torch density."""

from __future__ import annotations

import inspect
import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._base import generators, threads
from ._base.alerts import warn
from ._base.interrupts import restoring
from ._base.layout import Layout
from ._base.ranks import Ranks
from ._density.constructors import Connected
from ._density.density import Density, from_batched
from ._density.mapping import FAILURES
from ._engine.chains import probe_points, scatter
from ._engine.engine import runners
from ._kernel import noise
from ._result.result import Result
from ._run.driver import Run, announce
from ._run.progress import Progress
from ._settings import RunOptions, Settings, choose_seed
from ._start.search import ATTEMPTS, borrow, search
from ._target import Target
from ._whitening.whitener import Whitener


@restoring
def sample(
    log_prob: Callable[[Tensor], Tensor],
    init: Any,
    num_samples: int = 100,
    *,
    target_ess: float | None = None,
    warmup_steps: int | None = None,
    seed: int | None = None,
    disable_progbar: bool = False,
    checkpoint: str | os.PathLike[str] | None = None,
    process_group: Any = None,
    keep: str = "draws",
    draws_device: torch.device | str | None = None,
    max_seconds: float | None = None,
    **settings: Any,
) -> Result:
    """Sample a density with one DR-G-HMC chain for each row of ``init``.

    Args:
        log_prob: Maps (n, dim) to (n,), for any n, each row on its own.
        init: The starts, (chains, dim). They set the device and dtype.
        num_samples: Kept draws for each chain.
        target_ess: Go on past ``num_samples`` until every coordinate has this bulk and tail ESS.
        warmup_steps: None warms up for as long as the posterior needs; 0 tunes and moves nothing.
        seed: Fixes the run. None takes one from torch's global stream.
        disable_progbar: Hides the progress bar.
        checkpoint: A folder in which the run saves itself, and from which this call resumes.
        process_group: Splits the chains over the ranks of a ``torch.distributed`` group.
        keep: ``"draws"``, or ``"moments"`` for each chain's running mean and variance only.
        draws_device: Where draws are stored, if not with the chains.
        max_seconds: A limit on the wall time, within which the run takes what draws it can.
        **settings: The kernel's keywords, as for ``DRGHMC``.
    """
    own = [name for name in inspect.signature(sample).parameters if name != "settings"]
    kernel = Settings.from_keywords(settings, own)
    options = RunOptions(
        num_samples,
        warmup_steps,
        seed,
        disable_progbar,
        checkpoint,
        process_group,
        keep,
        draws_device,
        target_ess,
        max_seconds=max_seconds,
    )
    seed = choose_seed(options.seed)
    progress = Progress(disable_progbar, is_heard=not Ranks(process_group).rank)
    with torch.inference_mode(False), torch.no_grad(), threads.one_thread(), progress:
        starts, log_prob = _as_starts(init), Connected(log_prob)
        with generators.forked():
            points = _points_without_errors(log_prob, starts)
            density = from_batched(log_prob, points, back_ends := runners(kernel, starts.device))
        whitener = Whitener(lambda row: log_prob(row[None]).reshape(()), density, back_ends, starts)
        layout = Layout({"x": starts.shape[1:]})

        def finite_starts(ids: Tensor) -> Tensor:
            return _finite(density, starts[ids % len(starts)], ids, seed, warmup_steps != 0)

        target = Target(
            density, layout, layout, lambda rows: rows.to(starts.dtype), finite_starts, starts
        )._replace(whitener=whitener)
        result = Run(target, kernel, options, len(starts), seed, progress).execute()
    announce(result.warnings)
    return result


def _as_starts(init: Any) -> Tensor:
    try:
        starts = (init if isinstance(init, Tensor) else torch.as_tensor(init)).detach().clone()
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"init must be a tensor, array or nested list of numbers ({error})."
        ) from error
    if not (starts.is_floating_point() or starts.is_complex()):
        starts = starts.to(torch.get_default_dtype())
    if starts.dtype not in (torch.float32, torch.float64):
        raise TypeError(f"init must be float32 or float64, got {starts.dtype}.")
    if starts.dim() != 2 or not starts.numel():
        raise ValueError(f"init must have shape (chains, dim), got {tuple(starts.shape)}.")
    if not starts.is_meta and not starts.isfinite().all():
        row = int((~starts.isfinite()).any(-1).nonzero()[0])
        raise ValueError(f"init must be finite, but row {row} is not.")
    return starts.contiguous()


def _points_without_errors(log_prob: Callable[[Tensor], Tensor], starts: Tensor) -> Tensor:
    """Points at which to trace and check the density, where it does not raise."""
    points = probe_points(starts, 5)

    def works(rows: Tensor) -> bool:
        try:
            log_prob(rows.clone())
        except FAILURES:
            return False
        except RuntimeError:
            pass  # No fault of the point; the checks will name it.
        return True

    if works(points):
        return points
    candidates = torch.cat([points, starts[:: 1 + len(starts) // ATTEMPTS]])
    usable = [row for row in candidates if works(row[None])]
    return torch.stack((usable * len(points))[: len(points)]) if usable else points


def _finite(density: Density, given: Tensor, ids: Tensor, seed: int, may_move: bool) -> Tensor:
    def nearby(attempt: int, rows: Tensor) -> Tensor:
        counters = noise.streams(seed, noise.Purpose.START, ids[rows], attempt)
        if attempt % 4 == 0:  # The data may be in large units.
            return given[rows] * 2.0**-attempt
        return given[rows] + scatter(counters, given[rows]) * (2 * attempt / ATTEMPTS)

    position, failed = search(density, given, nearby, 0)
    if not len(failed):
        return position
    message = f"log_prob is not finite at row {int(ids[failed[0]])} of init"
    if may_move and len(failed) == len(given):
        position, failed = search(density, given, nearby, ATTEMPTS)
    if not may_move or len(failed) == len(given):
        raise ValueError(message + (", nor anywhere tried near init." if may_move else "."))
    warn(message + ". Such chains start from a finite point instead.")
    return borrow(position, failed)

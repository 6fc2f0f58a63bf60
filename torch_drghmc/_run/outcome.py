"""From the last state of a run to its ``Result``."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import archive
from .._base.alerts import listed
from .._base.ranks import Ranks
from .._engine.chains import Tuning
from .._engine.engine import Engine
from .._health.problems import Problem
from .._kernel.metric import HOST
from .._result import estimates, summary
from .._result.result import Details, Provenance, Result, made
from .._settings import Settings
from .._target import Target
from .._warmup.ledger import without_helpers
from .._warmup.windows import WarmupState
from .run_state import RunState
from .sampler import Sampler


class FinalFindings(NamedTuple):
    problems: tuple[Problem, ...]
    notes: tuple[str, ...]


def result_of(
    sampler: Sampler,
    state: RunState,
    draws: tuple[Tensor | None, Tensor | None],
    findings: FinalFindings,
    ranks: Ranks,
    all_chains: int,
    seconds: Callable[[], dict[str, float]],
) -> Result:
    """``draws`` are the saved values and their statistics, if they were kept."""
    (warmup, sampling), (values, kept), (problems, notes) = state, draws, findings
    assert sampling is not None
    target, engine, tuning, counts = sampler.target, sampler.engine, warmup.tuning, sampling.counts
    chains, drawn = len(counts.iterations), sampling.drawn
    weights = torch.ones(1, dtype=torch.float64, device="cpu")
    if sampling.visits is not None:
        weights = ranks.sum(sampling.visits.draws.sum(0)).double()
        weights = weights / weights.sum()
        shares = ", ".join(f"{weight:.3f}" for weight in weights.tolist())
        note = f"The chains jumped between {len(weights)} modes, with weights of {shares}."
        if warmup.relabelled:
            note += (
                " Some are relabellings of each other, which predict alike but differ in their "
                "prior. To keep one, order the components in the model."
            )
        notes += (note,)
    position = target.in_own_coordinates(sampling.chains.position, tuning)
    details = Details(
        layout=target.outputs,
        moments=sampling.moments,
        groups=_superchains(target, warmup, chains, ranks)
        if all_chains >= estimates.MANY_CHAINS
        else None,
        remarks=_remarks(target, engine, warmup),
        modes=_mode_centres(target, warmup),
        by_predictions=[problem.kind for problem in problems] == ["not identified"],
        witness=target.judge.witness(position[0]) if target.judge else None,
        turned_off=warmup.turned_off,
        provenance=Provenance(
            dict(target.coordinates.shapes),
            target.data_in_any_order(),
            sampler.seed,
            sampler.ranks.rank,
            position.dtype != target.like.dtype,
            warmup.guarded,
            archive.plain({name: getattr(warmup, name) for name in ("modes", "redraws", "copies")}),
            archive.plain(target.frozen_steps),
        ),
    )
    return made(
        details,
        draws=values,
        log_prob=None if kept is None else kept[..., 0],
        diverging=None if kept is None else kept[..., 1] > 0,
        draw_grad_evals=None if kept is None else kept[..., 2].int(),
        final_position=position.to(target.like.dtype),
        num_samples=drawn,
        num_grad_evals=counts.gradients,
        num_warmup_grad_evals=without_helpers(warmup.gradients, chains),
        num_iterations=counts.iterations,
        num_accepted=counts.accepted,
        num_divergences=counts.divergences,
        num_nonfinite=counts.nonfinite,
        num_restarts=warmup.restarts[:chains],
        tuning=as_keywords(tuning, engine.settings),
        warnings=tuple(problem.message for problem in problems),
        notes=notes,
        mode_weights=weights,
        route=engine.route,
        seconds=seconds(),
    )


def _remarks(target: Target, engine: Engine, warmup: WarmupState) -> tuple[str, ...]:
    """Of how the run went, for the summary."""
    centring, density = warmup.tuning.centring, engine.density_under(warmup.tuning)
    found: list[str | None] = []
    if whitening := warmup.tuning.whitening:
        moved = target.coordinates.split(whitening.block)
        found.append(summary.whitening_remark([name for name in moved if moved[name].any()]))
    if centring is not None:
        moved = target.coordinates.split(centring.moved.cpu())
        found.append(summary.centring_remark([name for name in moved if moved[name].any()]))
    if warmup.chains.position.dtype != target.like.dtype:
        found.append("Computed in float64, since float32 was too coarse.")
    if warmup.redraws:
        indices = sorted({index for redraw in warmup.redraws for index in redraw.coordinates})
        names = listed([*map(target.coordinates.label, indices)])
        found.append(f"Also redrawn, to cross peaks, plateaus or ridges: {names}.")
    if target.freezer is not None and target.freezer.steps is not None:
        found.append(summary.solver_remark(target.freezer.steps.count, target.freezer.error))
    if warmup.turned_off:
        found.append(f"Turned off, for differing from the model: {listed(warmup.turned_off)}.")
    if warmup.discontinuous:
        found.append("The log density has jumps, which slow the chains.")
    if engine.route != "native" and density.runner and density.batched.refusal:
        found.append(f"Not on the native engine: {density.batched.refusal}.")
    return tuple(filter(None, found))


def _mode_centres(target: Target, warmup: WarmupState) -> Tensor | None:
    if not warmup.modes:
        return None
    centres = torch.stack([mode.center for mode in warmup.modes])
    return target.output(target.in_own_coordinates(centres, warmup.tuning)).cpu()


def _superchains(target: Target, warmup: WarmupState, chains: int, ranks: Ranks) -> Tensor:
    origin = target.in_own_coordinates(warmup.origin[:chains], warmup.tuning)
    origin = target.output(origin).cpu()
    return estimates.groups_by_origin(origin, ranks.rows(origin[: 4096 // ranks.size + 1]))


def as_keywords(tuning: Tuning, settings: Settings) -> dict[str, Any]:
    metric = tuning.metric.to(HOST)
    inverse_mass = metric if metric.kind == "low_rank" else metric.inverse_mass()
    fixed = {
        name: getattr(settings, name) for name in ("reduction_factor", "num_steps", "acceptance")
    }
    keywords = tuning._asdict() | {"metric": inverse_mass} | fixed
    if centring := keywords.pop("centring"):
        keywords["reparameterize"] = centring.to(HOST)
    if whitening := keywords.pop("whitening"):
        keywords["reparameterize"] = whitening
    return keywords

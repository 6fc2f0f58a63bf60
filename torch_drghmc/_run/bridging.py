"""The log marginal likelihood of a finished run, by bridge sampling in the sampler's coordinates.

Those are the coordinates in which the posterior is nearest to normal. The proposal is fitted to the
run's latest draws, and the chains then take fresh ones, so that the fit cannot flatter the
estimate.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.alerts import ConvergenceWarning, warn
from .._base.ranks import Ranks
from .._density.density import Density
from .._density.rounding import last_digit
from .._engine.engine import Engine
from .._fitting.gaussians import Gaussian, fit_gaussian
from .._fitting.inverse_mass import Sample
from .._fitting.masses import by_bridge
from .._kernel import noise
from .._kernel.metric import HOST, moved_to
from .._modes.copies import Entries
from .._modes.jumps import mode_of
from .._result.result import Result, details_of
from .._settings import Settings
from .._target import Target
from .._warmup.fit import Length
from .checkpoint import decoded_moves
from .run_state import RunState
from .sampler import Sampler

_MOST_ROWS, _FEWEST_ROWS, _FEWEST_DRAWS = 4096, 256, 16  # fresh, in all and for each chain
_SHARE_OF_THE_RUN = 1 / 3
_PROPOSALS_A_ROW = 2
_TRUSTED_ERROR = 0.3  # nats. Beyond this, the error of the evidence is itself poorly known.
_FEWEST_IN_A_MODE = 64  # rows, to fit it anew
_BLOCK_ELEMENTS = 2**21


class LogEvidence(NamedTuple):
    value: float
    standard_error: float


class Finale(NamedTuple):
    """Where a run ended."""

    target: Target
    settings: Settings
    state: RunState
    seed: int


def finale_of(result: Result, target: Target, settings: Settings) -> Finale:
    """For a result whose run is gone. ``settings`` hold its tuning. Its chains go on from where
    they ended, for the draws that the proposal is fitted to."""
    details = details_of(result)
    known = details.provenance
    assert known is not None
    if target.judge is not None:
        target.judge.turn_off(details.turned_off)
    target.freeze(known.steps)
    if known.is_cleaned:
        target.density.clean_gradient()
    position = result.final_position[: _MOST_ROWS // _FEWEST_DRAWS].to(target.like)
    target = target._replace(starts=lambda _: position.double() if known.is_wide else position)
    engine, seed = Engine(target.density, settings, target.whitener), known.seed + 1
    sampler = Sampler(target, engine, Ranks(), seed, Length(0, 0, 0, 0))
    warmup = sampler.begin(torch.arange(len(position), device=position.device))
    warmup = warmup._replace(**decoded_moves(known.moves, position.device))
    sampling = sampler.begin_sampling(warmup, len(position))
    draws = min(result.num_samples, len(sampling.recent) // len(position)) + _FEWEST_DRAWS
    sampling = sampler.after(sampling, warmup, sampler.stretch(sampling, warmup, draws, draws))
    sampling = sampling._replace(monitor=sampling.monitor._replace(length=result.num_samples))
    return Finale(target, settings, RunState(warmup, sampling), seed)


def log_evidence(finale: Finale) -> LogEvidence:
    """From this rank's chains."""
    target, settings, (warmup, sampling), seed = finale
    assert sampling is not None
    engine, tuning = Engine(target.density, settings, target.whitener), warmup.tuning
    density, like = engine.density_under(tuning), sampling.chains.position
    proposal = _fitted(density, sampling.recent, warmup.modes)

    chains, dim = min(len(like), _MOST_ROWS // _FEWEST_DRAWS), like.shape[1]
    rows = min(max(int(_SHARE_OF_THE_RUN * len(like) * sampling.drawn), _FEWEST_ROWS), _MOST_ROWS)
    draws, step = max(rows // chains, _FEWEST_DRAWS), max(1, _BLOCK_ELEMENTS // (chains * dim))
    sampler = Sampler(target, engine, Ranks(), seed, Length(0, 0, draws, rows))
    sampling, visited = sampling._replace(chains=sampling.chains.take(slice(chains))), []
    for done in range(0, draws, step):
        stretch = sampler.stretch(sampling, warmup, min(step, draws - done), draws)
        sampling = sampling._replace(chains=stretch.chains, stretches=sampling.stretches + 1)
        level = moved_to(stretch.statistics[..., 0], HOST)
        visited.append(level - _log_density(proposal, moved_to(stretch.draws, HOST)))

    proposed, count = [], _PROPOSALS_A_ROW * chains * draws
    for ids in torch.arange(count, device="cpu").split(chains * step):
        points = moved_to(_drawn(proposal, noise.streams(seed, noise.Purpose.BRIDGE, ids)), like)
        level = density(points)[0]
        if warmup.copies is not None:  # The draws are of one copy.
            level = level.where(Entries(target, tuning).is_kept(warmup.copies, points), -torch.inf)
        level = moved_to(level, HOST).nan_to_num(-torch.inf, -torch.inf, -torch.inf)
        proposed.append(level - _log_density(proposal, moved_to(points, HOST)))

    mass = by_bridge(torch.cat(proposed), torch.cat(visited, 1))
    value = mass.log + dim / 2 * math.log(2 * math.pi)
    value += math.log(warmup.copies.how_many()) if warmup.copies else 0
    rounding = float(last_digit(sampling.chains.log_prob.nanmedian()))
    return LogEvidence(value, math.hypot(mass.error, rounding))


def _fitted(density: Density, rows: Tensor, modes: tuple[Gaussian, ...]) -> list[Gaussian]:
    """A normal for each mode, with the log of its share of the rows as its mass."""
    log_prob, gradient = (moved_to(part, HOST) for part in density(rows))
    rows, known = moved_to(rows, HOST), [mode.to(HOST) for mode in modes]
    if not known:
        return [fit_gaussian(Sample(rows, gradient), log_prob)._replace(log_mass=0.0)]
    owner, found = mode_of(known, rows), []
    for number, mode in enumerate(known):
        if (count := int((own := owner == number).sum())) >= _FEWEST_IN_A_MODE:
            mode = fit_gaussian(Sample(rows[own], gradient[own]), log_prob[own])
        found.append(mode._replace(log_mass=math.log((count + 1) / (len(rows) + len(known)))))
    return found


def _log_density(proposal: list[Gaussian], points: Tensor) -> Tensor:
    return torch.stack([part.log_density(points) for part in proposal]).logsumexp(0)


def _drawn(proposal: list[Gaussian], counters: Tensor) -> Tensor:
    dim = len(proposal[0].center)
    white = noise.normals(counters, noise.salts(dim, HOST.device), dim).double()
    edges = HOST.new_tensor([part.log_mass for part in proposal]).exp().cumsum(0)[:-1]
    owner = torch.searchsorted(edges, noise.uniform(counters).double())
    for number, part in enumerate(proposal):
        white[owner == number] = part.center + part.metric.velocity(white[owner == number])
    return white


def warn_of_doubt(found: LogEvidence, run_warnings: tuple[str, ...]) -> None:
    if run_warnings:
        doubt = f"its run should not be: {run_warnings[0]}"
    elif not found.standard_error < _TRUSTED_ERROR:
        doubt = (
            "the posterior is too far from normal for the bridge: its error is "
            f"{found.standard_error:.2g} nats or more. Raise target_ess, or reparameterize."
        )
    else:
        return
    warn(f"The evidence should not be trusted, since {doubt}", ConvergenceWarning)

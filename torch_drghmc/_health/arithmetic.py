"""Checks of the density itself, where this rank's chains have been."""

from __future__ import annotations

import torch

from .._density.probabilities import pressed_rows
from .._density.rounding import SWAMPED, roughness
from . import endings
from .evidence import Evidence, final_check
from .problems import ALL_BUT_CAUSES, KINDS, Finding, Problem, check
from .smoothness import ROUGH, Cause, Flaw, extremes, float64_error, in_float64

_COMPARED, _TOLERATED_DISTANCE = 1024, 0.01  # draws in float64, and a third of the error of 1,000
_COARSEST = 1.15  # sds between neighbouring floats, at which rounding widens the draws by 6%


def _rounding_message(is_tested: bool) -> Finding:
    advice = "The same density is smooth in float64. Use that"
    if not is_tested:
        advice = "Float64 could not be tried on this route or device. Try it"
    return None, (
        "Rounding in float32 swamps the changes in the log density, so proposals are accepted or "
        f"rejected at random. {advice}: convert the data and starts with .double(), and call "
        "torch.set_default_dtype(torch.float64)."
    )


def _lost_term_message() -> Finding:
    return None, (
        "Even float64 loses terms of the log density at some draws, so mass may be cut off or made "
        "up there. Write log1p(x) for log(1 + x) and expm1(x) for exp(x) - 1, or narrow a prior "
        "that reaches absurdly small or large values."
    )


_rounded = check("rounding", ALL_BUT_CAUSES)(_rounding_message)
_FROM_LOST_TERMS = (*ALL_BUT_CAUSES, "rounding", "mass elsewhere", "recording differs")
_lost_term = check("lost terms", _FROM_LOST_TERMS)(_lost_term_message)


def as_problem(flaw: Flaw | None, name: str) -> Problem | None:
    """``name`` is that of its coordinate."""
    if flaw is None:
        return None
    if flaw.cause is Cause.DISCONTINUITY:
        return endings.discontinuous(name)
    if flaw.cause is Cause.LOST_TERM:
        return _lost_term()
    return (
        endings.detached()
        if flaw.cause is Cause.DETACHED
        else _rounded(flaw.cause is Cause.ROUNDING)
    )


@final_check("runs off to infinity", KINDS["runs off to infinity"])
def overflow(run: Evidence) -> Finding | None:
    """A constrained value that is about to overflow passes for a wall in the density."""
    sizes = run.target.output(run.own_points).abs().nan_to_num(0, torch.inf).amax(0)
    if not sizes.numel() or sizes.max() < 1e-6 * torch.finfo(sizes.dtype).max:
        return None
    return endings.runaway_message(run.target.outputs.label(int(sizes.argmax())))


@final_check("not a number", ())
def nan_draws(run: Evidence) -> Finding | None:
    if run.moments is None or not run.moments.mean.isnan().any():
        return None
    name = run.target.outputs.label(int(run.moments.mean.isnan().any(0).nonzero()[0]))
    return name, f"Some draws of {name} are NaN or infinite. Check how the model computes it."


@final_check("rounding", ALL_BUT_CAUSES)
def rounding(run: Evidence) -> Finding | None:
    if run.density.runner is None or run.points.dtype == torch.float64:
        return None
    outer = extremes(run.points)
    if not (roughness(run.density, outer) > 2 * ROUGH).any():
        return None
    points = run.points[:: -(-len(run.points) // _COMPARED)]
    if (wide := in_float64(run.density, points)) is None:
        return _rounding_message(False)
    # The draws are off by about this in total variation. A rough tail that holds few of them, as
    # that of a dispersion under a heavy-tailed prior does, changes no answer.
    gaps = wide[0].cpu() - run.density(points)[0].cpu()
    distance = -(gaps.nanmedian() - gaps).abs().neg().expm1().nanmean() / 2
    return _rounding_message(True) if distance > _TOLERATED_DISTANCE else None


@final_check("coarse draws", ())
def coarse_draws(run: Evidence) -> Finding | None:
    """The chains may move in float64, but their draws are stored in the model's dtype."""
    own, limits = run.own_points, torch.finfo(run.target.like.dtype)
    # A value that saturates, as a probability does near 1, has a wide coordinate.
    if len(own) < 2 or not (own.std(0) < 8 * limits.eps * own.mean(0).abs().clamp(min=1)).any():
        return None
    values = run.target.output(own).cpu()
    size, sd = values.abs().amax(0), values.double().std(0)
    spacing = torch.nextafter(size, 2 * size) - size
    is_coarse = (spacing > _COARSEST * sd) & ((sd > 0) | (size != 1))
    if not is_coarse.any():
        return None
    name = run.target.outputs.label(int(torch.where(is_coarse, sd, -1).argmax()))
    return name, (
        f"The posterior of {name} is narrower than {limits.dtype} can resolve, so its draws take "
        "only a few values. Subtract a typical value from the data, or give them in float64."
    )


@final_check("lost terms", _FROM_LOST_TERMS)
def lost_terms(run: Evidence) -> Finding | None:
    """Chains that reach such a place have gone over to float64. If a share of their draws is within
    a decade of where it fails, a like share is probably beyond."""
    if run.points.dtype != torch.float64:
        return None
    error = float64_error(run.density, extremes(run.points))
    if error is None or error.max() < SWAMPED / 10:
        return None
    error = float64_error(run.density, run.points[:: -(-len(run.points) // _COMPARED)])
    assert error is not None
    limit = (10 * error.median()).clamp(SWAMPED / 10, 10 * SWAMPED)
    return _lost_term_message() if (error > limit).double().mean() > _TOLERATED_DISTANCE else None


EARLIER_DRAWS_OFF = Problem(
    "clamp",
    None,
    "The checkpoint is from an older release, whose treatment of probs, or rounding of whole "
    "numbers, changed this model's density. Its draws are kept, but are off. Start a new run.",
)


@final_check("clamp", ALL_BUT_CAUSES)
def clamped(run: Evidence) -> Finding | None:
    if run.target.clamped_site is None:
        return None
    points = extremes(run.points)
    points = (
        pressed_rows(run.density, points) if run.density.runner else points[:: -(-len(points) // 8)]
    )
    own = run.target.in_own_coordinates(points[:8], run.tuning) if len(points) else ()
    if (site := next(filter(None, map(run.target.clamped_site, own)), None)) is None:
        return None
    return site, (
        f"Site {site!r} has an outcome whose probability is too near to 0 or 1 to be computed from "
        "probs, so its log density is cut off. Give the distribution logits instead, or check "
        "whether the model can explain that outcome at all."
    )


@final_check("edge", ALL_BUT_CAUSES)
def rounded_onto_an_edge(run: Evidence) -> Finding | None:
    if not (sites := run.target.rounded_sites(run.own_points[: len(run.recent)])):
        return None
    return sites[0], (
        f"Site {sites[0]!r} has mass so near to an edge of its support that "
        f"{str(run.target.like.dtype).removeprefix('torch.')} rounds it onto the edge, and what "
        "lies beyond is cut off. Sample it on an unbounded scale, such as its log or logit."
    )

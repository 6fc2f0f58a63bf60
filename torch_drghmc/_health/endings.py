"""The problems with which a warm-up, or a run with a goal, can end."""

from __future__ import annotations

import math
from collections.abc import Sequence

from .._base.alerts import listed
from .problems import ALL_BUT_CAUSES, SYMPTOMS, Finding, check

LONGEST_STEP = 64  # iterations that one of the user's warmup_steps may take, as NUTS's might
DISCONTINUITY = "jump in the density"  # the kind of that problem, as checkpoints store it


@check("unsettled")
def unsettled(
    name: str | None, reason: str, iterations: int, budget: int, is_short: bool
) -> Finding:
    """``is_short`` says that the user's own count was small."""
    advice = f"Try warmup_steps={max(200, 4 * math.ceil(budget / LONGEST_STEP))}"
    if is_short:
        advice = "Leave warmup_steps unset in torch_drghmc's own driver, or raise it to 1000"
    return name, (
        f"The warm-up did not settle in {iterations} iterations: {reason}. {advice}. If that does "
        "not help, check that the posterior is proper, or reparameterize."
    )


def runaway_message(name: str) -> Finding:
    return name, (
        f"{name} runs off to infinity, so the posterior is probably improper. Give it a proper "
        "prior."
    )


def separate_groups_message(name: str) -> Finding:
    return name, (
        f"The chains form separate groups in {name} and do not move between them. The posterior "
        "may have several modes, whose weights in the draws are then arbitrary. If the modes are "
        "relabellings, order the components; otherwise sample each mode from its own start, with "
        'modes="ignore".'
    )


def jumps_message(weights: Sequence[float]) -> Finding:
    estimate = ", ".join(f"{weight:.2g}" for weight in weights)
    return None, (
        f"The posterior has {len(weights)} separate modes, and too few jumps between them are "
        f"accepted, so their weights in the draws are not to be trusted. Normal approximations put "
        f"the weights at {estimate}. Reparameterize so that the modes are nearer to normal."
    )


# The mass that was found may be a part of the neck.
@check("mass elsewhere", tuple(kind for kind in SYMPTOMS if kind != "thin neck"))
def mass_elsewhere(name: str, log_ratio: float) -> Finding:
    how_much = f"e^{log_ratio:.0f}" if log_ratio > 4 else f"{math.exp(log_ratio):.2g}"
    return name, (
        f"A search found {how_much} times as much mass at another value of {name} as where the "
        "chains are, and the warm-up could not take it in. The posterior may have many modes. "
        "Raise warmup_steps if you set it, or use smoother priors."
    )


@check("not identified", ("thin neck", "lone chain"))
def not_identified(sites: Sequence[str]) -> Finding:
    return sites[0], (
        f"The parameters in {listed(sites)} are not identified: the chains agree on the log "
        "density and the predictions, but not on these values, which cannot be read one by one. "
        "The run was tuned and judged by its predictions, which can be trusted unless another "
        "warning follows."
    )


@check(DISCONTINUITY, SYMPTOMS)
def discontinuous(name: str) -> Finding:
    return name, (
        f"The log density jumps as {name} changes, which no gradient shows, and the chains did "
        "not mix across the jumps. If it is a change point or a threshold, make it a discrete site "
        "with a finite support, which is enumerated, or smooth the step with a sigmoid."
    )


@check("wrong gradient", SYMPTOMS)
def detached() -> Finding:
    return None, (
        "The gradient disagrees with finite differences of the log density, which makes sampling "
        "slow. Look for a value that is detached from the graph: .detach(), .data, .item(), "
        "torch.no_grad(), or NumPy."
    )


@check("stopped at its cap", ())
def capped(name: str, fault: str, drawn: int) -> Finding:
    return name, (
        f"The run stopped at its cap of {drawn:,} draws a chain, and {name} has {fault}. The "
        f"chains mix too slowly for that. Raise steps_per_sample or num_samples, or reparameterize."
    )


@check("out of time", (*SYMPTOMS, "stopped at its cap"))
def out_of_time(fault: str) -> Finding:
    return None, f"The run reached max_seconds {fault}. Give it more time."


@check("unchecked", ())
def unchecked() -> Finding:
    return None, "Ctrl-C came during the checks of the draws, so a fault may have gone unseen."


# The final checks can find these three as well.
runaway = check("runs off to infinity", (*ALL_BUT_CAUSES, "rounding", "edge"))(runaway_message)
groups_stay_apart = check("separate groups", SYMPTOMS)(separate_groups_message)
jumps_fail = check("few jumps", SYMPTOMS)(jumps_message)

"""How many chains to run, and when to stop drawing. Counts alone decide, so a seed fixes both."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._base.estimators import by_ranks
from .._base.ranks import Ranks
from .._engine import cost
from .._engine.engine import runs_natively
from .._health.monitor import Moments
from .._native.library import LANES
from .._result import estimates
from .._result.summary import GOOD_RHAT
from .._settings import RunOptions
from .._target import Target

# An R-hat of 1.01 takes 100 to 300 kept draws a chain.
_FIRST_FOR_RHAT, _FEWEST_DRAWS = 100, 20
_FIRST_DRAWS_EACH = 1.2  # for each effective draw that is asked for
_MARGIN, _GROWTH, _GROWTH_FOR_RHAT = 1.1, (1.15, 4.0), 1.3
# The cap, in multiples of the first try. It yields to the bytes, but not below the second figure.
_CAP, _LEAST_CAP, _CAP_BYTES = 40, 4, 2**29
_DEAR_SECONDS = 1e-4  # a gradient
_DEVICE_CHAINS, _ESS_OF_A_SHORT_CHAIN = (128, 2**16), 20
_CHUNK_ELEMENTS = 2**22
_GLANCE_VALUES = 16
_GLANCE_CHAINS, _GLANCE_DRAWS, _CLEARLY = 16, 2**14, 0.85


def pick_chains(target: Target, target_ess: float, ranks: int, is_alone: bool = True) -> int:
    """R-hat needs long chains whatever their number, so as few as keep the back end busy. One of
    many fits has the fewest, since all their draws are held."""
    density, like, width = target.density, target.like, target.outputs.size
    if density.rowwise:
        return max(4, ranks)
    if like.device.type == "cpu":
        busy = LANES if runs_natively(density) or not is_alone else 64
        if busy == 64 and cost.gradient_seconds(density, like.device) > _DEAR_SECONDS:
            busy = 8  # Torch's overhead is then nothing beside the work.
        chains = min(max(busy, _power_of_two(target_ess / 200)), 256)
    else:
        # Chains are nearly free until their work outweighs the launches. But the ESS needs only so
        # many, when each has the draws that R-hat takes.
        wanted = max(_DEVICE_CHAINS[0] if is_alone else LANES, target_ess / _ESS_OF_A_SHORT_CHAIN)
        free = max(8, cost.free_chains(density, like.device))
        chains = _power_of_two(min(wanted, free, _DEVICE_CHAINS[1]))
    while (
        chains > 16 and chains * 4 * _FIRST_FOR_RHAT * width * like.element_size() > 2 * _CAP_BYTES
    ):
        chains //= 2
    return chains * ranks if ranks > chains // 16 else chains


def _power_of_two(count: float) -> int:
    return 2 ** int(math.log2(max(1, count)))


class Attained(NamedTuple):
    """The worst of any saved coordinate."""

    drawn: int
    ess: float
    ess_at: int
    rhat: float
    rhat_at: int


class Goal:
    def __init__(self, options: RunOptions, chains: int, bytes_a_draw: int) -> None:
        """``chains`` and ``bytes_a_draw`` are over all ranks."""
        self.ess, self._wants_rhat = options.target_ess, options.until_mixed
        self.first = self.cap = options.num_samples or _FEWEST_DRAWS
        self.thinning = 1
        if self.ess is not None and options.keep == "moments" and chains == 1:
            raise ValueError(
                'With keep="moments" the ESS comes from the spread of the chains\' means, so '
                "target_ess needs more than one chain. Raise num_chains, or keep the draws."
            )
        if self.ess is not None:
            least = _FIRST_FOR_RHAT if self._wants_rhat else _FEWEST_DRAWS
            needed = max(least, math.ceil(_FIRST_DRAWS_EACH * self.ess / chains))
            self.first = max(self.first, needed if options.num_samples is None else 8)
            most = max(_LEAST_CAP * needed, min(_CAP * needed, _CAP_BYTES // bytes_a_draw))
            self.cap = max(self.first, most)
            # With room for so few draws, each must be worth more if the goal is to be met.
            if options.keep == "draws" and self.cap < 2 * _LEAST_CAP * needed:
                self.thinning = 2

    def shortfall(self, attained: Attained) -> float:
        """By about what factor the draws must grow; at most 1 if the goal is met."""
        assert self.ess is not None
        excess = (attained.rhat**2 - 1) / (GOOD_RHAT**2 - 1) if self._wants_rhat else 0.0
        return max(self.ess / max(attained.ess, 1e-9), excess)

    def next_try(self, drawn: int, attained: Attained) -> int:
        assert self.ess is not None
        # R-hat is a noisy guide to how far there is to go.
        most = max(_GROWTH_FOR_RHAT, min(_MARGIN * self.ess / max(attained.ess, 1e-9), _GROWTH[1]))
        growth = min(max(_MARGIN * self.shortfall(attained), _GROWTH[0]), most)
        return min(self.cap, math.ceil(drawn * growth))

    def fault(self, attained: Attained, name: Callable[[int], str]) -> tuple[str, str]:
        """The coordinate that misses the goal, and how."""
        assert self.ess is not None
        # A near miss is not rounded to the goal itself.
        rhat, ess = max(attained.rhat, GOOD_RHAT + 0.001), min(attained.ess, self.ess - 1)
        index, fault = attained.rhat_at, f"an R-hat of {rhat:.3f}, not {GOOD_RHAT}"
        if attained.ess < self.ess:
            index, fault = attained.ess_at, f"an ESS of {ess:,.0f}, not {self.ess:,.0f}"
        return name(index), fault


def short_in_the_worst(draws: Tensor, goal: Goal, ranks: Ranks) -> Attained | None:
    """If the values that look worst by their plain moments fall short, the rest need no ranking."""
    width = draws.shape[-1]
    if width < 3 * _GLANCE_VALUES or draws.shape[1] < 8:
        return None
    halves = draws[:, : draws.shape[1] // 2 * 2].unflatten(1, (2, -1))
    variance, mean = (ranks.rows(part.flatten(0, 1)) for part in torch.var_mean(halves, 2))
    scores = (mean.var(0) / variance.mean(0), variance.log().var(0))
    worst = torch.cat([score.nan_to_num(0).topk(_GLANCE_VALUES // 2).indices for score in scores])
    found = measure(draws[..., worst.to(draws.device)], None, ranks)
    found = found._replace(ess_at=int(worst[found.ess_at]), rhat_at=int(worst[found.rhat_at]))
    return found if goal.shortfall(found) > 1 else None


def clearly_short(draws: Tensor, ess: float, ranks: Ranks) -> Attained | None:
    """An estimate from a few of the chains, if it shows that there is some way to go. Ranking all
    the draws of a cheap model takes longer than making them."""
    chains = int(ranks.sum(torch.tensor(len(draws), device="cpu")))
    few = max(_GLANCE_CHAINS, -(-_GLANCE_DRAWS // draws.shape[1]))
    if chains < 4 * few:
        return None
    some = draws[: -(-few // ranks.size)]
    found = measure(some, None, ranks)
    estimate = found.ess * chains / int(ranks.sum(torch.tensor(len(some), device="cpu")))
    return found._replace(ess=estimate, rhat=1.0) if estimate < _CLEARLY * ess else None


def measure(draws: Tensor | None, moments: Moments | None, ranks: Ranks) -> Attained:
    """By the standard definitions or, if only moments were kept, from the chains' means."""
    if draws is None:
        assert moments is not None
        columns = estimates.from_moments(moments, ranks)
        # A few chains' means can agree by chance, and the run would stop just when they do.
        count = moments.length * int(ranks.sum(torch.tensor(len(moments.mean), device="cpu")))
        return _worst(
            moments.length, columns["n_eff"].clamp(max=count), columns["r_hat"], columns["std"] > 0
        )
    found, varies = [], []
    chains = int(ranks.sum(torch.tensor(len(draws), device="cpu")))
    for part in draws.split(max(1, _CHUNK_ELEMENTS // (chains * draws.shape[1])), -1):
        joined = ranks.rows(part)
        found.append(ranks.first(lambda joined=joined: by_ranks(joined)))  # type: ignore[misc]
        varies.append(joined.amin((0, 1)) < joined.amax((0, 1)))
    bulk, tail, rhat = torch.cat(found).T
    return _worst(draws.shape[1], torch.fmin(bulk, tail), rhat, torch.cat(varies))


def _worst(drawn: int, ess: Tensor, rhat: Tensor, varies: Tensor) -> Attained:
    """A constant has neither. Draws that should not be constant, or are NaN, have a check of their
    own, and more of them would not help. An ESS that is otherwise unknown meets no goal."""
    if not len(ess):
        return Attained(drawn, math.inf, 0, 1.0, 0)
    ess = torch.where(varies & ess.isnan(), 0.0, ess)
    least, largest = ess.nan_to_num(math.inf, math.inf).min(0), rhat.nan_to_num(1, math.inf).max(0)
    return Attained(drawn, float(least[0]), int(least[1]), float(largest[0]), int(largest[1]))

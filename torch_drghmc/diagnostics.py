"""Convergence diagnostics for many short chains.

Each function takes draws of shape (chains, draws, *shape) and returns a float64 tensor of shape
``shape``, on the host if their device has no float64.
NaN means that the diagnostic cannot be computed: too few draws or chains, a constant, or a NaN.
"""

from __future__ import annotations

import torch
from torch import Tensor

from ._base import estimators
from ._base.ranks import Ranks

__all__ = ["ess", "mcse", "nested_rhat", "rhat"]

_MANY_CHAINS = 128


def ess(draws: Tensor, method: str = "auto") -> Tensor:
    """The effective sample size of the mean.

    ``"chains"`` is chains · Var(draws) / Var(chain means). It assumes nothing about the
    autocorrelation, which persistent momentum makes oscillate, and its relative error is
    √(2 / chains). ``"autocorrelation"`` is Geyer's estimate on split chains, as in Stan.
    ``"auto"`` takes the first from 128 chains on. ``"bulk"`` and ``"tail"`` are not of the mean:
    they are those that Stan and ArviZ print (Vehtari et al. 2021).
    """
    methods = ("auto", "chains", "autocorrelation", "bulk", "tail")
    if method not in methods:
        raise ValueError(f"method must be one of {methods}, got {method!r}.")
    if method in ("bulk", "tail"):
        return estimators.by_ranks(draws)[..., methods.index(method) - 3]
    if method == "chains" or (method == "auto" and len(draws) >= _MANY_CHAINS):
        return estimators.by_column(
            estimators.ess_from_chains, draws, least_chains=2, least_draws=1
        )
    return estimators.by_column(
        estimators.ess_from_autocorrelation, draws, least_chains=1, least_draws=8
    )


def mcse(draws: Tensor, method: str = "auto") -> Tensor:
    """The Monte Carlo standard error of the mean; ``method`` is as for ``ess``."""
    sd = estimators.by_column(lambda x: x.std((1, 2)), draws, least_chains=1, least_draws=1)
    return sd / ess(draws, method).sqrt()


def rhat(draws: Tensor) -> Tensor:
    """Rank-normalized split R-hat (Vehtari et al. 2021), the larger of bulk and folded.

    It needs long chains: with n draws a chain and τ draws for each effective draw, healthy ones
    give √(1 + 2(τ - 1)/n).
    """
    return estimators.by_ranks(draws, with_ess=False)[..., 0]


def nested_rhat(draws: Tensor, num_superchains: int) -> Tensor:
    """Nested R-hat (Margossian et al., arXiv:2110.13017), which works from one draw a chain.

    Consecutive chains form each superchain. It is valid only if the chains of a superchain had
    the same start, and none was restarted from another.
    """
    if num_superchains < 2 or len(draws) % num_superchains:
        raise ValueError(
            f"num_superchains must be at least 2 and divide the {len(draws)} chains, "
            f"got {num_superchains}."
        )

    def nested(x: Tensor) -> Tensor:
        groups = torch.arange(x.shape[1], device=x.device) // (x.shape[1] // num_superchains)
        variances = x.var(-1) if x.shape[-1] > 1 else torch.zeros_like(x[..., 0])
        groups = groups[:, None].expand(-1, len(x))
        return estimators.nested_rhat_of_moments(x.mean(-1).T, variances.T, groups, Ranks())

    return estimators.by_column(nested, draws, least_chains=2, least_draws=1)

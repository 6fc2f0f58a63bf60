"""The keywords that the entry points share, and their checks."""

from __future__ import annotations

import difflib
import math
import numbers
import os
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._kernel.centring import Centring
from ._kernel.integrators import LEAPFROG, QUARTER_TURN, SPLIT
from ._kernel.metric import Metric
from ._kernel.whitening import Whitening

Sites = str | Iterable[str] | None
METRIC_KINDS = ("auto", "identity", "diagonal", "low_rank", "dense")
MOST_CHAINS, MOST_PLATES = 2**24, 32
_MOST_ITERATIONS, _MOST_PROPOSALS, _MOST_DRAWS = 2**31 - 1, 64, 10**15
_LARGEST_REDUCTION = 1e30


def check_names(given: Iterable[str], known: Collection[str], what: str, error: type) -> None:
    for name in given:
        if name not in known:
            close = difflib.get_close_matches(str(name), known, n=1)
            hint = f" Did you mean {close[0]!r}?" if close else ""
            raise error(f"Unknown {what} {name!r}; expected one of {sorted(known)[:30]}.{hint}")


def site_names(given: Any, keyword: str) -> list[str]:
    """From one name, or several."""
    names = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"{keyword} must be the name of a site, or several, got {given!r}.")
    return list(dict.fromkeys(names))


def whole_number(name: str, value: Any, least: int, most: float = _MOST_ITERATIONS) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, got {value}.")
    if int(value) > most:
        raise ValueError(f"{name} must be at most {most:,}, got {value}.")
    return int(value)


def _real_number(name: str, value: Any, above: float, at_most: float = math.inf) -> float:
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}.")
    if not (above < float(value) <= at_most and math.isfinite(value)):
        bounds = f"in ({above}, {at_most}]" if at_most < math.inf else f"finite and above {above}"
        raise ValueError(f"{name} must be {bounds}, got {value}.")
    return float(value)


def check_prob(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(f"prob must be in (0, 1), got {prob}.")


def _one_of(name: str, value: Any, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {choices}, got {value!r}.")


@dataclass
class Settings:
    """The kernel's keywords. ``None`` means tuned; a value means fixed."""

    step_size: float | None = None
    damping: float | None = None
    max_proposals: int | None = None
    reduction_factor: float = 4.0
    num_steps: int = 1
    acceptance: str = "slice"
    metric: Any = "auto"  # a kind or, once checked, a Metric
    steps_per_sample: int | None = None
    compile: bool | str = "auto"
    reparameterize: bool | Centring | Whitening = True
    modes: str = "auto"
    integrator: str = "auto"

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any], others: Iterable[str] = ()) -> Settings:
        check_names(keywords, [*(f.name for f in fields(cls)), *others], "keyword", TypeError)
        return cls(**keywords)

    def __post_init__(self) -> None:
        if self.step_size is not None:
            self.step_size = _real_number("step_size", self.step_size, 0)
        if self.damping is not None:
            self.damping = _real_number("damping", self.damping, 0, 1)
        if self.max_proposals is not None:
            self.max_proposals = whole_number(
                "max_proposals", self.max_proposals, 1, _MOST_PROPOSALS
            )
        if self.steps_per_sample is not None:
            self.steps_per_sample = whole_number("steps_per_sample", self.steps_per_sample, 1)
        self.reduction_factor = _real_number(
            "reduction_factor", self.reduction_factor, 1, _LARGEST_REDUCTION
        )
        if ((self.max_proposals or 1) - 1) * math.log10(self.reduction_factor) > 300:
            raise ValueError("reduction_factor ** (max_proposals - 1) must be at most 1e300.")
        self.num_steps = whole_number("num_steps", self.num_steps, 1)
        _one_of("acceptance", self.acceptance, ("slice", "paper"))
        _one_of("modes", self.modes, ("auto", "all", "ignore"))
        _one_of("integrator", self.integrator, ("auto", LEAPFROG, SPLIT))
        if self.integrator == SPLIT and (self.step_size or 0) > QUARTER_TURN:
            raise ValueError(
                f"step_size must be at most π/2 under the split step, got {self.step_size}. For a "
                'longer one, pass integrator="leapfrog".'
            )
        _one_of("compile", self.compile, ("auto", True, False))
        if not isinstance(self.reparameterize, (bool, Centring, Whitening)):
            raise TypeError(f"reparameterize must be True or False, got {self.reparameterize!r}.")
        if self.metric is None:
            self.metric = "auto"
        if isinstance(self.metric, str):
            _one_of("metric", self.metric, METRIC_KINDS)
        elif not isinstance(self.metric, Metric):
            self.metric = _factor(self.metric)

    def learns_centring(self, warmup_steps: int | None) -> bool:
        """A metric that is given is in the coordinates that it was made for."""
        fixed = warmup_steps == 0 or isinstance(self.metric, Metric)
        return self.reparameterize is True and not fixed

    def fixed_centring(self, position: Tensor) -> Centring | None:
        """An earlier run's, for chains at ``position`` (chains, dim)."""
        if not isinstance(self.reparameterize, Centring):
            return None
        return self.reparameterize.to(position)

    def fixed_whitening(self, position: Tensor) -> Whitening | None:
        """Likewise."""
        if not isinstance(given := self.reparameterize, Whitening):
            return None
        if len(given.block) != position.shape[1]:
            raise ValueError("reparameterize is from the tuning of a run of another model.")
        return given

    def fixed_metric(self, position: Tensor) -> Metric | None:
        """The metric for chains at ``position`` (chains, dim), unless it is to be tuned."""
        dim = position.shape[1]
        if not isinstance(self.metric, Metric):
            return Metric(position.new_ones(dim)) if self.metric == "identity" else None
        if len(self.metric.scale) != dim:
            raise ValueError(
                f"metric must have shape ({dim},) or ({dim}, {dim}), one entry for each "
                f"unconstrained coordinate; got one of size {len(self.metric.scale)}."
            )
        return self.metric.to(position)


def _factor(inverse_mass: Any) -> Metric:
    if not isinstance(inverse_mass, (Tensor, np.ndarray, list, tuple)):
        raise TypeError(f"metric must be one of {METRIC_KINDS} or a tensor, got {inverse_mass!r}.")
    matrix = torch.as_tensor(inverse_mass, dtype=torch.float64, device="cpu").detach()
    if matrix.dim() not in (1, 2) or matrix.shape[0] != matrix.shape[-1]:
        raise ValueError(f"metric must be a vector or a square matrix, got {tuple(matrix.shape)}.")
    variances = matrix if matrix.dim() == 1 else matrix.diagonal()
    if not (matrix.isfinite().all() and (variances > 0).all()):
        raise ValueError(
            "metric must be finite and positive definite; got a least diagonal entry of "
            f"{variances.min():.3g} and a largest entry of {matrix.max():.3g}."
        )
    scale = variances.sqrt()
    if matrix.dim() == 1:
        return Metric(scale)
    correlation = matrix / scale / scale[:, None]
    if not torch.allclose(correlation, correlation.T, atol=1e-4):
        raise ValueError("metric must be symmetric positive definite; got an asymmetric matrix.")
    factor, failure = torch.linalg.cholesky_ex(correlation)
    if failure:
        least = torch.linalg.eigvalsh(matrix)[0]
        raise ValueError(f"metric must be positive definite; got an eigenvalue of {least:.3g}.")
    return Metric(scale, dense=factor)


@dataclass
class RunOptions:
    """The keywords of a run, which ``sample`` and ``MCMC`` share."""

    num_samples: int | None
    warmup_steps: int | None = None
    seed: int | None = None
    disable_progbar: bool = False
    checkpoint: str | os.PathLike[str] | None = None
    process_group: Any = None
    keep: str = "draws"
    draws_device: torch.device | str | None = None
    target_ess: float | None = None
    until_mixed: bool = False  # whether the run also goes on until R-hat is good
    max_seconds: float | None = None

    def __post_init__(self) -> None:
        if self.max_seconds is not None:
            self.max_seconds = _real_number("max_seconds", self.max_seconds, 0)
        if self.target_ess is not None:
            self.target_ess = _real_number("target_ess", self.target_ess, 0, _MOST_DRAWS)
        if self.num_samples is not None or self.target_ess is None:
            self.num_samples = whole_number("num_samples", self.num_samples, 1, _MOST_DRAWS)
        if self.warmup_steps is not None:
            self.warmup_steps = whole_number("warmup_steps", self.warmup_steps, 0)
        if self.seed is not None:
            self.seed = whole_number("seed", self.seed, 0, math.inf)
        _one_of("keep", self.keep, ("draws", "moments"))
        if not isinstance(self.checkpoint, (str, os.PathLike, type(None))):
            raise TypeError(f"checkpoint must be a path, got {self.checkpoint!r}.")
        if self.checkpoint == "":
            raise ValueError('checkpoint must name a folder, got "". For none, give None.')


def choose_seed(seed: int | None) -> int:
    """Without a seed, take one from the global stream, so that seeding torch fixes the run."""
    return int(torch.randint(2**62, (), device="cpu")) if seed is None else seed

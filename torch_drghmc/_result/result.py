"""What a run returns."""

from __future__ import annotations

import os
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import _archive, diagnostics
from .._kernel.metric import Metric
from .._layout import Layout
from .._ranks import Ranks
from . import summary
from .export import to_arviz
from .monitor import Moments

_BY_CHAIN = (
    "draws", "log_prob", "diverging", "draw_grad_evals", "final_position", "num_grad_evals",
    "num_warmup_grad_evals", "num_iterations", "num_accepted", "num_divergences", "num_nonfinite",
    "num_restarts",
)  # fmt: skip


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Result:
    """The draws of a run, with its counts, tuning and warnings. Not to be built by hand.

    The first four attributes are None under ``keep="moments"``.
    """

    draws: Tensor | None  # (chains, draws, dim); of a Pyro model, its saved sites side by side
    log_prob: Tensor | None  # (chains, draws), in unconstrained space
    diverging: Tensor | None  # (chains, draws): whether an iteration since the last draw diverged
    draw_grad_evals: Tensor | None  # (chains, draws): gradients since the last draw
    final_position: Tensor  # (chains, dim), unconstrained
    num_samples: int
    num_grad_evals: Tensor  # (chains,): after warm-up, ghosts included
    num_warmup_grad_evals: Tensor
    num_iterations: Tensor
    num_accepted: Tensor  # (chains, max_proposals)
    num_divergences: Tensor
    num_nonfinite: Tensor  # (chains,): points at which the density or gradient failed
    num_restarts: Tensor  # (chains,): times that warm-up moved the chain to another's place
    tuning: dict[str, Any]  # keywords that give a later run the same kernel
    warnings: tuple[str, ...]
    route: str  # "native", "torch.compile", "torch" or "chain by chain"
    seconds: dict[str, float]  # of this process: "compile", "warmup" and "sampling"
    _layout: Layout
    _moments: Moments | None
    _pooled: dict[str, Any] | None = None  # over the chains of all ranks
    _ranks: Ranks = field(default_factory=Ranks)

    def __repr__(self) -> str:
        sizes = f"{len(self.num_iterations)} chains × {self.num_samples} draws"
        return f"<Result: {sizes} of {self._layout.size} values, {len(self.warnings)} warnings>"

    @property
    def compiled(self) -> bool:
        return self.route in ("native", "torch.compile")

    @property
    def samples(self) -> dict[str, Tensor]:
        """{site: (chains, draws, *shape)}. ``sample`` has one site, ``"x"``."""
        if self.draws is None:
            raise RuntimeError(
                "No draws were kept, as keep='moments'. Use diagnostics(), chain_mean or "
                "chain_variance."
            )
        return self._layout.split(self.draws)

    @property
    def chain_mean(self) -> Tensor:
        """(chains, dim), in float64 on the host."""
        return self._chain_moments().mean

    @property
    def chain_variance(self) -> Tensor:
        """(chains, dim): the mean squared deviation from ``chain_mean``."""
        return self._chain_moments().deviation / self.num_samples

    @property
    def stuck_chains(self) -> Tensor:
        """The indices of the chains that accepted no proposal."""
        return (self.num_accepted.sum(-1) == 0).nonzero()[:, 0]

    def diagnostics(self) -> dict[str, dict[str, Tensor]]:
        """{site: {"mean", "std", "mcse", "n_eff", "r_hat"}}, over the chains of all ranks."""
        columns = {name: self._layout.split(column) for name, column in self._columns().items()}
        return {
            site: {name: column[site] for name, column in columns.items()}
            for site in self._layout.shapes
        }

    def summary(self, prob: float = 0.9) -> None:
        """Print a table of the posterior, with intervals of mass ``prob``, and the run's health."""
        if not 0 < prob < 1:
            raise ValueError(f"prob must be in (0, 1), got {prob}.")
        columns = self._columns()
        if self.draws is not None and self._pooled is None:
            moments = {name: columns.pop(name) for name in ("mean", "std")}
            columns = moments | summary.intervals(self.draws, prob) | columns
        totals = self._pooled["totals"] if self._pooled else summary.totals(self, Ranks())
        print(summary.table(columns, self._layout), summary.health(self, totals), sep="\n\n")

    def to_arviz(self) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x."""
        return to_arviz(self, {"posterior": self.samples})

    def gather(self) -> Result:
        """The chains of all ranks, on the host. Every rank must call this."""
        ranks, moments = self._ranks, self._moments
        if ranks.size == 1:
            return self
        present = [name for name in _BY_CHAIN if getattr(self, name) is not None]
        joined: dict[str, Any] = {name: ranks.rows(getattr(self, name)) for name in present}
        if moments is not None:
            moments = Moments(moments.length, *map(ranks.rows, moments[1:]))
        return replace(self, **joined, _moments=moments, _pooled=None, _ranks=Ranks())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically."""
        content = {f.name: getattr(self, f.name) for f in fields(self) if f.name[0] != "_"}
        content |= {"sites": self._layout.shapes, "moments": self._moments, "pooled": self._pooled}
        _archive.write(Path(path), "result", content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Read a saved result onto the host. No code in the file is run."""
        content = _archive.read(Path(path), "result")
        if isinstance(content["tuning"]["metric"], dict):
            content["tuning"]["metric"] = Metric(**content["tuning"]["metric"])
        sites, moments, pooled = (content.pop(name) for name in ("sites", "moments", "pooled"))
        content["warnings"] = tuple(content["warnings"])
        moments = Moments(**moments) if moments else None
        return cls(**content, _layout=Layout(sites), _moments=moments, _pooled=pooled)

    def _chain_moments(self) -> Moments:
        if self._moments is not None:
            return self._moments
        assert self.draws is not None
        parts = [Moments.of(part) for part in self.draws.split(1 + 2**22 // self.draws[0].numel())]
        mean, deviation = (torch.cat([part[i] for part in parts]) for i in (1, 2))  # type: ignore[misc]
        return Moments(self.num_samples, mean, deviation)

    def _pool(self, ranks: Ranks) -> Result:
        """With diagnostics over all ranks, so that looking at them needs no communication."""
        if ranks.size == 1:
            return self
        columns = summary.from_moments(self._chain_moments(), ranks)
        pooled = {"columns": columns, "totals": summary.totals(self, ranks)}
        return replace(self, _pooled=pooled, _ranks=ranks)

    def _columns(self) -> dict[str, Tensor]:
        if self._pooled is not None:
            return dict(self._pooled["columns"])
        columns = summary.from_moments(self._chain_moments(), Ranks())
        if self.draws is not None:
            ess = diagnostics.ess(self.draws).cpu()
            rhat = diagnostics.rhat(self.draws).cpu()
            columns |= {"mcse": columns["std"] / ess.sqrt(), "n_eff": ess, "r_hat": rhat}
        return columns

"""What a run returns."""

from __future__ import annotations

import functools
import os
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import diagnostics
from .._base import archive
from .._base.layout import Layout
from .._base.ranks import Ranks
from .._health.monitor import Moments
from .._kernel.centring import Centring
from .._kernel.metric import Metric
from .._settings import check_names
from . import estimates, plotting, summary
from .export import to_arviz

_BY_CHAIN = (
    "draws", "log_prob", "diverging", "draw_grad_evals", "final_position", "num_grad_evals",
    "num_warmup_grad_evals", "num_iterations", "num_accepted", "num_divergences", "num_nonfinite",
    "num_restarts", "_groups",
)  # fmt: skip
_PLOTTED = 4  # coordinates, unless sites are named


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
    _groups: Tensor | None = None  # (chains, dim): the superchains of nested R-hat
    _moved: tuple[str, ...] = ()  # the sites whose centring was learned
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
        """{site: {"mean", "std", "mcse", "n_eff", "r_hat"}}, over the chains of all ranks.

        Also "ess_bulk" and "ess_tail" if all the draws are at hand, and "nested_r_hat" if there
        are many chains.
        """
        columns = {name: self._layout.split(part.clone()) for name, part in self._columns.items()}
        return {
            site: {name: column[site] for name, column in columns.items()}
            for site in self._layout.shapes
        }

    def summary(self, prob: float = 0.9) -> None:
        """Print a table of the posterior, with intervals of mass ``prob``, the run's health, and
        a verdict."""
        if not 0 < prob < 1:
            raise ValueError(f"prob must be in (0, 1), got {prob}.")
        if not self._layout.size:
            return print("There are no continuous latents, and so no draws.")
        convergence = summary.convergence_columns(self._columns, self.num_samples)
        rows = summary.shown_rows(self._layout, summary.badness(convergence))
        shown = [index for indices in rows.values() for index in indices]
        columns = {name: self._columns[name][shown] for name in ("mean", "std")}
        if self.draws is not None and self._pooled is None:
            columns |= estimates.intervals(self.draws[..., shown], prob)
        columns["mcse"] = self._columns["mcse"][shown]
        columns |= {name: column[shown] for name, column in convergence.items()}
        totals = self._pooled["totals"] if self._pooled else self._totals(Ranks())
        print(summary.table(columns, self._layout, rows), end="\n\n")
        print(summary.health(totals, self.num_samples, self.tuning, self.route, self._moved))
        print(summary.verdict(convergence, self.warnings))

    def plot(self, sites: str | Sequence[str] | None = None) -> Any:
        """A matplotlib figure of a few coordinates: the worst of ``sites``, by default of all."""
        names = (
            list(self.samples) if sites is None else [sites] if isinstance(sites, str) else sites
        )
        check_names(names, self.samples, "site", ValueError)
        assert self.draws is not None and self.diverging is not None
        assert self.draw_grad_evals is not None
        convergence = summary.convergence_columns(self._columns, self.num_samples)
        places = self._layout.split(torch.arange(self._layout.size, device="cpu"))
        bad = summary.badness(convergence).tolist()
        # Each site's worst coordinate comes before any site's second.
        ranked = [
            (rank, -bad[index], index)
            for name in names
            for rank, index in enumerate(
                sorted(places[name].flatten().tolist(), key=lambda i: -bad[i])
            )
        ]
        if not ranked:
            raise ValueError("There is no coordinate to plot.")
        shown = sorted(
            index for *_, index in sorted(ranked)[: _PLOTTED if sites is None else 3 * _PLOTTED]
        )
        steps = self.tuning["steps_per_sample"] * self.tuning["num_steps"]
        sizes = f"{len(self.draws):,} chains × {self.num_samples:,} draws. "
        verdict = summary.verdict(convergence, self.warnings).splitlines()[-1]
        return plotting.figure(
            self.draws[..., shown].cpu().double().numpy(),
            [self._layout.label(index) for index in shown],
            (self.draw_grad_evals.cpu() / steps - 1).numpy(),
            self.diverging.cpu().numpy(),
            sizes + verdict.replace("see above", "see the warning"),
        )

    def to_arviz(self) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x."""
        return to_arviz({"posterior": self.samples, "sample_stats": self._sample_stats()})

    def _sample_stats(self) -> dict[str, Any]:
        assert self.log_prob is not None
        return {
            "lp": self.log_prob,
            "diverging": self.diverging,
            "n_steps": self.draw_grad_evals,
            "step_size": torch.full_like(self.log_prob, self.tuning["step_size"]),
        }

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
        content |= {"groups": self._groups, "moved": self._moved}
        archive.write(Path(path), "result", content)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Read a saved result onto the host. No code in the file is run."""
        content = archive.read(Path(path), "result")
        for name, kind in (("metric", Metric), ("reparameterize", Centring)):
            if isinstance(content["tuning"].get(name), dict):
                content["tuning"][name] = kind(**content["tuning"][name])
        moments = content.pop("moments")
        private = {
            "_layout": Layout(content.pop("sites")),
            "_moments": Moments(**moments) if moments else None,
            "_groups": content.pop("groups"),
            "_moved": tuple(content.pop("moved")),
            "_pooled": content.pop("pooled"),
        }
        return cls(**content | private | {"warnings": tuple(content["warnings"])})

    def _chain_moments(self) -> Moments:
        if self._moments is not None:
            return self._moments
        assert self.draws is not None
        return Moments.in_chunks(self.draws)

    def _pool(self, ranks: Ranks) -> Result:
        """With diagnostics over all ranks, so that looking at them needs no communication."""
        if ranks.size == 1:
            return self
        pooled = {"columns": self._from_moments(ranks), "totals": self._totals(ranks)}
        return replace(self, _pooled=pooled, _ranks=ranks)

    def _from_moments(self, ranks: Ranks) -> dict[str, Tensor]:
        moments = self._chain_moments()
        columns = estimates.from_moments(moments, ranks)
        if self._groups is not None:
            columns["nested_r_hat"] = estimates.nested_rhat(moments, self._groups, ranks)
        return columns

    @functools.cached_property
    def _columns(self) -> dict[str, Tensor]:
        if self._pooled is not None:
            return dict(self._pooled["columns"])
        columns = self._from_moments(Ranks())
        if self.draws is not None and self._layout.size:
            ess = diagnostics.ess(self.draws).cpu()
            bulk, tail, rhat = diagnostics._by_ranks(self.draws).cpu().T
            columns |= {"mcse": columns["std"] / ess.sqrt(), "n_eff": ess, "r_hat": rhat}
            columns |= {"ess_bulk": bulk, "ess_tail": tail}
            if self._groups is not None:
                columns["nested_r_hat"] = estimates.nested_rhat_of_draws(self.draws, self._groups)
        return columns

    def _totals(self, ranks: Ranks) -> dict[str, Any]:
        counts = {
            "chains": torch.ones_like(self.num_iterations),
            "iterations": self.num_iterations,
            "gradients": self.num_grad_evals,
            "accepted": self.num_accepted,
            "divergences": self.num_divergences,
            "nonfinite": self.num_nonfinite,
            "stuck": self.num_accepted.sum(-1) == 0,
            "restarted": self.num_restarts > 0,
        }
        return {name: ranks.sum(count.sum(0)).tolist() for name, count in counts.items()}


def without_draws(chains: int, layout: Layout) -> Result:
    """Of a model that has nothing to sample."""
    counts = torch.zeros(chains, dtype=torch.int64, device="cpu")
    none = torch.zeros(chains, 0, device="cpu")
    return Result(
        **dict.fromkeys([name for name in _BY_CHAIN if name.startswith("num_")], counts)  # type: ignore[arg-type]
        | {"num_accepted": counts[:, None]},
        draws=none.view(chains, 0, 0),
        log_prob=none,
        diverging=none.bool(),
        draw_grad_evals=none.int(),
        final_position=none,
        num_samples=0,
        tuning={"step_size": 0.0},
        warnings=(),
        route="torch",
        seconds=dict.fromkeys(("compile", "warmup", "sampling"), 0.0),
        _layout=layout,
        _moments=Moments(0, none.double(), none.double()),
    )

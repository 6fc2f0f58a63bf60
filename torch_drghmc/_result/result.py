"""What a run returns."""

from __future__ import annotations

import functools
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import diagnostics
from .._base import archive
from .._base.alerts import say
from .._base.estimators import by_ranks
from .._base.layout import Layout
from .._base.ranks import Ranks
from .._health.monitor import Moments
from .._kernel.centring import Centring
from .._kernel.metric import Metric
from .._kernel.whitening import Whitening
from .._settings import Sites, check_names, check_prob, site_names
from .._target import Witness
from . import estimates, plotting, summary
from .export import to_arviz

_BY_CHAIN = (
    "draws", "log_prob", "diverging", "draw_grad_evals", "final_position", "num_grad_evals",
    "num_warmup_grad_evals", "num_iterations", "num_accepted", "num_divergences", "num_nonfinite",
    "num_restarts",
)  # fmt: skip
_PLOTTED = 4  # coordinates, unless sites are named


class Provenance(NamedTuple):
    """What a driver needs, beside the tuning, to take up a finished run in another process."""

    latents: dict[str, Sequence[int]]  # the unconstrained shapes
    data: str  # a digest of the tensors among the model's arguments
    seed: int
    rank: int
    is_wide: bool  # whether the chains went over to float64
    is_cleaned: bool  # whether their gradient was
    moves: dict[str, Any]  # the modes, redraws and copies, as a checkpoint stores them
    steps: dict[str, Any] | None  # the frozen ones of its solvers


class Details(NamedTuple):
    """What a result holds for its own methods."""

    layout: Layout
    moments: Moments | None
    groups: Tensor | None = None  # (chains, dim): the superchains of nested R-hat
    remarks: tuple[str, ...] = ()  # for the summary
    modes: Tensor | None = None  # (modes, dim): the centres of those that were jumped between
    by_predictions: bool = False  # whether the only warning is that parameters are not identified
    pooled: dict[str, Any] | None = None  # over the chains of all ranks
    ranks: Ranks = Ranks()
    witness: Witness | None = None  # of a Pyro model
    turned_off: tuple[str, ...] = ()  # the rewrites that differed from the model
    provenance: Provenance | None = None  # Formats 1 to 4 have none.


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
    notes: tuple[str, ...]  # what the run decided that changes how the draws are read
    mode_weights: Tensor  # (modes,): the share of the draws in each
    route: str  # "native", "torch.compile", "torch" or "chain by chain"
    seconds: dict[str, float]  # of this process: "setup", "compile", "warmup" and "sampling"
    _details: Details

    def __repr__(self) -> str:
        return f"<Result: {described(self)}>"

    @property
    def verdict(self) -> str:
        """That of the summary, in a few words, such as ``"good"``."""
        return verdict_of(self)[0]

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
        return self._details.layout.split(self.draws)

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
        columns = {
            name: self._details.layout.split(part.clone()) for name, part in self._columns.items()
        }
        return {
            site: {name: column[site] for name, column in columns.items()}
            for site in self._details.layout.shapes
        }

    def table(self, prob: float = 0.9, sites: Sites = None) -> dict[str, list[Any]]:
        """Equally long columns, with a row for each coordinate of ``sites``, by default of all:
        ``parameter``, and those of a summary with intervals of mass ``prob``."""
        check_prob(prob)
        layout = self._details.layout
        if not (shown := [index for own in self._places(sites).values() for index in own]):
            return {"parameter": []}
        columns = self._summarized(slice(None) if sites is None else shown, prob)
        names = [*map(layout.label, shown)]
        return {"parameter": names} | {name: column.tolist() for name, column in columns.items()}

    def _places(self, sites: Sites) -> dict[str, list[int]]:
        """The coordinates of each site."""
        layout = self._details.layout
        names = [*layout.shapes] if sites is None else site_names(sites, "sites")
        check_names(names, layout.shapes, "site", ValueError)
        return {name: [*layout.coordinates_of(name)] for name in names}

    def summary(self, prob: float = 0.9, sites: Sites = None) -> None:
        """Print a table of the posterior, with intervals of mass ``prob``, the run's health, and
        a verdict. The table shows ``sites`` whole, and the verdict is still on all."""
        check_prob(prob)
        rows = self._places(sites)
        if not self._details.layout.size:
            return print("There are no continuous latents, and so no draws.")
        convergence = summary.convergence_columns(self._columns, self.num_samples)
        if sites is None:
            rows = summary.worst_rows(rows, summary.badness(convergence))
        elif not any(rows.values()):
            raise ValueError("sites has no coordinate to show.")
        shown = [index for indices in rows.values() for index in indices]
        columns = self._summarized(shown, prob)
        totals = self._details.pooled["totals"] if self._details.pooled else self._totals(Ranks())
        layout, remarks, modes = self._details.layout, self._details.remarks, self._details.modes
        tables = [summary.table(columns, layout, rows)]
        if modes is not None:
            tables.append(
                summary.modes_table(self.mode_weights, modes, self._columns["std"], layout)
            )
        health = summary.health(totals, self.num_samples, self.tuning, self.route, remarks)
        lines = [health, *(f"Note: {note}" for note in self.notes), self._verdict(convergence)]
        say("\n\n".join([*tables, "\n".join(lines)]))

    def _summarized(self, shown: list[int] | slice, prob: float) -> dict[str, Tensor]:
        columns = {name: self._columns[name][shown] for name in ("mean", "std")}
        if self.draws is not None and self._details.pooled is None:
            columns |= estimates.intervals(self.draws[..., shown], prob)
        columns["mcse"] = self._columns["mcse"][shown]
        convergence = summary.convergence_columns(self._columns, self.num_samples)
        return columns | {name: column[shown] for name, column in convergence.items()}

    def _verdict(self, convergence: dict[str, Tensor]) -> str:
        varies = self._columns["std"] != 0
        return summary.verdict(convergence, varies, self.warnings, self._details.by_predictions)

    def plot(self, sites: Sites = None) -> Any:
        """A matplotlib figure of a few coordinates: the worst of ``sites``, by default of all."""
        known = [*self.samples]  # It raises if no draws were kept.
        places = self._places(known if sites is None else sites)
        assert self.draws is not None and self.diverging is not None
        assert self.draw_grad_evals is not None
        convergence = summary.convergence_columns(self._columns, self.num_samples)
        bad = summary.badness(convergence).tolist()
        # Each site's worst coordinate comes before any site's second.
        ranked = [
            (rank, -bad[index], index)
            for own in places.values()
            for rank, index in enumerate(sorted(own, key=lambda i: -bad[i]))
        ]
        if not ranked:
            raise ValueError("There is no coordinate to plot.")
        shown = sorted(
            index for *_, index in sorted(ranked)[: _PLOTTED if sites is None else 3 * _PLOTTED]
        )
        steps = self.tuning["steps_per_sample"] * self.tuning["num_steps"]
        sizes = f"{len(self.draws):,} chains × {self.num_samples:,} draws. "
        verdict = self._verdict(convergence).splitlines()[-1]
        modes = self._details.modes
        return plotting.figure(
            self.draws[..., shown].cpu().double().numpy(),
            [self._details.layout.label(index) for index in shown],
            (self.draw_grad_evals.cpu() / steps - 1).numpy(),
            self.diverging.cpu().numpy(),
            sizes + verdict.replace("see above", "see the warning"),
            []
            if modes is None
            else list(zip(self.mode_weights.tolist(), modes[:, shown].tolist(), strict=True)),
        )

    def to_arviz(
        self, *, coords: dict[str, Any] | None = None, dims: dict[str, list[str]] | None = None
    ) -> Any:
        """An ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x."""
        groups = {"posterior": self.samples, "sample_stats": sample_stats(self)}
        return to_arviz(groups, coords=coords, dims=dims)

    def gather(self) -> Result:
        """The chains of all ranks, on the host. Every rank must call this."""
        ranks, moments = self._details.ranks, self._details.moments
        if ranks.size == 1:
            return self
        present = [name for name in _BY_CHAIN if getattr(self, name) is not None]
        joined: dict[str, Any] = {name: ranks.rows(getattr(self, name)) for name in present}
        if moments is not None:
            moments = Moments(moments.length, *map(ranks.rows, moments[1:]))
        groups = self._details.groups
        groups = None if groups is None else ranks.rows(groups)
        details = self._details._replace(moments=moments, groups=groups, pooled=None, ranks=Ranks())
        return replace(self, **joined, _details=details)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write one file, atomically."""
        archive.write(Path(path), "result", content_of(self))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Result:
        """Read a saved result onto the host. No code in the file is run."""
        return from_content(archive.read(Path(path), "result"))

    def _chain_moments(self) -> Moments:
        if self._details.moments is not None:
            return self._details.moments
        assert self.draws is not None
        return Moments.in_chunks(self.draws)

    def _from_moments(self, ranks: Ranks) -> dict[str, Tensor]:
        moments = self._chain_moments()
        columns = estimates.from_moments(moments, ranks)
        if self._details.groups is not None:
            columns["nested_r_hat"] = estimates.nested_by_origin(
                moments, self._details.groups, ranks
            )
        return columns

    @functools.cached_property
    def _columns(self) -> dict[str, Tensor]:
        if self._details.pooled is not None:
            return dict(self._details.pooled["columns"])
        columns = self._from_moments(Ranks())
        if self.draws is not None and self._details.layout.size:
            ess = diagnostics.ess(self.draws).cpu()
            bulk, tail, rhat = by_ranks(self.draws).cpu().T
            columns |= {"mcse": columns["std"] / ess.sqrt(), "n_eff": ess, "r_hat": rhat}
            columns |= {"ess_bulk": bulk, "ess_tail": tail}
            if self._details.groups is not None:
                columns["nested_r_hat"] = estimates.nested_rhat_of_draws(
                    self.draws, self._details.groups
                )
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


def content_of(result: Result) -> dict[str, Any]:
    """What an archive holds of a result."""
    content = {f.name: getattr(result, f.name) for f in fields(result) if f.name[0] != "_"}
    content |= result._details._asdict() | {"sites": result._details.layout.shapes}
    del content["layout"], content["ranks"]
    return content


def from_content(content: dict[str, Any]) -> Result:
    for name, kind in (("metric", Metric), ("reparameterize", Centring)):
        if isinstance(stored := content["tuning"].get(name), dict):
            content["tuning"][name] = (Whitening if "block" in stored else kind)(**stored)
    own = {name: content.pop(name) for name in Details._fields if name in content}
    if isinstance(own["moments"], dict):
        own["moments"] = Moments(**own["moments"])
    own |= {name: tuple(own[name]) for name in ("remarks", "turned_off")}
    own["witness"] = own["witness"] and Witness(**own["witness"])
    own["provenance"] = own["provenance"] and Provenance(**own["provenance"])
    content |= {name: tuple(content[name]) for name in ("warnings", "notes")}
    details = Details(Layout(content.pop("sites")), **own)
    return Result(**content, _details=details)


def moved(result: Result, device: torch.device, draws_device: Any = None) -> Result:
    """With its draws and counts where a run on this device leaves them."""
    places = dict.fromkeys(_BY_CHAIN, device) | dict.fromkeys(_BY_CHAIN[:4], draws_device or device)
    parts = {name: getattr(result, name) for name in places}
    return replace(result, **{n: p.to(places[n]) for n, p in parts.items() if p is not None})


def described(result: Result) -> str:
    sizes = f"{len(result.num_iterations):,} chains × {result.num_samples:,} draws"
    return f"{sizes} of {result._details.layout.size:,} values; verdict: {result.verdict}"


def verdict_of(result: Result) -> tuple[str, float]:
    """In a few words, and how far the worst coordinate falls short."""
    if not result._details.layout.size:
        return summary.NOTHING, 0.0
    convergence = summary.convergence_columns(result._columns, result.num_samples)
    line = result._verdict(convergence).splitlines()[-1].removeprefix("Verdict: ")
    return re.split(r"[;.]| \(", line)[0], float(summary.badness(convergence).max())


def pooled(result: Result, ranks: Ranks) -> Result:
    """With diagnostics over all ranks, so that looking at them needs no communication."""
    if ranks.size == 1:
        return result
    found = {"columns": result._from_moments(ranks), "totals": result._totals(ranks)}
    return replace(result, _details=result._details._replace(pooled=found, ranks=ranks))


def sample_stats(result: Result) -> dict[str, Any]:
    """As ArviZ names them."""
    assert result.log_prob is not None
    return {
        "lp": result.log_prob,
        "diverging": result.diverging,
        "n_steps": result.draw_grad_evals,
        "step_size": torch.full_like(result.log_prob, result.tuning["step_size"]),
    }


def details_of(result: Result) -> Details:
    return result._details


def amended(result: Result, warnings: Sequence[str] = (), **details: Any) -> Result:
    """With further warnings, or other details."""
    told = tuple(dict.fromkeys([*result.warnings, *warnings]))
    return replace(result, warnings=told, _details=result._details._replace(**details))


def made(details: Details, **attributes: Any) -> Result:
    return Result(**attributes, _details=details)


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
        notes=(),
        mode_weights=torch.ones(1, dtype=torch.float64, device="cpu"),
        route="torch",
        seconds=dict.fromkeys(("setup", "compile", "warmup", "sampling"), 0.0),
        _details=Details(layout, Moments(0, none.double(), none.double())),
    )

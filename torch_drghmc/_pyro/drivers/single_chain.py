"""One Markov chain, served a draw at a time to Pyro's own drivers."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..._base.alerts import warn
from ..._base.interrupts import restoring
from ..._base.ranks import Ranks
from ..._engine.chains import Tuning
from ..._engine.engine import Engine
from ..._run.driver import announce
from ..._run.run_state import Sampling
from ..._run.sampler import Sampler
from ..._settings import Settings
from ..._start.search import search
from ..._warmup.fit import Length
from ..._warmup.windows import WarmupState
from ..model.isolation import isolated
from ..model.posterior import Posterior
from ..model.sites import to_support

# Draws are computed ahead, for up to this many modelled seconds, and dropped if the driver moves
# the chain.
_LOOKAHEAD_SECONDS, _MOST_AHEAD = 0.05, 256
_SECONDS_A_DRAW = 1e-3  # that a run in Pyro's driver costs anyway, with its set-up shared out
_USUAL_ROUNDS = 80  # of a warm-up


class SingleChain:
    """The warm-up runs with helper chains, a few rounds in each of the driver's first steps.

    The drivers undo each site's transform on its own, which cannot express a support that depends
    on another latent. So such a site has no transform, and its entry in ``params`` is constrained.
    """

    def __init__(
        self,
        posterior: Posterior,
        settings: Settings,
        seed: int,
        warmup_steps: int,
        saved: list[str] | None,
    ) -> None:
        self._posterior, self._model = posterior, posterior.model
        latents = posterior.coordinates.shapes
        if saved is not None:
            posterior.check_saved(saved)
            if extra := [name for name in saved if name not in latents]:
                raise ValueError(
                    f"Pyro's driver cannot save the deterministic site {extra[0]!r}. Use "
                    "torch_drghmc.MCMC, which can."
                )
        self._dependent = [n for n in latents if self._model and n not in posterior.transforms]
        self._target = posterior.target(None)
        engine = Engine(posterior.density, settings, self._target.whitener)
        # The driver does not tell its kernel num_samples, which is warmup_steps by default.
        length = Length(warmup_steps, 0, warmup_steps, max(warmup_steps, 1))
        self._sampler = Sampler(self._target, engine, Ranks(), seed, length)
        self._ids = torch.zeros(1, dtype=torch.int64, device=posterior.like.device)
        self._steps = self._steps_left = warmup_steps
        self._warmup: WarmupState | None = None
        self._state: Sampling | None = None
        self._ahead: list[tuple[dict[str, Tensor], bool]] = []
        self._served = self._unbroken = 0
        self._divergences: list[int] = []
        self._acceptance = float("nan")
        self._position = posterior.starts(self._ids)[0]
        self.initial_params = self._as_params(self._position[None])[0]
        self._last: Tensor | None = self._flat(self.initial_params)

    @property
    def tuning(self) -> Tuning | None:
        return self._warmup.tuning if self._warmup else None

    def forget(self) -> None:
        self._last = None

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        moved = self._last is None or not torch.equal(self._flat(params), self._last)
        if moved or not (self._ahead or (self._state and self._steps_left)):
            params = self._refill(params, moved)
        if self._steps_left:
            self._steps_left -= 1
        else:
            params, diverged = self._ahead.pop()
            self._divergences += [self._served] * diverged
            self._served += 1
        self._last = self._flat(params)
        return dict(params)

    @restoring
    def _refill(self, params: dict[str, Tensor], moved: bool) -> dict[str, Tensor]:
        with isolated():
            if moved:
                self._move(params)
            if self._state is None:
                params = self._warm_up()
            if not self._steps_left:
                self._draw_ahead()
        return params

    def _move(self, params: dict[str, Tensor]) -> None:
        self._position, self._ahead, self._unbroken = self._unconstrained(params), [], 0
        position, target = self._position[None], self._target
        position, failed = search(target.density, position, lambda attempt, rows: rows, 0)
        if len(failed):
            raise ValueError("The log density is not finite at params.")
        if self._warmup is None:
            return
        tuning, chains = self._warmup.tuning, (self._state or self._warmup).chains
        position = target.in_sampler_coordinates(position.to(chains.position), tuning)
        chains = chains._replace(position=torch.cat([position, chains.position[1:]]))
        chains = chains.evaluated(self._sampler.engine.density_under(tuning), tuning.metric)
        if self._state:
            self._state = self._state._replace(chains=chains)
        else:
            self._warmup = self._warmup._replace(chains=chains)

    def _warm_up(self) -> dict[str, Tensor]:
        """This step's share, or all that is left. Returns where the chain then is."""
        sampler = self._sampler
        if self._warmup is None:
            self._posterior.start_from(self._position.to(self._target.like))
            self._warmup = sampler.begin(self._ids)
        warmup = self._warmup
        until = warmup.rounds + min(_USUAL_ROUNDS, warmup.budget) / max(self._steps, 1)
        while warmup.window is not None and (warmup.rounds < until or self._steps_left <= 1):
            warmup = self._warmup = sampler.warm_up(warmup)
        if warmup.window is None:
            if (
                sampler.engine.settings.steps_per_sample is None
                and not self._target.density.rowwise
            ):
                tuning = warmup.tuning._replace(steps_per_sample=self._spacing(warmup))
                self._warmup = warmup._replace(tuning=tuning)
            self._state = sampler.begin_sampling(warmup, 1)
        position = self._target.in_own_coordinates(warmup.chains.position[:1], warmup.tuning)
        return self._as_params(position)[0]

    def _spacing(self, warmup: WarmupState) -> int:
        """Up to twice the usual, which makes the draws nearly independent."""
        usual = warmup.tuning.steps_per_sample
        spare = int(_SECONDS_A_DRAW / self._sampler.engine.iteration_seconds(warmup.tuning, 1))
        return usual + min(usual, spare)

    def _draw_ahead(self) -> None:
        sampler, state, warmup = self._sampler, self._state, self._warmup
        assert state is not None and warmup is not None
        tuning = warmup.tuning
        seconds = tuning.steps_per_sample * sampler.engine.iteration_seconds(tuning, 1)
        draws = max(1, min(4 * self._unbroken, _MOST_AHEAD, int(_LOOKAHEAD_SECONDS / seconds)))
        stretch = sampler.stretch(state, warmup, draws, max(self._steps, self._served))
        self._state, self._unbroken = sampler.after(state, warmup, stretch), self._unbroken + draws
        counts = self._state.counts
        self._acceptance = float(counts.accepted.sum() / counts.iterations.sum())
        positions = self._target.in_own_coordinates(stretch.draws[0], tuning)
        diverged = (stretch.statistics[0, :, 1] > 0).tolist()
        self._ahead = list(zip(self._as_params(positions), diverged, strict=True))[::-1]

    def _flat(self, params: dict[str, Tensor]) -> Tensor:
        return torch.cat(
            [params[name].detach().reshape(-1) for name in self._target.coordinates.shapes]
        )

    def _as_params(self, positions: Tensor) -> list[dict[str, Tensor]]:
        values = self._target.coordinates.split(positions.to(self._target.like, copy=True))
        if self._dependent or (self._model and self._model.after_a_read):
            constrained = self._target.outputs.split(self._target.output(positions))
            for name, transform in self._posterior.transforms.items():
                if not torch.allclose(transform(values[name]), constrained[name], 1e-3, 1e-3):
                    raise ValueError(
                        f"The support of site {name!r} changes with a branch on a latent, which "
                        "Pyro's driver cannot follow. Use torch_drghmc.MCMC, which can."
                    )
            values |= {name: constrained[name] for name in self._dependent}
        rows = zip(*(value.unbind() for value in values.values()), strict=True)
        return [dict(zip(values, row, strict=True)) for row in rows]

    def _unconstrained(self, params: dict[str, Tensor]) -> Tensor:
        free, model = {name: value.detach() for name, value in params.items()}, self._model
        if model is not None and self._dependent:

            def choose(site: Any) -> Tensor:
                name, transform = site["name"], to_support(site, model.given_transforms)
                if name in self._dependent:
                    free[name] = transform.inv(free[name])
                return transform(free[name])

            model.run(choose)
        return self._target.coordinates.join(free).to(self._target.like)

    def logging(self) -> dict[str, str]:
        if self._warmup is None:
            return {}
        step_size = self._warmup.tuning.step_size
        return {"step size": f"{step_size:.2e}", "acc. prob": f"{self._acceptance:.3f}"}

    def diagnostics(self) -> dict[str, Any]:
        problems: tuple[str, ...] = ()
        if self._warmup is not None and self._state is not None:
            with isolated():
                found, notes = self._sampler.examine(self._warmup, self._state, None, Ranks())
            for note in notes:
                warn(note)
            problems = tuple(problem.message for problem in found)
        announce(problems)
        return {
            "divergences": list(self._divergences),
            "acceptance rate": self._acceptance,
            "warnings": list(problems),
        }

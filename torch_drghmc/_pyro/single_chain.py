"""One Markov chain, served a draw at a time to Pyro's own drivers."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .._engine.chains import is_finite
from .._engine.engine import Engine
from .._ranks import Ranks
from .._run.driver import announce
from .._run.sampler import Sampler
from .._run.state import Sampling
from .._settings import Settings
from .._warmup.state import WarmupState
from .posterior import Posterior, isolated
from .sites import to_support

# Draws are computed ahead, up to this many iterations, and dropped if the driver moves the chain.
_LOOKAHEAD = 128


class SingleChain:
    """The whole warm-up runs, with helper chains, in the first call of ``sample``.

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
        engine = Engine(posterior.density, settings)
        self._sampler = Sampler(self._target, engine, Ranks(), seed, warmup_steps)
        self._ids = torch.zeros(1, dtype=torch.int64, device=posterior.like.device)
        self._steps_left = warmup_steps
        self._warmup: WarmupState | None = None
        self._state: Sampling | None = None
        self._ahead: list[tuple[dict[str, Tensor], Tensor, bool]] = []
        self._served = self._unbroken = 0
        self._divergences: list[int] = []
        self._position = posterior.starts(self._ids)[0]
        self.initial_params = self._as_params(self._position[None])[0]
        self._last = self._flat(self.initial_params)

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        moved = not torch.equal(self._flat(params), self._last)
        if moved or (not self._ahead and (self._state is None or not self._steps_left)):
            with isolated(fork_safe=True):
                self._compute(params, moved)
        if self._steps_left:
            # The warm-up is done, and the driver discards these steps.
            self._steps_left -= 1
            params, self._position, _ = (
                self._ahead.pop() if self._ahead else (params, self._position, False)
            )
        else:
            params, self._position, diverged = self._ahead.pop()
            self._divergences += [self._served] * diverged
            self._served += 1
        self._last = self._flat(params)
        return dict(params)

    def _compute(self, params: dict[str, Tensor], moved: bool) -> None:
        sampler = self._sampler
        if moved:
            self._position, self._ahead, self._unbroken = self._unconstrained(params), [], 0
            if not is_finite(*self._target.density(self._position[None])).all():
                raise ValueError("The log density or its gradient is not finite at params.")
        if self._warmup is None or self._state is None:
            self._posterior.start_from(self._position)
            warmup = sampler.begin(self._ids)
            while warmup.window is not None:
                warmup = sampler.warmup.step(warmup)
            self._warmup, self._state = warmup, sampler.begin_sampling(warmup, 1)
        elif moved:
            chains = self._state.chains._replace(position=self._position[None])
            chains = chains.evaluated(self._target.density, self._warmup.tuning.metric)
            self._state = self._state._replace(chains=chains)

        state, tuning = self._state, self._warmup.tuning
        if self._steps_left:
            position = state.chains.position
            self._ahead = [(self._as_params(position)[0], position[0], False)]
            return
        draws = max(1, min(self._unbroken, _LOOKAHEAD // tuning.steps_per_sample))
        # The driver does not tell its kernel num_samples, which is warmup_steps by default.
        stretch = sampler.stretch(
            state, tuning, draws, max(sampler.warmup.steps or 0, self._served)
        )
        self._state, self._unbroken = sampler.after(state, stretch), self._unbroken + draws
        positions, diverged = stretch.draws[0].clone(), (stretch.statistics[0, :, 1] > 0).tolist()
        self._ahead = list(zip(self._as_params(positions), positions, diverged, strict=True))[::-1]

    def _flat(self, params: dict[str, Tensor]) -> Tensor:
        return torch.cat(
            [params[name].detach().reshape(-1) for name in self._target.coordinates.shapes]
        )

    def _as_params(self, positions: Tensor) -> list[dict[str, Tensor]]:
        values = self._target.coordinates.split(positions.clone())
        if self._dependent:
            constrained = self._target.outputs.split(self._target.output(positions))
            values |= {name: constrained[name] for name in self._dependent}
        return [
            {name: value[row] for name, value in values.items()} for row in range(len(positions))
        ]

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
        return {"step size": f"{step_size:.2e}", "acc. prob": f"{self._acceptance():.3f}"}

    def _acceptance(self) -> float:
        if self._state is None:
            return float("nan")
        return float(self._state.counts.accepted.sum() / self._state.counts.iterations.sum())

    def diagnostics(self) -> dict[str, Any]:
        problems: tuple[str, ...] = ()
        if self._warmup is not None and self._state is not None:
            with isolated(fork_safe=True):
                problems = self._sampler.problems(self._warmup, self._state, Ranks())
        announce(problems)
        return {
            "divergences": list(self._divergences),
            "acceptance rate": self._acceptance(),
            "warnings": list(problems),
        }

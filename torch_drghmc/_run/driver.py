"""A whole run: warm-up, sampling, progress, checkpoints and Ctrl-C."""

from __future__ import annotations

import logging
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from .._engine.chains import Tuning
from .._engine.engine import Engine, Stretch
from .._ranks import Ranks
from .._result.monitor import Moments
from .._result.result import Result
from .._settings import RunOptions, Settings
from .._warmup.state import WarmupState
from .._warnings import ConvergenceWarning, warn
from .checkpoint import Checkpoint
from .sampler import Sampler
from .state import RunState, Sampling, Target
from .storage import DrawStore, check_room

# Called with the chains' positions (chains, dim), "Warmup" or "Sample", and the step's index.
Hook = Callable[[Tensor, str, int], None]

# All chains meet at the end of a stretch. Longer ones wait less for the slowest chain; shorter
# ones hold less memory and lose less to Ctrl-C.
_STRETCH_SECONDS = 2.0
_STRETCH_ELEMENTS = 2**22


class Run:
    def __init__(
        self,
        target: Target,
        settings: Settings,
        options: RunOptions,
        num_chains: int,
        seed: int,
        hook: Hook | None = None,
    ) -> None:
        self.target, self.settings, self.options, self.hook = target, settings, options, hook
        self.ranks = Ranks(options.process_group)
        share = self.ranks.share(num_chains)
        self.num_chains = share.stop - share.start
        self.store = self._allocate()
        self.ids = torch.arange(share.start, share.stop, device=target.like.device)

        self.checkpoint, self.state = None, None
        seed = self.ranks.first(lambda: seed)
        if options.checkpoint is not None:
            self.checkpoint = Checkpoint(target, settings, options, num_chains, self.ranks, seed)
            self.state = self.checkpoint.resume(self.store)
            seed = self.checkpoint.seed
        self.engine = Engine(target.density, settings)
        steps = options.warmup_steps
        self.sampler = Sampler(target, self.engine, self.ranks, seed, steps, steps or 0)
        self.seconds = {"warmup": 0.0, "sampling": 0.0}

    def _allocate(self) -> DrawStore | None:
        if self.options.keep != "draws":
            return None
        like = self.target.like
        device = torch.device(self.options.draws_device or like.device)
        sizes = (self.num_chains, self.options.num_samples, self.target.outputs.size)
        check_room(*sizes, like.dtype, device)
        return DrawStore(*sizes, like.dtype, device)

    def execute(self) -> Result:
        quiet = self.options.disable_progbar or self.ranks.rank > 0
        with tqdm(desc="Warmup", disable=quiet) as bar:
            self.engine.tell = bar.set_postfix_str
            try:
                self._timed("warmup", self._warm_up, bar)
                self._timed("sampling", self._sample, bar)
            except KeyboardInterrupt:
                return self._interrupted()
        assert self.state is not None and self.state.sampling is not None
        warmup, sampling = self.state.warmup, self.state.sampling
        problems = self.sampler.problems(warmup, sampling, self.ranks)
        return self._result(warmup, sampling, problems)._pool(self.ranks)

    def _timed(self, name: str, phase: Callable[[tqdm[Any]], None], bar: tqdm[Any]) -> None:
        started = time.perf_counter() - self.engine.compile_seconds
        try:
            phase(bar)
        finally:
            self.seconds[name] = time.perf_counter() - self.engine.compile_seconds - started

    def _warm_up(self, bar: tqdm[Any]) -> None:
        if self.state is None:
            self.state = RunState(self.sampler.begin(self.ids), None)
            self._save(together=True, force=True)
        while self.state.warmup.window is not None:
            previous = self.state.warmup
            warmup = self.sampler.warmup.step(previous)
            self.state = RunState(warmup, None)
            bar.set_postfix_str(f"step size {warmup.tuning.step_size:.2g}", refresh=False)
            bar.update(warmup.iterations - bar.n)
            if self.hook:
                for step in range(self._steps_done(previous), self._steps_done(warmup)):
                    self.hook(warmup.chains.position[: self.num_chains], "Warmup", step)
            self._save(together=True)
        if self.state.sampling is None:
            warmup = self.state.warmup
            self.state = RunState(warmup, self.sampler.begin_sampling(warmup, self.num_chains))
            self._save(together=True, force=True)
            if restarted := int((warmup.restarts > 0).sum()):
                message = "Warm-up restarted %d chains from regions of negligible mass."
                logging.getLogger("torch_drghmc").warning(message, restarted)

    def _steps_done(self, warmup: WarmupState) -> int:
        """In the user's count of warm-up steps or, if there is none, in rounds."""
        steps = self.options.warmup_steps
        if steps is None or not warmup.rounds:
            return warmup.rounds
        return steps if warmup.window is None else min(warmup.rounds, steps - 1)

    def _sample(self, bar: tqdm[Any]) -> None:
        assert self.state is not None and self.state.sampling is not None
        warmup, sampling, total = self.state.warmup, self.state.sampling, self.options.num_samples
        tuning = warmup.tuning
        bar.set_description("Sample", refresh=False)
        bar.reset(total)
        while (start := sampling.drawn) < total:
            draws = min(self._stretch_length(sampling, tuning), total - start)

            def report(fraction: float, start: int = start, draws: int = draws) -> None:
                bar.update(start + int(fraction * draws) - bar.n)

            stretch = self.sampler.stretch(sampling, tuning, draws, total, report)
            sampling = self._keep(sampling, stretch)
            self.state = RunState(warmup, sampling)
            report(1.0)
            self._save(together=False, force=sampling.drawn == total)
            if self.hook:
                for index, position in enumerate(stretch.draws.unbind(1)):
                    self.hook(position.clone(), "Sample", start + index)

    def _stretch_length(self, sampling: Sampling, tuning: Tuning) -> int:
        seconds = tuning.steps_per_sample * self.engine.iteration_seconds(tuning, self.num_chains)
        # The first are shorter, so that an early Ctrl-C has something to keep.
        share = min(1.0, 2.0 ** (sampling.stretches - 3))
        width = max(self.target.coordinates.size, self.target.outputs.size) + 3
        elements = _STRETCH_ELEMENTS * (1 if self.ids.device.type == "cpu" else 16)
        return max(
            1, min(int(share * _STRETCH_SECONDS / seconds), elements // (self.num_chains * width))
        )

    def _keep(self, sampling: Sampling, stretch: Stretch) -> Sampling:
        draws = stretch.draws
        values = self.target.output(draws.flatten(0, 1)).unflatten(0, draws.shape[:2])
        moments = sampling.moments
        if self.store is not None:
            self.store.write(sampling.drawn, values, stretch.statistics)
        else:
            moments = moments.merged(Moments.of(values)) if moments else Moments.of(values)
        return self.sampler.after(sampling, stretch)._replace(moments=moments)

    def _save(self, together: bool, force: bool = False) -> None:
        if self.checkpoint is not None and self.state is not None:
            self.checkpoint.save(self.state, self.store, together, force)

    def _interrupted(self) -> Result:
        """The finished draws. The other ranks may be gone, so nothing is communicated."""
        sampling = self.state.sampling if self.state else None
        if sampling is not None or self.ranks.size == 1:
            self._save(together=False, force=True)
        resume = " The same call resumes from the checkpoint." * (self.checkpoint is not None)
        if self.state is None or sampling is None or not sampling.drawn:
            raise KeyboardInterrupt(f"Interrupted before the first draw.{resume}") from None
        warn(
            f"Interrupted: keeping the {sampling.drawn} of {self.options.num_samples} draws that "
            f"every chain had finished.{resume}"
        )
        warmup = self.state.warmup
        return self._result(warmup, sampling, self.sampler.problems(warmup, sampling, Ranks()))

    def _result(self, warmup: WarmupState, sampling: Sampling, problems: tuple[str, ...]) -> Result:
        counts, store, drawn = sampling.counts, self.store, sampling.drawn
        return Result(
            draws=store.values[:, :drawn] if store else None,
            log_prob=store.statistics[:, :drawn, 0] if store else None,
            diverging=store.statistics[:, :drawn, 1] > 0 if store else None,
            draw_grad_evals=store.statistics[:, :drawn, 2].int() if store else None,
            final_position=sampling.chains.position,
            num_samples=drawn,
            num_grad_evals=counts.gradients,
            num_warmup_grad_evals=warmup.gradients[: self.num_chains],
            num_iterations=counts.iterations,
            num_accepted=counts.accepted,
            num_divergences=counts.divergences,
            num_nonfinite=counts.nonfinite,
            num_restarts=warmup.restarts[: self.num_chains],
            tuning=_as_keywords(warmup.tuning, self.settings),
            warnings=problems,
            route=self.engine.route,
            seconds={"compile": self.engine.compile_seconds, **self.seconds},
            _layout=self.target.outputs,
            _moments=sampling.moments,
        )


def announce(problems: tuple[str, ...]) -> None:
    if problems:
        warn("\n".join(problems), ConvergenceWarning)


def _as_keywords(tuning: Tuning, settings: Settings) -> dict[str, Any]:
    metric = tuning.metric.to(torch.empty(0, dtype=torch.float64, device="cpu"))
    inverse_mass: Any = metric
    if metric.kind == "diagonal":
        inverse_mass = metric.scale.square()
    elif metric.dense is not None:
        factor = metric.scale[:, None] * metric.dense
        inverse_mass = factor @ factor.T
    fixed = {
        name: getattr(settings, name) for name in ("reduction_factor", "num_steps", "acceptance")
    }
    return tuning._asdict() | {"metric": inverse_mass} | fixed

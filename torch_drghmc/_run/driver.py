"""A whole run: warm-up, sampling, progress, checkpoints and Ctrl-C."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._base.alerts import ConvergenceWarning, listed, warn
from .._base.interrupts import restoring
from .._base.ranks import Ranks
from .._engine.chains import Tuning
from .._engine.engine import Engine, Stretch
from .._engine.stepper import STATISTICS
from .._health.monitor import DRAW_WORTH, Moments
from .._health.problems import present
from .._kernel.metric import HOST
from .._result import estimates, summary
from .._result.result import Details, Result, made, pooled
from .._settings import RunOptions, Settings
from .._target import Target
from .._warmup import rechecking
from .._warmup.fit import Length
from .._warmup.windows import WarmupState
from .bridging import Finale
from .checkpoint import Checkpoint
from .goal import Attained, Goal, clearly_short, measure, short_in_the_worst
from .progress import Progress, what_was_slow
from .run_state import RunState, Sampling
from .sampler import Sampler
from .storage import DrawStore, check_room, check_room_for_chains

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
        progress: Progress,
        hook: Hook | None = None,
    ) -> None:
        self.seconds = dict.fromkeys(("setup", "compile", "warmup", "sampling"), 0.0)
        target = target._replace(starts=functools.partial(_in_setup, self.seconds, target.starts))
        self.target, self.settings, self.options, self.hook = target, settings, options, hook
        self.ranks, self.progress = Ranks(options.process_group), progress
        share = self.ranks.share(num_chains)
        self.num_chains, self.all_chains = share.stop - share.start, num_chains
        width = (target.outputs.size + STATISTICS) * target.like.element_size()
        self.goal = Goal(options, num_chains, num_chains * width)
        self.store = self._allocate()
        check_room_for_chains(self.num_chains, target.coordinates.size, target.like)
        self.ids = torch.arange(share.start, share.stop, device=target.like.device)

        self.checkpoint, self.state = None, None
        seed = self.ranks.first(lambda: seed)
        if options.checkpoint is not None:
            self.checkpoint = Checkpoint(target, settings, options, num_chains, self.ranks, seed)
            try:
                self.state = self.checkpoint.resume(self.store, self.goal.cap)
            except BaseException:
                self.checkpoint.release()
                raise
            seed = self.checkpoint.seed
        self.engine = Engine(target.density, settings, target.whitener)
        self.engine.tell = progress.tell
        steps, draws = options.warmup_steps, self.goal.first
        ess = max(num_chains * max(1, DRAW_WORTH * draws), self.goal.ess or 0)
        length = Length(steps, steps or 0, draws, ess, self.goal.thinning)
        self.sampler = Sampler(target, self.engine, self.ranks, seed, length)
        if self.state is not None:
            rechecking.restore(self.sampler.fit, self.state.warmup)
            if self.checkpoint is not None and self.checkpoint.is_corrected:
                self.state = self.sampler.under_the_true_density(self.state)
        self.seconds["setup"] = progress.elapsed
        self._attained: Attained | None = None

    def _allocate(self) -> DrawStore | None:
        if self.options.keep != "draws":
            return None
        like = self.target.like
        device = torch.device(self.options.draws_device or like.device)
        sizes = (self.num_chains, self.goal.cap, self.target.outputs.size)
        check_room(*sizes, like.dtype, device)
        return DrawStore(*sizes, like.dtype, device)

    def execute(self, outlives_ctrl_c: bool = True) -> Result:
        try:
            self._timed("warmup", self._warm_up)
            self._timed("sampling", self._sample)
        except KeyboardInterrupt:
            if not outlives_ctrl_c:
                raise
            return self._interrupted()
        finally:
            if self.checkpoint is not None:
                self.checkpoint.release()
        assert self.state is not None and self.state.sampling is not None
        result = self._result(self.state.warmup, self.state.sampling, self.ranks)
        self.progress.finish(self._ess_so_far(result.num_samples))
        return pooled(result, self.ranks)

    @property
    def finale(self) -> Finale:
        assert self.state is not None
        return Finale(self.target, self.settings, self.state, self.sampler.seed)

    def _timed(self, name: str, phase: Callable[[], None]) -> None:
        try:
            restoring(phase)()
        finally:
            self._charge(name)

    def _charge(self, name: str) -> dict[str, float]:
        """Count all the call's time that is not yet counted as that of this phase."""
        self.seconds["compile"] = self.engine.compile_seconds
        self.seconds[name] += self.progress.elapsed - sum(self.seconds.values())
        return dict(self.seconds)

    def _warm_up(self) -> None:
        progress = self.progress
        done = self.state.warmup.iterations if self.state else 0
        progress.phase("Warming up", done, done + 1)
        if self.state is None:
            self.state = RunState(self.sampler.begin(self.ids), None)
            self._save(together=True, force=True)
        while (window := self.state.warmup.window) is not None:
            previous = self.state.warmup

            def report(
                share: float, done: int = previous.iterations, by: int = window.spacing
            ) -> None:
                progress.update(done + share * by)

            total = previous.iterations + window.iterations_left
            note = f"step size {previous.tuning.step_size:.2g}"
            if previous.slowest is not None:
                note += f", waiting for {self.target.coordinates.label(previous.slowest)}"
            progress.update(previous.iterations, total, note)
            warmup = self.sampler.warm_up(previous, report)
            self.state = RunState(warmup, None)
            if self.hook:
                position = warmup.chains.position[: self.num_chains]
                position = self.target.in_own_coordinates(position, warmup.tuning)
                position = position.to(self.target.like.dtype)
                for step in range(self._steps_done(previous), self._steps_done(warmup)):
                    self.hook(position, "Warmup", step)
            self._save(together=True)
        if self.state.sampling is None:
            warmup = self.state.warmup
            self.state = RunState(warmup, self.sampler.begin_sampling(warmup, self.num_chains))
            self._save(together=True, force=True)

    def _steps_done(self, warmup: WarmupState) -> int:
        """In the user's count of warm-up steps or, if there is none, in rounds."""
        steps = self.options.warmup_steps
        if steps is None or not warmup.rounds:
            return warmup.rounds
        return steps if warmup.window is None else min(warmup.rounds, steps - 1)

    def _sample(self) -> None:
        assert self.state is not None and self.state.sampling is not None
        goal, warmup, drawn = self.goal, self.state.warmup, self.state.sampling.drawn
        # A rank that was ahead when the run was stopped knows how far all were to go.
        saved = max(self.ranks.each(self.state.sampling.goal)) if goal.ess else 0
        total = min(max(goal.first, saved), goal.cap)
        self.progress.phase("Sampling", drawn, total)
        while True:
            sampling = self._draw_until(total)
            if goal.ess is None:
                return
            # More draws would not mend what the warm-up could not.
            is_last = total == goal.cap or warmup.has_failed
            self._attained = self._look(sampling, goal.ess, is_last)
            if goal.shortfall(self._attained) <= 1 or is_last:
                return
            total = goal.next_try(total, self._attained)

    def _look(self, sampling: Sampling, ess: float, is_last: bool) -> Attained:
        draws = self.store.values[:, : sampling.goal] if self.store else None
        if sampling.predictions is not None:
            found = measure(sampling.predictions, None, self.ranks)
            watched = sum(self.ranks.each(len(sampling.predictions)))
            return found._replace(ess=found.ess * self.all_chains / watched)
        short = None
        if draws is not None and not is_last:
            short = short_in_the_worst(draws, self.goal, self.ranks)
            short = short or clearly_short(draws, ess, self.ranks)
        return short or measure(draws, sampling.moments, self.ranks)

    def _draw_until(self, total: int) -> Sampling:
        assert self.state is not None and self.state.sampling is not None
        warmup, sampling = self.state.warmup, self.state.sampling._replace(goal=total)
        while (start := sampling.drawn) < total:
            draws = min(self._stretch_length(sampling, warmup.tuning), total - start)

            def report(share: float, start: int = start, draws: int = draws) -> None:
                drawn = start + share * draws
                self.progress.update(drawn, total, self._ess_so_far(drawn))

            stretch = self.sampler.stretch(sampling, warmup, draws, total, report)
            sampling, positions = self._keep(sampling, stretch, warmup)
            self.state = RunState(warmup, sampling)
            report(1.0)
            self._save(together=False, force=sampling.drawn == total)
            if self.hook:
                for index, position in enumerate(positions.unbind(1)):
                    self.hook(position.clone(), "Sample", start + index)
        return sampling

    def _ess_so_far(self, drawn: float) -> str:
        """From the last look, or else from what the spacing of the draws should give."""
        if self._attained is None:
            return f"ESS about {DRAW_WORTH * self.all_chains * drawn:,.0f}"
        ess, looked = self._attained.ess, self._attained.drawn
        if drawn == looked:
            return f"ESS {ess:,.0f}"
        slowest = self._label(self._attained.ess_at)
        return f"ESS about {ess * drawn / looked:,.0f}, waiting for {slowest}"

    def _label(self, index: int) -> str:
        assert self.state is not None
        return (
            "a prediction" if self.state.warmup.by_predictions else self.target.outputs.label(index)
        )

    def _stretch_length(self, sampling: Sampling, tuning: Tuning) -> int:
        seconds = tuning.steps_per_sample * self.engine.iteration_seconds(tuning, self.num_chains)
        # The first are shorter, so that an early Ctrl-C has something to keep.
        share = min(1.0, 2.0 ** (sampling.stretches - 3))
        width = max(self.target.coordinates.size, self.target.outputs.size) + 3
        elements = _STRETCH_ELEMENTS * (1 if self.ids.device.type == "cpu" else 16)
        return max(
            1, min(int(share * _STRETCH_SECONDS / seconds), elements // (self.num_chains * width))
        )

    def _keep(
        self, sampling: Sampling, stretch: Stretch, warmup: WarmupState
    ) -> tuple[Sampling, Tensor]:
        """Also the draws in the model's own unconstrained coordinates."""
        shape, rows, kept = stretch.draws.shape[:2], stretch.draws.flatten(0, 1), stretch.statistics
        rows, log_jacobian = self.target.located(rows, warmup.tuning)
        if log_jacobian is not None:
            kept = kept.clone()
            kept[..., 0] -= log_jacobian.view(shape)
        values = self.target.output(rows).unflatten(0, shape)
        moments = sampling.moments
        if self.store is not None:
            self.store.write(sampling.drawn, values, kept)
        else:
            moments = moments.merged(Moments.of(values)) if moments else Moments.of(values)
        sampling = self.sampler.after(sampling, warmup, stretch)._replace(moments=moments)
        return sampling, rows.unflatten(0, shape).to(values.dtype)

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
            slow = what_was_slow(self.target, self.engine, self.state and self.state.warmup)
            raise KeyboardInterrupt(f"Interrupted before the first draw.{slow}{resume}") from None
        asked = f" of {self.goal.first}" if self.goal.ess is None else ""
        warn(
            f"Interrupted: keeping the {sampling.drawn}{asked} draws that every chain had "
            f"finished.{resume}"
        )
        self._attained = None
        return self._result(self.state.warmup, sampling, Ranks())

    def _result(self, warmup: WarmupState, sampling: Sampling, ranks: Ranks) -> Result:
        target, tuning, counts, drawn = self.target, warmup.tuning, sampling.counts, sampling.drawn
        values, kept = self.store.close(drawn) if self.store else (None, None)
        moments = sampling.moments if values is None else Moments.in_chunks(values)
        assert moments is not None
        problems, notes = self.sampler.examine(warmup, sampling, moments, ranks)
        found = self._attained
        if found is not None and self.goal.shortfall(found) > 1 and not warmup.has_failed:
            problems += present(self.goal.missed(found, self._label))
        weights = torch.ones(1, dtype=torch.float64, device="cpu")
        if sampling.visits is not None:
            weights = ranks.sum(sampling.visits.draws.sum(0)).double()
            weights = weights / weights.sum()
            shares = ", ".join(f"{weight:.3f}" for weight in weights.tolist())
            note = f"The chains jumped between {len(weights)} modes, with weights of {shares}."
            if warmup.relabelled:
                note += (
                    " Some are relabellings of each other, which predict alike but differ in their "
                    "prior. To keep one, order the components in the model."
                )
            notes += (note,)
        position = target.in_own_coordinates(sampling.chains.position, tuning)
        details = Details(
            layout=target.outputs,
            moments=sampling.moments,
            groups=self._superchains(warmup, ranks),
            remarks=self._remarks(warmup),
            modes=self._mode_centres(warmup),
            by_predictions=[problem.kind for problem in problems] == ["not identified"],
            witness=target.judge.witness(position[0]) if target.judge else None,
            turned_off=warmup.turned_off,
        )
        return made(
            details,
            draws=values,
            log_prob=None if kept is None else kept[..., 0],
            diverging=None if kept is None else kept[..., 1] > 0,
            draw_grad_evals=None if kept is None else kept[..., 2].int(),
            final_position=position.to(target.like.dtype),
            num_samples=drawn,
            num_grad_evals=counts.gradients,
            num_warmup_grad_evals=warmup.gradients[: self.num_chains],
            num_iterations=counts.iterations,
            num_accepted=counts.accepted,
            num_divergences=counts.divergences,
            num_nonfinite=counts.nonfinite,
            num_restarts=warmup.restarts[: self.num_chains],
            tuning=as_keywords(tuning, self.settings),
            warnings=tuple(problem.message for problem in problems),
            notes=notes,
            mode_weights=weights,
            route=self.engine.route,
            seconds=self._charge("sampling"),
        )

    def _remarks(self, warmup: WarmupState) -> tuple[str, ...]:
        """Of how the run went, for the summary."""
        centring, density = warmup.tuning.centring, self.engine.density_under(warmup.tuning)
        found: list[str | None] = []
        if whitening := warmup.tuning.whitening:
            moved = self.target.coordinates.split(whitening.block)
            found.append(summary.whitening_remark([name for name in moved if moved[name].any()]))
        if centring is not None:
            moved = self.target.coordinates.split(centring.moved.cpu())
            found.append(summary.centring_remark([name for name in moved if moved[name].any()]))
        if warmup.chains.position.dtype != self.target.like.dtype:
            found.append("Computed in float64, since float32 was too coarse.")
        if warmup.redraws:
            indices = sorted({index for redraw in warmup.redraws for index in redraw.coordinates})
            names = listed([*map(self.target.coordinates.label, indices)])
            found.append(f"Also redrawn, to cross peaks, plateaus or ridges: {names}.")
        if warmup.turned_off:
            found.append(f"Turned off, for differing from the model: {listed(warmup.turned_off)}.")
        if warmup.discontinuous:
            found.append("The log density has jumps, which slow the chains.")
        if self.engine.route != "native" and density.runner and density.batched.refusal:
            found.append(f"Not on the native engine: {density.batched.refusal}.")
        return tuple(filter(None, found))

    def _mode_centres(self, warmup: WarmupState) -> Tensor | None:
        if not warmup.modes:
            return None
        centres = torch.stack([mode.center for mode in warmup.modes])
        return self.target.output(self.target.in_own_coordinates(centres, warmup.tuning)).cpu()

    def _superchains(self, warmup: WarmupState, ranks: Ranks) -> Tensor | None:
        if self.all_chains < estimates.MANY_CHAINS:
            return None
        origin = self.target.in_own_coordinates(warmup.origin[: self.num_chains], warmup.tuning)
        origin = self.target.output(origin).cpu()
        return estimates.groups_by_origin(origin, ranks.rows(origin[: 4096 // ranks.size + 1]))


def _in_setup(seconds: dict[str, float], starts: Callable[[Tensor], Tensor], ids: Tensor) -> Tensor:
    began = time.monotonic()
    position = starts(ids)
    seconds["setup"] += time.monotonic() - began
    return position


def announce(problems: tuple[str, ...]) -> None:
    if problems:
        warn("\n".join(problems), ConvergenceWarning)


def as_keywords(tuning: Tuning, settings: Settings) -> dict[str, Any]:
    metric = tuning.metric.to(HOST)
    inverse_mass = metric if metric.kind == "low_rank" else metric.inverse_mass()
    fixed = {
        name: getattr(settings, name) for name in ("reduction_factor", "num_steps", "acceptance")
    }
    keywords = tuning._asdict() | {"metric": inverse_mass} | fixed
    if centring := keywords.pop("centring"):
        keywords["reparameterize"] = centring.to(HOST)
    if whitening := keywords.pop("whitening"):
        keywords["reparameterize"] = whitening
    return keywords

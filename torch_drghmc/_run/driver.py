"""A whole run: warm-up, sampling, progress, checkpoints and Ctrl-C."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress

import torch
from torch import Tensor

from .._base.alerts import ConvergenceWarning, warn
from .._base.heartbeat import OutOfTime, check_time
from .._base.interrupts import ignoring_ctrl_c, restoring
from .._base.ranks import Ranks
from .._engine.chains import Tuning
from .._engine.engine import Engine, Stretch
from .._engine.stepper import STATISTICS
from .._health import endings
from .._health.mixing_checks import BY_CHANCE
from .._health.monitor import DRAW_WORTH, Moments
from .._health.problems import Problem, present
from .._result.result import Result, pooled
from .._settings import RunOptions, Settings
from .._target import Target
from .._warmup import rechecking, rounds, schedule
from .._warmup.fit import Length
from .._warmup.windows import EXTRA, WarmupState
from .bridging import Finale
from .checkpoint import Checkpoint
from .deadline import Deadline
from .goal import Attained, Goal, clearly_short, measure, short_in_the_worst
from .outcome import FinalFindings, result_of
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
_SECOND_LOOKS = 3  # times the ESS asked for, up to which a check that may be chance gets more draws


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
        self._deadline = Deadline(options.max_seconds, progress, self.ranks)
        self.is_cut_short = False  # by the deadline
        self._examined: tuple[int, FinalFindings] | None = None  # at that many draws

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
            findings = restoring(self._findings)(self.ranks)
        except KeyboardInterrupt:
            if not outlives_ctrl_c:
                raise
            return self._interrupted()
        finally:
            if self.checkpoint is not None:
                self.checkpoint.release()
        with ignoring_ctrl_c() if outlives_ctrl_c else nullcontext():
            result = self._result(findings, self.ranks)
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
        done = self.state.warmup.iterations if self.state else 0
        self.progress.phase("Warming up", done, done + 1)
        with suppress(OutOfTime):
            if self.state is None:
                with self._deadline.enforced(is_warming_up=True):
                    self.state = RunState(self.sampler.begin(self.ids), None)
                self._save(together=True, force=True)
            while self.state.warmup.window is not None and not self._deadline.ends_the_warm_up():
                self._step(self.state.warmup)
        if self.state is None or self.state.warmup.window is not None:
            self._cut_the_warm_up()
        assert self.state is not None
        if self.state.sampling is None:
            warmup = self.state.warmup
            self.state = RunState(warmup, self.sampler.begin_sampling(warmup, self.num_chains))
            self._save(together=True, force=True)

    def _step(self, previous: WarmupState) -> None:
        window, progress = previous.window, self.progress
        assert window is not None

        def report(share: float) -> None:
            check_time()
            progress.update(previous.iterations + share * window.spacing)

        waiting = ""
        if previous.slowest is not None:
            waiting = f", waiting for {self.target.coordinates.label(previous.slowest)}"
        note = f"step size {previous.tuning.step_size:.2g}{waiting}"
        progress.update(previous.iterations, previous.iterations + window.iterations_left, note)
        self._foretell(
            window.iterations_left + self.goal.first * previous.tuning.steps_per_sample, waiting
        )
        with self._deadline.enforced(is_warming_up=True):
            # Only the rounds are timed. A search or an audit says nothing of an iteration's time.
            began = self._seconds_running()
            warmup = rounds.advance(self.sampler.fit, previous, report)
            iterations = warmup.iterations - previous.iterations
            self._deadline.add_to_pace(self._seconds_running() - began, iterations)
            warmup = schedule.close_window(self.sampler.fit, warmup)
        self.state = RunState(warmup, None)
        if self.hook:
            position = warmup.chains.position[: self.num_chains]
            position = self.target.in_own_coordinates(position, warmup.tuning)
            position = position.to(self.target.like.dtype)
            for step in range(self._steps_done(previous), self._steps_done(warmup)):
                self.hook(position, "Warmup", step)
        self._save(together=True)

    def _seconds_running(self) -> float:
        """A clock that stands still during compilation, which later iterations do not repeat."""
        return self.progress.elapsed - self.engine.compile_seconds

    def _foretell(self, iterations: int, cause: str = "") -> None:
        if self.options.max_seconds is None:
            self.progress.foretell(self._deadline.seconds_for(iterations), cause)

    def _cut_the_warm_up(self) -> None:
        """A checkpoint keeps the unfinished warm-up, so that a later call can go on with it."""
        self._save(together=True, force=True)
        if self.checkpoint is not None:
            self.checkpoint.release()
        self.checkpoint, self.is_cut_short = None, True
        warmup = self.state.warmup if self.state else self.sampler.begin_untuned(self.ids)
        tuning = warmup.tuning
        if warmup.window is None or warmup.window.number != EXTRA:  # That one follows the end.
            problem = endings.out_of_time("before its warm-up had settled")
            warmup = warmup._replace(problems=warmup.problems + present(problem))
            spacing = self._deadline.spacing_after_a_cut(tuning.steps_per_sample)
            tuning = tuning._replace(steps_per_sample=self.settings.steps_per_sample or spacing)
        self.state = RunState(warmup._replace(window=None, tuning=tuning), None)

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
            self.is_cut_short |= (is_late := sampling.drawn < total)
            if goal.ess is None:
                return
            # More draws would not mend what the warm-up could not.
            is_last = total == goal.cap or warmup.has_failed or is_late
            self._attained = self._look(sampling, goal.ess, is_last)
            if is_last:
                return
            if goal.shortfall(self._attained) > 1:
                total = goal.next_try(total, self._attained)
            elif self._attained.ess < _SECOND_LOOKS * goal.ess and self._may_be_chance():
                total = min(2 * total, goal.cap)
            else:
                return

    def _may_be_chance(self) -> bool:
        problems = self._findings(self.ranks).problems
        return bool(problems) and all(problem.kind in BY_CHANCE for problem in problems)

    def _findings(self, ranks: Ranks) -> FinalFindings:
        assert self.state is not None and self.state.sampling is not None
        warmup, sampling = self.state.warmup, self.state.sampling
        if self._examined is None or self._examined[0] != sampling.drawn:
            store = self.store
            moments = Moments.in_chunks(store.values[:, : sampling.drawn]) if store else None
            found = self.sampler.examine(warmup, sampling, moments or sampling.moments, ranks)
            self._examined = sampling.drawn, FinalFindings(*found)
        return self._examined[1]

    def _look(self, sampling: Sampling, ess: float, is_last: bool) -> Attained:
        draws = self.store.values[:, : min(sampling.goal, sampling.drawn)] if self.store else None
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
        spacing = warmup.tuning.steps_per_sample
        while (start := sampling.drawn) < total:
            draws = min(self._stretch_length(sampling, warmup.tuning), total - start)
            draws = int(min(draws, self._deadline.iterations_left() / spacing))
            # One draw is always taken, and shows the pace of a run that is short of time.
            is_owed = not start and (self.is_cut_short or not draws)
            if not (draws := 1 if is_owed else draws):
                break
            self._foretell((total - start) * spacing)

            def report(share: float, start: int = start, draws: int = draws) -> None:
                check_time()
                drawn = start + share * draws
                self.progress.update(drawn, total, self._ess_so_far(drawn))

            began = self._seconds_running()
            try:
                with nullcontext() if is_owed else self._deadline.enforced(is_warming_up=False):
                    stretch = self.sampler.stretch(sampling, warmup, draws, total, report)
            except OutOfTime:
                continue
            sampling, positions = self._keep(sampling, stretch, warmup)
            self._deadline.set_pace(self._seconds_running() - began, draws * spacing)
            self.state = RunState(warmup, sampling)
            report(1.0)
            self._save(together=False, force=sampling.drawn == total)
            if self.hook:
                for index, position in enumerate(positions.unbind(1)):
                    self.hook(position.clone(), "Sample", start + index)
        if sampling.drawn < total:
            self._save(together=False, force=True)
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
        self._attained, self.is_cut_short = None, False
        try:
            findings = restoring(self._findings)(Ranks())
        except KeyboardInterrupt:
            findings = FinalFindings(present(endings.unchecked()), ())
        with ignoring_ctrl_c():
            return self._result(findings, Ranks())

    def _result(self, findings: FinalFindings, ranks: Ranks) -> Result:
        assert self.state is not None and self.state.sampling is not None
        warmup, drawn = self.state.warmup, self.state.sampling.drawn
        for note in findings.notes:
            warn(note)
        findings = findings._replace(problems=findings.problems + self._shortfall(warmup, drawn))
        draws = self.store.close(drawn) if self.store else (None, None)
        seconds = functools.partial(self._charge, "sampling")
        return result_of(self.sampler, self.state, draws, findings, ranks, self.all_chains, seconds)

    def _shortfall(self, warmup: WarmupState, drawn: int) -> tuple[Problem, ...]:
        """Of the draws, beside what was asked for."""
        found, goal = self._attained, self.goal
        if warmup.has_failed:
            return ()
        if self.is_cut_short and goal.ess is None and drawn < goal.first:
            warn(f"The run reached max_seconds, with {drawn} of {goal.first} draws a chain.")
        if found is None or goal.shortfall(found) <= 1:
            return ()
        name, fault = goal.fault(found, self._label)
        if self.is_cut_short:
            return present(endings.out_of_time(f"while {name} had {fault}"))
        return present(endings.capped(name, fault, drawn))


def _in_setup(seconds: dict[str, float], starts: Callable[[Tensor], Tensor], ids: Tensor) -> Tensor:
    began = time.monotonic()
    position = starts(ids)
    seconds["setup"] += time.monotonic() - began
    return position


def announce(problems: tuple[str, ...]) -> None:
    if problems:
        warn("\n".join(problems), ConvergenceWarning)

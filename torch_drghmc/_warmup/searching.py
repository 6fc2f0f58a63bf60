"""The search for mass that the chains miss, from a window's panel to a plan. One rank makes it."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._fitting import turns
from .._fitting.gaussians import Gaussian
from .._health import endings
from .._health.problems import Problem
from .._kernel import noise
from .._kernel.metric import HOST, moved_to
from .._modes import jumps
from .._modes.copies import Copies, Entries
from .._modes.escapes import are_tails, reaches_all_of
from .._modes.grouping import is_mixed
from .._modes.redrawing import Chooser
from .._modes.redraws import Redraw
from .._modes.scan import Scan, Scanner
from .._modes.survey import Surveyor, apart_in, farthest
from .._modes.symmetries import Symmetries
from .._modes.table import MOST_MODES, Action, Basin, decide
from .._modes.ties import MOST_TOGETHER
from .._start.challenge import other_summits
from .checkup import Checkup
from .ledger import search_allowance

_CHOSEN_SHARE = 0.8  # of the chains in one copy, which is then the one that their starts chose
_MOST_ANGLES, _MOST_PROBED = 8, 4
_GOLDEN = (math.sqrt(5) - 1) / 2


class Plan(NamedTuple):
    """On the host."""

    action: Action = Action.STAY
    modes: tuple[Gaussian, ...] = ()  # to jump between; for a restart, the kept one comes first
    starts: Tensor | None = None  # for the chains that are moved
    redraws: tuple[Redraw, ...] = ()
    problem: Problem | None = None
    relabelled: bool = False  # whether some of the modes differ by a swap of labels
    copies: Copies | None = None  # if more were proved; then nothing else was decided
    tails: tuple[int, ...] = ()  # see ``WarmupState``


class Search:
    def __init__(self, checkup: Checkup) -> None:
        (fit, state, panel), density = checkup[:3], checkup.density
        target, policy = fit.target, fit.settings.modes
        self._target, self._density, self._state, self._panel = target, density, state, panel
        self._like, self._seed, self._engine = state.tuning.metric.scale, fit.seed, fit.engine
        self._may_hop = policy != "ignore"
        self._keeps_one_copy = policy == "auto" and target.predictions is not None
        self._allowance = search_allowance(fit, state) // 2  # for the lines, and for the climbs
        self._entries = Entries(target, state.tuning)
        self._surveyor = Surveyor(density, self._like, panel)

    def more_copies(self, others: Tensor, recentres: bool = False) -> Copies | None:
        """If maps that are not yet known take the chains' best basin to any of these places. If
        ``recentres``, the known maps count too, and the kept copy is centred on that basin anew."""
        if not (self._keeps_one_copy and len(others)):
            return None
        state, groups = self._state, self._panel.groups()
        home = max(
            groups, key=lambda group: float(group.log_prob.mean()) + math.log(len(group.force))
        )
        if len(groups) == 1 and not (state.hops or is_mixed(home)):
            return None  # The chains may be spread over many copies, as in a network.
        sample, log_prob = home.late_rows()
        draws = sample.position
        if state.hops:  # The chains are spread over many basins.
            draws = Gaussian(draws[log_prob.argmax()], home.metric, 0.0).draws(64)
        was_chosen = len(home.force) >= _CHOSEN_SHARE * len(self._panel.force)
        found = self._symmetries(draws).copies(
            others, state.copies, not (was_chosen or state.copies)
        )
        known = len(state.copies.maps.order) if state.copies and not recentres else 0
        return found if found and len(found.maps.order) > known else None

    def _symmetries(self, draws: Tensor) -> Symmetries:
        return Symmetries(self._target, self._density, self._state.tuning, draws)

    def of_groups(self, may_move: bool) -> Plan:
        """From the groups that the chains form, with no search."""
        none = HOST.new_empty(0, len(self._like))
        return self._of_table(self._table(none, none), may_move, is_mixed(self._panel.groups()[0]))

    def plan(self, may_move: bool) -> Plan:
        """Scan lines, climb to summits, weigh the basins, and choose what to redraw."""
        state, copies = self._state, self._state.copies
        counter = noise.streams(
            self._seed, noise.Purpose.SCAN, HOST.new_zeros(1).long(), state.challenges
        )
        is_kept = None if copies is None else lambda rows: self._entries.is_kept(copies, rows)
        scanner = Scanner(
            self._target,
            self._density,
            state.tuning,
            self._panel,
            is_kept,
            counter,
            self._allowance,
        )
        scan = scanner.scan([r.coordinates[0] for r in state.redraws if len(r.coordinates) == 1])
        if scan.endless is not None:
            return Plan(problem=endings.runaway(self._target.coordinates.label(scan.endless)))
        summits, widths = self._summits(scan)
        if more := self.more_copies(torch.cat([summits, scan.peaks[:4]])):
            return Plan(copies=more)

        chooser = Chooser(self._density, self._like, self._panel, scanner, scan)
        is_open = ~chooser.reach(state.redraws, summits)
        table = self._without_tails(self._table(summits[is_open], widths[is_open]))
        are_settled = state.hops or bool(scan.redraws) or is_mixed(self._panel.groups()[0])
        plan = self._of_table(table, may_move, are_settled)
        if self._may_hop and plan.action is not Action.MOVE:
            chosen = chooser.redraws(
                state.redraws,
                summits,
                state.slowest,
                state.memory,
                1 + state.challenges // 2,
                state.tails,
            )
            if plan.action in (Action.JUMP, Action.WARN):
                plan = self._with_redraws(plan, table, chosen, chooser)
            plan = plan._replace(redraws=tuple(chosen[key] for key in sorted(chosen)))
            if plan.action is Action.STAY and plan.problem is None:
                return self._without_needless_redraws(plan, scan)
        return plan

    def _without_needless_redraws(self, plan: Plan, scan: Scan) -> Plan:
        """Any hop makes a run several times as slow. So the first ones must reach mass beyond a
        valley, or mass that the kernel is seen to be slow to reach."""
        state, panel = self._state, self._panel
        redrawn = {index for redraw in plan.redraws for index in redraw.coordinates}
        is_plain = not (state.hops or state.copies or state.discontinuous) and panel.basin is None
        if not is_plain or redrawn & {*scan.walled, *scan.many_peaked}:
            return plan
        seed = self._seed + state.challenges
        if all(
            reaches_all_of(self._engine, state.tuning, panel, redraw, state.memory, seed)
            for redraw in plan.redraws
        ):
            return Plan(tails=tuple(sorted(redrawn)))
        return plan

    def _summits(self, scan: Scan) -> tuple[Tensor, Tensor]:
        state, panel = self._state, self._panel
        rows, log_prob = panel.position.flatten(0, 1), panel.log_prob.flatten()
        best, here = rows[log_prob.argmax()], moved_to(panel.position[:, -1], self._like)

        def canonical(position: Tensor) -> Tensor:
            """In the kept copy, and with each angle in the chains' turn."""
            if state.copies is not None:
                position = self._entries.folded(state.copies, position)[0]
            gap = position.cpu() - best
            is_a_turn_away = (gap.abs() > math.pi) & (gap.cos() > 0.99)
            shares, suspects = is_a_turn_away.float().mean(0).topk(min(_MOST_ANGLES, len(best)))
            angles = [
                k for k in suspects[shares > 0].tolist() if turns.repeats(self._density, here, k)
            ]
            return turns.in_one_turn(
                position, [(k, float(best[k])) for k in {*angles, *scan.angles}]
            )

        return other_summits(
            self._target, self._density, state.tuning, rows, log_prob, scan.peaks, canonical,
            panel.basin is None and not state.hops, self._seed, state.challenges, self._allowance,
        )  # fmt: skip

    def _table(self, summits: Tensor, widths: Tensor) -> list[Basin]:
        """Empty if there is nothing to weigh."""
        state, surveyor, groups = self._state, self._surveyor, self._panel.groups()
        are_few = len(groups) <= 2 * MOST_MODES
        if not (
            len(summits) or (self._may_hop and len(groups) > 1 and are_few and is_mixed(groups[0]))
        ):
            return []
        if state.modes:
            return surveyor.with_summits(surveyor.of_modes(state.modes), summits, widths)
        if state.redraws or not are_few:
            return surveyor.with_summits(surveyor.of_best_point(), summits, widths)
        return surveyor.apart_from_spikes(
            surveyor.with_summits(surveyor.of_chains(), summits, widths)
        )

    def _without_tails(self, table: list[Basin]) -> list[Basin]:
        """Drop the summits that would call for hops, but that the kernel reaches by itself."""
        state, sampled = self._state, [basin for basin in table if basin.is_sampled]
        if len(sampled) != 1 or state.hops or not state.memory:
            return table
        home = table[0].fit
        rows = [
            row
            for row, basin in enumerate(table)
            if basin.fit.log_mass < home.log_mass
            and 1 in decide([table[0], basin], True, True).kept
        ][:_MOST_PROBED]
        if not rows:
            return table
        summits, spacing = [table[row].fit for row in rows], math.ceil(state.memory / 2)
        found = are_tails(
            self._engine, state.tuning, home, summits, spacing, self._seed + state.challenges
        )
        tails = {row for row, is_a_tail in zip(rows, found.tolist(), strict=True) if is_a_tail}
        return [basin for row, basin in enumerate(table) if row not in tails]

    def _of_table(self, table: list[Basin], may_move: bool, are_settled: bool) -> Plan:
        """Modes are fitted for good, so jumps wait until the chains ``are_settled`` in theirs."""
        known = len(self._state.modes)
        if len(table) <= max(1, known):
            return Plan()
        action, kept, missed = decide(table, may_move, self._may_hop and are_settled)
        modes = tuple(table[row].fit for row in kept)
        if missed is not None:
            home = max((b.fit for b in table if b.is_sampled), key=lambda fit: fit.log_mass)
            name = self._target.coordinates.label(farthest(table[missed].fit, home))
            return Plan(
                action,
                modes,
                problem=endings.mass_elsewhere(name, table[missed].fit.log_mass - home.log_mass),
            )
        if action is Action.STAY or max(kept) < known:
            return Plan()
        if action is Action.RESTART:
            modes += tuple(basin.fit for row, basin in enumerate(table) if row != kept[0])
            rows = self._panel.position[:, -1].double()
            starts = rows[jumps.mode_of(modes, rows) == 0]
            return Plan(
                action, modes, starts if len(starts) else self._surveyor.starts_in(modes[0])
            )
        return self._starting_in(action, modes)

    def _starting_in(self, action: Action, modes: tuple[Gaussian, ...]) -> Plan:
        """Chains start in every mode, so that jumps which fail show as chains that disagree."""
        pools = torch.stack([self._surveyor.starts_in(mode) for mode in modes])
        turn = torch.arange(pools.shape[1], device="cpu")
        shares = ((turn.double() + 0.5) * _GOLDEN).frac()  # Any first few are evenly spread.
        chosen = torch.searchsorted(jumps.chances(modes).cumsum(0)[:-1], shares)
        others = torch.stack([mode.center for mode in modes])[1:]
        relabelled = (
            self._keeps_one_copy and len(others) > 0 and self._symmetries(pools[0]).relabels(others)
        )
        return Plan(action, modes, pools[chosen, turn], relabelled=relabelled)

    def _with_redraws(
        self,
        plan: Plan,
        table: list[Basin],
        chosen: dict[tuple[int, ...], Redraw],
        chooser: Chooser,
    ) -> Plan:
        """If the basins differ in a few coordinates only, redraws of those reach them whatever
        their shapes and their number. This adds them to ``chosen``."""
        apart = apart_in(plan.modes)
        if not any({*apart} <= {*key} for key in chosen):
            if not 0 < len(apart) <= MOST_TOGETHER:
                return plan
            chosen[apart] = chooser.block(apart, torch.stack([mode.center for mode in plan.modes]))
        # Jumps then serve only to report the modes, which is of use for a few true ones.
        modes = tuple(m for m in plan.modes if any(b.fit is m and b.is_a_mode for b in table))
        found = [basin.fit for basin in table[len(self._state.modes) :]]
        has_new = any(mode is fit for mode in modes for fit in found)
        if plan.action is Action.WARN or not (has_new and 1 < len(modes) <= MOST_MODES // 2):
            return Plan() if plan.action is Action.JUMP or len(plan.modes) > 1 else plan
        return plan if len(modes) == len(plan.modes) else self._starting_in(Action.JUMP, modes)

"""Make sure that no mass is lost: fold copies, search, weigh the basins, and act on the table."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._base.ranks import Ranks
from .._density.density import Density
from .._engine.engine import Engine
from .._fitting import turns
from .._fitting.gaussians import Gaussian
from .._fitting.panel import Panel
from .._health import endings
from .._health.problems import Problem, present
from .._kernel import noise
from .._kernel.metric import HOST, Metric, moved_to
from .._modes import jumps
from .._modes.copies import Copies, Entries
from .._modes.grouping import basins, is_mixed
from .._modes.hops import MOST_TOGETHER
from .._modes.redraws import Redraw
from .._modes.scan import Scanner
from .._modes.survey import Surveyor, farthest
from .._modes.symmetries import Symmetries
from .._modes.table import MOST_MODES, Action, Basin, decide
from .._start.challenge import other_summits
from .._target import Target
from .restarting import Repair, restarted
from .windows import WarmupState

_MOST_CHALLENGES = 8
_CHOSEN_SHARE = 0.8  # of the chains in one copy, which is then the one that their starts chose
_MOST_ANGLES = 8
_GOLDEN = (math.sqrt(5) - 1) / 2


class _Plan(NamedTuple):
    """What the first rank has decided, on the host."""

    action: Action = Action.STAY
    modes: tuple[Gaussian, ...] = ()  # the basins that are kept, the heaviest first
    starts: Tensor | None = None  # in those, for the chains that must leave the others
    is_lost: Tensor | None = None
    redraws: tuple[Redraw, ...] = ()
    problems: tuple[Problem, ...] = ()
    relabelled: bool = False
    copies: Copies | None = None  # if more were proved; then nothing else was decided
    gradients: int = 0


class Explorer:
    def __init__(self, target: Target, engine: Engine, ranks: Ranks, seed: int) -> None:
        self._target, self._engine, self._ranks, self._seed = target, engine, ranks, seed
        self._policy = engine.settings.modes
        self._keeps_one_copy = self._policy == "auto" and target.predictions is not None

    # Groups and copies

    def folded(self, repair: Repair) -> Repair:
        """With the chains and the panel in the kept copy. That spoils no window."""
        state, panel = repair[:2]
        if state.copies is None:
            return repair
        entries, like = Entries(self._target, state.tuning), state.chains.position
        position, origin = (entries.folded(state.copies, rows)[0] for rows in (like, state.origin))
        density = self._engine.density_under(state.tuning)
        chains = state.chains._replace(position=position).evaluated(density, state.tuning.metric)
        points, log_prob = (moved_to(part, like) for part in (panel.position, panel.log_prob))
        if found := entries.refolded(state.copies, density, points, log_prob):
            moved, points, log_prob, force = (
                part.cpu() for part in (*found[:3], state.tuning.metric.force(found[3]))
            )
            force = panel.force.index_put((moved,), force.to(panel.force))
            panel = panel._replace(position=points, force=force, log_prob=log_prob)
        return repair._replace(state=state._replace(chains=chains, origin=origin), panel=panel)

    def grouped(self, repair: Repair) -> Repair:
        """With the chains sorted into basins, once any copies among these are folded."""
        state, panel = repair[:2]
        if state.hops:  # A chain that hops has no one basin.
            return repair
        density, scale = self._engine.density_under(state.tuning), state.tuning.metric.scale
        panel = panel._replace(
            basin=self._ranks.first(lambda: basins(density, panel.position, scale))
        )
        if panel.basin is not None and self._keeps_one_copy:
            centres = torch.stack(
                [group.position[:, -1].median(0).values for group in panel.groups()]
            )
            if copies := self._ranks.first(lambda: self._more_copies(state, panel, centres)):
                return self.grouped(self._with_copies(repair, copies))
        return repair._replace(panel=panel)

    def _symmetries(self, state: WarmupState, panel: Panel) -> tuple[Symmetries, float]:
        """About the group of chains with the highest density, and its share of the chains."""
        home = max(panel.groups(), key=lambda g: float(g.log_prob.mean()) + math.log(len(g.force)))
        draws = home.late_rows()[0].position
        if state.modes:
            draws = state.modes[0].to(HOST).draws(64)
        elif state.redraws:
            draws = Gaussian(draws[home.late_rows()[1].argmax()], panel.metric, 0.0).draws(64)
        density = self._engine.density_under(state.tuning)
        return Symmetries(self._target, density, state.tuning, draws), len(home.force) / len(
            panel.force
        )

    def _more_copies(self, state: WarmupState, panel: Panel, centres: Tensor) -> Copies | None:
        symmetries, share = self._symmetries(state, panel)
        found = symmetries.copies(centres, state.copies, share < _CHOSEN_SHARE and not state.copies)
        known = len(state.copies.maps.order) if state.copies else 0
        return found if found and len(found.maps.order) > known else None

    def _with_copies(self, repair: Repair, copies: Copies) -> Repair:
        state = repair.state._replace(copies=copies.to(repair.state.origin))
        if state.hops:  # They were made for all the copies, and the search will make them anew.
            state = state._replace(modes=(), redraws=())
            repair = repair._replace(what="proved that modes are copies")
        return self.folded(repair._replace(state=state, panel=repair.panel._replace(basin=None)))

    # The table

    def explore(self, repair: Repair, searches: bool, may_go_on: bool) -> Repair:
        """Weigh the groups that the chains form and, if ``searches``, whatever a search finds."""
        state, panel = repair[:2]
        may_move = may_go_on and state.challenges < _MOST_CHALLENGES
        plan = self._ranks.first(lambda: self._plan(state, panel, searches, may_move))
        spent = -(-plan.gradients // (len(state.gradients) * self._ranks.size))
        state = state._replace(gradients=state.gradients + spent)
        if plan.copies is not None:
            repair = self.grouped(self._with_copies(repair._replace(state=state), plan.copies))
            return repair if repair.what else self.explore(repair, searches, may_go_on)
        state = state._replace(
            challenges=state.challenges + searches, problems=state.problems + plan.problems
        )
        return self._follow(repair._replace(state=state), plan)

    def _plan(self, state: WarmupState, panel: Panel, searches: bool, may_move: bool) -> _Plan:
        density, like = self._engine.density_under(state.tuning), state.tuning.metric.scale
        entries, copies, name = (
            Entries(self._target, state.tuning),
            state.copies,
            self._target.coordinates.label,
        )
        is_kept = None if copies is None else lambda rows: entries.is_kept(copies, rows)
        counter = noise.streams(
            self._seed, noise.Purpose.SCAN, HOST.new_zeros(1).long(), state.challenges
        )
        scanner = Scanner(self._target, density, state.tuning, panel, is_kept, counter)
        found: dict[int, list[np.ndarray]] = {}
        summits = widths = HOST.new_empty(0, len(like))
        gradients = 0
        if searches:
            found, peaks, endless = scanner.scan([redraw.coordinate for redraw in state.redraws])
            if endless is not None:
                return _Plan(problems=present(endings.runaway(name(endless))))
            summits, widths, gradients = self._summits(state, panel, density, peaks)
            if self._keeps_one_copy and len(others := torch.cat([summits, peaks[:4]])):
                if more := self._more_copies(state, panel, others):
                    return _Plan(copies=more, gradients=gradients + scanner.gradients)
        may_hop = self._policy != "ignore"
        found = found if may_hop else {}
        if state.redraws:
            is_open = ~_reached_by_redraws(density, like, panel, state.redraws, summits)
            summits, widths = summits[is_open], widths[is_open]

        surveyor, plan, groups = Surveyor(density, like, panel), _Plan(), panel.groups()
        if len(summits) or (may_hop and 1 < len(groups) <= 2 * MOST_MODES and is_mixed(groups[0])):
            if state.modes:
                table = surveyor.with_summits(surveyor.of_modes(state.modes), summits, widths)
            elif state.redraws or len(groups) > 2 * MOST_MODES:
                table = surveyor.with_summits(surveyor.of_best_point(), summits, widths)
            else:
                table = surveyor.apart_from_spikes(
                    surveyor.with_summits(surveyor.of_chains(), summits, widths)
                )
            may_jump = may_hop and (bool(state.hops) or bool(found) or is_mixed(groups[0]))
            if len(table) > max(1, len(state.modes)):
                plan = self._of_table(state, panel, surveyor, table, may_move, may_jump, found)
        if plan.action is Action.MOVE:
            found = {}  # The lines went through a place that the chains now leave.
        in_use = {redraw.coordinate for redraw in state.redraws}
        if not may_move and (new := sorted(found.keys() - in_use)):
            return plan._replace(
                problems=plan.problems or present(endings.mass_elsewhere(name(new[0]), 0))
            )
        redraws = {redraw.coordinate: redraw.to(HOST) for redraw in state.redraws}
        redraws |= {index: scanner.proposal(index, boxes) for index, boxes in found.items()}
        return plan._replace(
            redraws=tuple(redraws[index] for index in sorted(redraws)),
            gradients=gradients + scanner.gradients + surveyor.gradients,
        )

    def _summits(
        self, state: WarmupState, panel: Panel, density: Density, peaks: Tensor
    ) -> tuple[Tensor, Tensor, int]:
        rows, log_prob = panel.position.flatten(0, 1), panel.log_prob.flatten()
        best, like = rows[log_prob.argmax()], state.tuning.metric.scale

        def canonical(position: Tensor) -> Tensor:
            """In the kept copy, and with each angle in the chains' turn."""
            if state.copies is not None:
                position = Entries(self._target, state.tuning).folded(state.copies, position)[0]
            gap = position.cpu() - best
            suspects = (
                ((gap.abs() > math.pi) & (gap.cos() > 0.99))
                .float()
                .mean(0)
                .topk(min(_MOST_ANGLES, len(best)))
            )
            here = moved_to(panel.position[:, -1], like)
            angles = [
                k
                for k in suspects.indices[suspects.values > 0].tolist()
                if turns.repeats(density, here, k)
            ]
            return turns.in_one_turn(position, [(k, float(best[k])) for k in angles])

        is_one_basin = panel.basin is None and not state.hops
        return other_summits(
            self._target, density, state.tuning, rows, log_prob, peaks, canonical, is_one_basin,
            self._seed, state.challenges,
        )  # fmt: skip

    def _of_table(
        self,
        state: WarmupState,
        panel: Panel,
        surveyor: Surveyor,
        table: list[Basin],
        may_move: bool,
        may_jump: bool,
        found: dict[int, list[np.ndarray]],
    ) -> _Plan:
        """It may add to ``found``, the coordinates to redraw."""
        action, kept, missed = decide(table, may_move, may_jump)
        modes = tuple(table[row].fit for row in kept)
        if len(modes) > 1 and may_move and may_jump:
            apart = _apart_in(modes)
            if 0 < len(apart) and len({*apart, *found}) <= MOST_TOGETHER:
                # Redraws of these few reach the basins whatever their shapes, and however many.
                for index in apart:
                    boxes = [
                        [m.center[index] + side * 2 * _sds(m)[index] for side in (-1, 1)]
                        for m in modes
                    ]
                    found.setdefault(index, []).append(np.array(boxes, float))
            if len(modes) > MOST_MODES and found:
                action, missed, modes = Action.JUMP, None, modes[:MOST_MODES]
        if missed is not None:
            home = max(
                (basin.fit for basin in table if basin.is_sampled), key=lambda fit: fit.log_mass
            )
            name = self._target.coordinates.label(farthest(table[missed].fit, home))
            problem = endings.mass_elsewhere(name, table[missed].fit.log_mass - home.log_mass)
            return _Plan(Action.WARN, problems=present(problem))
        is_known = state.modes and all(row < len(state.modes) for row in kept[: len(modes)])
        if action is Action.STAY or is_known:
            return _Plan()
        if action is Action.RESTART:
            rows = panel.position[:, -1].double()
            starts = rows[jumps.mode_of([basin.fit for basin in table], rows) == kept[0]]
            everything = tuple(
                basin.fit for basin in sorted(table, key=lambda b: b is not table[kept[0]])
            )
            return _Plan(
                action, everything, starts if len(starts) else surveyor.starts_in(modes[0])
            )
        # Chains start in every mode, so that jumps which fail show as chains that disagree.
        pools = torch.stack([surveyor.starts_in(mode) for mode in modes])
        turn = torch.arange(pools.shape[1], device="cpu")
        chosen = torch.searchsorted(
            jumps.chances(modes).cumsum(0)[:-1], ((turn.double() + 0.5) * _GOLDEN).frac()
        )
        relabelled = len(modes) > 1 and self._keeps_one_copy
        if relabelled:
            symmetries = Symmetries(
                self._target, self._engine.density_under(state.tuning), state.tuning, pools[0]
            )
            relabelled = symmetries.relabels(torch.stack([mode.center for mode in modes[1:]]))
        return _Plan(action, modes, pools[chosen, turn], relabelled=relabelled)

    # Acting on it

    def _follow(self, repair: Repair, plan: _Plan) -> Repair:
        state, like = repair.state, repair.state.chains.position
        modes = tuple(mode.to(like) for mode in plan.modes)
        everyone = torch.ones_like(state.restarts, dtype=torch.bool)
        if plan.action is Action.MOVE:
            assert plan.starts is not None
            state = restarted(state, everyone, plan.starts)._replace(
                modes=(), redraws=(), copies=None
            )
            if self._engine.settings.fixed_metric(like) is None:
                state = state._replace(
                    tuning=state.tuning._replace(metric=Metric(modes[0].metric.scale))
                )
            return Repair(state, repair.panel, "found far more mass elsewhere", reopens=True)
        if plan.action is Action.RESTART:
            assert plan.starts is not None
            sound = jumps.mode_of(plan.modes, repair.panel.position[:, -1].double()) == 0
            state = restarted(state, jumps.mode_of(modes, like) > 0, plan.starts)
            panel = repair.panel.of(sound) if sound.any() else repair.panel
            repair = Repair(state, panel, "restarted the chains of negligible modes")
        elif plan.action is Action.JUMP:
            assert plan.starts is not None
            moved = restarted(state, everyone, plan.starts)
            # The modes are fitted in the present coordinates, which therefore stay.
            state = moved._replace(
                restarts=state.restarts, modes=modes, learning=False, relabelled=plan.relabelled
            )
            repair = Repair(state, repair.panel, f"began to jump between {len(modes)} modes")
        if not plan.redraws:
            return repair
        hierarchy, indices = self._target.hierarchy, [redraw.coordinate for redraw in plan.redraws]
        if len(plan.redraws) > len(state.redraws):
            names = ", ".join(map(self._target.coordinates.label, indices))
            repair = repair._replace(
                what=" and ".join(filter(None, [repair.what, f"began to redraw {names}"]))
            )
        learning = state.learning and not (hierarchy and hierarchy.movable[indices].any())
        redraws = tuple(redraw.to(like) for redraw in plan.redraws)
        return repair._replace(state=state._replace(redraws=redraws, learning=learning))


def _sds(mode: Gaussian) -> Tensor:
    return mode.metric.velocity(noise.fixed_normals(64, mode.center)).square().mean(0).sqrt()


def _apart_in(modes: tuple[Gaussian, ...]) -> list[int]:
    """The coordinates in which some of the modes hardly overlap."""
    centres, sds = torch.stack([m.center for m in modes]), torch.stack([*map(_sds, modes)])
    gaps = (centres - centres[0]).abs() / sds.minimum(sds[0])
    return ((gaps > 3) | ((sds / sds[0]).log().abs() > 1.5)).any(0).nonzero()[:, 0].tolist()


def _reached_by_redraws(
    density: Density, like: Tensor, panel: Panel, redraws: tuple[Redraw, ...], summits: Tensor
) -> Tensor:
    """The summits that a chain can get to by one redraw: it comes near their height if it takes
    their value in a redrawn coordinate, or in all of them."""
    if not len(summits):
        return torch.zeros(0, dtype=torch.bool, device="cpu")
    chains, dim = panel.position[:16, -1].double(), summits.shape[1]
    masks = torch.stack([torch.arange(dim, device="cpu") == r.coordinate for r in redraws])
    if 1 < len(redraws) <= MOST_TOGETHER:
        masks = torch.cat([masks, masks.any(0, keepdim=True)])
    points = torch.where(masks[:, None], summits[:, None, None], chains).flatten(1, 2)
    levels = density(moved_to(torch.cat([summits, points.flatten(0, 1)]), like))[0].cpu()
    own, tried = levels[: len(summits)], levels[len(summits) :].view(points.shape[:2])
    is_proposed = (
        torch.stack([r.to(HOST).log_density(summits[:, r.coordinate]) for r in redraws])
        .isfinite()
        .all(0)
    )
    return is_proposed & (
        tried.nan_to_num(-torch.inf).amax(1) > own - dim / 2 - math.sqrt(2 * dim) - 2
    )

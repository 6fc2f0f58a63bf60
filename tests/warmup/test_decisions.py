"""Judging, pacing, stopping and adaptation, on made-up reports. Nothing here samples."""

import math
from statistics import NormalDist

import numpy as np
import pytest

from torch_drghmc._engine.chains import Tuning
from torch_drghmc._warmup import adaptation
from torch_drghmc._warmup.deciding import Move, decide
from torch_drghmc._warmup.judging import Shortfall
from torch_drghmc._warmup.report import Effect, Report
from torch_drghmc._warmup.ruling import Showing, TrialRuling, rule, upsets_after
from torch_drghmc._warmup.stopping import Ending
from torch_drghmc._warmup.windows import FIRST_JUDGED, JUDGED_ROUNDS

OPENING = Report(number=1, spacing=1, iterations_left=60_000, acceptance_gap=0.0)
# A later judged window that has settled, and has had its audit and its search.
SETTLED = OPENING._replace(
    number=FIRST_JUDGED + 1, spacing=2, lag=2.0, searches=1, is_audited=True, is_searched=True
)
LAST = {"iterations_left": 10}


def decided(report, **changes):
    return decide(report._replace(**changes))


@pytest.mark.parametrize(
    ("changes", "shortfall"),
    [
        ({}, Shortfall.NONE),
        ({"lag": 4.0, "drift": 0.04, "acceptance_gap": 0.07, "gain": 1.3}, Shortfall.NONE),
        ({"effect": Effect.REPAIRED}, Shortfall.REPAIRED),
        ({"lag": 4.1, "drift": 1.0}, Shortfall.MEMORY),
        ({"drift": 0.05}, Shortfall.DRIFT),
        ({"acceptance_gap": 0.09}, Shortfall.STEP_SIZE),
        ({"acceptance_gap": 0.5, "tunes_step": False}, Shortfall.NONE),
        ({"gain": 1.4}, Shortfall.METRIC),
        ({"gain": 9.0, "acceptance_gap": 0.3, "spacing": 17}, Shortfall.NONE),
        ({"gain": 9.0, "acceptance_gap": 0.3, "has_redraws": True}, Shortfall.NONE),
        ({"drift": 0.1, "spacing": 100, "has_redraws": True}, Shortfall.DRIFT),
    ],
)
def test_shortfall(changes, shortfall):
    decision = decided(SETTLED, **changes)
    assert decision.shortfall is shortfall
    assert decision.move is (Move.CONTINUE if shortfall else Move.FINISH)


@pytest.mark.parametrize(
    ("changes", "number"),
    [
        ({}, FIRST_JUDGED),
        ({"number": 0}, 1),
        ({"number": FIRST_JUDGED - 1}, FIRST_JUDGED),
        ({"acceptance_gap": 0.2}, 2),
        ({"gain": 2.0}, 2),
        ({"damping": 0.2}, 2),
        ({"has_groups": True}, 2),
        ({"effect": Effect.REPAIRED}, 2),
    ],
)
def test_is_tuned_and_next_number(changes, number):
    decision = decided(OPENING, **changes)
    assert (decision.move, decision.number) == (Move.CONTINUE, number)


@pytest.mark.parametrize(
    ("changes", "spacing"),
    [
        ({"lag": 6.0}, 20),
        ({"lag": math.inf}, 20),
        ({"drift": 0.1}, 20),
        ({"effect": Effect.REPAIRED}, 20),
        ({"gain": 3.0}, 11),
        ({"lag": 9.0, "iterations_left": 39 * JUDGED_ROUNDS}, 39),
        ({"effect": Effect.REARRANGED}, 4),
        ({"effect": Effect.REARRANGED, "spacing": 100}, 25),
        ({"effect": Effect.RELOCATED}, 2),
    ],
)
def test_next_spacing(changes, spacing):
    assert decided(SETTLED._replace(spacing=10), **changes).spacing == spacing


@pytest.mark.parametrize(
    ("changes", "ending"),
    [
        ({}, Ending.SETTLED),
        ({"lag": 8.0} | LAST, Ending.NEARLY_SETTLED),
        ({"lag": 8.0, "drift": 0.1} | LAST, Ending.DRIFTING),
        ({"effect": Effect.REPAIRED} | LAST, Ending.DRIFTING),
        ({"lag": 8.1} | LAST, Ending.UNMIXED),
        ({"lag": 20.0, "predicts_alike": True}, Ending.PREDICTIONS_SETTLED),
        ({"lag": math.inf, "stays_apart": True, "spacing": 39}, Ending.NONE),
        ({"lag": math.inf, "stays_apart": True, "spacing": 40}, Ending.APART),
        ({"lag": math.inf, "stays_apart": True} | LAST, Ending.APART),
        ({"runs_away": True, "number": 0}, Ending.RUNAWAY),
        ({"misses_mass": True}, Ending.MISSED_MASS),
        ({"is_cut_short": True, "number": 2}, Ending.UNTUNED),
        ({"effect": Effect.REARRANGED, "predicts_alike": True}, Ending.NONE),
    ],
)
def test_ending(changes, ending):
    decision = decided(SETTLED, **changes)
    assert decision.ending is ending
    assert (decision.move is Move.FINISH) == bool(ending)


@pytest.mark.parametrize(
    ("changes", "move"),
    [
        ({"is_audited": False}, Move.AUDIT),
        ({}, Move.SEARCH),
        ({"gain": 3.0}, Move.CONTINUE),
        ({"gain": 3.0, "number": FIRST_JUDGED}, Move.SEARCH),
        ({"gain": 3.0, "searches": 0}, Move.SEARCH),
        ({"gain": 3.0, "has_groups": True}, Move.WEIGH),
        ({"gain": 3.0, "has_jumps": True, "searches": 3}, Move.SEARCH),
        ({"gain": 3.0, "has_jumps": True, "searches": 4}, Move.CONTINUE),
        ({"effect": Effect.REPAIRED, "searches": 0, "is_audited": False}, Move.CONTINUE),
        ({"effect": Effect.RELOCATED}, Move.REOPEN),
    ],
)
def test_search_is_due_and_the_order_of_the_moves(changes, move):
    fresh = SETTLED._replace(is_searched=False)
    assert decided(fresh, **changes).move is move


def random_reports(count):
    rng, reports = np.random.default_rng(0), []
    flags = [name for name, value in Report._field_defaults.items() if isinstance(value, bool)]
    for _ in range(count):
        fields = {name: bool(rng.random() < 0.15) for name in flags}
        fields |= {name: bool(rng.random() < 0.7) for name in ("is_audited", "is_searched")}
        fields |= {
            "lag": rng.choice([1, 3, 6, 10, math.inf]),
            "drift": rng.choice([0, 0, 0.2]),
            "gain": rng.choice([1, 1, 3]),
            "searches": rng.integers(5),
            "effect": Effect(rng.choice([0, 0, 0, 0, 1, 2, 3])),
        }
        number, spacing, left = rng.integers(12), 2 ** rng.integers(7), 4 ** rng.integers(9)
        reports.append(Report(number, spacing, left, rng.uniform(0.6, 1), **fields))
    return reports


def test_every_move_is_taken_by_some_report():
    assert {decide(report).move for report in random_reports(2000)} == set(Move)


def test_no_warm_up_ends_unwarned_without_a_search_or_after_a_repair():
    reports, ends = random_reports(5000), 0
    for report, decision in zip(reports, map(decide, reports), strict=True):
        is_unwarned = decision.ending in (Ending.SETTLED, Ending.NEARLY_SETTLED)
        if decision.move is Move.FINISH and is_unwarned:
            ends += 1
            assert report.is_searched and report.is_audited and not report.effect
            assert report.number >= FIRST_JUDGED and report.drift == 0 and report.lag <= 8
    assert ends > 50


@pytest.mark.parametrize("changes", [{"lag": math.inf}, {"lag": 5.0}, {"effect": Effect.REPAIRED}])
def test_a_warm_up_that_never_settles_ends_in_few_windows_and_within_its_budget(changes):
    report = SETTLED._replace(number=FIRST_JUDGED, spacing=1, **changes)
    while (decision := decided(report)).move is Move.CONTINUE:
        left = report.iterations_left - JUDGED_ROUNDS * decision.spacing
        report = report._replace(
            number=decision.number, spacing=decision.spacing, iterations_left=left
        )
    assert report.number < FIRST_JUDGED + 12 and 0 <= report.iterations_left < JUDGED_ROUNDS


def tuned(integrator, step_size):
    return Tuning(step_size, 0.5, 3, None, 1, integrator=integrator)


@pytest.mark.parametrize(("integrator", "target"), [("leapfrog", 0.82), ("split", 0.86)])
@pytest.mark.parametrize("size", [1e-3, 0.3, 1.0, 1e3])
def test_next_step_size_finds_the_target_from_either_side(integrator, target, size):
    for _ in range(13):
        acceptance = 2 * NormalDist().cdf(-min(size**2, 30))
        size = adaptation.next_step_size(tuned(integrator, size), acceptance)
    assert acceptance == pytest.approx(target, abs=0.005)


def test_a_split_step_that_always_accepts_stays_below_a_quarter_turn_and_is_tuned():
    size = adaptation.next_step_size(tuned("split", 1.0), 1.0)
    assert 1 < size < math.pi / 2 and adaptation.acceptance_gap(tuned("split", size), 1.0) == 0
    assert adaptation.acceptance_gap(tuned("split", size), 0.5) > 0.3


def test_next_damping_follows_the_widest_direction_down_to_a_floor():
    found = [adaptation.next_damping("leapfrog", 0.5, widest) for widest in (0.0, 1.0, 1e6)]
    np.testing.assert_allclose(found, [1, 1 - math.exp(-0.75), 0.02])


@pytest.mark.parametrize(
    ("current", "accepted", "failed", "is_costly", "stages"),
    [
        (3, [90, 5, 0], False, False, 5),
        (7, [90, 0, 0], False, False, 7),
        (3, [90, 0, 0], True, False, 8),
        (3, [90, 5, 1], False, True, 3),
        (3, [90, 5, 1], True, True, 4),
        (5, [90, 5, 1], True, True, 5),
    ],
)
def test_next_max_proposals(current, accepted, failed, is_costly, stages):
    assert adaptation.next_max_proposals(current, accepted, failed, is_costly) == stages


@pytest.mark.parametrize(
    ("upsets", "showing", "ruling"),
    [
        (0, Showing(9.0, False, 0.0), TrialRuling.WAIT),
        (0, Showing(1.9, True, 0.0), TrialRuling.KEEP),
        (0, Showing(2.1, True, 0.0), TrialRuling.UNDO),
        (0, Showing(0.1, False, 0.5), TrialRuling.WAIT),
        (1, Showing(0.1, False, 0.5), TrialRuling.BAN),
        (1, Showing(0.1, True, 0.1), TrialRuling.KEEP),
    ],
)
def test_the_ruling_on_a_trial(upsets, showing, ruling):
    assert rule(1.0, upsets, showing) is ruling
    assert upsets_after(upsets, showing) == (upsets + 1 if showing.restarted == 0.5 else 0)

"""The masses of basins, and the decision that is taken from them. Nothing here samples."""

import math

import pytest
import torch

from torch_drghmc._fitting import masses
from torch_drghmc._fitting.gaussians import Gaussian
from torch_drghmc._kernel.metric import Metric
from torch_drghmc._modes.table import MOST_MODES, Action, Basin, decide

from ..helpers import normal


def basin(log_mass, is_sampled, error=0.0):
    return Basin(Gaussian(torch.zeros(1), Metric(torch.ones(1)), log_mass), error, is_sampled)


@pytest.mark.parametrize(
    ("rows", "action", "kept"),
    [
        ([(0, True), (-20, False)], Action.STAY, (0,)),
        ([(0, True), (-20, True)], Action.RESTART, (0,)),
        ([(0, True), (57, False)], Action.MOVE, (1,)),
        ([(0, True), (1, False)], Action.JUMP, (1, 0)),
        ([(0, True), (-1, True), (-30, True)], Action.JUMP, (0, 1)),
        ([(0, True), (30, False), (31, False)], Action.JUMP, (2, 1)),
        ([(0, True), (-12, False, 4.0)], Action.JUMP, (0, 1)),
    ],
)
def test_decisions(rows, action, kept):
    assert decide([basin(*row) for row in rows], True, True)[:2] == (action, kept)


def test_light_basins_are_not_dropped_if_together_they_matter():
    table = [basin(0, True), *[basin(math.log(4e-4), False)] * 10]
    assert len(decide(table, True, True).kept) == 9


def test_mass_that_cannot_be_taken_in_is_warned_of():
    assert decide([basin(0, True), basin(-1, False)], False, True) == (Action.WARN, (0, 1), 1)
    table = [basin(0, True), *[basin(-1, False)] * MOST_MODES]
    assert decide(table, True, True).action is Action.WARN


@pytest.mark.parametrize("has_draws", [False, True])
def test_an_estimate_of_a_mass_has_the_error_that_it_states(has_draws):
    def log_ratios(x):
        """Of e³ times a unit normal, to an approximation that is too wide and off centre."""
        return 3 + normal(x) - normal((x - 0.2) / 1.2) + x.shape[1] * math.log(1.2)

    z = []
    for _ in range(200):
        proposed, visited = log_ratios(0.2 + 1.2 * torch.randn(128, 4)), torch.randn(128, 4)
        if has_draws:
            mass = masses.by_bridge(proposed, log_ratios(visited))
        else:
            mass = masses.by_importance(proposed)
        z.append((mass.log - 3) / mass.error)
    z = torch.tensor(z)
    assert z.mean().abs() < 4.5 / 200**0.5 and (z.std() - 1).abs() < 4.5 / 400**0.5

"""Every repair of the warm-up has a case that passes with it, and fails without it."""

import pytest
import torch

from torch_drghmc._warmup import precision, rechecking, repairs

from ..fitting import test_hierarchies
from ..helpers import assert_normal, normal, quiet_sample
from ..modes import test_copies
from ..pyro import test_lost_terms, test_real_models
from ..whitening import test_runs
from . import test_warmup


def test_a_gradient_that_is_nan_only_where_the_chains_arrive():
    def log_prob(x):
        return normal(x - 30) + torch.where(x < 10, (10 - x).sqrt(), 0).sum(-1)

    result = quiet_sample(log_prob, torch.randn(64, 10))
    assert_normal(result.draws, 30.0, 1.0)
    assert result.tuning["steps_per_sample"] < 10


def test_chains_beyond_the_panel_do_not_stay_in_a_negligible_mode():
    def log_prob(x):
        return torch.logaddexp(normal(x[:, :1] - 20), normal(x[:, :1] + 20) - 40) + normal(x[:, 1:])

    init = torch.randn(512, 3) + torch.tensor([20.0, 0, 0])
    init[-5:, 0] -= 40
    assert quiet_sample(log_prob, init, 4).draws[..., 0].min() > 0


def a_solver_that_is_wrong_at_the_start():
    solvers = pytest.importorskip("tests.density.test_solvers")
    solvers.assert_frozen(solvers.by_odeint, 20.0, 2.0)


CASES = {
    precision.clean_gradient: test_a_gradient_that_is_nan_only_where_the_chains_arrive,
    precision.widen: (
        test_lost_terms.test_a_density_that_underflows_in_float32_alone_is_right_and_unwarned
    ),
    rechecking.refreeze: a_solver_that_is_wrong_at_the_start,
    rechecking.recheck: (
        test_real_models.test_a_value_that_the_recorder_cannot_see_is_caught_where_the_chains_are
    ),
    repairs.fold_angles: test_hierarchies.test_an_angle_near_pi_is_one_direction,
    repairs.restart_laggards: test_chains_beyond_the_panel_do_not_stay_in_a_negligible_mode,
    repairs.exploring.group: test_copies.test_a_copy_has_all_of_its_sites_in_one_labelling,
    repairs.trial.whiten: test_runs.test_a_plain_density_and_the_switch,
    repairs.restart_stragglers: (
        test_warmup.test_a_chain_that_is_still_on_its_way_in_does_not_spoil_the_moments
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("repair", repairs.REPAIRS, ids=lambda repair: repair.__name__)
def test_its_case_fails_without_it(repair, monkeypatch):
    monkeypatch.setitem(repairs.REPAIRS, repair, lambda number: False)
    if repair is repairs.trial.whiten:  # Its case would take minutes to reach the usual cap.
        monkeypatch.setattr("torch_drghmc._warmup.fit._CAP", 3000)
    with pytest.raises((AssertionError, Warning, pytest.fail.Exception)):
        CASES[repair]()

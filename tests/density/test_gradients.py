"""A finite density whose gradient is not finite is no wall."""

import math

import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_drghmc._density.density import from_one_chain

from ..helpers import (
    BACK_ENDS,
    assert_case,
    assert_mean,
    assert_normal,
    both_back_ends,
    fit,
    normal,
    quiet_sample,
)

DATA = torch.tensor([0.0, 0.5, 2.0])
GAPPY = torch.tensor([[math.nan, 1.0], [0.5, 1.0], [2.0, -1.0]])
# Each has a careless form and a careful one.
FORMS = {
    "power": (lambda x: (DATA / x[0]) ** x[1], lambda x: (DATA[1:] / x[0]) ** x[1]),
    "root": (lambda x: (DATA * x[0]).sqrt() * x[1], lambda x: (DATA[1:] * x[0]).sqrt() * x[1]),
    "norm": (
        lambda x: (DATA[:, None] * x).square().sum(1).sqrt(),
        lambda x: DATA.sum() * x.square().sum().sqrt(),
    ),
    "product": (
        lambda x: (DATA[:, None].expand(3, 2) @ x).sqrt(),
        lambda x: (DATA[1:] * x.sum()).sqrt(),
    ),
    "where": (
        lambda x: torch.where(DATA > 0, (DATA * x[0] - 1e-3).log() * x[1], 0.0),
        lambda x: (DATA[1:] * x[0] - 1e-3).log() * x[1],
    ),
    "missing data": (
        lambda x: torch.where(DATA > 0, GAPPY @ x, 0.0) ** 2,
        lambda x: (GAPPY[1:] @ x) ** 2,
    ),
    "overflow": (lambda x: x[1] + 1 / (1 + (1000 * x[0]).exp()), lambda x: x[1]),
}


@both_back_ends
@pytest.mark.parametrize("name", FORMS)
def test_cleaning_gives_the_true_gradient(name, back_end):
    points = 0.2 + 0.6 * torch.rand(5, 2)
    careless, careful = (
        from_one_chain(lambda x, form=form: form(x).sum(), points, BACK_ENDS[back_end])
        for form in FORMS[name]
    )
    assert not careless.raw(points)[1].isfinite().all()
    careless.clean_gradient()
    torch.testing.assert_close(careless.raw(points), careful.raw(points))


@pytest.mark.slow
@both_back_ends
def test_a_dose_of_zero(back_end):
    mcmc = assert_case("placebo", kernel={"compile": back_end == "native"})
    assert not mcmc.result.num_nonfinite.any()


def test_cleaning_is_kept_through_a_checkpoint(tmp_path):
    whole = assert_case("placebo").result

    def interrupt(kernel, params, stage, index):
        if index == 35:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        assert_case("placebo", checkpoint=tmp_path, hook_fn=interrupt)
    assert torch.equal(assert_case("placebo", checkpoint=tmp_path).result.draws, whole.draws)


def test_a_gradient_that_no_cleaning_can_mend_is_still_sampled_exactly():
    class Broken(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.save_for_backward(x)
            return x.clone()

        @staticmethod
        def backward(context, gradient):
            return torch.where(context.saved_tensors[0] > 1, math.nan, gradient)

    result = quiet_sample(lambda x: normal(Broken.apply(x)), torch.randn(256, 1), 60)
    assert_normal(result.draws, 0.0, 1.0)


@pytest.mark.parametrize("presses", [True, False])
def test_a_nan_density_is_told_of_once_if_the_chains_press_against_it(presses, recwarn):
    def model():
        x = pyro.sample("x", dist.Normal(0.0 if presses else 8.0, 1.0))
        pyro.factor("root", 0 * x.sqrt())

    result = fit(model).result
    assert [str(w.message) for w in recwarn] == list(result.notes)
    assert ["site 'root' is NaN" in note for note in result.notes] == [True] * presses
    assert_mean(result.draws, math.sqrt(2 / math.pi) if presses else 8.0)

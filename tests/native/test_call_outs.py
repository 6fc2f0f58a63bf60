"""Operations that the engine lacks, custom Functions, and integers from latents."""

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch

from torch_drghmc._density import paths
from torch_drghmc._density.density import from_one_chain
from torch_drghmc._density.gradients import WithGradient
from torch_drghmc._engine.engine import runs_natively

from ..helpers import BACK_ENDS, assert_mean, both_back_ends, draws_of, fit, quadrature_mean

pytestmark = pytest.mark.filterwarnings("error", "ignore:.*is NaN in a region")
FILTER = torch.fft.rfft2(torch.arange(36.0).view(6, 6).cos())
WIDE, KERNELS = torch.arange(1029.0**2).view(1029, -1).sin() / 30, torch.arange(18.0).cos()


def square(x):
    return x.view(6, 6) @ x.view(6, 6).T + torch.eye(6)


def assert_as_autograd(function, back_end="native", rows=None):
    def log_prob(x):
        return function(x).sin().sum()

    rows = torch.randn(37, 36) if rows is None else rows
    density = from_one_chain(log_prob, rows[:3], BACK_ENDS[back_end])
    assert density.runner is not None and runs_natively(density) == (back_end == "native")
    expected = [*map(torch.stack, zip(*map(WithGradient(log_prob), rows), strict=True))]
    torch.testing.assert_close([*density(rows)], expected, atol=2e-3, rtol=2e-3)
    wide = density.given(dtype=torch.float64)(rows.double())
    torch.testing.assert_close([part.float() for part in wide], expected, atol=2e-3, rtol=2e-3)
    return density


LACKING = {
    "fft": lambda x: torch.fft.irfft2(torch.fft.rfft2(x.view(6, 6)) * FILTER) / 9,
    "power": lambda x: torch.fft.fft(x).abs(),
    "convolution": lambda x: torch.conv2d(x.view(1, 1, 6, 6), KERNELS.view(2, 1, 3, 3), padding=1),
    "product": lambda x: WIDE @ x.repeat(29)[:1029],
    "eigenvalues": lambda x: torch.linalg.eigvalsh(square(x)).log(),
    "long sort": lambda x: (x[:, None] * torch.arange(1.0, 21)).flatten().sort().values[::50],
    "polygamma": lambda x: torch.polygamma(2, 1 + x.exp()),
}


@pytest.mark.parametrize("name", LACKING)
def test_torch_computes_what_the_engine_lacks(name):
    assert assert_as_autograd(LACKING[name]).runner.routine.pauses


class Root(torch.autograd.Function):
    @staticmethod
    def forward(context, x, shift):
        if (shifted := x.detach().cpu().numpy() + shift).min() < 0:
            raise ValueError("no root")
        context.save_for_backward(root := torch.as_tensor(np.sqrt(shifted)).to(x.device))
        return root

    @staticmethod
    def backward(context, upstream):
        return upstream / (2 * context.saved_tensors[0]), None


class Pair(torch.autograd.Function):
    """In the newer style, with two results, and NumPy in its gradient alone."""

    @staticmethod
    def forward(a, b):
        return a * b, a + b

    @staticmethod
    def setup_context(context, inputs, output):
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context, one, other):
        a, b = (part.detach().numpy() for part in context.saved_tensors)
        return torch.from_numpy(one.numpy() * b) + other, torch.from_numpy(one.numpy() * a) + other


class Sinh(torch.autograd.Function):
    """In the newer style, with NumPy in a forward pass that has no context."""

    @staticmethod
    def forward(x):
        return torch.from_numpy(np.sinh(x.detach().numpy()))

    @staticmethod
    def setup_context(context, inputs, output):
        context.save_for_backward(*inputs)

    @staticmethod
    def backward(context, upstream):
        return upstream * context.saved_tensors[0].cosh()


FUNCTIONS = {
    "no context": lambda x: Sinh.apply(x / 2),
    "numpy": lambda x, root=Root.apply: root(x, 9.0) * root(x.exp(), 0.0)[0],
    "pair": lambda x: Pair.apply(x, x.flip(0))[0] + Pair.apply(x, torch.ones(36))[1],
}


@both_back_ends
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_custom_function_is_the_only_part_that_loops(name, back_end):
    before = [dict(vars(function)) for function in (Root, Pair)]
    assert_as_autograd(FUNCTIONS[name], back_end)
    assert before == [dict(vars(function)) for function in (Root, Pair)]


def test_a_function_that_closes_over_a_latent_is_not_frozen():
    def log_prob(x):
        class Scaled(Root):
            @staticmethod
            def forward(context, y, shift):
                return Root.forward(context, y, shift) * (1 + 1e-6 * x[1].detach())

        return Scaled.apply(x[:1].exp(), 0.0).sum()

    assert from_one_chain(log_prob, torch.randn(3, 2), BACK_ENDS["native"]).runner is None


def rooted(y=1.0):
    root = Root.apply(pyro.sample("x", dist.Normal(0.0, 1.0)), 0.5)
    pyro.sample("y", dist.Normal(root, 0.4), obs=torch.as_tensor(y))


def assert_rooted(mcmc):
    mean = quadrature_mean(lambda x: -(x**2) / 2 - ((x + 0.5).sqrt() - 1) ** 2 / 0.32, -0.5)
    assert_mean(draws_of(mcmc)["x"].cpu(), mean)


@pytest.mark.slow
@pytest.mark.parametrize("compile", [True, False])
def test_a_function_that_raises_for_some_chains(compile):
    mcmc = fit(rooted, num_chains=16, num_samples=100, kernel={"compile": compile})
    assert mcmc.result.route == ("native" if compile else "torch")
    assert mcmc.result.num_nonfinite.sum() > 0
    assert_rooted(mcmc)


@pytest.mark.slow
def test_ctrl_c_in_a_foreign_call_and_the_resumed_run(tmp_path, monkeypatch):
    keywords, forward, stage = {"num_chains": 16, "num_samples": 100}, Root.forward, []

    def interrupted(*args):
        if stage[-1:] == ["Sample"]:
            stage.clear()
            raise KeyboardInterrupt
        return forward(*args)

    monkeypatch.setattr("torch_drghmc._run.driver._STRETCH_ELEMENTS", 16 * 4 * 50)
    whole = fit(rooted, **keywords)
    monkeypatch.setattr(Root, "forward", staticmethod(interrupted))
    with pytest.warns(UserWarning, match="Interrupted: keeping"):
        fit(rooted, checkpoint=tmp_path, hook_fn=lambda *told: stage.append(told[2]), **keywords)
    assert fit(rooted, checkpoint=tmp_path, **keywords).result.draws.equal(whole.result.draws)


def written(index):
    def function(x):
        level, k = x.view(6, 6) * 1, (3 * x[0]).long()
        level[index(k)] = x[1]
        return level

    return function


@both_back_ends
@pytest.mark.parametrize(
    "index",
    [lambda k: slice(k, None), lambda k: (..., slice(1, k)), lambda k: (slice(2), slice(k, k + 2))],
)
def test_a_write_to_a_slice_at_a_latent_needs_no_guard(index, back_end):
    assert not assert_as_autograd(written(index), back_end).runner.program.guards


def test_each_value_of_an_integer_gets_a_recording():
    def function(x):
        runs.append(k := int(36 * x[0].sigmoid()))
        return torch.cat([x[:k] * 2, x[k:] + k])

    runs, rows = [], 2 * torch.randn(100, 36)
    density = from_one_chain(lambda x: function(x).sum(), rows[:3], BACK_ENDS["native"])
    first = density(rows)[0]
    assert len(set(runs)) > 1.5 * paths._MOST_RECORDED
    runs.clear()
    torch.testing.assert_close(density(rows)[0], first)
    assert not runs
    torch.testing.assert_close(first, torch.stack([function(row).sum() for row in rows]))

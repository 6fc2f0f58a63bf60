import subprocess
import sys
from pathlib import Path

import pytest
import torch

from examples.eight_schools import model as eight_schools
from torch_drghmc import DRGHMC, MCMC

from .helpers import assert_mean, assert_normal, draws_of, fit, normal, quiet_sample

DATA = (
    torch.tensor([28.0, 8, -3, 7, -1, 1, 18, 12]),
    torch.tensor([15.0, 10, 16, 11, 9, 11, 10, 18]),
)


def exact_eight_schools():
    """By quadrature over tau, with mu and theta integrated out."""
    y, error = (part.double() for part in DATA)
    tau = (torch.arange(200_000, dtype=torch.float64)[:, None] + 0.5) / 1000
    precision = 1 / (error**2 + tau**2)
    mu_precision = 1 / 25 + precision.sum(1, keepdim=True)
    mu = (precision * y).sum(1, keepdim=True) / mu_precision
    evidence = (precision.log() - precision * y**2).sum(1, keepdim=True) - mu_precision.log()
    weight = ((evidence + mu_precision * mu**2) / 2 - (1 + tau**2 / 25).log()).softmax(0)
    theta = (y * tau**2 + mu * error**2) * precision
    values = {"mu": mu, "tau": tau, "theta": theta, "neck": (tau < 0.5).double()}
    return {name: (weight * value).sum(0) for name, value in values.items()}


@pytest.mark.xdist_group("eight_schools")
def test_eight_schools_on_defaults_and_compiled_against_uncompiled():
    mcmc = MCMC(
        DRGHMC(eight_schools), num_samples=50, num_chains=1024, seed=1, disable_progbar=True
    )
    mcmc.run(*DATA)
    assert mcmc.result.compiled
    draws, exact = draws_of(mcmc), exact_eight_schools()
    draws["neck"] = draws["tau"] < 0.5
    assert abs(draws["neck"].float().mean() - 0.097) < 0.015
    for name, expected in exact.items():
        assert_mean(draws[name], expected, least_ess=5000)

    def short_run(compile, chains):
        kernel = mcmc.result.tuning | {"steps_per_sample": 1, "compile": compile}
        return fit(
            eight_schools, *DATA, kernel=kernel, warmup_steps=0, num_samples=3, num_chains=chains
        ).result

    for chains in (1, 37):
        compiled, plain = short_run(True, chains), short_run(False, chains)
        assert compiled.compiled and not plain.compiled
        torch.testing.assert_close(compiled.draws, plain.draws, rtol=1e-3, atol=1e-3)
        assert torch.equal(compiled.num_grad_evals, plain.num_grad_evals)
        assert torch.equal(compiled.draws, short_run(True, chains).draws)


@pytest.mark.xdist_group("eight_schools")
def test_example_prints_its_summary():
    command = [sys.executable, "-m", "examples.eight_schools"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1])
    assert "theta[7]" in done.stdout and "Warning" not in done.stdout, done.stderr


def test_paper_rule_with_several_steps_and_low_rank_in_float64():
    from torch_drghmc._kernel.metric import Metric

    def run(compile, rank):
        directions = torch.eye(3, dtype=torch.float64)[:rank]
        metric = Metric(directions.new_ones(3), None, directions, 0.8 * directions.new_ones(rank))
        settings = {"acceptance": "paper", "num_steps": 2, "step_size": 2.2, "metric": metric}
        init = torch.linspace(-2, 2, 150, dtype=torch.float64).view(50, 3)
        return quiet_sample(
            normal, init, 3, warmup_steps=0, max_proposals=2, compile=compile, **settings
        )

    for rank in (2, 3):
        compiled, plain = run(True, rank), run(False, rank)
        assert compiled.compiled and compiled.num_accepted[:, 1].sum() > 0
        # The noise is float32, and its sine and log are rounded differently.
        torch.testing.assert_close(compiled.draws, plain.draws, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("compiler", ["/no/such/compiler", "false"])
def test_without_a_working_compiler(compiler, monkeypatch, tmp_path):
    monkeypatch.setenv("CXX", compiler)
    monkeypatch.setenv("TORCHINDUCTOR_CACHE_DIR", str(tmp_path))
    with pytest.warns(UserWarning, match="goes on uncompiled") as caught:
        result = quiet_sample(normal, torch.randn(128, 2), compile=True)
    assert len(caught) == 1 and not result.compiled
    assert_normal(result.draws, 0.0, 1.0)


def test_the_compiled_logistic_likelihood_is_exact_in_both_tails():
    from torch_drghmc._density import cpu_forms
    from torch_drghmc._density.compilation import _symbolic_graph
    from torch_drghmc._density.density import from_one_chain

    x = torch.linspace(-60, 60, 400)[:, None] ** torch.arange(2)
    y = (torch.arange(400) % 3 == 0).float()

    def log_prob(beta):
        logits = x.to(beta.dtype) @ beta
        return torch.distributions.Bernoulli(logits=logits).log_prob(y.to(beta.dtype)).sum()

    points = torch.randn(9, 2, generator=torch.Generator().manual_seed(0))
    traced = from_one_chain(log_prob, points[:5]).traced
    inputs = [points, *traced.constants]
    graph = _symbolic_graph(lambda *i: traced.graph.forward(*i), inputs, [()] * len(inputs))
    cpu_forms.specialize(graph)
    assert graph.code.count("aten.exp.") == 1
    assert "aten.log." not in graph.code and "aten.sigmoid" not in graph.code

    wide = points.double().requires_grad_()
    expected = torch.stack([log_prob(point) for point in wide])
    value, gradient = graph(*inputs)
    torch.testing.assert_close(value, expected.detach().float(), rtol=2e-6, atol=0)
    expected_gradient = torch.autograd.grad(expected.sum(), wide)[0].float()
    torch.testing.assert_close(gradient, expected_gradient, rtol=1e-5, atol=1e-4)
    decay = torch.logspace(-30, 0, 1000)
    torch.testing.assert_close(cpu_forms._log1p(decay), decay.log1p(), rtol=5e-7, atol=0)

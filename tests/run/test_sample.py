import numpy as np
import pytest
import torch

from torch_drghmc import ConvergenceWarning, Result, sample

from ..helpers import assert_mean, assert_normal, normal, quiet_sample

QUICK = {"warmup_steps": 0, "step_size": 0.9, "steps_per_sample": 3, "damping": 0.7}


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shapes_dtype_and_answer(dtype, capsys):
    result = sample(normal, torch.randn(128, 3, dtype=dtype), num_samples=30, seed=0)
    assert result.draws.shape == (128, 30, 3) and result.draws.dtype == dtype
    assert result.route == "native" and not result.draws.requires_grad
    assert_normal(result.draws, 0.0, 1.0)
    assert torch.equal(result.draw_grad_evals.sum(1), result.num_grad_evals)
    torch.testing.assert_close(result.log_prob, normal(result.draws))
    result.summary()
    printed = capsys.readouterr()
    assert "x[2]" in printed.out and "r_hat" in printed.out and "Sample" in printed.err


def test_seeds():
    def draws(seed):
        return quiet_sample(normal, torch.zeros(16, 2), seed=seed, **QUICK).draws

    stream = torch.get_rng_state()
    assert torch.equal(draws(0), draws(0))
    assert torch.equal(stream, torch.get_rng_state())
    assert len(torch.cat([draws(0), draws(1)])[:, -1].unique(dim=0)) == 32
    torch.manual_seed(5)
    first, second = draws(None), draws(None)
    torch.manual_seed(5)
    assert torch.equal(first, draws(None)) and not torch.equal(first, second)


@pytest.mark.parametrize(
    "init", [np.zeros((16, 2), "f4"), [[0, 0]] * 16, torch.zeros(16, 2).long()]
)
def test_init_of_other_types(init):
    settings = QUICK | {"step_size": 1}
    expected = quiet_sample(normal, torch.zeros(16, 2), **QUICK | {"step_size": 1.0})
    assert torch.equal(quiet_sample(normal, init, **settings).draws, expected.draws)


@pytest.mark.parametrize("chains", [1, 2, 3])
def test_few_chains_one_draw_one_parameter(chains, capsys):
    result = quiet_sample(normal, torch.zeros(chains, 1), 1)
    assert result.draws.shape == (chains, 1, 1)
    assert result.diagnostics()["x"]["r_hat"].isnan().all()
    result.summary()
    assert "cannot be computed" in capsys.readouterr().out


@pytest.mark.parametrize("context", [torch.no_grad, torch.inference_mode])
def test_without_grad_and_with_data_that_requires_it(context):
    loc = torch.tensor([1.0, -1.0], requires_grad=True)
    shifted = loc * 2
    with context():
        result = quiet_sample(lambda x: normal(x - shifted), torch.randn(128, 2))
    assert_normal(result.draws, [2.0, -2.0], 1.0)
    assert loc.grad is None and not result.draws.requires_grad


def test_density_that_cannot_be_traced():
    def branching(x):
        return normal(x) if x.abs().max() < 100 else normal(x) + 0

    assert_normal(quiet_sample(branching, torch.randn(128, 2)).draws, 0.0, 1.0)


def test_validation_error_costs_one_proposal_and_bad_starts_move():
    gamma = torch.distributions.Gamma(3.0, 1.0, validate_args=True)
    with pytest.warns(UserWarning, match="row 0 of init"):
        init = torch.linspace(-1, 5, 128)[:, None]
        result = quiet_sample(lambda x: gamma.log_prob(x).sum(-1), init)
    assert result.num_nonfinite.sum() > 0
    assert_mean(result.draws, 3.0)


def test_operation_that_raises_on_nan_costs_one_proposal():
    def log_prob(x):
        matrix = torch.diag_embed(x.sqrt()) + 0.0
        return 4 * torch.linalg.eigvalsh(matrix).log().sum(-1) - x.sum(-1)

    result = quiet_sample(log_prob, 2 + torch.rand(128, 2), 15)
    assert_mean(result.draws, 3.0)


@pytest.mark.parametrize(
    ("log_prob", "keywords", "error", "message"),
    [
        (lambda x: x.sum(), {}, ValueError, r"expected shape \(5,\), got \(\)"),
        (lambda x: x[:, :1], {}, ValueError, r"got \(5, 1\)"),
        (lambda x: normal(x - x.mean(0)), {}, ValueError, "mixes rows"),
        (lambda x: normal(x.cumsum(0)), {}, ValueError, "mixes rows"),
        (lambda x: normal(x + torch.randn_like(x)), {}, ValueError, "deterministic"),
        (lambda x: 1.0, {}, TypeError, "got float"),
        (lambda x: normal(x) * torch.nan, {}, ValueError, "not finite"),
        (lambda x: normal(x * torch.ones(2, device="meta")), {}, ValueError, "(?s)cpu.*meta"),
        (normal, {"damping": 0}, ValueError, r"damping must be in \(0, 1\], got 0"),
        (normal, {"step_size": "big"}, TypeError, "step_size"),
        (normal, {"max_proposals": 0}, ValueError, "max_proposals"),
        (normal, {"acceptance": "mh"}, ValueError, "slice.*got 'mh'"),
        (normal, {"metric": [[1.0, 2], [2, 1]]}, ValueError, "positive definite.*-1"),
        (normal, {"metric": torch.ones(3)}, ValueError, r"shape \(2,\).*size 3"),
        (normal, {"stepsize": 0.1}, TypeError, "Did you mean 'step_size'"),
        (normal, {"warmup_step": 5}, TypeError, "Did you mean 'warmup_steps'"),
        (normal, {"num_samples": 10**12}, MemoryError, "GB.*keep='moments'"),
    ],
)
def test_bad_input(log_prob, keywords, error, message):
    with pytest.raises(error, match=message):
        quiet_sample(log_prob, torch.randn(8, 2), **keywords)


@pytest.mark.parametrize(
    "init", [torch.zeros(3), torch.full((2, 2), torch.nan), torch.zeros(2, 2).half()]
)
def test_bad_init(init):
    with pytest.raises((TypeError, ValueError), match="init must"):
        quiet_sample(normal, init)


def test_moments_alone_match_the_draws():
    init = torch.randn(64, 2) + 0.0
    draws = quiet_sample(normal, init, **QUICK).draws.double()
    result = quiet_sample(normal, init, keep="moments", **QUICK)
    assert result.draws is None
    torch.testing.assert_close(result.chain_mean, draws.mean(1), rtol=0, atol=1e-6)
    torch.testing.assert_close(result.chain_variance, draws.var(1, correction=0), rtol=1e-5, atol=0)
    with pytest.raises(RuntimeError, match="keep='moments'"):
        result.to_arviz()


@pytest.mark.parametrize("keep", ["draws", "moments"])
def test_result_is_saved_and_loaded(keep, tmp_path):
    with pytest.warns(ConvergenceWarning):
        result = quiet_sample(
            normal, torch.randn(8, 3), keep=keep, warmup_steps=4, metric="low_rank"
        )
    result.save(tmp_path / "result.npz")
    loaded = Result.load(tmp_path / "result.npz")
    assert loaded.warnings == result.warnings and repr(loaded) == repr(result)
    torch.testing.assert_close(loaded.diagnostics(), result.diagnostics())
    torch.testing.assert_close(loaded.tuning["metric"], result.tuning["metric"])
    assert torch.equal(loaded.num_accepted, result.num_accepted)

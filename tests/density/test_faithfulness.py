"""A recording is the model: it freezes no latent, and follows all that Python can do to a
tensor."""

import copy
import math
import weakref

import numpy as np
import pytest
import torch

from torch_drghmc._density import agreement, compilation
from torch_drghmc._density.constructors import Connected
from torch_drghmc._density.density import from_one_chain
from torch_drghmc._density.mapping import TorchRunner, blockwise
from torch_drghmc._density.recording import record
from torch_drghmc._pyro.model.isolation import isolated

from ..helpers import BACK_ENDS, assert_case, both_back_ends

WEIGHTS = torch.tensor([1.0, 2.0, 3.0])
CONSTRUCTORS = {
    "tensor": lambda a, b: torch.tensor([a, 0.5, b]),
    "keyword": lambda a, b: torch.tensor(data=(a, 0.5, b), dtype=torch.float64),
    "nested": lambda a, b: torch.tensor([[a], [0.5], [b[None]]])[:, 0],
    "as_tensor": lambda a, b: torch.as_tensor([a, 0.5, b]),
    "asarray": lambda a, b: torch.asarray([a, 0.5, b]),
    "new_tensor": lambda a, b: WEIGHTS.new_tensor([a, 0.5, b]),
    "new": lambda a, b: a.new([a, 0.5, b]),
    "Tensor": lambda a, b: torch.Tensor([[a, 0.5, b]])[0],
    "FloatTensor": lambda a, b: torch.FloatTensor([a, 0.5, b]),
    "DoubleTensor": lambda a, b: torch.DoubleTensor([a, 0.5, b]),
    "copy": lambda a, b: torch.tensor(torch.stack([a, 0.5 + 0 * a, b])),
}


def connected(function, points, back_end="native"):
    function = Connected(function)
    for point in points[:2]:
        function(point)
    return from_one_chain(function, points, BACK_ENDS[back_end])


@both_back_ends
@pytest.mark.parametrize("name", CONSTRUCTORS)
def test_a_list_of_latents_keeps_its_value_and_gradient(name, back_end):
    density = connected(
        lambda x: (CONSTRUCTORS[name](*x) * WEIGHTS).sum(), torch.rand(5, 2), back_end
    )
    points = torch.randn(9, 2)
    log_prob, gradient = density(points)
    assert density.runner is not None
    torch.testing.assert_close(log_prob, points @ WEIGHTS[::2] + 1)
    torch.testing.assert_close(gradient, WEIGHTS[::2].expand(9, 2))


def test_a_small_term_beside_many_rows():
    assert assert_case("frozen").result.route == "native"


READS = {
    "float": float,
    "math": lambda x: math.log(math.exp(x)),
    "format": lambda x: float(f"{x:.9f}"),
    "tolist": lambda x: x.tolist(),
    "array": lambda x: float(np.asarray(x.detach())),
    "dlpack": lambda x: float(np.from_dlpack(x.detach())),
    "deepcopy": lambda x: copy.deepcopy(x.detach()),
    "apply": lambda x: x.detach().clone().apply_(lambda value: value),
    "storage": lambda x: np.frombuffer(bytes(x.clone().untyped_storage().tolist()), "f")[0].item(),
}


@pytest.mark.parametrize("name", READS)
def test_no_read_is_frozen_however_small_its_term(name):
    density = connected(lambda x: 1e6 * x[0] + 1e-3 * READS[name](x[1]), 1 + torch.rand(5, 2))
    torch.testing.assert_close(density(torch.tensor([[0.0, 5.0]]))[0], torch.tensor([5e-3]))


def through_data(x):
    w = x * 2
    first = w.sum()
    w.data = (x * 3).data
    return first + w.sum()


BUFFER = np.zeros(2, np.float32)


def reused_buffer(x):
    total = 0
    for step in range(3):
        BUFFER[:] = step
        total = total + (x + torch.from_numpy(BUFFER)).square().sum()
    return total


def with_a_fallback(x):
    try:
        return torch.linalg.cholesky(torch.diag(x)).sum()
    except torch.linalg.LinAlgError:
        return -x.square().sum()


@both_back_ends
@pytest.mark.parametrize("function", [through_data, reused_buffer, with_a_fallback])
def test_the_recording_gives_the_models_own_value(function, back_end):
    density, points = connected(function, torch.rand(5, 2), back_end), torch.randn(20, 2)
    assert density.runner is not None
    torch.testing.assert_close(density(points)[0], torch.stack([function(x) for x in points]))


@both_back_ends
@pytest.mark.parametrize("size", [1, 50])
def test_a_division_that_is_rounded_down_is_exact(size, back_end):
    density = connected(lambda k: (k / 41).floor().sum(), torch.rand(5, size), back_end)
    k = 41 * torch.arange(1.0, 30)[:, None].expand(-1, size)
    assert torch.equal(density(k)[0], size * torch.arange(1.0, 30))


def test_an_entry_that_is_not_finite_excuses_no_other():
    expected = torch.tensor([math.inf, 1.0])
    assert agreement.agree(torch.tensor([0.0, 1.0]), expected)
    assert not agreement.agree(torch.tensor([math.inf, 2.0]), expected)
    assert not agreement.agree(torch.tensor(-100_005.0), torch.tensor(-100_000.0))


def test_a_recording_is_still_checked_in_float64_and_an_empty_check_fails():
    shift, points = [0.0], torch.rand(5, 2)
    density = connected(lambda x: x.sum() + shift[0], points).given(dtype=torch.float64)
    assert density(points.double())[0].dtype == torch.float64
    assert density.batched.confirms(points.double())
    for shift[0] in (1.0, math.nan):
        assert not density.batched.confirms(points.double())


def test_torch_is_never_handed_an_index_out_of_range(monkeypatch):
    """On CUDA that would be a device-side assert, which cannot be caught."""
    program = record(
        lambda x: [WEIGHTS[x.long()].sum() + WEIGHTS.gather(0, x.long()).sum()], [torch.ones(1)]
    )
    runner, blocks = TorchRunner(program), []
    block = runner._block
    monkeypatch.setattr(runner, "_block", lambda *inputs: blocks.append(1) or block(*inputs))
    (found,) = runner(torch.tensor([[2.0], [3.0], [math.nan], [0.0]]))
    assert found.nan_to_num(-1).tolist() == [6, -1, -1, 2] and len(blocks) == 1


def test_the_check_in_float64_takes_few_rows_at_once_on_large_data(monkeypatch):
    data, points = torch.linspace(0, 1, 300_000), torch.linspace(0, 1, 8)[:, None]
    density, sizes = connected(lambda x: (x * data).sin().sum(), points), []
    block = TorchRunner._block
    monkeypatch.setattr(
        TorchRunner, "_block", lambda *inputs: sizes.append(len(inputs[1][0])) or block(*inputs)
    )
    found = density.batched.in_float64(points)[0]
    torch.testing.assert_close(found, (points.double() * data.double()).sin().sum(-1))
    assert sum(sizes) == 8 and max(sizes) <= 3


def test_no_result_of_one_block_outlives_it():
    earlier = []

    def function(block):
        assert not any(reference() is not None for reference in earlier)
        parts = [block.sum(-1), block > 6]
        earlier.extend(map(weakref.ref, parts))
        return parts

    rows = torch.arange(14.0).view(7, 2)
    sums, is_large = blockwise(function, rows, 3)
    assert sums.equal(rows.sum(-1)) and is_large.equal(rows > 6) and len(earlier) == 6


@pytest.mark.parametrize("invert", [torch.cholesky_inverse, torch.linalg.inv])
def test_a_singular_matrix_is_one_chains_failure(invert):
    def log_prob(x):
        return -invert(torch.diag(x)).sum()

    points = torch.tensor([[1.0, 2], [0.5, 3], [2, 1], [0, 1]])
    level = from_one_chain(log_prob, points[:3], BACK_ENDS["torch"])(points)[0]
    assert level.isfinite().tolist() == [True, True, True, False]


def test_a_function_is_traced_for_compilation_inside_a_run_of_a_pyro_model():
    with isolated(0):
        validation = torch.distributions.Distribution._validate_args
        graph = compilation.traced(lambda x: [2 * x], [torch.ones(2)])
        assert torch.distributions.Distribution._validate_args is validation
    assert graph(torch.ones(2))[0].tolist() == [2, 2]

"""Every operation of the native engine against torch's, on seeded random rows."""

import math

import pytest
import torch

from torch_drghmc._native import library
from torch_drghmc._native.lowering import RULES

from .cases import EVERYWHERE, WITH_GRADIENTS
from .helpers import assert_like_torch, native, with_gradient

both_types = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["f32", "f64"])
ROWS = 37  # two blocks and a part of one


def of_a_row(function):
    def call(x):
        results = function(*x.view(2, 3, 5))
        return list(results) if isinstance(results, (list, tuple)) else [results]

    return call


def awkward_rows(dtype):
    limits = torch.finfo(dtype)
    sizes = [0, limits.tiny / 8, limits.tiny, 1e-20, 0.5, 1, 2, 30, 1e4, math.inf]
    special = torch.tensor([*sizes, *(-size for size in sizes), -0.0, math.nan], dtype=dtype)
    rows = 2 * torch.randn(ROWS, 30, dtype=dtype)
    share = torch.linspace(0, 1, ROWS)[:, None]
    return torch.where(torch.rand(rows.shape) < share, special[torch.randint(22, rows.shape)], rows)


@both_types
@pytest.mark.parametrize("name", EVERYWHERE)
def test_values_everywhere(name, dtype, every_width):
    tolerance = 100 * torch.finfo(dtype).eps
    assert_like_torch(of_a_row(EVERYWHERE[name]), awkward_rows(dtype), tolerance)


@both_types
@pytest.mark.parametrize("name", WITH_GRADIENTS)
def test_values_and_gradients(name, dtype, every_width):
    rows = torch.randn(ROWS, 30, dtype=dtype)
    rows = rows.abs() + 0.1 if "gamma" in name else rows
    tolerance = 2000 * torch.finfo(dtype).eps
    if name == "digamma":
        tolerance = max(tolerance, 1e-8)  # the error of torch's own trigamma
    assert_like_torch(with_gradient(of_a_row(WITH_GRADIENTS[name])), rows, tolerance)


@both_types
@pytest.mark.parametrize("name", "exp expm1 log log1p tanh sigmoid sqrt softplus".split())
def test_relative_error_over_the_whole_range(name, dtype, every_width):
    limits = torch.finfo(dtype)
    sizes = torch.linspace(math.log(limits.tiny) - 15, math.log(limits.max), 4000).to(dtype).exp()
    edge = torch.linspace(-1.2, 1.01, 4000, dtype=dtype) * math.log(limits.max)
    rows = torch.cat([sizes, -sizes, edge, torch.randn(4000, dtype=dtype)]).view(-1, 4)
    function = getattr(torch, name, lambda x: torch.nn.functional.softplus(x, threshold=40))
    (got,) = native(lambda x: [function(x)], rows[0])(rows)
    expected = function(rows.double()).to(dtype)
    if name == "log1p":  # An older torch's overflows.
        expected = torch.where(rows > 1e30, rows.log(), expected)
    torch.testing.assert_close(got, expected, rtol=4 * limits.eps, atol=limits.tiny, equal_nan=True)


def test_an_index_out_of_range_spoils_one_row_alone(every_width):
    rows = torch.tensor([[0.0, 1], [3, 0], [0, -4], [math.nan, 0], [1e30, 0], [-1, -3]])

    def look_up(x):
        index = x.long()
        written = torch.zeros(3).index_put((index[:1],), torch.ones(1), accumulate=True)
        return [
            torch.arange(9.0).view(3, 3).index_select(0, index[:1].abs())[0][index[1:]],
            written,
        ]

    found, written = native(look_up, rows[0])(rows)
    assert found[:, 0].nan_to_num(-1).tolist() == [1, -1, -1, -1, -1, 3]
    assert written.sum(1).tolist() == [1, 0, 1, 0, 0, 1]


def test_the_cases_use_every_rule_and_instruction():
    names, codes = set(), set()
    for dtype in (torch.float32, torch.float64):
        functions = [*map(of_a_row, EVERYWHERE.values())]
        functions += [with_gradient(of_a_row(case)) for case in WITH_GRADIENTS.values()]
        for function in functions:
            runner = native(function, torch.rand(30, dtype=dtype))
            names |= {node.name for node in runner.program.nodes}
            codes |= set(runner.routine.code[:, 0].tolist())
    # Tapes have tests of their own.
    names, codes = names | {"tape"}, codes | {library.load().codes[f"tape_f{n}"] for n in (32, 64)}
    # The recorder drops the first as idle. Loops and calls have tests of their own.
    # Under an older torch it rewrites the last.
    assert RULES.keys() - names <= {"alias", "clone", "detach", "_linalg_solve_ex"}
    assert {name for name, code in library.load().codes.items() if code not in codes} == {
        "loop",
        "call",
        "foreign",
    }

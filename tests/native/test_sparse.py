"""The sparse factorization and its solves, against torch's dense ones."""

import numpy as np
import pytest
import torch

from torch_drghmc._density.mapping import TorchRunner
from torch_drghmc._density.tapes import ADD, Tape
from torch_drghmc._whitening.cholesky import Cholesky, minimum_degree

from .helpers import by_torch, native, with_gradient


def random_pattern(rng):
    size = int(rng.integers(1, 30))
    mask = rng.random((size, size)) < rng.choice([0, 0.05, 0.2, 1])
    return size, *np.tril(mask, -1).nonzero()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=["f32", "f64"])
@pytest.mark.parametrize("seed", range(12))
def test_the_factor_its_solves_and_their_gradients(seed, dtype, every_width):
    rng = np.random.default_rng(seed)
    (size, rows, columns), sides = random_pattern(rng), int(rng.integers(1, 3))
    cholesky = Cholesky(size, rows, columns, sides)

    def parts(x):
        diagonal, below, right, z = x.split([size, len(rows), sides * size, size])
        return diagonal.exp() + size, below.tanh(), right, z

    def sparse(x):
        *values, z = parts(x)
        factor = cholesky.factor(torch.cat(values))
        solutions = cholesky.solve_transposed(factor, z), cholesky.times_transposed(factor, z)
        return [factor.entries[:size], factor.solved, *solutions]

    def dense(x):
        diagonal, below, right, z = parts(x)
        half = x.new_zeros(size, size).index_put((torch.tensor(rows), torch.tensor(columns)), below)
        lower = torch.linalg.cholesky(diagonal.diag() + half + half.T)
        solved = torch.linalg.solve_triangular(lower, right.view(sides, size).T, upper=False).T
        back = torch.linalg.solve_triangular(lower.T, z[:, None], upper=True)[:, 0]
        return [1 / lower.diagonal(), solved, back, lower.T @ z]

    points = torch.randn(19, (2 + sides) * size + len(rows), dtype=dtype)
    runner, expected = (
        native(with_gradient(sparse), points[0]),
        by_torch(with_gradient(dense), points),
    )
    tolerance = 3000 * torch.finfo(dtype).eps
    for got in (
        runner(points),
        TorchRunner(runner.program)(points),
        by_torch(with_gradient(sparse), points),
    ):
        torch.testing.assert_close(list(got), expected, rtol=tolerance, atol=tolerance)


def test_a_row_that_points_outside_its_table_stays_inside(every_width):
    tape = Tape(np.array([[ADD, 2, 0, 1], [ADD, 3, 2, 2]]), 4)
    runner = native(lambda x: [tape(x)], torch.ones(2))
    assert runner(torch.tensor([[2.0, 3.0]]))[0].tolist() == [[2, 3, 6, 36]]
    runner.routine._data[:] = 0x7F
    assert runner(torch.ones(40, 2))[0][:, :2].eq(1).all()


@pytest.mark.parametrize("is_shallow", [False, True])
def test_a_shuffled_band_gets_little_fill_or_little_depth(is_shallow):
    size, shuffled = 2000, np.random.default_rng(0).permutation(2000)
    pattern = np.array([shuffled[1:], shuffled[:-1]])
    rank = minimum_degree(size, *pattern, is_shallow).argsort()
    assert sorted(rank) == list(range(size))
    factorization, substitution = Cholesky(size, *np.sort(rank[pattern], 0)[::-1], 1).tapes
    assert len(substitution.rows) <= (3 if is_shallow else 2) * size
    assert factorization.depth < 150 or not is_shallow


def test_an_order_finishes_one_branch_of_the_elimination_tree_before_the_next():
    """Here each branch is a band, and the bands are interleaved."""
    rows = np.arange(5, 100)
    order = minimum_degree(100, rows, rows - 5, is_shallow=True)
    assert np.count_nonzero(np.diff(order % 5)) == 4

"""Whole programs: tiles, fusion and the reuse of slots, threads, and the checks before a run."""

import ctypes
import random

import pytest
import torch

from torch_drghmc._base import threads
from torch_drghmc._density.mapping import Unsupported
from torch_drghmc._native import library
from torch_drghmc._native.machine import NativeRunner

from .helpers import assert_like_torch, native, with_gradient


def random_function(seed):
    """Of a vector of 12, through tensors of shapes (rows,) and (rows, columns)."""
    chance, generator = random.Random(seed), torch.Generator().manual_seed(seed)
    rows, columns = chance.choice([1, 7, 64, 129, 300, 1001]), chance.choice([1, 2, 3, 17, 70])

    def data(*shape):
        return torch.randn(shape, dtype=torch.float64, generator=generator)

    design, loading = data(rows, 12), data(12, columns)
    group = torch.randint(12, (rows,), generator=generator)
    table, order = data(rows, columns), torch.randperm(rows, generator=generator)
    moves = [
        lambda x, a, b: a * b.tanh(),
        lambda x, a, b: a - b * x[0],
        lambda x, a, b: torch.where(a > b, a, -b),
        lambda x, a, b: a.sin() + table,
        lambda x, a, b: a - b.mean(0),
        lambda x, a, b: a + b.mean(),
        lambda x, a, b: a.logsumexp(1, keepdim=True),
        lambda x, a, b: a - b.amax(0),
        lambda x, a, b: a[order] + b.flip(0),
        lambda x, a, b: torch.cat([a[1:] - a[:-1], a[:1]]),
        lambda x, a, b: a.cumsum(0) / rows,
        lambda x, a, b: torch.stack([a.sum(1), b.sum(1)], 1).softmax(1)[:, :1],
        lambda x, a, b: (a.T.contiguous() + 1).T,
        lambda x, a, b: a @ (a.T @ b).tanh() / rows,
        lambda x, a, b: (a[:, :, None] * b[:, None, :3]).sum((1, 2))[:, None] / columns,
    ]
    plan = [(chance.choice(moves), chance.random(), chance.random()) for _ in range(10)]

    def function(x):
        pool = [(design @ x)[:, None] / 3, x[group, None] + x @ loading / 3]
        for move, one, other in plan:
            pool.append(move(x, *(pool[int(share**0.4 * len(pool))] for share in (one, other))))
        return [sum(part.square().mean() for part in pool[2:]), pool[-1]]

    return with_gradient(function)


@pytest.mark.parametrize("seed", range(60))
def test_random_programs(seed):
    assert_like_torch(random_function(seed), torch.randn(5, 12, dtype=torch.float64), 1e-9)


def logistic(rows):
    x, y = torch.randn(rows, 3), torch.randint(2, (rows,)).float()

    def log_prob(beta):
        logits = x.to(beta.dtype) @ beta
        value = torch.distributions.Bernoulli(logits=logits).log_prob(y.to(beta.dtype)).sum()
        return [value, *torch.autograd.grad(value, beta)]

    return log_prob


def test_long_data_take_a_small_workspace_and_keep_their_digits():
    function, rows = logistic(300_001), torch.randn(3, 3)
    runner = native(function, rows[0])
    assert runner.routine.workspace_size < 2**20
    for row, value, gradient, _ in zip(rows, *runner(rows), rows, strict=True):
        expected = function(row.double().requires_grad_())
        torch.testing.assert_close(value, expected[0].float(), rtol=2e-7, atol=0)
        torch.testing.assert_close(gradient, expected[1].float(), rtol=1e-4, atol=0.1)


def test_a_loop_over_time_takes_instructions_in_proportion():
    def length(steps):
        def filled(x):
            mean = torch.zeros(steps)
            for t in range(1, steps):
                mean[t] = 0.5 * mean[t - 1].clone().tanh() + x[t]
            return [(mean - 1).square().sum()]

        return assert_like_torch(with_gradient(filled), torch.randn(2, steps), 1e-4).routine.cost

    assert length(200) < 11 * length(20)


def test_rows_depend_on_neither_threads_nor_neighbours(monkeypatch):
    rows = torch.randn(333, 3)
    runner = native(logistic(2000), rows[0])
    alone = runner(rows)
    monkeypatch.setattr(threads, "available", lambda: 5)
    mixed = torch.stack([rows, torch.full_like(rows, torch.nan)], 1).flatten(0, 1)
    for part, other in zip(alone, runner(mixed), strict=True):
        assert torch.equal(part, other[::2])


@pytest.mark.parametrize(
    "function",
    [
        lambda x: torch.linalg.cholesky(torch.eye(300) * x[0]),
        lambda x: x.half() * 2,
    ],
)
def test_what_it_cannot_or_should_not_run_is_refused(function):
    with pytest.raises(Unsupported):
        native(lambda x: [function(x)], torch.ones(3))


def test_corrupt_instructions_are_refused_or_stay_within_bounds():
    """Under AddressSanitizer, whatever passes the check is shown to be harmless."""
    chance, rows, refused = random.Random(0), torch.randn(3, 12, dtype=torch.float64), 0
    for seed in range(6):
        runner = NativeRunner(native(random_function(seed), rows[0]).program)
        routine = runner.routine
        for _ in range(250):
            words = chance.choice([routine.code, routine.shapes]).reshape(-1)
            place = chance.randrange(len(words))
            saved = int(words[place])
            words[place] = chance.choice(
                [-1, 0, 1, 2**31 - 1, -(2**31), saved + 1, saved + 64, 2 * saved, -saved]
                + [routine.workspace_size - 64, chance.randrange(250)]
            )
            try:
                routine.check()
            except RuntimeError:
                refused += 1
            else:
                if words[place] < 2**20:  # A vast count with no stride is safe, but slow.
                    runner(rows)
            words[place] = saved
    assert 300 < refused < 1400


def test_ports_are_checked():
    runner = native(lambda x: [x + 1], torch.ones(3))
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        runner(torch.ones(2, 4))
    routine, worker = runner.routine, library.Worker(0, runner.routine.workspace_size)
    for port, fault in [
        (library.Port(0, 24, 0, 3, 4), None),
        (library.Port(0, 23, 0, 3, 4), b"an array is too small"),
        (library.Port(0, 24, routine.workspace_size - 64, 3, 4), b"a port is out of bounds"),
        (library.Port(0, 24, 0, 3, 2), b"a port is malformed"),
    ]:
        job = library.Job(
            ctypes.addressof(routine.struct), ctypes.addressof(port), 1, done=-1, rows=2
        )
        assert routine.library.check_job(ctypes.byref(job), ctypes.byref(worker)) == fault

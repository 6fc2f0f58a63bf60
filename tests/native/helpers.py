import torch

from torch_drghmc._density.recording import record
from torch_drghmc._native.machine import NativeRunner
from torch_drghmc._native.routine import Routine


def native(function, example):
    """Raises what the lowering raises, which ``NativeRunner`` would turn into a fallback."""
    with torch.enable_grad():
        program = record(function, [example.clone().requires_grad_()])
    Routine(program, varying=1)
    return NativeRunner(program)


def by_torch(function, rows):
    with torch.enable_grad():
        results = [function(row.clone().requires_grad_()) for row in rows]
    return [torch.stack(parts).detach() for parts in zip(*results, strict=True)]


def with_gradient(function):
    """The results, and the gradient of a sum of them in which each element has its own weight."""

    def both(x):
        results = function(x)
        real = [r.flatten() for r in results if r.requires_grad]
        # Were it linear, the gradient of a view would be a constant, and never be lowered.
        total = sum((r.asinh() * torch.linspace(1, 2, len(r), dtype=r.dtype)).sum() for r in real)
        return [*results, *torch.autograd.grad(total, x)]

    return both


def assert_like_torch(function, rows, tolerance, absolute=None):
    runner = native(function, torch.rand_like(rows[0]))
    got = runner(rows)
    if runner.program.guards:
        *got, failed = got
        assert not failed.any()
    for index, (ours, theirs) in enumerate(zip(got, by_torch(function, rows), strict=True)):
        keywords = {"rtol": tolerance, "atol": tolerance if absolute is None else absolute}
        torch.testing.assert_close(
            ours,
            theirs,
            equal_nan=True,
            msg=lambda text, index=index: f"result {index}: {text}",
            **(keywords if ours.is_floating_point() else {}),
        )
    return runner

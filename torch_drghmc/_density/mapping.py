"""Run a one-chain program over many chains with torch's own operations."""

from __future__ import annotations

import copy
import functools
import inspect
import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.autograd.function import BackwardCFunction, Function

from .._base import threads
from .program import Node, Program, aten, instances
from .rewrites import FOR_VMAP

# What a density raises at a point where its numbers, or its own checks, fail.
FAILURES = (torch.linalg.LinAlgError, ArithmeticError, ValueError, AssertionError)

_ALONG_A_DIMENSION = {
    "index_select", "gather", "index_add", "index_copy", "index_fill", "scatter", "scatter_add",
}  # fmt: skip

# Elements of the widest intermediate in one block of chains: a core's cache, or a device's memory.
_BLOCK_ELEMENTS_THREAD = 2**17
_BLOCK_ELEMENTS_DEVICE = 2**27
# Smaller blocks would read a large data set too often; this many may take up to 2²⁴ elements.
_FEWEST_IN_BLOCK = 64
# Beyond this, a chain's own matrices fill the cache, and a batch of them only adds copies.
_ALONE_PRODUCTS = 10**8


def function_that_raised(error: BaseException) -> type[Function] | None:
    """The outermost custom ``Function``, whether in its forward or in its backward pass. A frame
    shows it by its first argument, the context, or else by being the code of its ``forward``."""
    forwards = {
        getattr(inspect.unwrap(function.forward), "__code__", None): function
        for function in _subclasses(Function)
        if function.forward is not getattr(function.__base__, "forward", None)
    }
    for each in filter(None, (error, error.__cause__)):
        for frame, _ in traceback.walk_tb(each.__traceback__):
            code = frame.f_code
            first: Any = frame.f_locals.get(code.co_varnames[0]) if code.co_argcount else None
            if isinstance(first, BackwardCFunction):
                return first._forward_cls  # type: ignore[attr-defined]
            if code in forwards:
                return forwards[code]
    return None


def _subclasses(kind: Any) -> Iterator[Any]:
    for child in kind.__subclasses__():
        yield child
        yield from _subclasses(child)


def is_numerical(error: BaseException | None) -> bool:
    """Pyro rewraps errors from a site as ValueError, so the causes count too."""
    if error is not None and function_that_raised(error):
        return True
    while error is not None:
        if isinstance(error, (torch.linalg.LinAlgError, ArithmeticError, AssertionError)):
            return True
        if any(text in str(error) for text in ("math domain", "to satisfy the constraint")):
            return True
        error = error.__cause__
    return False


def is_a_failed_point(error: Exception) -> bool:
    """Libraries have errors of their own, such as gpytorch's NanError and NotPSDError."""
    is_a_bug = type(error) in (RuntimeError, NotImplementedError, RecursionError)
    is_known = isinstance(error, (*FAILURES, RuntimeError))
    return is_known and not (is_a_bug or isinstance(error, torch.cuda.OutOfMemoryError))


class Unsupported(Exception):
    """This back end cannot run the program, or another would run it faster."""


class Runner(Protocol):
    """A program over the rows of its first input. Its constructor may raise ``Unsupported``."""

    program: Program

    def __call__(self, rows: Tensor, *shared: Tensor) -> Sequence[Tensor]: ...

    def given(self, values: Sequence[Tensor]) -> Runner:
        """With other values of the program's data."""


def block_size(widest: int, device: torch.device) -> int:
    """How many chains to evaluate at once."""
    if device.type != "cpu":
        return max(1, _BLOCK_ELEMENTS_DEVICE // widest)
    fewest = max(2, min(_FEWEST_IN_BLOCK, 2**24 // widest))
    return max(fewest, min(4096, threads.available() * _BLOCK_ELEMENTS_THREAD // widest))


def joined(parts: Sequence[Sequence[Tensor]]) -> list[Tensor]:
    return list(parts[0]) if len(parts) == 1 else [torch.cat(p) for p in zip(*parts, strict=True)]


def blockwise(
    function: Callable[[Tensor], Sequence[Tensor]], rows: Tensor, size: int
) -> list[Tensor]:
    """Each block's results are copied out at once. Kept until the end, small ones would lie among
    the freed intermediates, and the heap would grow by a block's worth with every block."""
    if len(rows) <= size:
        return list(function(rows))
    outputs: list[Tensor] = []
    for start in range(0, len(rows), size):
        parts = function(rows[start : start + size])
        outputs = outputs or [part.new_empty(len(rows), *part.shape[1:]) for part in parts]
        for index, output in enumerate(outputs):
            output[start : start + size] = parts[index]
        del parts
    return outputs


class TorchRunner:
    """In bounded memory. A row on which torch raises gets NaN."""

    def __init__(self, program: Program) -> None:
        self.program = program
        self._factorizes = any("linalg" in node.name for node in program.nodes)

    def given(self, values: Sequence[Tensor]) -> TorchRunner:
        other = copy.copy(self)
        other.program = self.program.given(values)
        return other

    def __call__(self, rows: Tensor, *shared: Tensor) -> Sequence[Tensor]:
        work = self.program.work
        is_large = rows.is_cpu and work.products > _ALONE_PRODUCTS
        size = 1 if is_large and self._factorizes else block_size(work.widest, rows.device)
        with without_fallback_warning(), threads.all_threads():
            return blockwise(lambda block: self._block([block], shared), rows, size)

    def over(self, rows: Sequence[Tensor]) -> Sequence[Tensor]:
        """For a few rows of each of the program's inputs."""
        first, *others = self.program.nodes
        # One foreign call is spared the time that vmap takes.
        given = dict(zip(self.program.inputs, rows, strict=True))
        is_alone = first.name == "foreign" and all(node.args[0] is first for node in others)
        if is_alone and all(arg in given for arg in first.args):
            found = first.op.over(*(given[arg] for arg in first.args))
            return [found[node.args[1]] for node in instances(Node, self.program.outputs)]
        with without_fallback_warning(), threads.all_threads():
            return self._block(rows, ())

    def _block(self, rows: Sequence[Tensor], shared: Sequence[Tensor]) -> Sequence[Tensor]:
        run = functools.partial(
            self.program.run, apply=_within_bounds if self.program.fragile else _apply
        )
        try:
            if len(rows[0]) == 1:
                return [part[None] for part in run(*(part[0] for part in rows), *shared)]
            return torch.vmap(lambda *row: run(*row, *shared))(*rows)
        except (RuntimeError, IndexError) as error:
            is_a_failed_row = self.program.fragile or isinstance(error, torch.linalg.LinAlgError)
            if not is_a_failed_row or isinstance(error, torch.cuda.OutOfMemoryError):
                raise
        if len(rows[0]) > 1:
            halves = zip(*(part.chunk(2) for part in rows), strict=True)
            return joined([self._block(half, shared) for half in halves])
        return [
            rows[0].new_full(
                (1, *output.shape),
                torch.nan if output.dtype.is_floating_point else 0,
                dtype=output.dtype,
            )
            for output in self.program.outputs
        ]


def looping_operations(program: Program) -> list[str]:
    """The names of those that vmap runs once for each chain, for want of a rule."""
    keys = "FuncTorchBatched", "FuncTorchBatchedDecomposition", "CompositeImplicitAutograd"
    has_kernel = torch._C._dispatch_has_kernel_for_dispatch_key
    used = {node.op: node.name for node in program.nodes if not node.is_data}
    return [
        name
        for op, name in used.items()
        if hasattr(op, "overloadpacket") and op not in FOR_VMAP
        if not any(has_kernel(op.name(), key) for key in keys)
    ]


def _varies(argument: Any) -> bool:
    return isinstance(argument, Node) and not argument.is_data


def _apply(node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
    if node.op is aten.mv.default and not _varies(node.args[0]):
        # vmap lays data @ latent out with the chains last, so the loops over it would transpose.
        return (args[1][None] @ args[0].T)[0]
    if node.op is aten.cholesky_inverse.default:
        # One chain's singular factor would make torch raise for the whole batch. NaN does not.
        is_regular = (args[0].diagonal(0, -2, -1) != 0).all(-1)[..., None, None]
        args = [args[0].where(is_regular, torch.nan), *args[1:]]
    try:
        return FOR_VMAP.get(node.op, node.op)(*args, **kwargs)
    except RuntimeError as error:
        error.operation = node.op  # type: ignore[attr-defined]  # by which the model's line is found
        raise


def _within_bounds(node: Node, args: list[Any], kwargs: dict[str, Any]) -> Any:
    """On CUDA an index out of range is no error to catch: it ends the process's use of the GPU. So
    one that was rounded from a latent is clamped, and what it reads or writes becomes NaN."""
    faults = []

    def clamped(index: Any, source: Any, size: int, low: int = 0) -> Any:
        if not _varies(source):
            return index
        inside = index.clamp(low, size - 1)
        faults.append((inside != index).any())
        return inside

    if node.name in ("index", "index_put"):
        places = zip(args[1], node.args[1], args[0].shape, strict=False)
        args[1] = [clamped(index, source, size, -size) for index, source, size in places]
    elif node.name in _ALONG_A_DIMENSION and args[0].dim():
        args[2] = clamped(args[2], node.args[2], args[0].shape[args[1]])
    elif node.name == "embedding":
        args[1] = clamped(args[1], node.args[1], len(args[0]))
    result = _apply(node, args, kwargs)
    for fault in faults:
        result = torch.where(fault, torch.nan if result.is_floating_point() else -1, result)
    return result


@contextmanager
def without_fallback_warning() -> Iterator[None]:
    """vmap warns at every call when it loops over the chains; the result is right."""
    functorch: Any = torch._C._functorch
    functorch._set_vmap_fallback_warning_enabled(False)
    try:
        yield
    finally:
        functorch._set_vmap_fallback_warning_enabled(True)

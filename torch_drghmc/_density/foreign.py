"""A custom ``autograd.Function`` that the recorder cannot see into, as one operation of a program.

It is called for each chain alone, and the rest of the model stays batched.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.autograd import Function

from .._base.interrupts import patched
from .mapping import function_that_raised, is_a_failed_point
from .recording import Untraceable, active_recorder

T = TypeVar("T")
_KEPT_GRAPHS = 64  # of the latest forward calls, so that their gradients need no second one


def with_foreign_functions(record: Callable[[], T]) -> T:
    """``record()``, and again with each ``Function`` in which it fails as one operation."""
    found: list[type[Function]] = []
    while True:
        try:
            with ExitStack() as stack:
                for function in found:
                    stack.enter_context(_opaque(function))
                return record()
        except Untraceable as obstacle:
            failed = function_that_raised(obstacle)
            # A class that the model defines in each call is a new one every time.
            if failed is None or failed.__qualname__ in (known.__qualname__ for known in found):
                raise
            found.append(failed)


@contextmanager
def _opaque(function: type[Function]) -> Iterator[None]:
    """The class itself is changed, since the model may hold its ``apply`` already."""
    names = "forward", "backward", "setup_context"
    true = type(
        function.__name__, (function,), {n: staticmethod(getattr(function, n)) for n in names}
    )

    def forward(context: Any, *args: Any) -> Any:
        if (recorder := active_recorder()) is None:
            raise Untraceable(f"{function.__name__} is called from another thread")
        places = [place for place, arg in enumerate(args) if recorder.varies(arg)]
        with torch.utils._python_dispatch._disable_current_modes(), torch._C.DisableTorchFunction():
            plain = [arg.detach().clone() if isinstance(arg, Tensor) else arg for arg in args]
        before, found = recorder.num_operations, true.apply(*plain)  # type: ignore[attr-defined]
        outputs = [found] if isinstance(found, Tensor) else list(found)
        is_real = [isinstance(part, Tensor) and part.is_floating_point() for part in outputs]
        if recorder.num_operations > before:
            raise Untraceable(f"{function.__name__} uses a latent that is not among its arguments")
        if not (all(isinstance(part, Tensor) for part in outputs) and any(is_real)):
            raise Untraceable(f"{function.__name__} returns other things than real tensors")
        if not places:
            context.call = None
            return found
        call = _Call(true, plain, places)
        context.call, context.inputs = call, [args[place] for place in places]
        results = Foreign(call.forward, context.inputs, outputs)(*context.inputs)
        return results[0] if isinstance(found, Tensor) else tuple(results)

    def backward(context: Any, *gradients: Tensor) -> Any:
        found: list[Tensor | None] = [None] * len(context.needs_input_grad)
        if (call := context.call) is not None:
            given = [*context.inputs, *gradients]
            slopes = Foreign(call.backward, given, context.inputs)(*given)
            for place, slope in zip(call.places, slopes, strict=True):
                found[place] = slope if context.needs_input_grad[place] else None
        return tuple(found)

    replacements = (
        staticmethod(forward),
        staticmethod(backward),
        vars(Function.__mro__[1])[names[2]],
    )
    with ExitStack() as stack:
        for name, replacement in zip(names, replacements, strict=True):
            stack.enter_context(patched(function, name, replacement))
        yield


class _Call:
    """One use of a ``Function``. Its arguments at ``places`` depend on the latents."""

    def __init__(self, function: Any, args: list[Any], places: list[int]) -> None:
        self._function, self._args, self.places = function, args, places
        self._graphs: dict[bytes, tuple[list[Tensor], Sequence[Tensor]]] = {}

    def _graph(self, inputs: Sequence[Tensor]) -> tuple[list[Tensor], Sequence[Tensor]]:
        leaves = [part.clone().requires_grad_(part.is_floating_point()) for part in inputs]
        args = list(self._args)
        for place, leaf in zip(self.places, leaves, strict=True):
            args[place] = leaf
        with torch.enable_grad():
            found = self._function.apply(*args)
        return leaves, [found] if isinstance(found, Tensor) else found

    def forward(self, *inputs: Tensor) -> Sequence[Tensor]:
        graph = self._graphs[_key(inputs)] = self._graph(inputs)
        if len(self._graphs) > _KEPT_GRAPHS:
            del self._graphs[next(iter(self._graphs))]
        # The function may fill one buffer again and again.
        return [part.detach().clone() for part in graph[1]]

    def backward(self, *given: Tensor) -> Sequence[Tensor]:
        inputs, gradients = given[: len(self.places)], given[len(self.places) :]
        key = _key(inputs)
        leaves, outputs = self._graphs.pop(key) if key in self._graphs else self._graph(inputs)
        pairs = [pair for pair in zip(outputs, gradients, strict=True) if pair[0].requires_grad]
        reals = [leaf for leaf in leaves if leaf.requires_grad]
        slopes = iter(
            torch.autograd.grad(
                [p[0] for p in pairs], reals, [p[1] for p in pairs], allow_unused=True
            )
        )
        found = [next(slopes) if leaf.requires_grad else None for leaf in leaves]
        return [torch.zeros_like(x) if s is None else s for x, s in zip(inputs, found, strict=True)]


def _key(inputs: Sequence[Tensor]) -> bytes:
    return b"".join(part.numpy(force=True).tobytes() for part in inputs)


class Foreign:
    """The operation. A row at which its function fails gets NaN."""

    __name__ = "foreign"

    def __init__(
        self,
        function: Callable[..., Sequence[Tensor]],
        inputs: Sequence[Tensor],
        outputs: Sequence[Tensor],
    ) -> None:
        self._function, self._dtypes = function, [part.dtype for part in inputs]
        self._outputs = [(part.shape, part.dtype) for part in outputs]

    def __call__(self, *inputs: Tensor) -> Sequence[Tensor]:
        if (recorder := active_recorder()) is None:
            return _RowByRow.apply(self, *inputs)
        with torch.utils._python_dispatch._disable_current_modes(), torch._C.DisableTorchFunction():
            found = [
                part[0].clone() for part in self.over(*(part.detach()[None] for part in inputs))
            ]
        recorder.opaque(self, inputs, found)
        return found

    def over(self, *rows: Tensor) -> list[Tensor]:
        """In a widened program the function still gets the dtypes that it was recorded with."""
        own = [part.to(dtype) for part, dtype in zip(rows, self._dtypes, strict=True)]
        count, is_wide = len(own[0]), any(a is not b for a, b in zip(own, rows, strict=True))
        is_finite = torch.stack([p.reshape(count, -1).isfinite().all(1) for p in own]).all(0)
        found = [
            own[0].new_full(
                (count, *shape), torch.nan if dtype.is_floating_point else 0, dtype=dtype
            )
            for shape, dtype in self._outputs
        ]
        for row in is_finite.nonzero()[:, 0].tolist():
            try:
                parts = self._function(*(part[row] for part in own))
            except Exception as error:
                if not is_a_failed_point(error):
                    raise
                continue
            for whole, part in zip(found, parts, strict=True):
                if part.shape != whole.shape[1:]:
                    raise RuntimeError("A custom Function gives a shape that depends on a latent.")
                whole[row] = part
        return [p.double() if is_wide and p.dtype is torch.float32 else p for p in found]


class _RowByRow(Function):
    """Tells ``vmap`` how to batch a foreign operation."""

    @staticmethod
    def forward(operation: Foreign, *inputs: Tensor) -> Any:
        return tuple(part[0] for part in operation.over(*(part[None] for part in inputs)))

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        """The program has its gradient already."""

    @staticmethod
    def vmap(info: Any, dims: Any, operation: Foreign, *inputs: Tensor) -> Any:
        rows = [
            part.expand(info.batch_size, *part.shape) if dim is None else part.movedim(dim, 0)
            for part, dim in zip(inputs, dims[1:], strict=True)
        ]
        return tuple(operation.over(*rows)), 0

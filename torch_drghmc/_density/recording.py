"""Record the tensor operations of a function as a graph.

``make_fx`` does a similar job, but it refuses ``.item()`` even on data, and it spends seconds on
imports and metadata that a short run cannot repay. This recorder follows which values depend on
the input, and objects only when Python reads one of those.
"""

from __future__ import annotations

import operator
import os
import sysconfig
import traceback
import warnings
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

aten = torch.ops.aten

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_LIBRARIES = tuple(os.sep + name + os.sep for name in ("torch", "pyro", "opt_einsum"))
_READS_VALUES = {"tolist", "numpy", "__array__"}
_SHAPE_FROM_VALUES = {aten.nonzero, aten.masked_select, aten._unique2, aten.unique_dim}
_IN_PLACE = {aten.masked_fill_, aten.add_, aten.sub_, aten.mul_, aten.div_, aten.logical_and_}


class Untraceable(Exception):
    """The function cannot be batched; the message says where and why."""


@dataclass
class Program:
    """A graph whose arguments are the input and then ``constants``."""

    graph: fx.Graph
    constants: list[Tensor]

    def module(self) -> fx.GraphModule:
        return fx.GraphModule(torch.nn.Module(), self.graph)


def user_line(frames: Sequence[traceback.FrameSummary] | None = None) -> str:
    """The innermost line of the model that is running, outside torch and Pyro if there is one."""
    frames = list(traceback.extract_stack() if frames is None else frames)
    ours = [i for i, frame in enumerate(frames) if frame.filename.startswith(_PACKAGE)]
    inside = [f for f in frames[ours[0] if ours else 0 :] if not f.filename.startswith(_PACKAGE)]
    standard = sysconfig.get_path("stdlib")
    own = [
        frame
        for frame in inside
        if not any(library in frame.filename for library in _LIBRARIES)
        and not frame.filename.startswith("<eval_with_key>")
        and not (frame.filename.startswith(standard) and "-packages" not in frame.filename)
    ]
    frame = (own or inside or frames)[-1]
    return f"{frame.filename}:{frame.lineno}" + (f" (`{frame.line}`)" if frame.line else "")


def _storage(tensor: Tensor) -> int:
    return tensor.untyped_storage()._cdata if tensor.layout == torch.strided else id(tensor)


class _Mode(TorchDispatchMode):
    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # The default imports torch._dynamo, which takes seconds.


class _Recorder(_Mode):
    def __init__(self, argument: Tensor) -> None:
        super().__init__()
        self.graph = fx.Graph()
        self.last_placeholder = self.graph.placeholder("argument")
        # Tensors are held so that their ids and storages are not reused.
        self.nodes: dict[int, tuple[Tensor, fx.Node]] = {
            id(argument): (argument, self.last_placeholder)
        }
        self.varying = {_storage(argument)}
        self.holders = Counter({_storage(argument): 2})  # tensors on a storage; 2 if not ours
        self.constants: list[Tensor] = []
        self.checks: list[Tensor] = []  # LAPACK codes, or booleans that should hold

    def varies(self, value: Any) -> bool:
        return isinstance(value, Tensor) and _storage(value) in self.varying

    def node(self, value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return [self.node(item) for item in value]
        if not isinstance(value, Tensor):
            return value
        if id(value) not in self.nodes:
            if self.varies(value):
                raise Untraceable(f"{user_line()} takes a latent value out of torch's sight")
            with self.graph.inserting_after(self.last_placeholder):
                self.last_placeholder = self.graph.placeholder(f"constant_{len(self.constants)}")
            self.constants.append(value)
            self.holders[_storage(value)] += 2
            self.nodes[id(value)] = (value, self.last_placeholder)
        return self.nodes[id(value)][1]

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        varies = any(self.varies(value) for value in tree_leaves((args, kwargs)))
        if func is aten._linalg_check_errors.default:
            # It would raise for the whole batch. The caller makes that one chain's NaN instead.
            self.checks.append(args[0])
            return None
        if func is aten._is_all_true.default and varies:
            # Likewise for the argument checks of torch.distributions.
            if not _is_nan_check(self.node(args[0])):
                self.checks.append(args[0])
            return torch.ones((), dtype=torch.bool, device="cpu")
        if varies and self._shape_depends_on_values(func, args):
            raise Untraceable(f"{user_line()} makes a shape depend on a latent value")
        node_args = tuple(self.node(args))
        node_kwargs = {name: self.node(value) for name, value in kwargs.items()}
        result = func(*args, **kwargs)
        outputs = result if isinstance(result, (list, tuple)) else [result]
        if not any(isinstance(output, Tensor) for output in outputs):
            if varies and result is not None and func is not aten.is_same_size.default:
                raise Untraceable(f"{user_line()} reads a latent value in Python")
            return result

        target = aten.clone.default if func is aten.lift_fresh.default else func
        if self._overwrites_a_temporary(func, args):
            target = getattr(getattr(aten, func.overloadpacket.__name__[:-1]), func._overloadname)
        node = self.graph.call_function(target, node_args, node_kwargs)
        for index, output in enumerate(outputs):
            if isinstance(output, Tensor):
                own = node
                if output is not result:
                    own = self.graph.call_function(operator.getitem, (node, index))
                self.holders[_storage(output)] += id(output) not in self.nodes
                self.nodes[id(output)] = (output, own)
                if varies and not only_needs_shape(func):
                    self.varying.add(_storage(output))
        return result

    def _overwrites_a_temporary(self, func: Any, args: Any) -> bool:
        """Then the pure operation serves, and spares functionalization's second of imports."""
        return (
            func.overloadpacket in _IN_PLACE
            and self.holders[_storage(args[0])] == 1
            and all(a.dtype in (args[0].dtype, torch.bool) for a in args if isinstance(a, Tensor))
        )

    def _shape_depends_on_values(self, func: Any, args: Any) -> bool:
        if func is aten.index.Tensor:
            return any(self.varies(index) and index.dtype == torch.bool for index in args[1])
        return func.overloadpacket in _SHAPE_FROM_VALUES


def _is_nan_check(node: fx.Node) -> bool:
    """x == x would cost a pass over the data, and a NaN that matters reaches the density anyway."""
    return node.target is aten.eq.Tensor and node.args[0] is node.args[1]


class _ReadGuard(TorchFunctionMode):
    """Catches the reads that never reach the dispatcher."""

    def __init__(self, recorder: _Recorder) -> None:
        super().__init__()
        self.recorder = recorder

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name == "__setitem__" and self._is_masked_fill(*args):
            # x[mask] = 0 would read the mask; several of Pyro's distributions write this.
            tensor, mask, value = args
            tensor.masked_fill_(mask[(..., *[None] * (tensor.dim() - mask.dim()))], value)
            return None
        reads = name in _READS_VALUES or (
            name in ("tensor", "as_tensor") and bool(args) and isinstance(args[0], (list, tuple))
        )
        if reads and any(self.recorder.varies(value) for value in tree_leaves(args[0])):
            raise Untraceable(f"{user_line()} reads a latent value in Python")
        return func(*args, **(kwargs or {}))

    def _is_masked_fill(self, tensor: Tensor, index: Any, value: Any) -> bool:
        is_mask = self.recorder.varies(index) and index.dtype == torch.bool
        return is_mask and isinstance(value, (int, float))


def only_needs_shape(func: Any) -> bool:
    name = getattr(func, "__name__", "").split(".")[0]
    return name.startswith("new_") or name in ("zeros_like", "ones_like", "full_like", "empty_like")


def record(function: Callable[[Tensor], Sequence[Tensor]], argument: Tensor) -> Program:
    """Record ``function`` at ``argument``. A failed check makes the first output NaN."""
    recorder = _Recorder(argument)
    with recorder:
        with _ReadGuard(recorder), warnings.catch_warnings():
            # Torch says this of float(latent), once. The caller's warning also names the line.
            warnings.filterwarnings("ignore", "Converting a tensor with requires_grad")
            first, *rest = function(argument)
        for check in recorder.checks:
            passed = check if check.dtype == torch.bool else check == 0
            first = torch.where(passed.all(), first, torch.nan)
    recorder.graph.output(recorder.node([first, *rest]))
    return Program(recorder.graph, [constant.detach() for constant in recorder.constants])


def random_line(function: Callable[[], object]) -> str | None:
    """The last line of ``function`` that draws random numbers from torch."""
    lines: list[str | None] = [None]

    class Watcher(_Mode):
        def __torch_dispatch__(
            self, func: Any, types: Any, args: Any = (), kwargs: Any = None
        ) -> Any:
            if torch.Tag.nondeterministic_seeded in func.tags:
                lines.append(user_line())
            return func(*args, **(kwargs or {}))

    with Watcher():
        function()
    return lines[-1]

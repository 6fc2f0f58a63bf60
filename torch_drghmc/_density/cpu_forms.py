"""Forms of operations that suit Inductor's CPU code, and would be slower anywhere else."""

from __future__ import annotations

from typing import Any

import numpy as np
import torch
from torch import fx

aten = torch.ops.aten

# log(1 + d) / d on [0, 1], to float32's precision, highest power first.
_LOG1P = (
    np.polynomial.Chebyshev.interpolate(lambda d: np.log1p(d) / d, 8, domain=[0, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
    .tolist()
)


def specialize(module: fx.GraphModule) -> None:
    """Make a logistic likelihood and its gradient cost one exponential, exp(-|x|), and no log."""
    graph = module.graph
    tracer = fx.proxy.GraphAppendingTracer(graph)
    decays: dict[fx.Node, fx.Node] = {}
    for node in list(graph.nodes):
        if (x := _decaying(node)) is not None:
            decays[x] = node
        with graph.inserting_before(node):
            if (x := _operand(node, aten.sigmoid.default)) in decays:
                result = _sigmoid(fx.Proxy(x, tracer), fx.Proxy(decays[x], tracer)).node
            elif (decay := _decay_under(node)) and node.meta["val"].dtype == torch.float32:
                result = _log1p(fx.Proxy(decay, tracer)).node
            else:
                continue
        result.meta.update(node.meta)
        node.replace_all_uses_with(result)
        graph.erase_node(node)
    module.recompile()


def _sigmoid(x: Any, decay: Any) -> Any:
    numerator = aten.masked_fill.Scalar(decay, aten.ge.Scalar(x, 0), 1)
    return aten.div.Tensor(numerator, aten.add.Tensor(decay, 1))


def _log1p(decay: Any) -> Any:
    value = aten.mul.Tensor(decay, _LOG1P[0])
    for coefficient in _LOG1P[1:]:
        value = aten.mul.Tensor(aten.add.Tensor(value, coefficient), decay)
    return value


def _decaying(node: Any) -> Any:
    """x, if ``node`` is exp(-|x|)."""
    exponent = _operand(node, aten.exp.default)
    size = _operand(exponent, aten.neg.default) or _operand(exponent, aten.mul.Tensor, -1)
    return _operand(size, aten.abs.default)


def _decay_under(node: fx.Node) -> Any:
    """The node of exp(-|x|), if ``node`` is the log of one more than that."""
    decay = _operand(_operand(node, aten.log.default), aten.add.Tensor, 1)
    decay = decay or _operand(node, aten.log1p.default)
    return decay if _decaying(decay) else None


def _operand(node: Any, target: Any, *numbers: float) -> Any:
    """x, if ``node`` is ``target(x, *numbers)``."""
    matches = node is not None and node.target is target and not node.kwargs
    return node.args[0] if matches and tuple(node.args[1:]) == numbers else None

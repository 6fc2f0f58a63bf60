"""Replace sums over the data by sufficient statistics, where the sum is linear or quadratic.

In a linear model with normal errors, each residual is an affine function of a few values u, and
the density and its gradient need only sums of residuals and of their squares. Those are
polynomials in u. Their coefficients are found once, so a tick no longer reads the data.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, fx

from .recording import Program, aten, record
from .simplify import prune

Polynomial = Callable[[Tensor], Tensor]  # from u, flat and in float64, to a flat result

_LINEAR = {
    aten.add, aten.sub, aten.rsub, aten.neg, aten.sum, aten.mean, aten.reshape, aten.expand,
    aten.t, aten.transpose, aten.permute, aten.squeeze, aten.unsqueeze, aten.slice, aten.select,
    aten.cat, aten.stack, aten.index, aten.index_select, aten.gather, aten.index_put,
    aten.index_add, aten.scatter_add, aten.constant_pad_nd, aten.where, aten._to_copy,
}  # fmt: skip
_PRODUCTS = {aten.mul, aten.mv, aten.mm, aten.bmm, aten.dot}
_SHIFTED_PRODUCTS = {aten.addmv, aten.addmm}
_OTHER = 3  # the degree of whatever is not linear or quadratic
_MOST_INPUTS = 512  # each costs a pass over the data
_FEWEST_ROWS = 64


def collapsed(program: Program, argument: Tensor) -> Program | None:
    """From a factored program; None if there is too little to gain."""
    if argument.device.type == "mps":
        return None  # It has no float64.
    analysis = _Analysis(program, argument)
    sums = {node: found for node in program.graph.nodes if (found := analysis.replacement(node))}
    if not sums:
        return None

    class Replacer(fx.Interpreter):
        def run_node(self, node: fx.Node) -> Any:
            if node not in sums:
                return super().run_node(node)
            inputs, polynomial = sums[node]
            parts = [self.env[source].reshape(-1) for source in inputs]
            like = analysis.values[node]
            return polynomial(torch.cat(parts).double()).to(like.dtype).reshape(like.shape)

    replacer = Replacer(program.module(), garbage_collect_values=False, graph=program.graph)
    result = prune(record(lambda u: replacer.run(u, *program.constants), argument), argument)
    return result if _work(result.graph.nodes) < 0.7 * _work(program.graph.nodes) else None


def _work(nodes: Any) -> float:
    return sum(node.meta.get("size", 0) + node.meta.get("products", 0) / 4 for node in nodes)


class _Analysis:
    """A node is large if it varies and is well beyond the latents in size, so runs over data."""

    def __init__(self, program: Program, argument: Tensor) -> None:
        runner = fx.Interpreter(program.module(), garbage_collect_values=False, graph=program.graph)
        runner.run(argument, *program.constants)
        self.values: dict[fx.Node, Any] = runner.env
        self._nodes = list(program.graph.nodes)
        self._constants = {node for node in self._nodes[1:] if node.op == "placeholder"}
        limit = max(_FEWEST_ROWS, 2 * argument.numel())
        self._degrees: dict[fx.Node, int] = {}  # of the large nodes, in the small ones
        for node in self._nodes:
            value = self.values[node]
            if node.op == "call_function" and isinstance(value, Tensor) and value.numel() > limit:
                self._degrees[node] = self._degree(node)

    def _degree(self, node: fx.Node) -> int:
        def of(source: Any) -> int:
            if not isinstance(source, fx.Node) or source in self._constants:
                return 0
            return self._degrees.get(source, 1) if self._is_real(source) else _OTHER

        operation = getattr(node.target, "overloadpacket", None)
        if not self._is_real(node):
            return _OTHER
        if operation in _LINEAR:
            return max(map(of, node.all_input_nodes))
        if operation in _PRODUCTS:
            return sum(map(of, node.args))
        if operation in _SHIFTED_PRODUCTS:
            return max(of(node.args[0]), of(node.args[1]) + of(node.args[2]))
        if operation is aten.div and not node.kwargs and not of(node.args[1]):
            return of(node.args[0])
        return _OTHER

    def _is_real(self, node: fx.Node) -> bool:
        return isinstance(value := self.values[node], Tensor) and value.is_floating_point()

    def replacement(self, end: fx.Node) -> tuple[list[fx.Node], Polynomial] | None:
        """If ``end`` is a small result of large nodes: its small inputs, and its polynomial."""
        if end.op != "call_function" or end in self._degrees:
            return None
        if not any(source in self._degrees for source in end.all_input_nodes):
            return None
        degree = self._degree(end)
        if degree >= _OTHER or (degree == 2 and self.values[end].numel() != 1):
            return None
        needed = {end}
        body: list[fx.Node] = []
        for node in reversed(self._nodes):
            if node in needed and (node is end or node in self._degrees):
                needed.update(node.all_input_nodes)
                body.insert(0, node)
        needed -= {*body, *self._constants}
        inputs = [node for node in self._nodes if node in needed]
        size = sum(self.values[node].numel() for node in inputs)
        results = size if degree == 2 else self.values[end].numel()
        if max(size, results) > _MOST_INPUTS or size * results > 4 * _work(body):
            return None
        origin = self.values[end].new_zeros(size, dtype=torch.float64)
        with torch.enable_grad():
            fit = _quadratic if degree == 2 else _linear
            return inputs, fit(self._in_float64(body, inputs), origin)

    def _in_float64(self, body: list[fx.Node], inputs: list[fx.Node]) -> Polynomial:
        used = {source for node in body for source in node.all_input_nodes} & self._constants
        data = {n: self.values[n].double() if self._is_real(n) else self.values[n] for n in used}
        shapes = [self.values[node].shape for node in inputs]

        def evaluate(u: Tensor) -> Tensor:
            parts = u.split([shape.numel() for shape in shapes])
            known = data | {n: p.view(s) for n, p, s in zip(inputs, parts, shapes, strict=True)}
            for node in body:
                args, kwargs = fx.map_arg((node.args, node.kwargs), known.__getitem__)
                wide = {"dtype": torch.float64} if "dtype" in kwargs else {}
                known[node] = node.target(*args, **(dict(kwargs) | wide))  # type: ignore[operator]
            return known[body[-1]].reshape(-1)

        return evaluate


def _linear(function: Polynomial, origin: Tensor) -> Polynomial:
    value, slopes = function(origin), torch.autograd.functional.jacobian(function, origin)
    return lambda u: slopes @ u + value


def _quadratic(function: Polynomial, origin: Tensor) -> Polynomial:
    """Expanded about its stationary point, so that a large mean of the data costs no digits."""

    def gradient(u: Tensor) -> Tensor:
        return torch.autograd.functional.jacobian(function, u)[0]

    hessian = torch.autograd.functional.hessian(function, origin)
    scale = hessian.diagonal().abs().rsqrt().nan_to_num(0, 0)
    inverse = torch.linalg.pinv(hessian * scale * scale[:, None], rtol=1e-13, hermitian=True)
    center = -scale * (inverse @ (scale * gradient(origin)))
    value, slope, curvature = function(center), gradient(center), hessian / 2

    def polynomial(u: Tensor) -> Tensor:
        offset = u - center
        return value + (offset * (slope + curvature @ offset)).sum()

    return polynomial

"""Replace sums over the data by sufficient statistics, where the sum is linear or quadratic.

In a linear model with normal errors, each residual is an affine function of a few values u, and
the density and its gradient need only sums of residuals and of their squares. Those are
polynomials in u. Their coefficients are found once, so a tick no longer reads the data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .program import Node, Program, aten, computed_size, instances, products, replaced
from .recording import replay

Polynomial = Callable[[Tensor], Tensor]  # from u, flat and in float64, to a flat result

_LINEAR = {
    aten.add, aten.sub, aten.rsub, aten.neg, aten.sum, aten.mean, aten.reshape, aten.expand,
    aten.t, aten.transpose, aten.permute, aten.squeeze, aten.unsqueeze, aten.slice, aten.select,
    aten.cat, aten.stack, aten.index, aten.index_select, aten.gather, aten.index_put,
    aten.index_add, aten.scatter_add, aten.constant_pad_nd, aten.where, aten._to_copy,
    aten.slice_backward, aten.select_backward,
}  # fmt: skip
_PRODUCTS = {aten.mul, aten.mv, aten.mm, aten.bmm, aten.dot}
_SHIFTED_PRODUCTS = {aten.addmv, aten.addmm}
_OTHER = 3  # the degree of whatever is not linear or quadratic
_MOST_INPUTS = 512  # each costs a pass over the data
_FEWEST_ROWS = 64
_WORTHWHILE = 0.7  # of the work that is left


def collapsed(program: Program, inputs: Sequence[Tensor]) -> Program | None:
    """From a factored program; None if there is too little to gain.

    On a device without float64 this raises, and the program stays as it is.
    """
    analysis = _Analysis(program, inputs[0])
    found = {node: body for node in program.nodes if (body := analysis.body(node))}
    needed = set(instances(Node, program.outputs))
    for node in reversed(program.nodes):
        if node in needed:
            needed.update(found[node][0] if node in found else node.sources)
    left = [node for node in program.nodes if node in needed and node not in found]
    if not found or _work(left) > _WORTHWHILE * _work(program.nodes):
        return None
    sums = {node: analysis.polynomial(*found[node]) for node in found if node in needed}

    def run(*values: Tensor) -> list[Tensor]:
        known = dict(zip(program.inputs, values, strict=True))

        def apply(node: Node, args: Any, kwargs: Any) -> Any:
            if node in sums:
                u = torch.cat([known[source].reshape(-1) for source in found[node][0]])
                known[node] = sums[node](u.double()).to(node.dtype).reshape(node.shape)
            else:
                known[node] = node.op(*args, **kwargs)
            return known[node]

        return program.run(*values, apply=apply)

    result = replay(program, inputs, run)
    return result if _work(result.nodes) < _WORTHWHILE * _work(program.nodes) else None


def _work(nodes: Iterable[Node]) -> float:
    return sum(computed_size(node) + products(node) / 4 for node in nodes)


def _is_real(value: Node | Tensor) -> bool:
    return value.dtype is not None and value.dtype.is_floating_point


class _Analysis:
    """A node is large if it is well beyond the latents in size, so runs over data."""

    def __init__(self, program: Program, like: Tensor) -> None:
        self._order = {node: i for i, node in enumerate([*program.inputs, *program.nodes])}
        self._like = like
        limit = max(_FEWEST_ROWS, 2 * like.numel())
        self._degrees: dict[Node, int] = {}  # of the large nodes, in the small ones
        for node in program.nodes:
            if node.dtype is not None and node.size > limit:
                self._degrees[node] = self._degree(node)

    def _degree(self, node: Node) -> int:
        def of(source: Any) -> int:
            if not isinstance(source, Node):
                return 0
            return self._degrees.get(source, 1) if _is_real(source) else _OTHER

        operation = getattr(node.op, "overloadpacket", None)
        if not _is_real(node):
            return _OTHER
        if operation in _LINEAR:
            return max(map(of, node.sources), default=0)
        if operation in _PRODUCTS:
            return sum(map(of, node.args))
        if operation in _SHIFTED_PRODUCTS:
            return max(of(node.args[0]), of(node.args[1]) + of(node.args[2]))
        if operation is aten.div and not node.kwargs and not of(node.args[1]):
            return of(node.args[0])
        return _OTHER

    def body(self, end: Node) -> tuple[list[Node], list[Node]] | None:
        """If ``end`` is a small polynomial of large nodes: its small inputs, and its nodes."""
        if end in self._degrees or not any(source in self._degrees for source in end.sources):
            return None
        degree = self._degree(end)
        if degree >= _OTHER or (degree == 2 and end.size != 1):
            return None
        if getattr(end.op, "is_view", False):
            return None
        needed, pending = {end}, [end]
        while pending:
            new = set(pending.pop().sources) - needed
            needed |= new
            pending += [node for node in new if node in self._degrees]
        ordered = sorted(needed - {end}, key=self._order.__getitem__)
        inputs = [node for node in ordered if node not in self._degrees]
        body = [*(node for node in ordered if node in self._degrees), end]
        size = sum(node.size for node in inputs)
        results = size if degree == 2 else end.size
        if max(size, results) > _MOST_INPUTS or size * results > 4 * _work(body):
            return None
        return inputs, body

    def polynomial(self, inputs: list[Node], body: list[Node]) -> Polynomial:
        def wide(constant: Tensor) -> Tensor:
            return constant.double() if _is_real(constant) else constant

        steps = [
            (
                node,
                replaced(Tensor, wide, node.args),
                node.kwargs | ({"dtype": torch.float64} if "dtype" in node.kwargs else {}),
            )
            for node in body
        ]

        def evaluate(u: Tensor) -> Tensor:
            parts = u.split([node.size for node in inputs])
            known = {n: part.view(n.shape) for n, part in zip(inputs, parts, strict=True)}
            for node, args, kwargs in steps:
                known[node] = node.op(*replaced(Node, known.__getitem__, args), **kwargs)
            return known[body[-1]].reshape(-1)

        origin = self._like.new_zeros(sum(node.size for node in inputs), dtype=torch.float64)
        with torch.enable_grad():
            return (_quadratic if self._degree(body[-1]) == 2 else _linear)(evaluate, origin)


def _jacobian(values: Tensor, u: Tensor) -> Tensor:
    """torch.autograd.functional passes gradients in, whose check imports sympy."""
    rows = [
        torch.autograd.grad(value, u, retain_graph=True, allow_unused=True)[0]
        if value.requires_grad
        else None
        for value in values
    ]
    return torch.stack([torch.zeros_like(u) if row is None else row for row in rows])


def _linear(function: Polynomial, origin: Tensor) -> Polynomial:
    value = function(origin.requires_grad_())
    slopes, value = _jacobian(value, origin), value.detach()
    return lambda u: slopes @ u + value


def _quadratic(function: Polynomial, origin: Tensor) -> Polynomial:
    """Expanded about its stationary point, so that a large mean of the data costs no digits."""
    (gradient,) = torch.autograd.grad(function(origin.requires_grad_()), origin, create_graph=True)
    hessian = _jacobian(gradient, origin)
    scale = hessian.diagonal().abs().rsqrt().nan_to_num(0, 0)
    inverse = torch.linalg.pinv(hessian * scale * scale[:, None], rtol=1e-13, hermitian=True)
    center = -scale * (inverse @ (scale * gradient.detach()))
    value = function(center.requires_grad_())
    slope, curvature = _jacobian(value, center)[0], hessian / 2
    value, center = value.detach(), center.detach()

    def polynomial(u: Tensor) -> Tensor:
        offset = u - center
        return value + (offset * (slope + curvature @ offset)).sum()

    return polynomial

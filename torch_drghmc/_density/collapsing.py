"""Replace sums over the data by sufficient statistics, where the sum is linear or quadratic.

In a linear model with normal errors, each residual is an affine function of a few values u, and
the density and its gradient need only sums of residuals and of their squares. Those are
polynomials in u. Their coefficients are found once for each data set, so a tick no longer reads the
data.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .program import Node, Program, aten, computed_size, instances, products, replaced
from .recording import Recorder, replay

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
            needed.update(found[node].reads if node in found else node.sources)
    left = [node for node in program.nodes if node in needed and node not in found]
    if not found or _work(left) > _WORTHWHILE * _work(program.nodes):
        return None
    sums = {node: found[node] for node in found if node in needed}

    def run(recorder: Recorder, *values: Tensor) -> list[Tensor]:
        known = dict(zip((*program.inputs, *program.data), (*values, *program.values), strict=True))

        def apply(node: Node, args: Any, kwargs: Any) -> Any:
            if (body := sums.get(node)) is None:
                known[node] = node.op(*args, **kwargs)
                return known[node]
            u = torch.cat([known[source].reshape(-1) for source in body.inputs]).double()
            coefficients = body.coefficients(recorder, [known[part] for part in body.data], u)
            known[node] = _polynomial(u, *coefficients).to(node.dtype).reshape(node.shape)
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
        every = [*program.inputs, *program.data, *program.nodes]
        self._order = {node: i for i, node in enumerate(every)}
        limit = max(_FEWEST_ROWS, 2 * like.numel())
        self._degrees: dict[Node, int] = {}  # of the large nodes, in the small ones
        for node in program.nodes:
            if node.dtype is not None and node.size > limit and not node.is_data:
                self._degrees[node] = self._degree(node)

    def _degree(self, node: Node) -> int:
        def of(source: Any) -> int:
            if not isinstance(source, Node) or source.is_data:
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

    def body(self, end: Node) -> _Body | None:
        """If ``end`` is a small polynomial of large nodes."""
        if end in self._degrees or self._degrees.keys().isdisjoint(end.sources):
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
        inputs = [node for node in ordered if not (node in self._degrees or node.is_data)]
        body = [*(node for node in ordered if node in self._degrees), end]
        size = sum(node.size for node in inputs)
        results = size if degree == 2 else end.size
        if max(size, results) > _MOST_INPUTS or size * results > 4 * _work(body):
            return None
        return _Body(inputs, [node for node in ordered if node.is_data], body, degree == 2)


class _Body(NamedTuple):
    inputs: list[Node]  # the small nodes that make up u
    data: list[Node]
    nodes: list[Node]  # the large ones, and then their sum
    is_quadratic: bool

    @property
    def reads(self) -> list[Node]:
        return self.inputs + self.data

    def coefficients(self, recorder: Recorder, data: list[Tensor], u: Tensor) -> Sequence[Tensor]:
        """They are recorded as one operation on the data, which is run for each data set."""
        size, results = len(u), self.nodes[-1].size
        shapes = [(results,), (results, size)]
        if self.is_quadratic:
            shapes = [(1,), (size,), (size, size), (size,)]
        device = u.device

        def sufficient_statistics(*data: Tensor) -> Sequence[Tensor]:
            origin = torch.zeros(size, dtype=torch.float64, device=device)
            with torch.enable_grad():
                return (_quadratic if self.is_quadratic else _linear)(self._function(data), origin)

        if not data:
            with torch.utils._python_dispatch._disable_current_modes():
                return sufficient_statistics()
        blanks = [u.new_zeros(shape) for shape in shapes]
        recorder.opaque(sufficient_statistics, data, blanks)
        return blanks

    def _function(self, data: Sequence[Tensor]) -> Polynomial:
        def wide(constant: Tensor) -> Tensor:
            return constant.double() if _is_real(constant) else constant

        given = dict(zip(self.data, map(wide, data), strict=True))
        steps = [
            (
                node,
                replaced(Tensor, wide, node.args),
                node.kwargs | ({"dtype": torch.float64} if "dtype" in node.kwargs else {}),
            )
            for node in self.nodes
        ]

        def evaluate(u: Tensor) -> Tensor:
            parts = zip(self.inputs, u.split([node.size for node in self.inputs]), strict=True)
            known = given | {node: part.view(node.shape) for node, part in parts}
            for node, args, kwargs in steps:
                known[node] = node.op(*replaced(Node, known.__getitem__, args), **kwargs)
            return known[self.nodes[-1]].reshape(-1)

        return evaluate


def _polynomial(u: Tensor, value: Tensor, slope: Tensor, *quadratic: Tensor) -> Tensor:
    if not quadratic:
        return slope @ u + value
    curvature, center = quadratic
    offset = u - center
    return value + (offset * (slope + curvature @ offset)).sum()


def _jacobian(values: Tensor, u: Tensor) -> Tensor:
    """torch.autograd.functional passes gradients in, whose check imports sympy."""
    rows = [
        torch.autograd.grad(value, u, retain_graph=True, allow_unused=True)[0]
        if value.requires_grad
        else None
        for value in values
    ]
    return torch.stack([torch.zeros_like(u) if row is None else row for row in rows])


def _linear(function: Polynomial, origin: Tensor) -> Sequence[Tensor]:
    value = function(origin.requires_grad_())
    return value.detach(), _jacobian(value, origin)


def _quadratic(function: Polynomial, origin: Tensor) -> Sequence[Tensor]:
    """Expanded about its stationary point, so that a large mean of the data costs no digits."""
    (gradient,) = torch.autograd.grad(function(origin.requires_grad_()), origin, create_graph=True)
    hessian = _jacobian(gradient, origin)
    scale = hessian.diagonal().abs().rsqrt().nan_to_num(0, 0)
    inverse = torch.linalg.pinv(hessian * scale * scale[:, None], rtol=1e-13, hermitian=True)
    center = -scale * (inverse @ (scale * gradient.detach()))
    value = function(center.requires_grad_())
    return value.detach(), _jacobian(value, center)[0], hessian / 2, center.detach()

"""Functions of two tensors of shape (3, 5), which together use every rule and instruction."""

import torch
import torch.nn.functional as F

aten = torch.ops.aten
INDEX = torch.tensor([4, 0, 0, 2])
MASK = torch.tensor([True, False, True, True, False])


def whole(x, dtype=torch.int64):
    return (x.nan_to_num(3, 5, -7).clamp(-1e6, 1e6) * 3).to(dtype)


def place(x, size):
    return whole(x).remainder(size)


def on_integers(function):
    return lambda a, b: [function(whole(a, t), whole(b, t)) for t in (torch.int32, torch.int64)]


UNARY = """
    neg abs sign sgn reciprocal sqrt rsqrt exp exp2 expm1 log log2 log10 log1p sin cos tan asin acos
    atan sinh cosh tanh asinh acosh atanh erf erfc erfinv lgamma digamma sigmoid relu floor ceil
    trunc frac round isnan isinf isposinf isneginf isfinite nan_to_num logit logical_not
    clone square
"""
BINARY = """
    add sub rsub mul div pow minimum maximum fmin fmax atan2 logaddexp hypot xlogy eq
    ne lt le gt ge logical_and logical_or logical_xor clamp_min clamp_max
"""
INTEGER = """
    add sub mul minimum maximum eq ne lt le bitwise_and bitwise_or bitwise_xor
"""

# These must agree with torch at infinities, NaN, zeros and denormal numbers too.
EVERYWHERE = {
    "any of no dimensions": lambda a, b: [aten.any.dims(a > 0, []), aten.all.dims(a > 0, [])],
    **{name: lambda a, b, name=name: getattr(torch, name)(a) for name in UNARY.split()},
    **{name: getattr(torch, name) for name in BINARY.split()},
    **{f"integer {name}": on_integers(getattr(torch, name)) for name in INTEGER.split()},
    "integer division": on_integers(
        lambda a, b: torch.stack(
            [a // (b | 1), a % (b | 1), a.fmod(b | 1), a.div(b | 1, rounding_mode="trunc")]
        )
    ),
    "shifts": on_integers(lambda a, b: torch.stack([a << 3, a >> 2, a.abs(), -a, a & ~b, a**3])),
    "named shifts": on_integers(
        lambda a, b: torch.bitwise_left_shift(a, 1) + torch.bitwise_right_shift(b, 1)
    ),
    "unsigned shifts": on_integers(
        lambda a, b: torch.stack(
            [x ^ ((a >> 7) & (2 ** (8 * a.element_size() - 7) - 1)) for x in (a, b)]
        )
    ),
    "overflow": on_integers(lambda a, b: a * 2_000_000_011 * b * 1_999_999_973 * 1_999_999_943),
    "integer reductions": on_integers(
        lambda a, b: torch.cat([a.sum(0), b.amax(0), b.amin(0), (a @ b.T)[0], a.cumsum(1)[0]])
    ),
    "integer indexing": on_integers(
        lambda a, b: torch.where(a > b, a, b.gather(1, a.long() % 5)).scatter_add(
            1, b.long() % 5, a
        )
    ),
    "integer sums in type": on_integers(lambda a, b: a.sum(0, dtype=a.dtype) + (a < b)),
    "casts": lambda a, b: [
        x.to(t)
        for x in (whole(a), whole(a, torch.int32), a > b, whole(a).float(), whole(a).double())
        for t in (torch.float32, torch.float64, torch.int32, torch.int64, torch.bool)
    ],
    "masks": lambda a, b: [(a > 0) & ~(b > 0), (a > 0) + (b > 0), (a > 0) * (b > 0)],
    "powers": lambda a, b: [a**3, a**-1, a**-2, a.abs() ** 0.5, a.abs() ** 1.7, 2**a, a**0],
    "scalars": lambda a, b: [a + 2, 2 - a, a * -0.5, a / 4, 3 / a, a > 1],
    # Torch gives NaN where the quotient overflows.
    "remainders": lambda a, b: [f(a, b * (b.abs() > 1e-30)) for f in (torch.fmod, torch.remainder)],
    "xlog1py": torch.special.xlog1py,
    "ndtri": lambda a, b: torch.special.ndtri(a.sigmoid()),
    "clamp": lambda a, b: [a.clamp(-1, 2), a.clamp(min=b), F.hardtanh(a), F.leaky_relu(a)],
    "softplus": lambda a, b: [F.softplus(a), F.softplus(a, 2, 3), F.logsigmoid(a)],
    "where": lambda a, b: [torch.where(a > b, a, 1.5), a.masked_fill(MASK, 2), a.where(MASK, b)],
    "extremes": lambda a, b: [a.amax(1), a.amin((0, 1)), a.max(), a.min(), a.amax(0, True)],
    "truth": lambda a, b: [(a > 0).all(), (a > 0).any(0), (a > 0).all(1, True), a.any()],
    "sums": lambda a, b: [a.abs().sum(), a.abs().sum(0), a.abs().mean(1), a.abs().cumsum(1)],
    "logsumexp": lambda a, b: [a.logsumexp(1), a[:2].logsumexp(0), a.logsumexp((0, 1))],
    "softmax": lambda a, b: [a.softmax(1), a.log_softmax(0)],
    "sort": lambda a, b: [*a.sort(stable=True), *a.sort(dim=0, descending=True, stable=True)],
    "search": lambda a, b: [
        torch.searchsorted(torch.linspace(-2, 2, 5).to(a), a.nan_to_num()),
        torch.bucketize(a.nan_to_num(), torch.linspace(-2, 2, 5).to(a), right=True),
    ],
    "views": lambda a, b: [
        a.T,
        a.permute(1, 0).reshape(-1),
        a[1:, ::2].transpose(0, 1),
        a[None, 1].squeeze(0).expand(2, 5),
        a.diagonal(1),
        a.unfold(1, 2, 2),
        a.t().detach(),
        aten.alias(a),
        a.as_strided((2, 2), (1, 5)),
    ],
    "parts": lambda a, b: [*a.unbind(1), *a.split(2, 1), *a.split([1, 2]), *a.unsafe_split(2)],
    "joins": lambda a, b: [
        torch.cat([a, b[:1], torch.ones(2, 5).to(a)]),
        torch.stack([a, b], -1),
        F.pad(a, (1, -1, 0, 2), value=3.0),
        torch.cat([a[:0], b]),
    ],
    "rearrangements": lambda a, b: [
        a.flip(1).exp(),
        a.flip(0, -1).T.flip(0).reshape(-1),
        a.roll(2, 1),
        a.repeat(2, 1),
        a.tril(),
        a.triu(1),
        a.diag_embed(),
    ],
    "constant indices": lambda a, b: [
        a[:, INDEX],
        a[INDEX % 3, INDEX],
        a[:, MASK],
        a.index_select(1, INDEX),
        a.gather(1, INDEX[None].expand(3, 4)),
        F.embedding(INDEX, a.T),
        a.index_fill(1, INDEX, 2.0),
        a.index_copy(1, INDEX[:2], b[:, :2]),
        a.masked_select(MASK),
    ],
    "varying indices": lambda a, b: [
        a[place(b, 3)],
        a[:, place(b[0], 5) - 5],
        a[place(b[0, :4], 3), INDEX],
        a[place(a, 3), place(b, 5)],
        a.gather(1, place(b, 5)),
        a.index_select(1, place(b[0], 5)),
        torch.arange(7.0)[place(b, 7)],
        a.scatter(1, place(b[:, :1], 5), 1.0),
    ],
    "writes": lambda a, b: _written(a, b),
}


def _written(a, b):
    own, made = a.clone(), torch.zeros(4, 5, dtype=a.dtype)
    row, before = own[1], made + a[0]
    own[1, 2:] = b[0, :3]
    own[:, 0] *= 2
    own.T[4].neg_()
    made[1:] = own
    made[0, INDEX[:2]] = b[2, :2]
    made[3].fill_(4)
    made.diagonal().zero_()
    larger = torch.maximum(a.detach(), b.detach(), out=torch.empty_like(a))
    return [own, row, made, before, larger, made.clone().unsqueeze_(0)]


def _positive_definite(a):
    return a @ a.T + torch.eye(3, dtype=a.dtype)


def _square(a):
    return a[:, :3] + torch.tensor([[0, 5, 0], [0, 0, -5], [5, 0, 0]], dtype=a.dtype)


def _factor(a):
    return torch.linalg.cholesky(_positive_definite(a))


def _solves(a, b):
    factor, solve = _factor(a), torch.linalg.solve_triangular
    return [
        solve(factor, b, upper=False),
        solve(factor.T, b, upper=True, unitriangular=True),
        solve(factor, b.T, upper=False, left=False),
        solve(torch.stack([factor, 2 * factor]), b, upper=False),
        torch.cholesky_solve(b, factor),
        torch.cholesky_inverse(factor),
        torch.cholesky_inverse(factor.mT, upper=True),
    ]


# These are compared with their gradients, at ordinary points.
WITH_GRADIENTS = {
    **{
        name: EVERYWHERE[name]
        for name in "tanh sigmoid relu softplus clamp where extremes sums logsumexp softmax sort "
        "views parts joins rearrangements writes maximum hypot logaddexp lgamma digamma".split()
    },
    **{name: EVERYWHERE[name] for name in ("constant indices", "varying indices")},
    "fused": lambda a, b: [a * b + 1, (a + 1) * b - a, a - (b + 1) * a, a + -b, a - -b],
    "diagonal": lambda a, b: [
        a.diagonal(),
        b.diag(1),
        F.mse_loss(a, b),
        F.mse_loss(a, b, reduction="sum"),
    ],
    "ternary": lambda a, b: [a.addcmul(a, b, value=2), a.addcdiv(a, b.exp()), a.lerp(b, a)],
    "alpha": lambda a, b: [a.add(b, alpha=2), a.sub(b, alpha=3), a.round(decimals=1)],
    "rounded division": lambda a, b: (
        [a.div(b.exp(), rounding_mode=mode) for mode in ("floor", "trunc")]
        + [a.detach() // b.detach().exp()]
    ),
    "activations": lambda a, b: [F.elu(a), F.gelu(a), F.silu(a), a.sigmoid().logit(1e-2)],
    "likelihoods": lambda a, b: (
        [
            F.binary_cross_entropy_with_logits(a, b.sigmoid(), reduction=how)
            for how in ("none", "mean", "sum")
        ]
        + [torch.special.log_ndtr(3 * a)]
    ),
    "products of elements": lambda a, b: [a.prod(), a.prod(1), a.cumprod(1), a.logcumsumexp(1)],
    "moments": lambda a, b: [a.var(), a.std(1), a.var(0, correction=0, keepdim=True)],
    "norms": lambda a, b: [a.norm(), a.norm(1, 1), a.norm(3, 0), a.norm(torch.inf)],
    "places": lambda a, b: [*a.max(1), *a.min(0, True), a.argmax(), a.argmin(1), a.sum()],
    "accumulations": lambda a, b: [
        a.index_add(1, INDEX, b[:, :4], alpha=2),
        a.index_put((INDEX % 3, INDEX), b[0, :4], accumulate=True),
        a.scatter_add(1, place(b, 5), b),
        a.scatter(1, INDEX[None, :2], b[:1, :2]),
    ],
    "products": lambda a, b: [
        a @ b.T,
        a.T @ b,
        a @ b[0],
        a[0] @ b[0],
        a[0].vdot(b[0]),
        torch.arange(45.0).view(9, 5).to(a) @ a.T,
        torch.stack([a, b]) @ torch.stack([b.T, a.T]),
        F.linear(a, b, b[:, 0]),
        a[:, 0].addmv(a, b[0], beta=2, alpha=3),
        a[:1, :1].baddbmm(a[None], b.T[None]),
        (a @ b.T).trace(),
    ],
    "cholesky": lambda a, b: [
        _factor(a),
        torch.linalg.cholesky(torch.stack([_positive_definite(x) for x in (a, b)]), upper=True),
    ],
    "triangular solves": _solves,
    "general solves": lambda a, b: [
        torch.linalg.solve(_square(a), b),
        torch.linalg.solve(_square(a).T, b[:, 0]),
        torch.linalg.solve(_square(a), b.T, left=False),
        torch.linalg.solve(_square(torch.ones(3, 3).to(a)), b),
        torch.linalg.inv(_square(a)),
        torch.linalg.lu_solve(*torch.linalg.lu_factor(_square(a).detach()), b),
        *torch.linalg.slogdet(_square(a)),
        *torch.linalg.slogdet(_square(b).T),
    ],
    "exponentials": lambda a, b: [
        torch.matrix_exp(a[:, :3] / 9),
        torch.matrix_exp(torch.stack([a[:, :3], 3 * (b[:, :3] - b[:, :3].T)])),
    ],
    "convolutions": lambda a, b: [
        F.conv1d(a, b[None, :, :2], b[0, :1]),
        F.conv1d(a[:, None], torch.tensor([[[1.0, -2.0]]]).to(a), padding="same", dilation=2),
        F.conv1d(torch.stack([a, b]), torch.cat([a, b])[:, None, :3], None, 2, 3, 2, groups=3),
        F.conv1d(torch.arange(24.0).view(2, 2, 6).to(a) / 9, b[:, :4].view(3, 2, 2)),
    ],
    "paddings": lambda a, b: [
        F.pad(a, (2, 3), mode="replicate"),
        F.pad(b[None], (3, 1), mode="reflect"),
        torch.block_diag(a, b[0], b[0, 0], torch.eye(2).to(a)),
    ],
    "sums without NaN": lambda a, b: [a.where(b > 0, torch.nan).nansum(d) for d in (None, 1)],
    "distances": lambda a, b: [torch.cdist(a, b + 3), aten._euclidean_dist(a, b + 3)],
}

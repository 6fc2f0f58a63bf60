"""Write a random Pyro program, as source code.

A program has three shared latents and up to three blocks. Each block picks its own spellings. The
names of observed sites begin with y. All its discrete latents together have at most 32 values, so
that they can be summed out by brute force.
"""

import textwrap
from typing import NamedTuple

import numpy as np

_HEAD = """\
import numpy, pyro, pyro.distributions as dist, torch
from pyro import plate, poutine, sample
from pyro.infer import reparam

nan = float("nan")
"""
_LINKS = [
    "{x}.sigmoid()",
    "torch.special.expit({x})",
    "1 / (1 + (-{x}).exp())",
    "(odds := {x}.exp()) / (1 + odds)",
    "{x}.exp() / ({x}.exp() + 1)",
    "1 - (-{x}).sigmoid()",
    "(1 + {x}.tanh()) / 2",
    "0.5 * (1 + torch.erf({x} / 4))",
    "torch.special.ndtr({x} / 3)",
    "(-torch.nn.functional.softplus({x})).exp()",
    "1 - (-({x} / 4).exp()).exp()",
    "-(-({x} / 4).exp()).expm1()",
    "0.05 + 0.9 * {x}.sigmoid()",
    "{x}.sigmoid().clamp(0.1, 0.9)",
    "{x}.sigmoid() * a.sigmoid()",
    "{x}.sigmoid().clone().mul_(0.5)",
    "torch.stack([{x}, 0 * {x}], -1).softmax(-1)[..., 0]",
    "(w := torch.stack([{x}, b + 0 * {x}], -1).exp()).div(w.sum(-1, keepdim=True))[..., 1]",
    "{x}[None].expand(2, *{x}.shape).sigmoid().transpose(0, -1).transpose(0, -1)[1]",
]
_WEIGHTS = [  # of e, which holds logits
    "p = e.softmax(-1)",
    "p = e.log_softmax(-1).exp()",
    "p = e.exp()",
    "p = e.sigmoid()",
    "p = 3 * e.exp()",
    "p = torch.nn.functional.softplus(e)",
    "w = e.exp()\np = w / w.sum(-1, keepdim=True)",
    "w = e.exp()\np = w / w.sum(-1)[..., None]",
    "w = e.exp()\np = w / w.sum(dim=-1, keepdim=True)",
    "w = e.exp()\np = w / (w @ torch.ones(3, 1))",
    "w = e.exp()\np = w / w.cumsum(-1)[..., -1:]",
    "w = (e - e.amax(-1, keepdim=True)).exp()\np = w / w.sum(-1, keepdim=True)",
    "w = e.exp()\ntotal = w.sum(-1, keepdim=True)\ntotal += 1\np = w / total",
    "p = (e - e.logsumexp(-1, keepdim=True)).exp()",
    "p = e.exp().clone()\np[..., 0] += 1",
]
_MEANS = [  # of the rows x
    "m = a + b * x",
    "m = torch.addcmul(a, b, x)",
    "m = torch.stack([torch.ones_like(x), x], -1) @ torch.stack([a, b])",
    "m = (torch.stack([a, b]) * x[:, None] ** torch.arange(2)).sum(-1)",
    "m = torch.einsum('nk,k->n', torch.stack([x, x * x], 1), torch.stack([a, b]))",
    "m = b * x\nm += a",
    "m = torch.zeros(len(x))\nm[::2] = a\nm[1::2] = b * x[1::2]",
    "m = a * x + 0\nhalf = m[: len(x) // 2]\nhalf -= b",
    "m = torch.stack([a, b])[(x > 0).long()]",
    "m = torch.where(x > 0, a * x, b)",
    "m = (a + 0 * x).masked_fill(x < -0.5, 0.3)",
    "m = (b * x[None, :].T).t().reshape(-1) + a",
    "m = torch.zeros(len(x)).index_add(0, torch.tensor([0, 1, 1]), torch.stack([a, b, b]))",
    "m = (a * x).cumsum(0) / len(x) - b",
    "m = a * x - (a * x).mean() + b",
]
_FOREIGN_MEANS = [  # which the native engine leaves to torch, or records once for each path
    "m = torch.fft.irfft(torch.fft.rfft(a * x) * torch.fft.rfft(x / len(x)), len(x)) + b",
    "m = torch.fft.fft(a * x + b).abs() / len(x)",
    "m = torch.linalg.eigvalsh(torch.stack([a, b, b, 3 + s]).view(2, 2))[0] * x / 2",
    "m = torch.special.i0e(a * x) + b",
    "m = torch.conv2d(x.view(1, 1, 1, -1), torch.stack([a, b]).view(1, 1, 2, 1), None, 1, (1, 0))"
    "[0, 0, 1]",
    "m = Sine.apply(a * x) + b",
    "m = Sine.apply(a) * x + Sine.apply(Sine.apply(b))",
    "m = b * x\nm[(4 * a.sigmoid()).long() :] = a",
    "k = int(4 * b.sigmoid())\nm = torch.cat([a * x[:k], x[k:] + b])",
    "m = odeint(lambda t, y: b - y, a, torch.arange(2.0).to(a), rtol=1e-5, atol=1e-6)[1] * x",
]
_DEFINITIONS = {
    "odeint": "from torchdiffeq import odeint\n",
    "Sine": """

class Sine(torch.autograd.Function):
    @staticmethod
    def forward(context, x):
        context.angle = x.detach().numpy().copy()
        return torch.as_tensor(numpy.sin(context.angle))

    @staticmethod
    def backward(context, upstream):
        return upstream * torch.as_tensor(numpy.cos(context.angle))


""",
}


class Program(NamedTuple):
    source: str
    tags: list[str]

    def bound(self, dtype=None):
        """The model, and the data that it takes. ``dtype`` replaces the program's own."""
        import torch

        before, names = torch.get_default_dtype(), {}
        try:
            torch.set_default_dtype(dtype or before)
            exec(compile(self.source, "<program>", "exec"), names)
        finally:
            torch.set_default_dtype(before)
        return names["model"], names["data"]


def generate(seed):
    return _Writer(np.random.default_rng(seed)).program()


def _indented(*parts):
    return textwrap.indent("\n".join(parts), "    ")


class _Writer:
    def __init__(self, rng):
        self.rng, self.data, self.tags, self.reparams = rng, [], [], []
        self.states, self.k = 1, 0  # the joint values of the discrete latents; the block's number
        self.is_double = rng.random() < 0.1

    def pick(self, options):
        return options[self.rng.integers(len(options))]

    def chance(self, probability, tag=None):
        happens = self.rng.random() < probability
        self.tags += [tag] * bool(happens and tag)
        return happens

    def datum(self, values, repeats=1):
        """The expression of a new entry of the data."""
        values = np.asarray(values)
        is_real = values.dtype.kind == "f"
        text = f"torch.tensor({(values.round(2) if is_real else values).tolist()})"
        text += ".double()" * (is_real and self.is_double)
        text += f".repeat_interleave({repeats}, 0)" * (repeats > 1)
        self.data.append(text)
        return f"data[{len(self.data) - 1}]"

    def program(self):
        rows = [self.regression] * 3 + [self.trials] * 3 + [self.labels] * 2
        others = [self.hierarchy, self.nested, self.looped, self.moving, self.vector, self.missing]
        discrete = [self.mixture, self.mixture, self.subjects, self.chain, self.switch]
        # Summing out needs every batch dimension in a plate, and all other blocks keep to that.
        blocks = [self.pick(rows + others + discrete) for _ in range(self.rng.integers(1, 4))]
        self.is_plated = any(block in discrete for block in blocks)
        scale = self.pick(
            ["HalfNormal(1.0)", "Gamma(3.0, 2.0)", "LogNormal(0.0, 0.5)", "Uniform(0.3, 3.0)"]
        )
        body = [
            'a = sample("a", dist.Normal(0.0, 1.0))',
            f'b = sample("b", dist.{self.pick(["Normal(0.0, 1.0)", "StudentT(8.0, a / 2, 1.0)"])})',
            f's = sample("s", dist.{scale}) + 0.3',
        ]
        for self.k, block in enumerate(blocks):
            block = self.regression if block in discrete and self.states > 4 else block
            self.tags.append(block.__name__)
            body.append(block().replace("#", str(self.k)))
        model = "def model(data):\n" + _indented(*body)
        if self.is_double:  # The program's own constants follow its data.
            self.tags.append("float64")
            for maker in ("zeros(len(x)", "ones(3, 1", "eye(2", "zeros(3"):
                model = model.replace(f"torch.{maker})", f"torch.{maker}, dtype=torch.float64)")
            model = model.replace(
                "    a = sample", "    a = 0 * data[0].double().nansum() + sample"
            )
            model = model.replace("    b = sample", "    b = 0 * a + sample")
        if self.reparams:
            self.tags.append("reparameterized")
            model += f"\n\n\nmodel = poutine.reparam(model, {{{', '.join(self.reparams)}}})"
        data = "data = [\n" + _indented(*(f"{entry}," for entry in self.data)) + "\n]"
        head = _HEAD + "".join(text for name, text in _DEFINITIONS.items() if name in model)
        return Program(f"{head}{data}\n\n\n{model}\n", self.tags)

    def reparameterize(self, name, *options):
        if self.chance(0.4):
            self.reparams.append(f'"{name}{self.k}": reparam.{self.pick(options)}')

    def rows(self):
        """How many, and how often each is repeated. Many equal rows are merged."""
        return self.rng.integers(4, 9), 150 if self.chance(0.12, "equal rows") else 1

    def observed(self, distribution, values, repeats=1):
        """One site over the rows ``x``, with or without a mask, a scale and a plate."""
        count, y = len(values), self.datum(values, repeats)
        keep = lambda: self.datum(np.arange(count) % 3 != self.rng.integers(3), repeats)  # noqa: E731
        handlers = []
        if self.chance(0.15, "mask"):
            distribution += f".mask({self.pick([keep, lambda: 'x < a'])()})"
        if self.chance(0.15, "scale"):
            weights = self.datum(self.rng.random(count) + 0.5, repeats)
            handlers.append(f"poutine.scale(scale={self.pick(['0.5', weights])})")
        if self.chance(0.2, "mask"):
            handlers.append(f"poutine.mask(mask={self.pick([keep, keep, lambda: 'x > b'])()})")
        forms = ["plate"] * 4 + ["event", "factor"] + ["bare"] * (not self.is_plated)
        form = "plate" if handlers else self.pick(forms)
        if form == "event":
            return f'sample("y#", {distribution}.to_event(1), obs={y})'
        site = f'sample("y#", {distribution}, obs={y})'
        site = f'pyro.factor("y#", {distribution}.log_prob({y}))' if form == "factor" else site
        handlers += ['plate("rows#", len(x))'] * (form != "bare")
        header = ", ".join(self.rng.permutation(handlers))
        return f"with {header}:\n{_indented(site)}" if handlers else site

    def predictor(self, count, repeats):
        x = self.datum(self.rng.normal(size=count).clip(-2, 2), repeats)
        return f"x = {x}\n{self.pick(_FOREIGN_MEANS if self.chance(0.25, 'foreign') else _MEANS)}"

    def regression(self):
        (count, repeats), rng = self.rows(), self.rng
        real, counts = rng.normal(size=count), rng.poisson(2, count)
        counts = self.pick([counts, 1.0 * counts])
        distribution, values = self.pick(
            [
                ("dist.Normal(m, s)", real),
                ("dist.Normal(m, s)", real),
                ("dist.Normal(m, 0.5 + x.abs())", real),
                ("dist.StudentT(4.0, m, s)", real),
                ("dist.Laplace(m, s)", real),
                ("dist.LogNormal(m / 2, s)", np.exp(real / 2)),
                ("dist.Gamma(1 + s, (m / 2).exp())", np.exp(real / 2)),
                ("dist.Poisson((m / 3).exp())", counts),
                ("dist.NegativeBinomial(1 + s, logits=m / 3)", counts),
                ("dist.GammaPoisson(1 + s, (m / 3).exp())", counts),
            ]
        )
        return f"{self.predictor(count, repeats)}\n{self.observed(distribution, values, repeats)}"

    def trials(self):
        (count, repeats), rng = self.rows(), self.rng
        link, successes = self.pick(_LINKS).format(x="m"), rng.integers(0, 5, count)
        distribution, values = self.pick(
            [
                ("dist.Bernoulli(p)", 1.0 * (successes > 1)),
                ("dist.Bernoulli(probs=p)", 1.0 * (successes > 2)),
                ("dist.Bernoulli(logits=m)", 1.0 * (successes > 1)),
                ("dist.Binomial(4, p)", 1.0 * successes),
                ("dist.Binomial(4, logits=m)", 1.0 * successes),
                ("dist.Geometric(p)", 1.0 * successes),
                ("dist.NegativeBinomial(2.0, 0.99 * p)", 1.0 * successes),
                ("dist.Categorical(torch.stack([1 - p, p], -1))", 1 * (successes > 1)),
            ]
        )
        site = self.observed(distribution, values, repeats)
        return f"{self.predictor(count, repeats)}\nm = m / 2\np = {link}\n{site}"

    def labels(self):
        (count, repeats), rng = self.rows(), self.rng
        means = "dist.Normal(torch.stack([a, b, a + b]).expand(len(x), 3), s)"
        distribution, values = self.pick(
            [
                ("dist.Categorical(p)", rng.integers(0, 3, count)),
                ("dist.OneHotCategorical(p)", np.eye(3)[rng.integers(0, 3, count)]),
                ("dist.Multinomial(5, p)", 1.0 * rng.multinomial(5, [0.2, 0.3, 0.5], count)),
                ("dist.Bernoulli(p[:, 0] / p.sum(-1))", 1.0 * rng.integers(0, 2, count)),
                (f"dist.MixtureSameFamily(dist.Categorical(p), {means})", rng.normal(size=count)),
            ]
        )
        weights = "e = torch.stack([0 * m, m / 2, a - m / 2], -1)\n" + self.pick(_WEIGHTS)
        if self.chance(0.3):
            prior = self.pick(
                ["Gamma(2.0, 0.5).expand([3]).to_event(1)", "Dirichlet(1 + torch.zeros(3))"]
            )
            weights = f'p = sample("w#", dist.{prior}).expand(len(x), 3)'
        site = self.observed(distribution, values, repeats)
        return f"{self.predictor(count, repeats)}\n{weights}\n{site}"

    def hierarchy(self):
        prior = self.pick(
            ["Normal(a, s)", "Normal(a, s)", "Laplace(a, s)", "LogNormal(a / 2, s / 3)"]
        )
        options = (
            ["TransformReparam()"]
            if "Log" in prior
            else ["LocScaleReparam(0.0)", "LocScaleReparam(0.5)"]
        )
        self.reparameterize("u", *options)
        (count, repeats), rng = self.rows(), self.rng
        group, x = (
            self.datum(rng.integers(0, 3, count), repeats),
            self.datum(rng.normal(size=count), repeats),
        )
        return (
            f'with plate("groups#", 3):\n    u = sample("u#", dist.{prior})\nx = {x}\n'
            + self.observed(
                f"dist.Normal(u[{group}] + b * x, 1.0)", rng.normal(size=count), repeats
            )
        )

    def nested(self):
        y = self.datum(self.rng.normal(size=(self.pick([1, 3]), 2)))
        inner = self.pick(["u * v", "u + v", "(u - v).tanh()"])
        return (
            f'left, right = plate("left#", len({y}), dim=-2), plate("right#", 2, dim=-1)\n'
            'with left:\n    u = sample("u#", dist.Normal(a, 1.0))\n'
            'with right:\n    v = sample("v#", dist.Beta(1 + s, 2.0))\n'
            f'with left, right:\n    sample("y#", dist.Normal({inner}, s), obs={y})'
        )

    def looped(self):
        y, loop = self.datum(self.rng.normal(size=4)), self.pick(['plate("steps#", 4)', "range(4)"])
        step = self.pick(
            [
                'level = sample(f"u#_{t}", dist.Normal(level, s))',
                "level = 0.5 * level + b",
                f"level = b * {y}[t - 1] if t else a",
            ]
        )
        site = f'sample(f"y#_{{t}}", dist.Normal(level, s), obs={y}[t])'
        return f"level = a\nfor t in {loop}:\n{_indented(step, site)}"

    def moving(self):
        """Supports that depend on latents."""
        count, rng = self.rng.integers(3, 6), self.rng
        prior = self.pick(["Uniform(0.0, s)", "Uniform(a.sigmoid(), 1 + s)", "Pareto(s / 2, 4.0)"])
        distribution, values = self.pick(
            [
                ("dist.Uniform(-1.0, u + 0 * x)", rng.uniform(-1, 0.4, count)),
                ("dist.Pareto(u + 0 * x, 2.0)", rng.uniform(1.5, 4, count)),
                ("dist.Normal(u * x, 1.0)", rng.normal(size=count)),
            ]
        )
        x = self.datum(rng.normal(size=count))
        return f'u = sample("u#", dist.{prior})\nx = {x}\n{self.observed(distribution, values)}'

    def vector(self):
        self.reparameterize(
            "u", "SplitReparam([3, 5], -1)", "DiscreteCosineReparam()", "HaarReparam()"
        )
        y = self.datum(self.rng.normal(size=8))
        matrix = "s * torch.eye(8, dtype=a.dtype) + b.sigmoid()"
        distribution = self.pick(
            [
                f"dist.MultivariateNormal(u, {matrix})",
                f"dist.MultivariateNormal(u, precision_matrix={matrix})",
                "dist.Normal(u.cumsum(0), s).to_event(1)",
                "dist.Normal(u[:1], s).to_event(1)",
                "dist.Normal(u, s).mask(u > 0).to_event(1)",
            ]
        )
        prior = "dist.Normal(a, 1.0).expand([8]).to_event(1)"
        return f'u = sample("u#", {prior})\nsample("y#", {distribution}, obs={y})'

    def missing(self):
        is_seen, values = np.array([True, False, True, True]), self.rng.normal(size=4)
        distribution = self.pick(["dist.Normal(a, s)", "dist.LogNormal(a, s / 3)"])
        values = np.exp(values / 2) if "Log" in distribution else values
        if self.states <= 2 and self.is_plated and self.chance(0.3):
            self.states *= 16
            distribution, values = "dist.Bernoulli(a.sigmoid())", 1.0 * (values > 0)
        elif self.chance(0.5):
            values = np.where(is_seen, values, np.nan)
        y, mask, other = (self.datum(part) for part in (values, is_seen, self.rng.normal(size=4)))
        return 'with plate("rows#", 4):\n' + _indented(
            f'filled = sample("y#", {distribution}, obs={y}, obs_mask={mask})',
            f'sample("y#_next", dist.Normal(b * filled, 1.0), obs={other})',
        )

    def label(self, name, shift="a"):
        """A discrete latent with two values, as a real number ``name``."""
        line = self.pick(
            [
                f"dist.Bernoulli({shift}.sigmoid()))",
                f"dist.Bernoulli(logits={shift}))",
                f"dist.Categorical(torch.stack([0 * {shift}, {shift}], -1).exp()))",
                f"dist.Binomial(1, logits={shift}))",
                f"dist.OneHotCategorical(logits=torch.stack([0 * {shift}, {shift}], -1)))[..., 1]",
            ]
        )
        return f'{name} = sample("{name}#", {line}'

    def mixture(self):
        count, rng = self.pick([1, 2, 3]), self.rng
        self.states *= 2**count
        lines, y = [self.label("z")], self.datum(rng.uniform(1, 3, count))
        if self.chance(0.2, "continuous child"):
            lines.append('u = sample("u#", dist.Normal(2.0 * z, s))')
        mean = "u + z" if len(lines) > 1 else "b + 2 * z"
        distribution = self.pick([f"Normal({mean}, s)"] * 3 + ["Pareto(0.5 + 1.5 * z, 1 + s)"])
        lines.append(f'sample("y#", dist.{distribution}, obs={y})')
        if self.chance(0.3):
            counts = self.datum(1.0 * rng.poisson(1, count))
            lines.append(f'sample("y#_also", dist.Poisson(s + z), obs={counts})')
        handlers = [f'plate("rows#", {count})']
        if "u#" not in lines[1] and self.chance(0.3, "padding"):
            handlers.append(
                f"poutine.mask(mask={self.datum(np.arange(count) < max(1, count - 1))})"
            )
        if self.chance(0.15, "scale"):
            handlers.append("poutine.scale(scale=2.0)")
        return f"with {', '.join(handlers)}:\n{_indented(*lines)}"

    def subjects(self):
        """A class for each subject, and perhaps a label for each of its rows."""
        has_labels = self.states <= 4 and self.chance(0.4)
        subjects, rows = (1, 2) if has_labels else (2, 3)
        self.states *= 8 if has_labels else 4
        y, inner = self.datum(self.rng.normal(size=(subjects, rows))), []
        inner += [self.label("z", "(a + c)")] * has_labels
        inner += [f'sample("y#", dist.Normal(b + 2 * c{" - z" * has_labels}, s), obs={y})']
        body = [self.label("c"), f'with plate("rows#", {rows}, dim=-1):', _indented(*inner)]
        return f'with plate("subjects#", {subjects}, dim=-2):\n{_indented(*body)}'

    def chain(self):
        self.states *= 8
        y, loop = (
            self.datum(self.rng.normal(size=3) + 1),
            self.pick(["pyro.markov(range(3))"] * 2 + ["range(3)"]),
        )
        step = self.pick(
            [
                'state = sample(f"z#_{t}", dist.Categorical(stay[state]))',
                'state = sample(f"z#_{t}", dist.Categorical(stay.T[:, state].movedim(0, -1)))',
                'state = sample(f"z#_{t}", dist.Bernoulli(logits=a + 2 * state - 1))',
            ]
        )
        site = f'sample(f"y#_{{t}}", dist.Normal(b + 2 * state, s), obs={y}[t])'
        return (
            f"stay, state = (a * torch.eye(2)).exp(), 0\nfor t in {loop}:\n{_indented(step, site)}"
        )

    def switch(self):
        """One discrete latent that all the rows share."""
        self.states *= 2
        x, values = self.datum(self.rng.normal(size=4)), self.rng.normal(size=4)
        mask = self.pick(["", ".mask(x > z - 0.5)"])
        site = f'sample("y#", dist.Normal(a + b * z * x, s){mask}, obs={self.datum(values)})'
        return f'x = {x}\n{self.label("z")}\nwith plate("rows#", 4):\n{_indented(site)}'
